"""Solves one problem at every combination of some parameters' values."""

from __future__ import annotations

import functools
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import InputError, shown
from ..formulas.calendar import looks_like_a_date
from ..formulas.tree import Array
from ..output import text
from ..output.tables import csv_text
from ..problem.statement import Problem, overridden
from ..runtime.cluster import bound
from ..runtime.progress import counted
from ..solving.dispatch import solve
from ..solving.goal import Goal
from ..solving.method import Method, checked_number
from .batches import Answers, RowSolver, warn_of_columns
from .listing import PRINTED_ROWS
from .sharing import SharedRow, shared_rows, similar_groups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 1_000_000


class Row(NamedTuple):
    """A point of a sweep. After a `failure` its numbers are the best so far, or NaN. `error` leaves out `omits`."""

    parameters: dict[str, float]
    value: float = math.nan
    error: float = math.nan
    delta: tuple[float, ...] = ()
    method: str = ""
    omits: str = ""
    seed: int | None = None
    seconds: float = math.nan
    failure: str = ""


@dataclass(frozen=True, eq=False)
class Sweep:
    """The `rows` of a sweep over `ranges`, with the last parameter changing fastest.

    `sensitivities` has `{"value": ..., "error": ...}` for each name asked for: arrays with an axis for each parameter
    and then those of the name, and NaN where one is withheld or the point failed. `delta_errors` is alike, with a
    last axis for the coordinates.
    """

    problem: Problem
    ranges: Mapping[str, tuple[float, ...]]
    rows: Sequence[Row]
    sensitivities: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    delta_errors: Array | None = None

    def _array(self, column: str) -> Array:
        entries = [math.nan if row.failure else getattr(row, column) for row in self.rows]
        return np.reshape(entries, [len(values) for values in self.ranges.values()])

    @property
    def values(self) -> Array:
        """The values, with an axis for each parameter, and NaN where a point failed."""
        return self._array("value")

    @property
    def errors(self) -> Array:
        return self._array("error")

    def __str__(self) -> str:
        def line(row: Row) -> tuple[str, str]:
            point = ", ".join(f"{name} = {value:g}" for name, value in row.parameters.items())
            return point, f"failed: {row.failure}" if row.failure else text.with_error(row.value, row.error)

        lines = [line(row) for row in self.rows[:PRINTED_ROWS]]
        if len(self.rows) > PRINTED_ROWS:
            lines.append(("...", f"to_csv() has all {len(self.rows)} rows"))
        return text.as_text(self.problem.title, lines)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as CSV text, which is also saved if a path is given.

        A parameter with the name of another column, such as `value`, is headed `parameter value`.
        """
        d = max(len(row.delta) for row in self.rows)
        deltas = ["delta"] if d == 1 else [f"delta[{k}]" for k in range(d)]
        cells = [
            [*row.parameters.values(), row.value, row.error, *row.delta, *[None] * (d - len(row.delta)), *row[4:]]
            for row in self.rows
        ]
        header = ["value", "error", *deltas, *Row._fields[4:]]
        for title, column in self._further_columns():
            header.append(title)
            for line, entry in zip(cells, column.ravel().tolist(), strict=True):
                line.append(entry)
        swept = [f"parameter {name}" if name in header else name for name in self.ranges]
        return csv_text([swept + header, *cells], path)

    def _further_columns(self) -> Iterator[tuple[str, Array]]:
        """The heading and the entries of each column for an error of delta, a sensitivity or its error."""
        if self.delta_errors is not None:
            for k in range(d := self.delta_errors.shape[-1]):
                yield "delta error" if d == 1 else f"delta[{k}] error", self.delta_errors[..., k]
        for name, found in self.sensitivities.items():
            for index in np.ndindex(found["value"].shape[len(self.ranges) :]):
                title = f"d/d {name}" + "".join(f"[{k}]" for k in index)
                yield title, found["value"][..., *index]
                yield f"{title} error", found["error"][..., *index]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw a curve for one parameter, or a surface for two."""
        from ..output.plotting import plot_sweep

        return plot_sweep(self.problem.title, self.ranges, self.values, self.errors, path)


