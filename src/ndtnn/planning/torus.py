"""Which problems Fourier's spectral method serves.

Nothing here may take long, or read the plan's formulation or tolerance, which depend on it.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch

from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.grids.fourier.series import FourierSeries
from ndtnn.grids.lattice import Lattice
from ndtnn.planning.earlier import initial_data
from ndtnn.problem.case import Case
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Domain
from ndtnn.problem.operators import Drift, Laplacian
from ndtnn.problem.questions import Earlier
from ndtnn.problem.roles import Role
from ndtnn.tensors.quadrature import Interval

ON_A_TORUS = (
    f"A source that depends on u, with `periodic: all` up to dimension {MAX_CELL_DIM}, an operator "
    "with constant coefficients, and smooth data"
)
TORUS_TOLERANCE = 1e-5
TRIAL_NODES = (2**13, 2**8, 2**6)  # Along each axis, by dimension: a lattice of modest cost.
SHARES = (0.0, 0.382, 1.0)  # Of the span: when a datum that depends on time is looked at.


def is_a_smooth_torus(case: Case, tolerance: float | None) -> bool:
    """Whether it is nonlinear, with a constant operator, and data that few waves hold."""
    is_torus = len(case.periodic) == case.dim <= MAX_CELL_DIM and len(case.domain.boxes) == 1
    if not (case.nonlinear and is_torus and not case.is_curved and _has_a_symbol(case)):
        return False
    data = [case.source, *case.materials.values(), case.evolving and case.evolving.initial]
    data += [datum for source in case.nonlinear for datum in source.coefficients]
    return not any(isinstance(datum, Samples) for datum in data) and all(
        _tail(datum, case.domain, case.interval) <= (tolerance or TORUS_TOLERANCE)
        for datum in data
        if isinstance(datum, Datum | Earlier)
    )


def trial_spacing(case: Case) -> float:
    """A narrower peak may lie unseen between the nodes at which the data were tried."""
    return min(case.domain.extents) / TRIAL_NODES[case.dim - 1]


def _has_a_symbol(case: Case) -> bool:
    return not any(
        isinstance(own, Samples) or (isinstance(own, Datum) and not own.is_constant)
        for own in _coefficients(case)
    )


def _coefficients(case: Case) -> Iterator[object]:
    """Those that L has. The paper's model smooths its reaction, which makes it one of them."""
    yield case.materials[Role.CONDUCTIVITY]
    if not case.operator:
        yield case.materials[Role.REACTION]
    for part in case.operator:
        yield from part.velocity if isinstance(part, Drift) else ()
        yield from (entry.value for entry in part.entries) if isinstance(part, Laplacian) else ()


@lru_cache(maxsize=8)  # A plan is copied several times.
def _tail(given: Datum | Earlier, domain: Domain, interval: Interval | None) -> float:
    """The share of a datum that the trial lattice misses."""
    datum, dim = initial_data(given, domain), domain.dim
    assert isinstance(datum, Datum)
    if not datum.varies_in_space(dim):
        return 0.0
    count, axes = TRIAL_NODES[dim - 1], tuple(range(dim))
    origin = tuple(low for low, _ in domain.bounds)
    spacings = tuple(extent / count for extent in domain.extents)
    lattice = Lattice(origin, spacings, (count,) * dim, axes, torch.device("cpu"))
    moments = [points := lattice.points()]
    if interval and datum.is_timed(dim):
        times = np.interp(SHARES, (0, 1), interval).tolist()
        moments = [torch.nn.functional.pad(points, (0, 1), value=time) for time in times]
    with np.errstate(all="ignore"):
        values = [datum.values(own, own[:, 0].long() * 0) for own in moments]
    is_finite = all(own.isfinite().all() for own in values)
    return FourierSeries(lattice).tail(values).share if is_finite else math.inf
