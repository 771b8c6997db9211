"""Named parameters. Their values are written into a problem's formulas before those are read."""

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ndtnn.errors import InputError, excerpt, suggest
from ndtnn.problem.arrays import is_cells
from ndtnn.problem.entries import about, constant, entries_of, items_of
from ndtnn.problem.formula.parser import CALLABLE, FORMS, TYPOGRAPHY
from ndtnn.problem.timed_functions import signature_of

SLIGHT = 0.1  # A parameter may change by this share of its value, and still use the same elements.
MAX_PARAMETERS = 1000
MAX_FREE = 50
NAME = r"[^\W\d]\w*"
WORD = re.compile(rf"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|{NAME}", re.I)
# What a name would hide. Letter case does not matter in a formula.
RESERVED = {
    r"[xyz]|x\d+": "a coordinate",
    "t|time": "the time",
    "u": "the solution",
    "d": "the dimension",
    "i": "the index of sum(...) and prod(...)",
    "e|pi": "a constant",
    "|".join([*CALLABLE, *FORMS]): "a function",
    "and|or|not|all|exact|local|insulated|centre|center|dirichlet|neumann|robin": "a keyword",
    ".*_error": "the metric of a standard error",
}
NO_FORMULAS = ("samples", "column", "cells", "solution", "observations", "periodic", "parameters")


@dataclass(frozen=True)
class Parameter:
    """`value` is where a free one starts. `tensor` is the value, if it requires grad."""

    name: str
    value: float
    is_free: bool = False
    low: float = -math.inf
    high: float = math.inf
    tensor: Tensor | None = field(default=None, compare=False)


def read_parameters(written: Any, overrides: Any) -> tuple[Parameter, ...]:
    """An override that is a number fixes its parameter. A mapping changes its start or range."""
    with about("parameters"):
        given = _by_name(written)
        for key, (name, value) in _by_name(overrides).items():
            name, earlier = given.get(key, (name, None))
            if isinstance(value, Mapping) and earlier is not None:
                earlier = earlier if isinstance(earlier, Mapping) else {"start": earlier}
                value = _free_entries(earlier) | _free_entries(value)
            given[key] = name, earlier if value is None else value
        parameters = tuple(_parameter(*entry) for entry in given.values())
        if (count := sum(own.is_free for own in parameters)) > MAX_FREE:
            raise InputError(f"{count} are to be fitted; the limit is {MAX_FREE}")
    return parameters


def _by_name(written: Any) -> dict[str, tuple[str, Any]]:
    if written is not None and not isinstance(written, Mapping):
        raise InputError(f"expected 'name: value' entries, as in {{k: 5}}, not {excerpt(written)}")
    if written and len(written) > MAX_PARAMETERS:
        raise InputError(f"there are {len(written)}; the limit is {MAX_PARAMETERS}")
    entries: dict[str, tuple[str, Any]] = {}
    for key, value in (written or {}).items():
        name = str(key).strip()
        _check_name(name)
        if name.lower() in entries:
            raise InputError(f"'{name}' is given twice, since letter case does not matter")
        entries[name.lower()] = name, value
    return entries


def _check_name(name: str) -> None:
    if not re.fullmatch(NAME, name.translate(TYPOGRAPHY)):
        raise InputError(f"{excerpt(name)} is no name; use letters, digits and _, as in k_1")
    for pattern, meaning in RESERVED.items():
        if re.fullmatch(pattern, name.translate(TYPOGRAPHY), re.I):
            case = "" if name == name.lower() else ", since letter case does not matter"
            raise InputError(f"'{name}' would hide {meaning}{case}; rename it, as in {name}_0")


def _free_entries(written: Any) -> dict[str, Any]:
    entries = entries_of(written, ["start", "range"])
    return {key: value for key, value in entries.items() if value is not None}


def _parameter(name: str, written: Any) -> Parameter:
    with about(name):
        if not isinstance(written, Mapping):
            is_tracked = isinstance(written, Tensor) and written.requires_grad
            return Parameter(name, _number(written), tensor=written if is_tracked else None)
        entries = _free_entries(written)
        if "start" not in entries:
            raise InputError("a parameter to be fitted needs a first guess, as in {start: 5}")
        start, (low, high) = _number(entries["start"]), _range(entries.get("range"))
        if not low <= start <= high:
            raise InputError(f"the start {start:g} is outside its range, {low:g} to {high:g}")
        return Parameter(name, start, True, low, high)


