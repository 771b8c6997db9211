"""Solve random problems whose answers are known, and compare each error with its estimate.

See docs/contributing/audit.md. The exit status is 1 if any case has a fault.
"""

import argparse
import fnmatch
import sys

from audits import families, report
from audits.shrinking import shrink
from audits.trials import Ticket
from audits.workers import Pool


def parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:18}{families.title(name)}" for name in families.names())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"families:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--count", type=int, default=500, help="cases, dealt to the families (default: 500)")
    add("--family", nargs="+", default=["*"], metavar="PATTERN", help="such as '*modes'")
    add("--case", nargs="+", metavar="FAMILY:K", help="only these cases, with their inputs")
    add("--workers", type=int, default=2, help="processes of one thread each (default: 2)")
    add("--limit", type=float, default=60, help="CPU seconds that make a hang (default: 60)")
    add("--shrink-solves", type=int, default=20, help="solves to shrink a miss (default: 20)")
    add("--no-shrink", action="store_true", help="print each miss as it was drawn")
    add("--verbose", action="store_true", help="print a line for the cases that hold too")
    return parser


def chosen_tickets(reader: argparse.ArgumentParser, options: argparse.Namespace) -> list[Ticket]:
    if options.case:
        cases = [case.partition(":")[::2] for case in options.case]
        if not all(name in families.names() and number.isdecimal() for name, number in cases):
            reader.error("--case takes a family and a number, such as wells:3")
    else:
        names = [
            name
            for name in families.names()
            if any(fnmatch.fnmatchcase(name, pattern) for pattern in options.family)
        ]
        if not names:
            reader.error(f"no such family; choose from {', '.join(families.names())}")
        cases = [(names[k % len(names)], k // len(names)) for k in range(options.count)]
    return [Ticket(families.module(name), options.seed, int(number)) for name, number in cases]


def main(arguments: list[str] | None = None) -> int:
    reader = parser()
    options = reader.parse_args(arguments)
    if min(options.count, options.workers) < 1 or options.seed < 0 or not options.limit > 0:
        reader.error("--count, --workers and --limit must be positive, and --seed not negative")
    tickets, outcomes = chosen_tickets(reader, options), []
    with Pool(options.workers, options.limit) as pool:
        for outcome in pool.run_all(tickets):
            outcomes.append(outcome)
            if outcome.verdict != "holds" or options.verbose or options.case:
                with_input = outcome.is_fault or bool(options.case)
                print(report.account(outcome, with_input=with_input), flush=True)
        print(f"\n{report.table(outcomes)}", flush=True)
        for outcome in outcomes:
            if outcome.verdict in ("MISS", "refused", "crash") and not options.no_shrink:
                smallest = shrink(outcome, pool.run, options.shrink_solves)
                print(f"\nSmallest of {report.account(smallest, with_input=True)}", flush=True)
    return int(any(outcome.is_fault for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
