"""The value of a parameter at which each row of a table has a given price."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, shown
from ..formulas.scope import is_list
from ..formulas.tree import Array
from ..output.spreadsheets import TEXT
from ..problem.statement import Problem, overridden
from ..solving.dispatch import checked_request
from ..solving.method import Method, chosen_seed
from .batches import BLOCK_ROWS, Answers, RowSolver, warn_of_columns
from .columns import Columns, read_columns
from .listing import Listing
from .roots import Outcome, Roots, guessed_roots, roots
from .trials import EDGE_GAP, Places

# The rough prices of `fd` on a line come from this one grid. They are good to about 0.5%, and smoother than that.
_ROUGH_GRID: dict[str, Any] = {"points": 49, "steps": 16, "estimate_error": False}
_ROUGH_NOISE = 1e-3
# Those of other methods have so many times the tolerance.
_ROUGH_TOL = 10
# No price counts as more exact than these shares of `tol` and of itself, even where its error is 0.
_LEAST_SHARE_OF_TOL, _ROUNDING = 0.05, 1e-10
# The search is in u = asinh(value / unit), which is logarithmic but for passing through 0. The unit is a share of the
# starting value, or suits a rate if that is 0.
_UNIT_SHARE, _UNIT_AT_ZERO = 0.1, 0.01


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Implied(Listing):
    """The value of the parameter `name` at which each row has its price. A row that failed has NaN.

    Attributes
    ----------
    values, errors : ndarray, shape (n,)
        An error is what the error of the solved price leaves open. The given price counts as exact.
    failures : mapping
        Why a row failed, by its position from 0.
    omits : ndarray of str, shape (n,)
        The sources that each error leaves out.
    columns : mapping
        The input, with the prices.
    """

    name: str

    def _results(self) -> dict[str, NDArray[Any]]:
        return {f"implied {self.name}": self.values, "error": self.errors, "omits": self.omits}

    def _printed(self, row: int) -> str:
        return f"{self.name} = {super()._printed(row)}"


def implied(
    problem: Problem,
    name: str,
    prices: ArrayLike | str,
    table: Any = None,
    method: str | Method = "auto",
    *,
    tol: float | None = None,
    seed: int | None = None,
    keep: Iterable[str] | str = (),
    scheduler: Any = None,
    journal: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Implied:
    """Find the value of a parameter at which each row of a table has its price.

    A row fails if its price is out of range, or if the price hardly depends on the parameter. If several values give
    the price, one of them is found.

    Parameters
    ----------
    name : str
        A parameter that is one number. The search starts at the table's column of this name, or else at its own value.
    prices : number, sequence of numbers, or the name of a column of the table
    table : as for `solve_many`, optional
    tol : float, optional
        The absolute error wanted on the prices that are solved for.
    problem, method, seed, keep, scheduler, journal, **options
        As for `solve_many`.

    Examples
    --------
    >>> import fdbsde
    >>> fdbsde.implied(fdbsde.load("margin-call"), "K", [2.711, 1.759], tol=1e-5).values.round(2)
    array([19., 21.])
    """
    tol, seed = checked_request(problem, tol, seed)
    if "sensitivities" in options:
        raise InputError("implied gives no sensitivities; ask solve_many for them, at the values found")
    accurate, rough = _solvers(problem, method, options, tol, seed, {"scheduler": scheduler, "journal": journal})
    own = _own_value(problem, name)
    columns, quotes = _read(problem, prices, table, keep)
    numbers = {key: column for key, column in columns.numbers.items() if key in problem.parameters}
    warn_of_columns(problem, numbers)
    starts = numbers.pop(name, np.broadcast_to(own, columns.size))
    answers = Answers(columns.size)
    answers.fail(columns.faults)
    sound = np.flatnonzero(answers.arrays["failure"] == "")
    for first in range(0, len(sound), BLOCK_ROWS):
        rows = sound[first : first + BLOCK_ROWS]
        search = _Search(name, {key: column[rows] for key, column in numbers.items()}, quotes[rows], starts[rows], tol)
        answers.put(rows, search.run(accurate, rough).arrays)
    return Implied(
        problem=problem,
        name=name,
        values=answers.sound("value"),
        errors=answers.sound("error"),
        omits=answers.arrays["omits"],
        failures=answers.failures(),
        _input=columns,
    )


def _solvers(
    problem: Problem,
    method: str | Method,
    options: dict[str, Any],
    tol: float | None,
    seed: int | None,
    where: Mapping[str, Any],
) -> tuple[RowSolver, RowSolver]:
    """The solver of accurate prices, and that of rough ones."""
    chosen = RowSolver(problem, method, options, tol=tol, seed=seed).chosen
    if not chosen.estimate_error:
        raise InputError("implied needs the error estimate that estimate_error = false skips; drop that")
    # With the same random numbers at every trial, a sampled price is smooth in the parameter.
    seed = chosen_seed(seed) if chosen.samples else seed
    accurate = RowSolver(problem, method, options, tol=tol, seed=seed, **where)
    if chosen.name == "fd" and problem.dimension == 1 and chosen == type(chosen)():
        return accurate, RowSolver(
            problem, dataclasses.replace(chosen, **_ROUGH_GRID), {}, tol=None, seed=seed, **where
        )
    return accurate, RowSolver(problem, method, options, tol=tol and _ROUGH_TOL * tol, seed=seed, **where)


def _own_value(problem: Problem, name: str) -> float:
    if not isinstance(name, str):
        raise InputError(f'name = {shown(name)} must be the name of a parameter, such as "sigma"')
    overridden(problem.parameters, {name: None})
    stated = problem.parameters[name]
    if is_list(stated) or (node := problem.equation.scope.lookup(name)).vector or not node.constant:
        raise InputError(f"parameters.{name} = {shown(stated)} cannot be implied; make it one number")
    return float(node.value)


def _read(problem: Problem, prices: Any, table: Any, keep: Iterable[str] | str) -> tuple[Columns, Array]:
    """The table with the prices as a further column, and the prices."""
    if isinstance(prices, str):
        if prices in problem.parameters:
            raise InputError(f"prices = {prices!r} names a parameter; give the column of prices another name")
        if table is None:
            raise InputError(f"prices = {shown(prices)} names a column, but there is no table; give one, or numbers")
        heading, prices = prices, None
    elif prices is None:
        raise InputError("prices = None must be numbers, or the name of a column of the table")
    else:
        heading = "given price" if "price" in problem.parameters else "price"
    columns = read_columns(problem, {} if table is None else table, keep, {heading: prices})
    return columns, columns.numbers[heading]


class _Search:
    """The search for the parameter `name` in some rows, which are to have the prices `quotes`."""

    def __init__(self, name: str, columns: dict[str, Array], quotes: Array, starts: Array, tol: float | None) -> None:
        self._name, self._columns, self._quotes, self._tol = name, columns, quotes, tol or 0.0
        self._units = np.where(starts == 0, _UNIT_AT_ZERO, _UNIT_SHARE * abs(starts))
        self._start = np.arcsinh(starts / self._units)
        self._omits = np.full(len(quotes), "", TEXT)
        # The last solve of each row that failed below the start, and above it: its u, and its message.
        self._failed_at = np.full((2, len(quotes)), np.inf)
        self._causes = np.full((2, len(quotes)), "", TEXT)

    def run(self, accurate: RowSolver, rough: RowSolver) -> Answers:
        guess = guessed_roots(functools.partial(self._residuals, rough), self._start)
        self._failed_at[:] = np.inf
        found = roots(functools.partial(self._residuals, accurate), guess, self._start, self._tol)
        values, low, high = (self._units * np.sinh(u) for u in (found.u, found.low, found.high))
        answers = Answers(len(values))
        answers.put(slice(None), {"value": values, "error": np.fmax(values - low, high - values), "omits": self._omits})
        failed = np.flatnonzero(found.outcome != Outcome.FOUND).tolist()
        answers.fail({row: self._failure(found, row) for row in failed})
        return answers

    def _residuals(self, solver: RowSolver, rows: Places, u: Array) -> tuple[Array, Array]:
        """The solved prices of some rows less the given ones, and their errors."""
        columns = {key: column[rows] for key, column in self._columns.items()}
        answers = solver.solve(columns | {self._name: self._units[rows] * np.sinh(u)}, Answers(len(rows)), "implied")
        prices, errors = answers.sound("value"), answers.sound("error")
        failed = np.isnan(prices)
        places = (u > self._start[rows])[failed].astype(int), rows[failed]
        self._failed_at[places], self._causes[places] = u[failed], answers.arrays["failure"][failed]
        self._omits[rows] = answers.arrays["omits"]
        errors = np.where(np.isnan(errors), _ROUGH_NOISE * abs(prices), errors)
        least = np.maximum(_LEAST_SHARE_OF_TOL * self._tol, _ROUNDING * abs(self._quotes[rows]))
        return prices - self._quotes[rows], np.maximum(errors, least)

    def _failure(self, found: Roots, row: int) -> str:
        """Why a row has no value of the parameter."""
        name, quote = self._name, self._quotes[row]
        distances = abs(self._failed_at[:, row] - found.u[row])
        side = np.argmin(distances)
        low, high, failed_at = self._units[row] * np.sinh([found.low[row], found.high[row], self._failed_at[side, row]])
        cause = f"at {name} = {failed_at:.4g}, {self._causes[side, row]}"
        match found.outcome[row]:
            case Outcome.NO_VALUE:
                return cause
            case Outcome.JUMP:
                return f"no {name} gives the price {quote:.6g}: the value jumps past it near {name} = {low:.6g}"
            case Outcome.NOT_FIXED:
                return (
                    f"{name} is not fixed: values from about {low:.4g} to {high:.4g}, and perhaps more, fit the price "
                    f"{quote:.6g}; it hardly depends on {name} or is at the end of its range, or tol is too large"
                )
        prices = f"from {quote + found.least[row]:.6g} to {quote + found.most[row]:.6g}"
        # A failure matters only if it ended the way toward the price.
        edge = f"; {cause}" if distances[side] < EDGE_GAP else ""
        return f"the price {quote:.6g} is out of range: {name} from {low:.4g} to {high:.4g} gives prices {prices}{edge}"
