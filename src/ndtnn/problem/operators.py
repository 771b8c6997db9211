"""The parts of an `operator`, as a problem writes them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ndtnn.errors import InputError, excerpt
from ndtnn.problem.data import Datum, Formula, PythonFunction, is_written_zero
from ndtnn.problem.diffusivities import Entry, read_diffusivity
from ndtnn.problem.domain import Domain
from ndtnn.problem.entries import about, constant, entries_of, items_of
from ndtnn.problem.formula.parser import parse_radial
from ndtnn.problem.formula.tree import number
from ndtnn.problem.timed_functions import check_arguments
from ndtnn.problem.velocities import read_velocity

KINDS = ("fractional", "gaussian", "kernel", "laplacian", "advection", "transport")
MAX_PARTS = 100


@dataclass(frozen=True)
class Fractional:
    """weight · ((λ² − Δ)^α − λ^2α), with λ the tempering."""

    weight: float
    order: float
    tempering: float = 0.0


@dataclass(frozen=True)
class Gaussian:
    """weight · (u − γ ∗ u), with γ the normal density of this mean and these deviations."""

    weight: float
    deviations: tuple[float, ...]
    shift: tuple[float, ...]

    @property
    def symmetric(self) -> bool:
        return not any(self.shift)

    @property
    def is_radial(self) -> bool:
        return self.symmetric and len(set(self.deviations)) == 1


@dataclass(frozen=True)
class Radial:
    """weight · ∫ J(|x − y|) (u(x) − u(y)) dy. The one coordinate of the profile J is r."""

    weight: float
    profile: Datum


@dataclass(frozen=True)
class Laplacian:
    """−weight · ∇·(a ν ∇u), with a the conductivity. Without `entries`, ν is the identity."""

    weight: float
    entries: tuple[Entry, ...] = ()


@dataclass(frozen=True)
class Drift:
    """A part that carries u along weight · b. `velocity` has b's component along each axis."""

    weight: float
    velocity: tuple[Datum, ...]


class Advection(Drift):
    """weight · b·∇u."""


class Transport(Drift):
    """weight · ∇·(b u)."""


OperatorPart = Fractional | Gaussian | Radial | Laplacian | Drift


def read_operator(written: Any, domain: Domain, label: str) -> tuple[OperatorPart, ...]:
    """One part, or a list of parts that add up. Those of weight zero are left out."""
    with about("operator"):
        written = [written] if isinstance(written, Mapping) else written
        listed = items_of(written, "a part such as {fractional: 0.5}, or a list of parts")
        if len(listed) > MAX_PARTS:
            raise InputError(f"it has {len(listed)} parts; the limit is {MAX_PARTS}")
    parts = []
    for count, part in enumerate(listed, 1):
        key = f"operator part {count}" if len(listed) > 1 else "operator"
        with about(key):
            entries = entries_of(part, [*KINDS, "tempering", "shift", "weight"])
            parts.append(_part(entries, domain, f"{label}: {key}"))
    if not any(part.weight for part in parts):
        raise InputError("operator: it is zero; give a part a weight above 0")
    return tuple(part for part in parts if part.weight)


def _part(entries: dict[str, Any], domain: Domain, name: str) -> OperatorPart:
    dim, kinds = domain.dim, [kind for kind in KINDS if kind in entries]
    if len(kinds) != 1:
        found = f"it has {' and '.join(kinds)}; " if kinds else ""
        raise InputError(f"{found}give each part of the list one of {', '.join(KINDS)}")
    if "tempering" in entries and kinds != ["fractional"]:
        raise InputError("'tempering' belongs to a fractional part; leave it out")
    if "shift" in entries and kinds != ["gaussian"]:
        raise InputError("'shift' belongs to a gaussian part; leave it out")

    def value(key: str, default: float | None = None) -> float:
        with about(key):
            if entries.get(key) is None and default is not None:
                return default
            if (found := constant(entries[key], dim)) < 0:
                raise InputError(f"{found:g} is negative; give 0 or more")
            return found

    weight = value("weight", 1.0)
    if kinds == ["laplacian"]:
        with about("laplacian"):
            nu = read_diffusivity(entries["laplacian"], domain, f"{name}: laplacian")
        return Laplacian(weight * nu) if isinstance(nu, float) else Laplacian(weight, nu)
    if (kind := kinds[0]) in ("advection", "transport"):
        with about(kind):
            velocity = read_velocity(entries[kind], domain, f"{name}: {kind}")
        is_still = all(map(is_written_zero, velocity))
        return (Advection if kind == "advection" else Transport)(weight * (not is_still), velocity)
    if kinds == ["kernel"]:
        with about("kernel"):
            return Radial(weight, _profile(entries["kernel"], dim, f"{name}: kernel"))
    if kinds == ["gaussian"]:
        return _gaussian(weight, entries, dim)
    with about("fractional"):
        if not 0 < (order := constant(entries["fractional"], dim)) < 1:
            raise InputError(
                f"the order is {order:g}; it must lie between 0 and 1. The symbol is "
                "|xi|^(2 alpha), so halve an order written for |xi|^alpha; for 1, use 'laplacian'"
            )
    return Fractional(weight, order, value("tempering", 0.0))


def _gaussian(weight: float, entries: dict[str, Any], dim: int) -> Gaussian:
    with about("gaussian"):
        deviations = _for_each_axis(entries["gaussian"], dim)
        for deviation in deviations:
            if not (deviation > 0 and 0 < deviation * deviation < math.inf):
                raise InputError(
                    f"the deviation is {deviation:g}; give one above 0, "
                    "whose square is within the range of float64"
                )
    with about("shift"):
        shift = _for_each_axis(0 if entries.get("shift") is None else entries["shift"], dim)
    return Gaussian(weight, deviations, shift)


def _for_each_axis(written: Any, dim: int) -> tuple[float, ...]:
    written = written.tolist() if hasattr(written, "tolist") else written
    if not isinstance(written, Sequence) or isinstance(written, str):
        return (constant(written, dim),) * dim
    if len(written) != dim:
        raise InputError(
            f"the list has length {len(written)}, but the dimension is {dim}; "
            "give one number for each axis, or a single number for all"
        )
    return tuple(constant(number, dim) for number in written)


def _profile(written: Any, dim: int, name: str) -> Datum:
    if callable(written):
        function: Callable[[Any], Any] = written
        check_arguments(function, [np.ones(1)], "(r)")
        return PythonFunction(name, lambda points: function(points[:, 0]))
    if isinstance(written, Mapping):
        raise InputError(f"expected a formula in r, or a Python function, not {excerpt(written)}")
    node = parse_radial(written, dim) if isinstance(written, str) else number(constant(written))
    return Formula(name, node)
