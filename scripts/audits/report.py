"""What the audit prints."""

import statistics
import textwrap
from collections.abc import Sequence

from audits.trials import VERDICTS, Outcome

HEADER = ("family", "cases", *VERDICTS, "median", "worst", "warns", "CPU s")
LEGEND = (
    "median, worst: error over estimate, among the runs that gave no warning\n"
    "warns: the share of the cases without a deadline that gave one"
)


def account(outcome: Outcome, *, with_input: bool) -> str:
    head = f"{outcome.ticket.name} {outcome.verdict} ({outcome.cpu_seconds:.1f} CPU s"
    head += ", with a deadline)" if outcome.has_deadline else ")"
    if worst := outcome.worst:
        head += f": {worst.what} is off by {worst.error:.1e}, estimate {worst.estimate:.1e}"
        if worst.uncertainty > worst.estimate:
            head += f", known to {worst.uncertainty:.1e}"
    details = "\n".join(filter(None, [outcome.message.strip(), with_input and outcome.call]))
    return f"{head}\n{textwrap.indent(details, '    ')}".rstrip()


def table(outcomes: Sequence[Outcome]) -> str:
    rows = [HEADER]
    for family in sorted({outcome.ticket.family for outcome in outcomes}):
        rows.append(row(family, [item for item in outcomes if item.ticket.family == family]))
    rows.append(row("all", outcomes))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    ]
    return "\n".join([*lines, "", LEGEND])


def row(name: str, outcomes: Sequence[Outcome]) -> tuple[str, ...]:
    verdicts = [outcome.verdict for outcome in outcomes]
    ratios = [outcome.worst.ratio for outcome in outcomes if outcome.verdict in ("holds", "MISS")]
    unhurried = [outcome.verdict for outcome in outcomes if not outcome.has_deadline]
    return (
        name,
        str(len(outcomes)),
        *(str(verdicts.count(verdict)) for verdict in VERDICTS),
        f"{statistics.median(ratios):.2g}" if ratios else "-",
        f"{max(ratios):.2g}" if ratios else "-",
        f"{unhurried.count('warned') / len(unhurried):.1%}" if unhurried else "-",
        f"{sum(outcome.cpu_seconds for outcome in outcomes):.0f}",
    )
