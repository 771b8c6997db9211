"""Many small solves: one operator, and 200 sources."""

from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.tables import OWN_TIMES, Table

LINE = {"domain": [[[-1, 1]]], "operator": {"fractional": 0.6}, "exterior": 0}
SOURCES = [f"1 + sin({1 + k / 40} * x + {k})" for k in range(200)]
SETTLED = 20  # After so many solves, the allocator has the memory that one solve needs.


def measure(bench: Bench) -> Iterator[Table]:
    series = bench.timed_trial("ours.series", problem=LINE, sources=SOURCES, settled=SETTLED)
    growth = f"{series['megabytes']:+.0f} MB after the first {SETTLED}"
    yield Table(
        [{"First solve (s)": series["first_seconds"], "Mean (s)": series["seconds"] / len(SOURCES)}]
    )
    work = f"{len(SOURCES)} sources on a line, α = 0.6; memory {growth}"
    yield Table([bench.own_time(work, series)], OWN_TIMES)
