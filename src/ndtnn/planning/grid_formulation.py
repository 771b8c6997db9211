"""How a problem comes onto uniform lattices, and how coarse and how fine those may be."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

from ndtnn.adaptivity.lattices import LEAST_LATTICES, LEAST_RATIO
from ndtnn.adaptivity.schedules import Estimate, TnnSweeps
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.errors import InputError
from ndtnn.grids.choice import discretisation_for
from ndtnn.grids.discretisation import Discretisation
from ndtnn.grids.fourier.discretisation import Fourier
from ndtnn.grids.model import GridModel
from ndtnn.grids.peaks import Peak, peaks
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.tables import FittedTable, box_of_rows, tables_of
from ndtnn.planning.feature_kinds import FeatureKind, GradedPolynomials
from ndtnn.planning.formulation import Formulation
from ndtnn.planning.paper_formulation import DEFAULT_DELTA, wide_default_delta
from ndtnn.planning.placed_data import PlacedDatum, placed
from ndtnn.planning.torus import is_a_smooth_torus
from ndtnn.problem.domain import describe_point
from ndtnn.problem.kernel import Kernel
from ndtnn.problem.roles import Role
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.piecewise import Piecewise

FIRST_CELLS = (64, 24, 12)  # Along the side of a cube as large as the bounding box, by dimension,
LEAST_CELLS = 6  # and along the box's shortest side.
FIRST_WAVES = (128, 48, 16)  # The first, on a torus. Fewer nodes would make its steps no cheaper.
MOST_NODES = 2**21  # A steady solve on so many takes from ten seconds to a minute.
DEFAULT_NODES = 2**18  # In the shape. Without a `tolerance`, a run stops here: at a few seconds.
# To avert a warning, a run may take so many times those nodes. In time, each node costs more.
PATIENCE, PATIENCE_IN_TIME = 4, 2
MOST_CELLS = 2**15  # Along one axis. A Laplacian on more would lose its digits to rounding.
VECTORS = 40  # Of nodal values, that a solve holds at once for each of its functions.
MEMORY_SHARE = 0.7
WIDTHS_APART = 2  # Nodes that are so many of a peak's half widths apart cannot miss it.
SPAN = LEAST_RATIO ** (LEAST_LATTICES - 1)  # The least ratio of the first spacing to the last.


class GridFormulation(Formulation):
    """Only tables are fitted, and `model` is that of the first lattice."""

    @cached_property
    def problem(self) -> GridProblem:
        case, settings = self.case, self.settings
        delta = settings.delta or case.delta or DEFAULT_DELTA
        kernel = None if case.operator else Kernel(delta, settings.kernel.s)
        tables = {
            table: FittedTable(table.name, table, load.fit.surrogate, case.domain)
            for (table, _), load in zip(tables_of(case), self.loads, strict=False)
        }
        return GridProblem(case, kernel, self.target, self.random.device, tables).close_up()

    @cached_property
    def kind(self) -> type[Discretisation]:
        is_spectral = is_a_smooth_torus(self.case, self.settings.tolerance)
        return Fourier if is_spectral else discretisation_for(self.case)

    def model_at(self, spacing: float) -> GridModel:
        if spacing == self.first_spacing:
            return self.model
        return GridModel.of(self.problem, self.kind(self.problem, spacing))

    @cached_property
    def model(self) -> GridModel:
        return GridModel.of(self.problem, self.kind(self.problem, self.first_spacing))

    # The spacings.

    @cached_property
    def first_spacing(self) -> float:
        """It gives the shape enough nodes, and resolves the kernel."""
        extents, dim, shape = self._extents, self.case.dim, self.problem.shape
        cells = (FIRST_WAVES if self.kind is Fourier else FIRST_CELLS)[dim - 1]
        sparse = max(shape.spacing(0), shape.volume ** (1 / dim) / cells)
        wanted = min(self._side / cells, min(extents) / LEAST_CELLS, sparse)
        return min(max(wanted, SPAN * self._largest[0]), self._coarsest)

    @cached_property
    def sufficient_spacing(self) -> float:
        """It sees those features of the shape and the data that the largest lattice would."""
        needs = [WIDTHS_APART * peak.width for peak in self._peaks]
        needs.append(self.problem.shape.spacing(self._reachable))
        return min((need for need in needs if need >= self._reachable), default=math.inf)

    def finest(self, *, is_patient: bool = False) -> tuple[float, str]:
        """The least spacing, and what keeps it from being less: the "memory" or the "width"."""
        least, limit = self._largest
        if self.settings.tolerance:
            return least, limit
        patience = PATIENCE_IN_TIME if self.case.evolving else PATIENCE
        modest = self.modest_spacing / (patience ** (1 / self.case.dim) if is_patient else 1)
        modest = min(modest, self.first_spacing / SPAN, self.sufficient_spacing / LEAST_RATIO)
        return (modest, "width") if modest > least else (least, limit)

    @property
    def modest_spacing(self) -> float:
        volume = self.problem.shape.volume
        return math.pow(volume * self._functions / DEFAULT_NODES, 1 / self.case.dim)

    @property
    def is_modest(self) -> bool:
        """Whether the fewest lattices that give an estimate take no more than some seconds."""
        nodes = self._functions * (SPAN * self._side / self.first_spacing) ** self.case.dim
        return nodes <= MOST_NODES / 2 and self.first_spacing > SPAN * self._largest[0]

    @property
    def unresolved_share(self) -> float:
        """Of the largest peak in the data that no lattice is sure to see."""
        peak = self.unseen_peak(self._reachable)
        return peak.share if peak else 0.0

    def unseen_peak(self, spacing: float) -> Peak | None:
        """The largest that a lattice may have missed."""
        unseen = (peak for peak in self._peaks if spacing > WIDTHS_APART * peak.width)
        return max(unseen, key=lambda peak: peak.share, default=None)

    def lattice_warnings(self, spacing: float) -> Iterator[str]:
        yield from self.problem.shape.warnings(spacing)
        if (peak := self.unseen_peak(spacing)) and peak.share > self.target / 2:
            yield (
                f"{peak.name} has a feature about {2 * peak.width:.1e} wide at "
                f"{describe_point(peak.point)}, which the grid's spacing of {spacing:.1e} does not "
                "resolve; widen it, or solve on a smaller domain"
            )
        yield from wide_default_delta(self.case, self.settings)

    @cached_property
    def _largest(self) -> tuple[float, str]:
        """The spacing of the largest lattice that any tolerance gets, and its limit."""
        case, functions = self.case, self._functions
        size = self.kind.bytes_per_node(self.problem) + 8 * VECTORS * functions
        room = MEMORY_SHARE * available_bytes(self.problem.device) / size
        nodes = max(min(room, MOST_NODES / functions), 1)
        spacing = max(self._side / nodes ** (1 / case.dim), max(self._extents) / MOST_CELLS)
        return spacing, "memory" if nodes == room else "width"

    @property
    def _reachable(self) -> float:
        """From any coarser lattice, a run can go on to this spacing or less."""
        return LEAST_RATIO * self._largest[0]

    @property
    def _functions(self) -> int:
        """How many are solved for at once."""
        return 1 if self.case.is_steady else 4 + (self.case.modes or 0)

    @property
    def _extents(self) -> tuple[float, ...]:
        return self.problem.case.domain.extents

    @property
    def _side(self) -> float:
        """Of a cube as large as the bounding box."""
        return math.prod(extent ** (1 / self.case.dim) for extent in self._extents)

    @cached_property
    def _coarsest(self) -> float:
        return self.kind.coarsest(self.problem)

    @cached_property
    def _peaks(self) -> list[Peak]:
        return peaks(self.problem, self.random.fork("peaks"))

    def check(self) -> None:
        (finest, limit), kernel = self._largest, self.problem.kernel
        if self._coarsest < self._reachable:
            growth = self._reachable / self._coarsest
            cause, fix = "the operator's kernel", f"widen it at least {growth:.2g} times"
            if kernel:
                cause = f"delta={kernel.delta:g}, whose sigma is {kernel.sigma:.2g},"
                fix = f"raise delta to {1.05 * growth * kernel.delta:.2g}, or use delta=0"
            raise InputError(
                f"{self.case.label}: {cause} is too narrow for the largest grid"
                f"{' that fits in the memory' * (limit == 'memory')}, whose spacing is "
                f"{finest:.2g}; {fix if kernel else fix + ', or use a laplacian part in its place'}"
            )
        if (thinnest := min(self._extents)) < 2 * SPAN * finest:
            raise InputError(
                f"{self.case.label}: the domain is {max(self._extents) / thinnest:.2g} times as "
                "long as it is wide, so the largest grid has too few cells across it; shorten it, "
                "or drop the thin axis"
            )
        if not self.data:
            self.right_hand_side(())  # It reads each datum where it is used.

    @property
    def data(self) -> list[PlacedDatum]:
        case = self.case
        return [
            placed(case, table, Region(box_of_rows(table, case.domain)), role)
            for table, role in tables_of(case)
        ]

    # What a grid has no need of.

    def fit_share(self, role: Role) -> float:
        return 1.0

    def preferred(self, datum: PlacedDatum, fit: Fit) -> Fit:
        return fit

    def right_hand_side(self, loads: Sequence[Load], share: float = 1.0) -> RightHandSide:
        start = self.case.interval[0] if self.case.interval else None
        return self.model.right_hand_side(self.model.grid.data(start).load)

    def continuum(self) -> float:
        return math.inf

    @cached_property
    def features(self) -> FeatureKind:
        return GradedPolynomials(self.random.device)

    def tnn_schedule(self, target: float) -> TnnSweeps:
        raise TypeError("no network is trained on a grid")

    @property
    def facts(self) -> dict[str, float]:
        if kernel := self.problem.kernel:
            return {"delta": kernel.delta}
        return {} if self.case.delta is None else {"delta": self.case.delta}

    def warnings(self, u: Piecewise, estimate: Estimate) -> Iterator[str]:
        yield from ()

    @property
    def rounding_remedies(self) -> dict[str, object]:
        return {}
