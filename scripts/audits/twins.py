"""An ordinary problem with no known answer, written in two frames that must agree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import ndtnn
from audits import parts
from audits.answers import (
    Case,
    Evolution,
    Problem,
    Reading,
    Solution,
    Spectrum,
    Steady,
    estimate_of,
)
from audits.draws import Draw, rounded


@dataclass(frozen=True)
class Frame:
    """Axis i becomes axis `order[i]`, and lengths, times and u are multiplied by these factors.

    Each box is split across the first axis at the `cuts`, which are shares of its side.
    """

    order: Sequence[int]
    length: float = 1
    time: float = 1
    size: float = 1
    cuts: Sequence[float] = ()

    def points(self, points: np.ndarray) -> np.ndarray:
        """The axes are the second index, so this serves for (K, d, 2) boxes too."""
        return self.length * points[:, np.argsort(self.order)]

    def domain(self, boxes: list) -> list:
        pieces = []
        for (low, high), *rest in boxes:
            edges = [low, *(low + cut * (high - low) for cut in self.cuts), high]
            pieces += [[edges[k : k + 2], *rest] for k in range(len(edges) - 1)]
        return self.points(np.array(pieces[::-1] if self.cuts else pieces)).tolist()

    def coordinate(self, axis: int) -> str:
        """The formula of the first frame's coordinate."""
        name = f"x{self.order[axis] + 1}"
        return name if self.length == 1 else f"({name}/{self.length})"


@dataclass
class Twin:
    """The same problem in another frame. The two solves may differ by both their estimates."""

    problem: Problem
    settings: dict[str, Any]
    frame: Frame

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        v, frame = ndtnn.solve(self.problem, **self.settings), self.frame
        if "modes" in problem:
            answer = Spectrum(v.eigenvalues * frame.time)
        elif "time" in problem:
            answer = Evolution(
                lambda x, t: v(frame.points(x), min(t * frame.time, v.times[-1])) / frame.size
            )
        else:
            answer = Steady(lambda x: v(frame.points(x)) / frame.size)
        for reading in answer.readings(u, problem):
            yield reading._replace(estimate=reading.estimate + estimate_of(v))


def dimension(draw: Draw) -> int:
    return draw.choice("dim", [2, 2, 2, 3, 3, 5])


def twin_case(draw: Draw, frame: Frame) -> Case:
    """The twin is solved more tightly, lest both solves make the very same errors."""
    problem, twin = (_problem(draw, own) for own in (Frame(range(len(frame.order))), frame))
    is_steady, is_union = "time" not in twin and "modes" not in twin, len(problem["domain"]) > 1
    tolerance = draw.choice("tolerance", [1e-3, 1e-4] if is_steady else [1e-2, 3e-3])
    settings = {"tolerance": tolerance * (10 if is_steady and is_union else 1)}
    if is_steady:
        settings["model"] = "tnn" if draw.chance("tnn", 0.25) else "tensor_train"
    tighter = {"tolerance": rounded(settings["tolerance"] / 4), "model": "tensor_train"}
    remark = f"against ndtnn.solve({twin!r}, **{tighter!r})"
    return Case(problem, settings, Twin(twin, tighter, frame), remark)


def _problem(draw: Draw, frame: Frame) -> Problem:
    """All data are positive, so that the solution never passes through zero."""
    dim = len(frame.order)
    questions = ["steady", "steady", "modes"] + ["time"] * (dim == 2)
    question = draw.choice("question", questions)
    may_be_union = dim == 2 or (dim == 3 and question == "steady")
    shape = draw.choice("shape", ["box", "L", "T"][: 3 if dim == 2 else 2 if may_be_union else 1])
    box = np.stack([np.zeros(dim), draw.uniforms("sides", dim, 0.6, 1.4)], 1)
    x, y, last = (frame.coordinate(axis) for axis in (0, 1, dim - 1))
    size = 0 if question == "modes" else frame.size
    problem = {"domain": frame.domain(parts.union(box, shape))}
    if draw.chance("operator", 0.55):
        problem |= _operator(draw, frame, size, needs_modes=question == "modes")
    else:
        problem |= _faces(draw, frame, size)
    reactions = {
        "none": 0,
        "constant": 2 / frame.time,
        "ramp": f"{1 / frame.time}*(1 + {x}*{last})",
    }
    problem["reaction"] = reactions[draw.choice("reaction", list(reactions))]
    if question == "modes":
        return problem | {"modes": draw.choice("modes", [1, 2, 4])}
    shapes = {
        "uniform": "1",
        "smooth": f"exp(sin({x}*{y} + {last}))",
        "peak": f"30*exp(-(({x} - 0.3)^2 + ({last} - 0.4)^2)/{draw.scale('peak', 1e-3, 0.1)})",
        "step": f"(1 + 5*({y} < 0.45))",
    }
    problem["source"] = f"{size / frame.time}*{shapes[draw.choice('source', list(shapes))]}"
    if question == "time":
        problem |= {
            "initial": f"{size}*(1 + {x})",
            "time": draw.scale("span", 0.03, 3) * frame.time,
        }
    return problem


def _operator(draw: Draw, frame: Frame, size: float, needs_modes: bool) -> Problem:
    length, rate, alpha = frame.length, 1 / frame.time, draw.uniform("alpha", 0.2, 0.9, 0.5)
    fractional = {"fractional": alpha, "weight": rate * length ** (2 * alpha)}
    gaussian = {"gaussian": length * draw.scale("deviation", 0.05, 0.5), "weight": 5 * rate}
    operators = {
        "fractional": fractional,
        "tempered": fractional | {"tempering": 3 / length},
        "mixed": [{"laplacian": 0.1 * rate * length**2}, gaussian],
    } | ({} if needs_modes else {"gaussian": gaussian})
    return {
        "operator": operators[draw.choice("parts", list(operators))],
        "exterior": size * draw.choice("exterior", [0, 0, 2]),
    }


def _faces(draw: Draw, frame: Frame, size: float) -> Problem:
    x, y = frame.coordinate(0), frame.coordinate(1)
    speed = frame.length / frame.time
    materials = {"uniform": "1", "graded": f"exp({x}*{y}/2)", "layers": f"(1 + 9*({y} > 0.35))"}
    others = {
        "dirichlet": {"dirichlet": 0},
        "neumann": {"neumann": 0.3 * size * speed},
        "robin": {"robin": 4 * speed, "ambient": size},
    }
    wall = {"where": f"x{frame.order[0] + 1} = 0", "dirichlet": size and f"{size}*(1 + {y}^2)"}
    material = materials[draw.choice("material", list(materials))]
    return {
        "delta": frame.length * draw.scale("delta", 0.02, 0.1, 0.05),
        "conductivity": f"{speed * frame.length}*{material}",
        "boundary": [wall, others[draw.choice("other faces", list(others))]],
    }
