"""A solution beside its observations, and a fit's history, as pictures that `fit_figures` draws."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ndtnn.problem.observations import Observations
from ndtnn.results.observed import placed, predicted
from ndtnn.results.painter import Picture, Series
from ndtnn.results.solution import Solution, fitted_in
from ndtnn.results.views import LINE_POINTS, axis_name

MAX_CURVES = 12  # More cannot be told apart by their colours.
TITLE_PARAMETERS, PARAMETERS_PER_LINE = 6, 3


def fit_picture(solution: Solution, observations: Observations) -> Picture:
    """Curves through the data, if a few serve. Else the data are set against the model's values."""
    model = predicted(solution, observations).cpu().numpy()
    rows, sigmas = _Rows(solution, observations, model), observations.sigmas
    contents = rows.against_modes() or rows.curves() or rows.against_the_model()
    residual = "data − model" if sigmas is None else "(data − model) / σ"
    return Picture("fit", {"title": _title(solution, len(model)), "residual": residual, **contents})


def fit_history(solution: Solution, history: Sequence[Mapping[str, float]]) -> Picture:
    def course(key: str) -> list[tuple[float, float]]:
        return [(row["step"], row[key]) for row in history if row.get(key) is not None]

    courses = {name: course(f"parameter_{name}") for name in fitted_in(solution.metrics)}
    return Picture("fit_history", {"misfit": course("misfit"), "parameters": courses})


class _Rows:
    """`places` has a column for each coordinate, and then one for any time."""

    def __init__(self, solution: Solution, observations: Observations, model: np.ndarray) -> None:
        self.solution, self.observations, self.model = solution, observations, model
        self.names = [*map(axis_name, range(solution.dim)), "t"]
        points = observations.points
        if observations.modes is None:
            points = placed(solution, observations).cpu().numpy()
        self.places = points if observations.times is None else np.c_[points, observations.times]
        self.varying = np.flatnonzero(np.ptp(self.places, axis=0)).tolist()

    def against_modes(self) -> dict[str, object] | None:
        if (modes := self.observations.modes) is None:
            return None
        values = self.solution.eigenvalues
        series = self._series("", slice(None), modes, (np.arange(1, len(values) + 1), values))
        return {"names": ("mode", "eigenvalue"), "series": [series]}

    def curves(self) -> dict[str, object] | None:
        """One in time for each sensor, or one along an axis for each time: whichever are fewer."""
        last, options = self.places.shape[1] - 1, []
        in_space = [axis for axis in self.varying if axis < self.solution.dim]
        for axis in {*(self.varying[-1:] or [last]), *(in_space if len(in_space) == 1 else ())}:
            others = [other for other in self.varying if other != axis]
            _, groups = np.unique(self.places[:, others], axis=0, return_inverse=True)
            options.append((groups.max() + 1, -axis, others, groups.ravel()))
        count, axis, others, groups = min(options, key=lambda option: option[:2])
        if count > MAX_CURVES or count > max(len(groups) / 2, 1):  # A curve needs some points.
            return None
        series = [self._curve(np.flatnonzero(groups == k), -axis, others) for k in range(count)]
        return {"names": (self.names[-axis], "u"), "series": series}

    def against_the_model(self) -> dict[str, object]:
        """With a map of the residuals over the first two of the coordinates that vary."""
        ends = np.array([self.model.min(), self.model.max()])
        series = self._series("", slice(None), self.model, (ends, ends))
        chart = {self.names[axis]: self.places[:, axis] for axis in self.varying[:2]}
        return {"names": ("model", "data"), "series": [series], "chart": chart}

    def _curve(self, rows: np.ndarray, axis: int, others: list[int]) -> Series:
        solution, place, dim = self.solution, self.places[rows[0]], self.solution.dim
        ends = solution.times[[0, -1]] if axis == dim else solution._domain.bounds[axis]
        line = np.tile(place, (LINE_POINTS, 1))
        line[:, axis] = np.linspace(ends[0], ends[1], LINE_POINTS)
        if axis == dim:
            sensor = Observations(line[:, :dim], line[:, dim], line[:, dim], None)
            values = predicted(solution, sensor).cpu().numpy()
        else:
            time = np.clip(place[dim], *solution.times[[0, -1]]) if len(place) > dim else None
            values = solution(line[:, :dim], time, outside=math.nan)
        label = ", ".join(f"{self.names[other]} = {place[other]:.5g}" for other in others[:3])
        return self._series(label, rows, self.places[rows, axis], (line[:, axis], values))

    def _series(
        self,
        label: str,
        rows: np.ndarray | slice,
        abscissae: np.ndarray,
        curve: tuple[np.ndarray, np.ndarray],
    ) -> Series:
        values, sigmas = self.observations.values[rows], self.observations.sigmas
        sigmas = None if sigmas is None else sigmas[rows]
        residuals = (values - self.model[rows]) / (1 if sigmas is None else sigmas)
        return Series(label, abscissae, values, sigmas, residuals, curve)


def _title(solution: Solution, rows: int) -> str:
    metrics, names = solution.metrics, fitted_in(solution.metrics)
    lines = [f"{'Fit to' if names else 'Against'} {rows} rows: misfit {metrics['misfit']:.3g}"]
    if len(names) > TITLE_PARAMETERS:
        return f"{lines[0]}, with {len(names)} parameters"
    texts = [f"{name} = {solution.parameters[name]:.6g}" for name in names]
    errors = [metrics[f"parameter_{name}_error"] for name in names]
    errors = [math.nan if error is None else error for error in errors]
    texts = [f"{text} ± {error:.2g}" for text, error in zip(texts, errors, strict=True)]
    starts = range(0, len(texts), PARAMETERS_PER_LINE)
    return "\n".join(lines + [",  ".join(texts[i : i + PARAMETERS_PER_LINE]) for i in starts])
