"""Our time beside another solver's, at the error that it reaches."""

import sys
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

from benchmarks.bench import Bench
from benchmarks.picture import Point, draw
from benchmarks.processes import trial
from benchmarks.tables import BESIDE_PEERS, Row, Table, scientific, times

Result = dict[str, Any]  # A solve's `seconds` and `error`. Ours have their `tolerance` too.


class Peer(NamedTuple):
    name: str
    package: str  # What it imports.
    module: str  # The module of `trials` whose `solve` takes the settings.
    tuned: dict[str, Any]  # The settings that are compared with ours.
    others: Sequence[dict[str, Any]]  # For the picture. They run first, and so warm it up.


def is_installed(package: str) -> bool:
    if not (found := find_spec(package) is not None):
        print(f'Skipped {package}, which needs: pip install -e ".[benchmark]"', file=sys.stderr)
    return found


def matching(ladder: Sequence[Result], error: float) -> Result:
    """Our solve with the loosest tolerance that reaches the error, or else our most accurate."""
    return min(ladder, key=lambda solve: (max(solve["error"], error), -solve["tolerance"]))


def beside(problem: str, peer: str, theirs: Result, ladder: Sequence[Result]) -> Row:
    """A row of the summary. A peer that is `cut_off` has the error that it was to reach."""
    ours, cut_off = matching(ladder, theirs["error"]), theirs.get("cut_off")
    ratio = theirs["seconds"] / ours["seconds"]
    verdict = f"{times(ratio)} faster" if ratio >= 1 else f"**{times(1 / ratio)} slower**"
    if ours["error"] > theirs["error"]:
        verdict += ", but less accurate"
    elif cut_off:
        verdict = f"at least {verdict}" if ratio >= 1 else None
    return {
        "Problem": problem,
        "Peer": peer,
        "Its error": "cut off" if cut_off else scientific(theirs["error"]),
        "Its time (s)": theirs["seconds"],
        "Our `tolerance`": scientific(ours["tolerance"]),
        "Our error": scientific(ours["error"]),
        "Our time (s)": ours["seconds"],
        "ndtnn is": verdict,
    }


def solve_row(solver: str, settings: dict[str, Any], result: Result) -> Row:
    return {
        "Solver": solver,
        "Settings": " ".join(f"{key}={value:g}" for key, value in settings.items()),
        "Error": scientific(result["error"]),
        "Time (s)": result["seconds"],
    }


def compare(
    bench: Bench,
    name: str,
    title: str,
    problem: dict[str, Any],
    tolerances: Sequence[float],
    peers: Sequence[Peer],
) -> Iterator[Table]:
    """`name` is the picture's, and that of the function in `trials.references`."""
    options, table = bench.options, bench.scratch / f"{name}.csv"
    if not (peers := [peer for peer in peers if is_installed(peer.package)]):
        return
    trial(f"references.{name}", table=table)
    jobs = [{"problem": problem, "tolerance": level} for level in options.levels or tolerances]
    ladder, rows = bench.solves(jobs, table), []
    solves = [("ndtnn", {"tolerance": solve["tolerance"]}, solve) for solve in ladder]
    for peer in peers:
        settings = [*peer.others, peer.tuned]
        results = bench.timed_trial(
            "timing.peer",
            module=peer.module,
            settings=settings,
            table=table,
            repeats=options.repeats,
        )
        rows.append(beside(title, peer.name, results[-1], ladder))
        curve = sorted(zip(settings, results, strict=True), key=lambda pair: -pair[1]["error"])
        solves += [(peer.name, setting, result) for setting, result in curve]
    yield Table([solve_row(*solve) for solve in solves])
    yield Table(rows, BESIDE_PEERS)
    points = [
        Point(title, solver, result["seconds"], result["error"]) for solver, _, result in solves
    ]
    draw(points, options.output / f"{name}.png")
