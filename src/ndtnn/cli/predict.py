"""`ndtnn-predict`: a stored solution at the points of a table, or on a grid."""

import argparse
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from ndtnn.cli.exits import clean_exit
from ndtnn.errors import InputError
from ndtnn.problem.formula.parser import axis_named
from ndtnn.problem.tables import read_table
from ndtnn.results.points import POINTS_AT_ONCE
from ndtnn.results.slices import Fields, Slice, csv_lines
from ndtnn.results.solution import Solution, function_of, load
from ndtnn.results.storage import atomic

FIELDS = ("gradient", "smoothed", "residual")
GRID_FILES = (".csv", ".npz", ".vtk", ".vtu", ".pvd")
SERIES_TIMES = 21  # For a .pvd file, if --time is not given.


def main(arguments: list[str] | None = None) -> None:
    with clean_exit():
        options = _parser().parse_args(arguments)
        on_grid = options.grid is not None or options.axes or options.at
        if options.points and on_grid:
            raise InputError("give a table of points or a grid, not both")
        suffix = options.output.suffix.lower() if options.output else ".csv"
        if suffix not in ((".csv", ".txt") if options.points else GRID_FILES):
            raise InputError(
                f"cannot write {options.output}: points go to .csv, and a grid to .csv, .npz, "
                ".vtk, .vtu or .pvd"
            )
        if suffix in (".vtk", ".vtu") and len(options.time or ()) > 1:
            raise InputError(f"a {suffix} file holds one time; write a series to a .pvd file")
        if not (options.points or on_grid or options.output):
            raise InputError("give a table of points, or ask for a grid with --grid 65 -o u.vtu")
        table, output = options.points, options.output
        if table and output and output.resolve() == table.resolve():
            raise InputError(f"{options.output} is the table of points; write to another file")
        _predict(load(options.run), options, suffix)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ndtnn-predict", description="Evaluate a stored solution."
    )
    add = parser.add_argument
    add("run", type=Path, help="a run's folder, or a saved solution")
    add("points", type=Path, nargs="?", help="a table with one point a row")
    text = ".csv, .npz, .vtk, .vtu, or .pvd for a series (default: CSV on standard output)"
    add("-o", "--output", type=Path, help=text)
    add("--grid", type=int, metavar="N", help="points an axis (default 65)")
    text = "the grid's axes (default: the first three that are free)"
    add("--axes", nargs="+", default=[], metavar="AXIS", help=text)
    text = "where to cut other axes (default: mid-way)"
    add("--at", nargs="+", default=[], metavar="AXIS=VALUE", help=text)
    add("--time", type=float, nargs="+", metavar="T", help="the times (default: the last)")
    add("--mode", type=int, metavar="K", help="the mode (default: the first)")
    for name in FIELDS:
        add(f"--{name}", action="store_true", help=f"add the {name} values")
    return parser


def _predict(solution: Solution, options: argparse.Namespace, suffix: str) -> None:
    solution = solution if options.mode is None else solution.mode(options.mode)
    times = _times(solution, options.time, suffix)
    names = [name for name in FIELDS if getattr(options, name)]
    functions = {"u": solution, **{name: getattr(solution, name) for name in names}}

    def frames(points: Callable[[], Iterable[np.ndarray]]) -> Iterator[Fields]:
        for t in times or (None,):
            yield {k: np.concatenate([f(x, t) for x in points()]) for k, f in functions.items()}

    if options.points:
        given = read_table(
            options.points, solution.dim, with_values=False, timed=bool(solution.times.size)
        )
        table = given.points
        try:
            solution(table)
        except InputError as error:
            raise InputError(f"{options.points}: {error}; remove it, or check the units") from None
        if given.times is None:
            _write(options.output, csv_lines(table, frames(lambda: [table]), times))
        elif times:
            raise InputError(f"{options.points} has a column of times; leave --time out")
        else:
            fields = {k: _at_own_times(f, table, given.times) for k, f in functions.items()}
            _write(options.output, csv_lines(table, [{"t": given.times, **fields}]))
        return
    cut = _slice(solution, options)
    cut = cut if suffix in (".csv", ".npz") else cut.fitted()
    coordinates = cut.coordinates()
    if not len(coordinates):
        raise InputError("the shape lies between this grid's points; raise --grid")
    chunks = np.array_split(coordinates, 1 + len(coordinates) // POINTS_AT_ONCE)
    on_grid = frames(lambda: map(cut.points, chunks))
    if suffix == ".csv":
        _write(options.output, csv_lines(cut.points(coordinates), on_grid, times))
    elif suffix == ".npz":
        cut.write_npz(options.output, on_grid, times)
    elif suffix == ".pvd":
        cut.write_series(options.output, on_grid, times)
    else:
        cut.write_vtk(options.output, next(on_grid))


def _at_own_times(
    function: Callable[[np.ndarray, float], np.ndarray], points: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The function at each point and that point's time, with one call for each distinct time."""
    order = times.argsort(kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(times[order])) + 1)
    values = [function(points[rows], times[rows[0]]) for rows in groups]
    return np.concatenate(values)[order.argsort()]


def _times(solution: Solution, given: list[float] | None, suffix: str) -> list[float]:
    """The times to write, all checked before anything is written."""
    if suffix == ".pvd" and not given:
        if not solution.times.size:
            raise InputError("a .pvd file is a series in time, and this solution has no time")
        return list(np.linspace(solution.times[0], solution.times[-1], SERIES_TIMES).tolist())
    for time in given or ():
        function_of(solution, time)
    return given or []


def _write(path: Path | None, lines: Iterable[str]) -> None:
    if not path:
        sys.stdout.writelines(lines)
        return
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(lines)


def _slice(solution: Solution, options: argparse.Namespace) -> Slice:
    def axis_of(name: str) -> int:
        if (axis := axis_named(name.strip().lower(), solution.dim)) is None:
            raise InputError(f"'{name}' is no axis; use x1 to x{solution.dim}, or --time for t")
        return axis

    fixed = {}
    for item in options.at:
        name, _, value = item.partition("=")
        axis = axis_of(name)
        try:
            fixed[axis] = float(value)
        except ValueError:
            raise InputError(f"--at {item}: write an axis and a number, such as x3=0.5") from None
    free = [axis for axis in range(solution.dim) if axis not in fixed]
    axes = [axis_of(name) for name in options.axes] or free[:3]
    if not 1 <= len(axes) <= 3 or len(set(axes) - set(fixed)) < len(axes):
        raise InputError("--axes: a grid needs one to three different axes that --at does not fix")
    size = 65 if options.grid is None else options.grid
    if size < 2:
        raise InputError(f"--grid {size}: give at least 2 points an axis")
    return Slice.of(solution, size, axes, fixed)
