"""A solution on a grid of one to three of its axes, and that grid as files."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ndtnn.errors import InputError
from ndtnn.problem.domain import Box, volume
from ndtnn.results.grid_solution import shape_of
from ndtnn.results.sections import Section
from ndtnn.results.solution import Solution
from ndtnn.results.storage import atomic

MAX_GRID_POINTS = 20_000_000
# Each cell's corners, in the order that VTK expects.
CELLS: dict[int, tuple[str, Sequence[tuple[int, ...]]]] = {
    1: ("line", [(0,), (1,)]),
    2: ("quad", [(0, 0), (1, 0), (1, 1), (0, 1)]),
    3: ("hexahedron", [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]),
}

Fields = Mapping[str, np.ndarray]  # By name, (N,) or (N, d) values at N points.


@dataclass(frozen=True, eq=False)
class Slice:
    """A grid whose lines include the boxes' ends, so that each cell is wholly in or out.

    A curved shape has a `section`, and the cells whose centres lie in it.
    """

    axes: tuple[int, ...]
    lines: list[np.ndarray]
    anchor: np.ndarray  # A point of the domain, which gives the other coordinates.
    nodes_inside: np.ndarray
    cells_inside: np.ndarray
    section: Section | None = None
    moved: np.ndarray | None = None  # The coordinates of all the nodes, if some are off the lines.

    @classmethod
    def of(
        cls,
        solution: Solution,
        size: int,
        axes: Sequence[int],
        fixed: Mapping[int, float] | None = None,
        window: Box | None = None,
        max_aspect: float = 1,
    ) -> "Slice":
        """A slice with about `size` points along each of `axes`.

        The other coordinates are `fixed`, or else those of the centre of the largest box.
        Along its axes the slice is cut down to the `window`, if that leaves any of it.
        A longer axis takes points from a shorter one, up to the ratio `max_aspect`.
        """
        fixed = fixed or {}
        boxes = _crossed(solution.boxes, fixed)
        if not boxes:
            raise _misses(fixed)
        anchor = np.mean(max(boxes, key=volume), axis=1)
        anchor[list(fixed)] = list(fixed.values())
        section = None
        if (shape := shape_of(solution)) and shape.inside is not None:
            section = Section.through(shape, axes, anchor, fixed)
            anchor = section.anchor
        boxes = _crossed(boxes, {i: x for i, x in enumerate(anchor) if i not in axes})
        if not boxes:
            raise _misses(fixed)
        if window:
            boxes = _clipped(boxes, {axis: window[axis] for axis in axes}) or boxes
        if size ** len(axes) > MAX_GRID_POINTS:
            raise InputError(
                f"a grid of {size}^{len(axes)} points passes the limit of {MAX_GRID_POINTS}"
            )
        ends = [sorted({end for box in boxes for end in box[axis]}) for axis in axes]
        if section and len(axes) == 1:
            ends = [sorted({*ends[0], *section.outline.clip(ends[0][0], ends[0][-1]).flat})]
        extents = np.array([along[-1] - along[0] for along in ends])
        shares = np.sqrt(np.clip(extents / extents[::-1], 1 / max_aspect, max_aspect))
        lines = [
            _line(along, round(size * share)) for along, share in zip(ends, shares, strict=True)
        ]
        nodes = np.zeros([len(line) for line in lines], bool)
        cells = np.zeros([len(line) - 1 for line in lines], bool)
        for box in boxes:
            spans = [line.searchsorted(box[axis]) for line, axis in zip(lines, axes, strict=True)]
            nodes[tuple(slice(start, stop + 1) for start, stop in spans)] = True
            cells[tuple(slice(start, stop) for start, stop in spans)] = True
        cut = cls(tuple(axes), lines, anchor, nodes, cells)
        if not section:
            return cut
        middles = [(line[1:] + line[:-1]) / 2 for line in lines]
        for inside, along in ((nodes, lines), (cells, middles)):
            inside[inside] = section.contains(cut.points(_grid(along)[inside]))
        if not (cells.any() or len(section.outline)):
            raise _misses(fixed)
        return replace(cut, section=section)

    def fitted(self) -> "Slice":
        """The cells alone, with the nodes on their rim moved onto a curved shape's outline."""
        if not self.section:
            return self
        is_used, is_rim = (_corners_of(own) for own in (self.cells_inside, ~self.cells_inside))
        is_rim, moved = is_used & (is_rim | ~self.nodes_inside), _grid(self.lines)
        feet = self.section.on_outline(moved[is_rim])
        is_near = (
            abs(feet - moved[is_rim]) <= 2 * max(np.diff(line).max() for line in self.lines)
        ).all(1)
        moved[is_rim] = np.where(is_near[:, None], feet, moved[is_rim])
        return replace(self, nodes_inside=is_used, moved=moved)

    def coordinates(self) -> np.ndarray:
        """(N, len(axes)): the grid's nodes in the domain."""
        if self.moved is not None:
            return np.asarray(self.moved[self.nodes_inside])
        indices = self.nodes_inside.nonzero()
        return np.stack([line[index] for line, index in zip(self.lines, indices, strict=True)], 1)

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        """(N, len(axes)) coordinates in the slice -> (N, d) points."""
        points = np.tile(self.anchor, (len(coordinates), 1))
        points[:, self.axes] = coordinates
        return self.section.within(points) if self.section and self.moved is not None else points

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Values at the domain's nodes, in the grid's shape, with NaN outside the domain."""
        grid = np.full(self.nodes_inside.shape + values.shape[1:], np.nan)
        grid[self.nodes_inside] = values
        return grid

    def write_npz(
        self, path: Path, frames: Iterable[Fields], times: Sequence[float] | None = None
    ) -> None:
        """There is one frame, or one for each of the `times`, which then are the first index."""
        arrays: dict[str, Any] = {
            f"x{axis + 1}": np.asarray(x) for axis, x in enumerate(self.anchor)
        }
        arrays |= {f"x{axis + 1}": line for axis, line in zip(self.axes, self.lines, strict=True)}
        grids = [{name: self.on_grid(values) for name, values in frame.items()} for frame in frames]
        arrays |= grids[0]
        if times:
            arrays |= {name: np.stack([grid[name] for grid in grids]) for name in grids[0]}
            arrays["t"] = np.array(times)
        with atomic(path) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, inside=self.nodes_inside, **arrays)

    def write_series(self, path: Path, frames: Iterable[Fields], times: Sequence[float]) -> None:
        """A `.pvd` file for ParaView, with a numbered `.vtu` file beside it for each time."""
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        for number, (fields, time) in enumerate(zip(frames, times, strict=True)):
            file = path.with_name(f"{path.stem}_{number:04}.vtu")
            self.write_vtk(file, fields)
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file.name)
        ElementTree.indent(root)
        with atomic(path) as temporary:
            temporary.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))

    def write_vtk(self, path: Path, fields: Fields) -> None:
        """Only the domain's cells. Vectors keep the components along the slice's axes."""
        import meshio  # Slow to import, and needed nowhere else.

        def spatial(vectors: np.ndarray) -> np.ndarray:
            return np.pad(vectors, [(0, 0), (0, 3 - len(self.axes))])

        kind, corners = CELLS[len(self.axes)]
        numbers = self.nodes_inside.cumsum().reshape(self.nodes_inside.shape) - 1
        origins = np.argwhere(self.cells_inside)
        cells = np.stack([numbers[tuple((origins + corner).T)] for corner in corners], axis=1)
        data = {k: v if v.ndim == 1 else spatial(v[:, self.axes]) for k, v in fields.items()}
        mesh = meshio.Mesh(spatial(self.coordinates()), [(kind, cells)], point_data=data)
        with atomic(path) as temporary:
            mesh.write(temporary, file_format=path.suffix.lower()[1:])


def csv_lines(
    points: np.ndarray, frames: Iterable[Fields], times: Sequence[float] | None = None
) -> Iterator[str]:
    """The coordinates, the time if there are any, and then the fields, with every digit."""
    axes = [f"x{axis + 1}" for axis in range(points.shape[1])]
    for number, fields in enumerate(frames):
        if times:
            fields = {"t": np.full(len(points), times[number]), **fields}
        if not number:
            names = ([k] if v.ndim == 1 else [f"{k}_{x}" for x in axes] for k, v in fields.items())
            yield ",".join(chain(axes, *names)) + "\n"
        for row in np.column_stack([points, *fields.values()]):
            yield ",".join(map(repr, row.tolist())) + "\n"


def _misses(fixed: Mapping[int, float]) -> InputError:
    where = ", ".join(f"x{axis + 1} = {value:g}" for axis, value in fixed.items())
    return InputError(f"the slice{f' at {where}' * bool(fixed)} misses the domain")


def _grid(lines: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1)


def _corners_of(cells: np.ndarray) -> np.ndarray:
    """Which nodes are a corner of a marked cell."""
    for axis in range(cells.ndim):
        cells = np.insert(cells, 0, False, axis)
        cells = cells | np.roll(cells, -1, axis)
    return cells


def _crossed(boxes: Sequence[Box], fixed: Mapping[int, float]) -> list[Box]:
    return [box for box in boxes if all(box[i][0] <= x <= box[i][1] for i, x in fixed.items())]


def _clipped(boxes: Sequence[Box], intervals: Mapping[int, tuple[float, float]]) -> list[Box]:
    corners = np.array(boxes)
    for axis, interval in intervals.items():
        corners[:, axis] = corners[:, axis].clip(*interval)
    return [tuple(map(tuple, box.tolist())) for box in corners if np.diff(box).all()]


def _line(ends: list[float], size: int) -> np.ndarray:
    spacing = (ends[-1] - ends[0]) / (size - 1)
    parts = [
        np.linspace(a, b, math.ceil((b - a) / spacing - 1e-9) + 1)[1:] for a, b in pairwise(ends)
    ]
    return np.concatenate([ends[:1], *parts])
