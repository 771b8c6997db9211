"""Tables of rules, which are read from the top. The manual's tables are tested against them."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

if TYPE_CHECKING:
    from ndtnn.planning.plan import Plan

CHECKPOINT_FORMAT = 6  # The present one. A rule's `since` is a checkpoint format too.

Outcome = TypeVar("Outcome")
Test = Callable[["Plan"], object]


class Rule(NamedTuple, Generic[Outcome]):
    """`when` says in the manual's words what `applies` tests.

    A run that was begun in a checkpoint format before `since` goes on without the rule.
    """

    when: str
    applies: Test
    outcome: Outcome
    since: int = 0


def first_match(table: Iterable[Rule[Outcome]], plan: "Plan") -> Outcome:
    """The last rule of a table must always apply."""
    rules = (rule for rule in table if rule.since <= plan.begun_in)
    return next(rule.outcome for rule in rules if rule.applies(plan))
