"""The simplest relative of a case that still has its fault."""

from collections.abc import Callable
from dataclasses import replace

from audits.trials import Outcome, Ticket


def shrink(outcome: Outcome, run: Callable[[Ticket], Outcome], solves: int) -> Outcome:
    """Redraw with one choice after another simplified, and keep what keeps the verdict.

    The choices are taken in the order in which the family makes them, and each value is tried once.
    """
    tried = set()
    for _ in range(solves):
        changes = ((name, value) for name, values in outcome.simpler.items() for value in values)
        change = next((change for change in changes if change not in tried), None)
        if change is None:
            break
        tried.add(change)
        relative = run(replace(outcome.ticket, fixed=outcome.ticket.fixed | dict([change])))
        if relative.verdict == outcome.verdict:
            outcome = relative
    return outcome
