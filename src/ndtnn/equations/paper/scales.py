"""The scales of the paper's model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ndtnn.equations.cells import holders
from ndtnn.equations.densities import supplied
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.scales import LEAST_ERROR, ROUNDING, Scales, parabola
from ndtnn.equations.softness import Network, lowest_rate
from ndtnn.problem.domain import volume
from ndtnn.surrogates.exact import constant_on
from ndtnn.tensors.separated import Separated

if TYPE_CHECKING:
    from ndtnn.equations.paper.model import PaperModel

SLOW_CONTRAST = 300  # Above it, the corners of a good conductor defeat a sum over the axes.


@dataclass(frozen=True, eq=False)
class PaperScales(Scales):
    model: "PaperModel"

    @property
    def gap(self) -> float:
        return min(1.0, (math.pi * min(self.model.sigmas)) ** 2 / 2)

    @property
    def smoothing(self) -> float:
        return 1 / (2 * self.model.contrast)

    @cached_property
    def softest(self) -> float:
        model, domain, contrast = self.model, self.model.domain, self.model.contrast
        if model.resonance.distance:
            return model.resonance.distance / model.stiffness
        boxes = domain.unit_boxes
        network = Network(boxes, np.array(model.sigmas))
        masses, rates = network.masses, np.zeros(len(boxes))
        if model.reactions:
            rates = np.array(model.reactions.integrals()) / [*map(volume, boxes)] / model.stiffness
        for group in map(list, model.floating):
            rates[group[np.argmax(masses[group])]] = model.constraint_weight
        # A reaction or a constraint that acts in one place holds the rest only through diffusion.
        drains = masses * np.minimum(rates.clip(min=0), network.slowest_waves / contrast)
        drains += masses * (max(model.reaction, 0) + model.pace) / model.stiffness
        # Half of the kernel around a point of a face lies in the domain.
        faces = [(wall, model.wall_weight / (2 * contrast)) for wall in model.walls]
        for surrogate, weight in model.robins:
            area = supplied(domain, constant_on(surrogate.region, surrogate.cores[0].device))
            faces.append((surrogate.region, weight * supplied(domain, surrogate) / (2 * area)))
        for region, pull in faces:
            axes = [abs(normal) - 1 for normal in region.normals]
            pulls = [(axis, pull / domain.extents[axis]) for axis in axes]
            drains += network.drains(domain.unit_box(region.box), pulls, contrast)
        return min(1.0, lowest_rate(network.conductances / contrast, drains, masses))

    @property
    def usual_softest(self) -> float:
        return self.gap / self.model.contrast

    @property
    def is_slow(self) -> bool:
        return self.model.contrast > SLOW_CONTRAST and self.model.has_corners

    @property
    def rounding_error(self) -> float:
        """Axes that are alike round alike, so past a few their errors add up."""
        lost = ROUNDING * max(1, self.model.domain.dim / MAX_CELL_DIM)
        return max(lost / max(self.softest, lost), LEAST_ERROR)

    @property
    def fit_error(self) -> float:
        model = self.model
        error = math.hypot(model.coefficient_error, model.capacity.error)
        return error * model.resonance.magnification

    @property
    def potentials(self) -> list[Separated]:
        parts = self.model.reactions.parts if self.model.reactions else ()
        return [part.times(1 / self.model.stiffness) for part in parts]

    def dispersion(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        return parabola(self.model.sigmas[axis] ** 2 / 2, 1.0)

    @property
    def is_conservative(self) -> bool:
        return not (self.model.holding_faces or self.model.reaction or self.model.reactions)

    @property
    def zero_modes(self) -> int:
        model = self.model
        faces = holders([face.box for face in model.holding_faces], model.domain.boxes)
        held = self.reacting_boxes.union(faces)
        return 0 if model.reaction else sum(map(held.isdisjoint, model.groups))
