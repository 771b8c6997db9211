"""A run's settings, checked. The defaults here are those of `conf/`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, TypeVar

from ndtnn.errors import InputError, excerpt, suggest
from ndtnn.problem.hints import hint

Group = TypeVar("Group")


def _setting(default: Any, read: Callable[[str, Any], Any]) -> Any:
    return field(default=default, metadata={"read": read})


def count(default: int | None, low: int = 1, high: int = 10**9) -> Any:
    def read(key: str, value: Any) -> int:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if (
            isinstance(value, bool)
            or not isinstance(value, Integral)
            or not low <= int(value) <= high
        ):
            raise InputError(f"{key}={excerpt(value)}: give a whole number from {low} to {high}")
        return int(value)

    return _setting(default, read)


def positive(default: float | None, below: float = math.inf, zero: str = "") -> Any:
    """`zero` says what 0 stands for, if that is allowed too."""

    def read(key: str, value: Any) -> float:
        if zero and isinstance(value, Real) and not isinstance(value, bool) and value == 0:
            return 0.0
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
            limit = f" and below {below:g}" if below < math.inf else ""
            limit += f", or 0 for {zero}" if zero else ""
            raise InputError(f"{key}={excerpt(value)}: give a finite number above 0{limit}")
        return float(value)

    return _setting(default, read)


def choice(*options: Any) -> Any:
    def read(key: str, value: Any) -> Any:
        if value not in options:
            raise InputError(f"{key}={excerpt(value)}: {suggest(value, map(str, options))}")
        return value

    return _setting(options[0], read)


def text(default: str | None) -> Any:
    return _setting(default, lambda key, value: str(value))


def entry() -> Any:
    """An entry of the problem, which is checked with the others."""
    return _setting(None, lambda key, value: value)


def named_entries() -> Any:
    """Entries under the user's own names. Without any, the setting is left out."""
    return _setting(
        None, lambda key, value: None if isinstance(value, Mapping) and not value else value
    )


def group(kind: type[Group]) -> Any:
    return field(
        default_factory=kind,
        metadata={"read": lambda key, value: read_settings(value, kind, f"{key}.")},
    )


@dataclass(frozen=True)
class KernelSettings:
    s: float = positive(2.0)


@dataclass(frozen=True)
class QuadratureSettings:
    subintervals: int | None = count(None, high=100_000)
    points: int | None = count(None, high=64)


@dataclass(frozen=True)
class ModelSettings:
    """A rank or width that is given stays fixed. One that is left out is chosen, and may grow."""

    name: str = choice("auto", "tnn", "tensor_train")
    features: str = choice("auto", "sine", "polynomial")
    rank: int | None = count(None)
    max_rank: int | None = count(None)
    width: int | None = count(None)
    depth: int | None = count(None, high=32)


@dataclass(frozen=True)
class OptimizerSettings:
    name: str = choice("als", "adam_lbfgs")
    max_steps: int = count(600)
    adam_steps: int = count(6000, low=0)
    learning_rate: float = positive(3e-3)
    lbfgs_steps: int = count(10, low=0)
    lbfgs_iterations: int = count(100)


@dataclass(frozen=True)
class SurrogateSettings:
    """All but `name` and `tolerance` concern fitted TNNs, which tables always are."""

    name: str = choice("auto", "tnn")
    tolerance: float | None = positive(None, below=1)
    optimizer: str | None = _setting(None, choice("als", "adam_lbfgs").metadata["read"])
    rank: int | None = count(None, high=1000)
    boundary_rank: int | None = count(None, high=1000)
    width: int | None = count(None, high=4096)
    depth: int | None = count(None, high=32)
    samples: int = count(20_000, low=16, high=10**6)
    adam_steps: int = count(2000, low=0)
    keep_products: bool = choice(False, True)


@dataclass(frozen=True)
class Settings:
    dim: int | None = count(None, high=1024)
    delta: float | None = positive(None, zero="the local equation")
    time: Any = entry()
    modes: Any = entry()
    probes: Any = entry()
    parameters: Any = named_entries()
    seed: int = count(0, low=0, high=2**63)
    tolerance: float | None = positive(None, below=1)
    max_seconds: float | None = positive(None)
    device: str = choice("auto", "cpu", "cuda")
    kernel: KernelSettings = group(KernelSettings)
    quadrature: QuadratureSettings = group(QuadratureSettings)
    model: ModelSettings = group(ModelSettings)
    optimizer: OptimizerSettings = group(OptimizerSettings)
    surrogate: SurrogateSettings = group(SurrogateSettings)

    @property
    def entries(self) -> dict[str, Any]:
        """The settings that replace entries of the problem."""
        keys = "delta", "time", "modes", "probes", "parameters"
        return {key: getattr(self, key) for key in keys}


def read_settings(given: Any, kind: type[Group], prefix: str = "") -> Group:
    """Check a mapping. A group may be given by its name alone, and None means the default."""
    readers = {setting.name: setting.metadata["read"] for setting in fields(kind)}  # type: ignore[arg-type]
    if isinstance(given, str) and "name" in readers:
        return kind(**{"name": readers["name"](prefix[:-1], given)})
    if not isinstance(given, Mapping):
        raise InputError(f"{prefix[:-1]}={excerpt(given)}: give a mapping of {', '.join(readers)}")
    for key in given:
        if key not in readers:
            raise InputError(f"unknown setting '{prefix}{key}'; {hint(key, readers)}")
    return kind(
        **{k: readers[k](prefix + k, value) for k, value in given.items() if value is not None}
    )
