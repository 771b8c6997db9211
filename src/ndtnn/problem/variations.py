"""The exact derivatives of the source and the materials, in parameters that stand nowhere else.

A field that is written as a series has many such parameters. One parse serves them all, and each
derivative has only its own term, where reading the problem again would have the whole series.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ndtnn.errors import InputError
from ndtnn.problem.data import Formula
from ndtnn.problem.formula.derivatives import derivative
from ndtnn.problem.formula.parser import TYPOGRAPHY, parse_with_parameters
from ndtnn.problem.formula.tree import JUMPS, Node
from ndtnn.problem.parameters import WORD, Substitution
from ndtnn.problem.roles import Role

ROLES = (Role.SOURCE, Role.CONDUCTIVITY, Role.REACTION)


class Variation(NamedTuple):
    """A datum's derivative. `uniform` is the datum's own value if that is a number, and else 1."""

    role: Role
    slope: Formula
    uniform: float


def variations_of(
    entries: Mapping[str, Any],
    values: Mapping[str, float],
    dim: int,
    is_path: Callable[[str], object],
) -> dict[str, list[Variation]]:
    """By name. A parameter that moves a jump, or that multiplies u, is left out."""
    if entries.get("exact") is not None:  # Other data may be derived from it and the materials.
        return {}
    found, elsewhere = defaultdict(list), Substitution(values, is_path)
    rest = dict(entries)
    for role in ROLES:
        if isinstance(text := entries.get(role.key), str):
            try:
                varied = _variations(role, text, values, dim)
            except InputError:  # It is a path, or it has a parameter where only a number may be.
                continue
            del rest[role.key]
            for name, variation in varied.items():
                found[name].append(variation)
    elsewhere(rest)
    kept = (name for name, own in found.items() if all(own) and name not in elsewhere.used)
    return {name: [*filter(None, found[name])] for name in kept}


def _variations(
    role: Role, text: str, values: Mapping[str, float], dim: int
) -> dict[str, Variation | None]:
    numbers = {name.lower(): number for number, name in enumerate(values)}
    marked = WORD.sub(
        lambda word: f"_{numbers[key]}" if (key := word[0].lower()) in numbers else word[0],
        text.translate(TYPOGRAPHY),
    )
    node, forms, first = parse_with_parameters(marked, dim)
    axes, numbers_at = dict(enumerate(values, first)), dict(enumerate(values.values(), first))

    def at_the_values(own: Node) -> Node:
        for axis in own.axes & axes.keys():
            own = own.fixed(axis, numbers_at[axis])
        return own

    rough = [*(part for part in node.parts if part.kind in JUMPS), *(form for form, _ in forms)]
    excluded, here = frozenset().union(*(part.axes for part in rough)), at_the_values(node)
    found: dict[str, Variation | None] = {}
    for axis in sorted((node.axes | excluded) & axes.keys()):
        slope = None if axis in excluded else at_the_values(derivative(node, axis))
        if slope is None or max(slope.axes, default=0) >= dim:
            found[axes[axis]] = None
        else:
            uniform = here.value if here.kind == "number" else 1.0
            found[axes[axis]] = Variation(role, Formula(role.key, slope), uniform)
    return found
