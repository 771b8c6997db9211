"""Tables of rules, which are read from the top. The manual's tables are tested against them."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

if TYPE_CHECKING:
    from ndtnn.planning.plan import Plan

Outcome = TypeVar("Outcome")
Test = Callable[["Plan"], object]


class Rule(NamedTuple, Generic[Outcome]):
    """`when` says in the manual's words what `applies` tests."""

    when: str
    applies: Test
    outcome: Outcome


def first_match(table: Iterable[Rule[Outcome]], plan: "Plan") -> Outcome:
    """The last rule of a table must always apply."""
    return next(rule.outcome for rule in table if rule.applies(plan))