def _number(written: Any) -> float:
    if hasattr(written, "shape") and hasattr(written, "item"):
        if math.prod(written.shape) != 1:
            raise InputError(
                f"it has the shape {tuple(written.shape)}; a parameter is one number, so name "
                "each entry, as in {'c1': c[0], 'c2': c[1]}"
            )
        written = written.item()
    return constant(written)


def _range(written: Any) -> tuple[float, float]:
    """An end that is left empty, or is infinite, is open."""
    with about("range"):
        ends = [None, None] if written is None else items_of(written, "[low, high]")
        if len(ends) != 2:
            raise InputError(f"expected [low, high], with decimal points, not {excerpt(written)}")
        low, high = (_end(end, sign) for end, sign in zip(ends, (-1, 1), strict=True))
        if not low < high:
            raise InputError(f"{low:g} is not below {high:g}; give the lower end first")
    return low, high


def _end(written: Any, sign: int) -> float:
    if written is None:
        return sign * math.inf
    infinite = re.fullmatch(r"([+-]?)\.?(inf|infinity|∞)", str(written).strip().lower())
    return float(f"{infinite[1]}inf") if infinite else _number(written)


class Substitution:
    """Writes values into the entries of a problem, and notes which names it has `used`."""

    def __init__(self, values: Mapping[str, float], is_path: Callable[[str], object]) -> None:
        self.names = {name.lower(): name for name in values}
        self.values, self.is_path = values, is_path
        self.used: set[str] = set()
        self.words: set[str] = set()  # All others that it has met.

    def __call__(self, written: Any, key: str = "") -> Any:
        if not self.values or key in NO_FORMULAS:
            return written
        if key == "kernel" and "r" in self.names:
            raise InputError("parameters: 'r' would hide a kernel's distance; rename it, as in r_0")
        if isinstance(written, Mapping):
            return {own: self(value, str(own).strip().lower()) for own, value in written.items()}
        if isinstance(written, list | tuple):
            return [self(item) for item in written]
        if isinstance(written, str):
            is_file = is_cells(written) or (key == "initial" and self.is_path(written))
            return written if is_file else WORD.sub(self._word, written.translate(TYPOGRAPHY))
        return self._function(written) if callable(written) else written

    def check_all_used(self) -> None:
        if name := next((name for name in self.values if name not in self.used), None):
            others = sorted(self.used) or sorted(self.words)
            fix = suggest(name, others) if others else ""
            fix = fix if fix.startswith("did you") else "write it in a formula, or leave it out"
            raise InputError(f"parameters: nothing uses '{name}'; {fix}")

    def _word(self, match: re.Match[str]) -> str:
        if (name := self.names.get(match[0].lower())) is None:
            self.words.add(match[0])
            return match[0]
        self.used.add(name)
        return f"({self.values[name]!r})"

    def _function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A Python function takes a parameter by an argument of its name."""
        whole = signature_of(function)
        taken = {
            own: self.names[own.lower()] for own in whole.parameters if own.lower() in self.names
        }
        if not taken:
            return function
        self.used.update(taken.values())
        rest = whole.replace(parameters=_without(whole, taken))

        def with_values(*arguments: Any, **named: Any) -> Any:
            given = dict(rest.bind(*arguments, **named).arguments)
            given |= {own: self.values[name] for own, name in taken.items()}
            call = inspect.BoundArguments(whole, given)  # type: ignore[arg-type]
            return function(*call.args, **call.kwargs)

        with_values.__signature__ = rest  # type: ignore[attr-defined]
        return with_values


def _without(signature: inspect.Signature, names: Mapping[str, str]) -> Sequence[inspect.Parameter]:
    return [own for name, own in signature.parameters.items() if name not in names]


def is_far(here: tuple[Parameter, ...], there: tuple[Parameter, ...]) -> bool:
    """Whether a value changes by more than a slight share of itself, as any that is 0 does."""
    pairs = zip(here, there, strict=True)
    return any(abs(new.value - own.value) > SLIGHT * abs(own.value) for own, new in pairs)