def sweep(
    problem: Problem,
    ranges: Mapping[str, Iterable[float]],
    method: str | Method = "auto",
    *,
    tol: float | None = None,
    seed: int | None = None,
    sensitivities: Iterable[str] | None = None,
    scheduler: Any = None,
    journal: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Sweep:
    """Solve at every combination of some parameters' values, on all cores. A failed point loses no other.

    It is `solve_many` on the table of the combinations.
    With `fd`, many spots or strikes are read from a few solves, each with its own error.

    Parameters
    ----------
    ranges : mapping of parameter names to their values
        Dates become years.
    scheduler : address of a Dask scheduler, or a client, optional
        Its workers then take the points, whatever the method.
    journal : path, optional
        Finished rows are added to this file, and the same sweep resumes from it.
    problem, method, tol, seed, sensitivities, **options
        As for `solve`.

    Examples
    --------
    >>> import fdbsde
    >>> fdbsde.sweep(fdbsde.load("margin-call"), {"K": [19, 20, 21]}, tol=1e-5).values.round(3)
    array([2.711, 2.196, 1.759])
    """
    solver = RowSolver(
        problem, method, options, tol=tol, seed=seed, sensitivities=sensitivities, scheduler=scheduler, journal=journal
    )
    if not isinstance(ranges, Mapping) or not ranges or not all(isinstance(each, Iterable) for each in ranges.values()):
        raise InputError(f'ranges = {shown(ranges)} must give each parameter its values, as in {{"K": [19, 20]}}')
    overridden(problem.parameters, ranges)
    numbers = {name: problem.equation.scope.calendar.in_years(name, list(values)) for name, values in ranges.items()}
    grid = {name: tuple(checked_number(name, value, -1e308, 1e308) for value in numbers[name]) for name in numbers}
    sizes = tuple(map(len, grid.values()))
    if not 0 < (count := math.prod(sizes)) <= MAX_POINTS:
        raise InputError(f"the sweep has {count} points; give from 1 to {MAX_POINTS}")

    columns = {name: axis.ravel() for name, axis in zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True)}
    warn_of_columns(problem, columns)
    answers = Answers(count)
    if solver.chosen.refines_everywhere and not solver.sensitivities:
        _read_shared_solves(problem, grid, solver, tol, answers)
    solver.solve(columns, answers, "sweep")

    def on_grid(array: Array) -> Array:
        return array.reshape(*sizes, *array.shape[1:])

    derivatives = {
        name: {key: on_grid(array) for key, array in answers.sensitivity(name).items()} for name in solver.sensitivities
    }
    return Sweep(problem, grid, _rows(grid, answers), derivatives, on_grid(answers.sound("delta error", 1)))


def _read_shared_solves(
    problem: Problem, grid: Mapping[str, tuple[float, ...]], solver: RowSolver, tol: float | None, answers: Answers
) -> None:
    """Fill in the points that can be read from the solves of others."""
    if not (groups := similar_groups(problem, grid)):
        return
    goal = Goal(tol, None, solver.chosen.defaults(problem))
    recipe = bound(shared_rows, problem, functools.partial(solve, method=solver.chosen), goal)
    places = {point: place for place, point in enumerate(itertools.product(*grid.values()))}
    found = counted(solver.results(recipe, groups), len(groups), "sweep")
    for row in map(SharedRow._make, itertools.chain.from_iterable(found)):
        place = places[tuple(row.parameters[name] for name in grid)]
        entries = {name: [getattr(row, name)] for name in ("value", "error", "delta", "method", "seconds")}
        answers.put(slice(place, place + 1), entries | {"delta error": [row.delta_error]})


def _rows(grid: Mapping[str, tuple[float, ...]], answers: Answers) -> list[Row]:
    points = (dict(zip(grid, point, strict=True)) for point in itertools.product(*grid.values()))
    arrays = {"delta": np.empty((answers.size, 0))} | answers.arrays
    cells = zip(points, *(arrays[name].tolist() for name in Row._fields[1:]), strict=True)
    # Only a point that was solved has a method.
    return [
        Row(point, value, error, tuple(delta) if method else (), method, omits, None if seed < 0 else seed, *rest)
        for point, value, error, delta, method, omits, seed, *rest in cells
    ]


def parse_range(text: str) -> tuple[str, list[Any]]:
    """Parse NAME=START:STOP:STEP, with both ends, or NAME=A,B,C. Decimal arithmetic keeps 0.1:0.3:0.1 exact."""
    name, _, values = text.partition("=")
    try:
        if ":" not in values:
            return name.strip(), [value if looks_like_a_date(value) else float(value) for value in values.split(",")]
        start, stop, step = (Decimal(part) for part in values.split(":"))
        if not 0 <= (stop - start) / step < MAX_POINTS:
            raise InputError(f"{shown(text)} must step from its start toward its stop, in under {MAX_POINTS} steps")
        return name.strip(), [float(start + k * step) for k in range(int((stop - start) / step) + 1)]
    except (ValueError, ArithmeticError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{shown(text)} must have the form NAME=START:STOP:STEP or NAME=A,B,C") from None
