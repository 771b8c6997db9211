"""What a run's finished lattices have shown, and how much finer that asks the next one to be."""

from dataclasses import dataclass, field
from typing import Any, Self

from ndtnn.adaptivity import lattices
from ndtnn.adaptivity.lattices import AIM, LEAST_LATTICES, LEAST_RATIO, MOST_RATIO
from ndtnn.runs.comparisons import Comparison

ORDER_SCATTER = 0.5  # A measured order varies by about this, from three lattices to the next three.


@dataclass
class Progress:
    spacing: float  # The largest that the present lattice may have.
    steps: int = 0
    begun: float = 0.0  # The run's seconds when the present lattice was begun.
    spacings: list[float] = field(default_factory=list)
    differences: list[float] = field(default_factory=list)  # Between each lattice and the next.
    at_probes: list[float] = field(default_factory=list)  # The last two's differences there.
    warnings: list[str] = field(default_factory=list)  # Of the last.
    carried: dict[str, Any] = field(default_factory=dict)  # From the last, to the next.
    reason: str | None = None  # Why no finer one is tried, once that is so.
    ending: str | None = None  # Why the last solution ends early, if it does.
    tail: float = 0.0  # Of the last solution, what its spectrum says that the lattice misses,
    spectral_order: float | None = None  # and the order, if that spectrum falls geometrically.

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Older checkpoints have a comparison's fields loose among what is carried."""
        carried = {**state.get("carried", {})}
        if carried.pop("is_by_steps", False):
            carried["comparison"] = Comparison(carried["gap"], carried["difference"])._asdict()
        fields: dict[str, Any] = state | {"carried": carried}
        return cls(**fields)

    @property
    def order(self) -> float:
        return self.spectral_order or lattices.order_of(self.spacings, self.differences)

    @property
    def latest_order(self) -> float:
        """The order of the last three lattices alone, which the estimate may not yet trust."""
        if self.spectral_order or len(self.spacings) < LEAST_LATTICES:
            return 0.0
        return lattices.measured_order(self.spacings[-3:], self.differences[-2:])

    @property
    def is_measured(self) -> bool:
        least = lattices.SPECTRAL_LATTICES if self.spectral_order else LEAST_LATTICES
        return len(self.spacings) >= least

    @property
    def ratios(self) -> tuple[float, float]:
        """The least and the largest, of the present spacing to the next."""
        return lattices.SPECTRAL_RATIOS if self.spectral_order else (LEAST_RATIO, MOST_RATIO)

    def wanted_ratio(self, excess: float, unseen: float, order: float, room: float) -> float:
        """How many times smaller the final spacing should be, where the limits allow `room`.

        The error must fall `excess` times, and the spacing `unseen` times to see every feature.
        """
        least, latest = self.ratios[0], self.latest_order
        spare = room / least  # Up to here, another lattice could follow one that falls short.
        is_rising = latest > order + ORDER_SCATTER
        if is_rising and max(excess ** (1 / latest), unseen / AIM, least) <= spare:
            return float(min(max((excess / AIM) ** (1 / latest), unseen / AIM), spare))
        wanted = float(max((excess / AIM) ** (1 / order), unseen / AIM, 1))
        # A cheap lattice measures the order before the costly ones are chosen.
        return least if least <= spare < wanted and not self.is_measured else wanted
