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

from ..errors import InputError, SolverError, shown
from ..formulas.calendar import looks_like_a_date
from ..formulas.tree import Array
from ..output import text
from ..output.tables import csv_text
from ..problem.statement import Problem, overridden
from ..runtime.cluster import bound, check_scheduler, distribute
from ..runtime.progress import counted
from ..solving.dispatch import checked_request, choose, solve
from ..solving.goal import Goal
from ..solving.method import Method, checked_number
from ..solving.sensitivities import requested
from ..solving.solution import Solution
from .journal import Journal
from .sharing import SharedRow, shared_rows, similar_groups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 1_000_000
_PRINTED_ROWS = 40
# Delta is stored with the sensitivities, under a name that none of those can have.
_DELTA = "(delta)"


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

        lines = [line(row) for row in self.rows[:_PRINTED_ROWS]]
        if len(self.rows) > _PRINTED_ROWS:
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

    With `fd`, many spots or strikes are read from a few solves, each with its own error.

    Parameters
    ----------
    ranges : mapping of parameter names to their values
        Dates become years.
    scheduler : address of a Dask scheduler, or a client, optional
        Its workers then take the points, whatever the method.
    journal : path, optional
        Each finished row is added to this file, and the same sweep resumes from it.
    problem, method, tol, seed, sensitivities, **options
        As for `solve`.

    Examples
    --------
    >>> import fdbsde
    >>> fdbsde.sweep(fdbsde.load("margin-call"), {"K": [19, 20, 21]}, tol=1e-5).values.round(3)
    array([2.711, 2.196, 1.759])
    """
    checked_request(problem, tol, seed)
    if not isinstance(ranges, Mapping) or not ranges or not all(isinstance(each, Iterable) for each in ranges.values()):
        raise InputError(f'ranges = {shown(ranges)} must give each parameter its values, as in {{"K": [19, 20]}}')
    overridden(problem.parameters, ranges)
    wanted = requested(problem, sensitivities)
    chosen, _ = choose(problem, method, options, bool(wanted))
    if wanted:
        options = {**options, "sensitivities": list(wanted)}
    check_scheduler(scheduler)
    numbers = {name: problem.equation.scope.calendar.in_years(name, list(values)) for name, values in ranges.items()}
    grid = {name: tuple(checked_number(name, value, -1e308, 1e308) for value in numbers[name]) for name in numbers}
    if not 0 < (count := math.prod(map(len, grid.values()))) <= MAX_POINTS:
        raise InputError(f"the sweep has {count} points; give from 1 to {MAX_POINTS}")

    recipe = bound(_point, problem, method, tol, seed, options)
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    identity = problem, method, tol, seed, sorted(options.items())

    def computed(jobs: Sequence[Any], recipe: Any) -> Iterator[Any]:
        rows = Journal(journal, identity).rows(jobs, lambda missing: distribute(scheduler, recipe, missing))
        return iter(counted(rows, len(jobs), "sweep"))

    # First the points that can be read from shared solves, and then the rest one by one.
    shared: dict[tuple[float, ...], tuple[Any, ...]] = {}
    if chosen.refines_everywhere and not wanted and (groups := similar_groups(problem, grid)):
        goal = Goal(tol, None, chosen.defaults(problem))
        group_recipe = bound(shared_rows, problem, functools.partial(solve, method=chosen), goal)
        for each in map(SharedRow._make, itertools.chain.from_iterable(computed(groups, group_recipe))):
            point = {name: each.parameters[name] for name in grid}
            row = Row(point, each.value, each.error, each.delta, each.method, seconds=each.seconds)
            shared[tuple(point.values())] = *row, {_DELTA: [each.delta, each.delta_error]}
    own = iter(list(computed([point for point in points if tuple(point.values()) not in shared], recipe)))
    found = [shared.get(tuple(point.values())) or next(own) for point in points]
    rows = [(row := Row(*cells[: len(Row._fields)]))._replace(delta=tuple(row.delta)) for cells in found]
    sizes = tuple(map(len, grid.values()))
    derivatives = {name: _gathered(name, found, sizes) for name in wanted}
    return Sweep(problem, grid, rows, derivatives, _gathered(_DELTA, found, sizes, (1,))["error"])


def _gathered(name: str, found: list[Any], sizes: tuple[int, ...], least: tuple[int, ...] = ()) -> dict[str, Array]:
    """One derivative at all points, as arrays "value" and "error" with the axes `sizes` and then its own.

    `found` has the result of `_point` for each point. `least` is the derivative's shape if no point has it.
    """
    width = len(Row._fields)
    having = [place for place, cells in enumerate(found) if len(cells) > width and name in cells[-1]]
    pairs = {place: np.array(found[place][-1][name], dtype=float) for place in having}
    # Only the points know the shape: a swept number may stand where the problem has a list, or set its length.
    shape = max((pair.shape[1:] for pair in pairs.values()), default=least)
    table = np.full((2, len(found), *shape), math.nan)
    for place, pair in pairs.items():
        table[:, place][tuple(map(slice, pair.shape))] = pair
    return dict(zip(["value", "error"], table.reshape(2, *sizes, *shape), strict=True))


def _point(
    problem: Problem, method: str | Method, tol: float | None, seed: int | None, options: dict[str, Any],
    parameters: dict[str, float],
) -> tuple[Any, ...]:  # fmt: skip
    """Solve one point. Returns the cells of its `Row`, and then, unless it failed, {derivative: [values, errors]}."""
    solution: Solution | None
    try:
        solution, failure = solve(problem.with_parameters(**parameters), method, tol=tol, seed=seed, **options), ""
    except (InputError, SolverError) as error:
        solution, failure = getattr(error, "solution", None), str(error)
    if solution is None:
        return Row(parameters, failure=failure)
    row = Row(
        parameters, solution.value, solution.error, tuple(solution.delta.tolist()), solution.method,
        " ".join(solution.omits), solution.settings.get("seed"), solution.seconds, failure,
    )  # fmt: skip
    if failure:
        return row
    pairs = {name: np.array([found["value"], found["error"]]) for name, found in solution.sensitivities.items()}
    pairs[_DELTA] = np.array([solution.delta, solution.delta_error])
    return *row, {name: pair.tolist() for name, pair in pairs.items()}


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
