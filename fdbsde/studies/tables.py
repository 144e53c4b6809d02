"""Solves one problem for each row of a table of parameter values."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..output import text
from ..problem.statement import Problem
from ..solving.method import Method
from .batches import Answers, RowSolver, warn_of_columns
from .columns import read_columns
from .listing import Listing

_GREEKS = ("delta", "gamma", "theta")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Table(Listing):
    """The solutions for the rows of a table, as arrays whose first axis is the row. A row that failed has NaN.

    Attributes
    ----------
    values, errors, thetas, theta_errors : ndarray, shape (n,)
    deltas, delta_errors : ndarray, shape (n,) in one dimension and (n, d) in more
    gammas, gamma_errors : ndarray, shape (n,) in one dimension and (n, d, d) in more
        A Greek is NaN where the method withholds it or has none. `tol` does not apply to Greeks.
    sensitivities : mapping
        For each name asked for, `{"value": ..., "error": ...}`: arrays with the axis of the rows, then the name's own.
    failures : mapping
        Why a row failed, by its position from 0.
    methods, omits : ndarray of str, shape (n,)
        Each row's method, and the sources that its error leaves out.
    seeds : ndarray of int, shape (n,)
        Each row's seed, or -1 for a method that does not sample.
    columns : mapping
        The input.
    """

    _JSON_FIELDS: ClassVar[tuple[str, ...]] = (
        *("values", "errors", "deltas", "delta_errors", "gammas", "gamma_errors", "thetas", "theta_errors"),
        *("sensitivities", "methods", "omits", "seeds"),
    )

    deltas: Array
    delta_errors: Array
    gammas: Array
    gamma_errors: Array
    thetas: Array
    theta_errors: Array
    sensitivities: Mapping[str, Mapping[str, Array]]
    methods: NDArray[Any]
    seeds: NDArray[np.int64]

    def _results(self) -> dict[str, NDArray[Any]]:
        pairs = {greek: (getattr(self, f"{greek}s"), getattr(self, f"{greek}_errors")) for greek in _GREEKS}
        if self.gammas.ndim > 1:  # As in the text of a solution, only the diagonal is listed.
            pairs["gamma"] = self.gammas.diagonal(0, 1, 2), self.gamma_errors.diagonal(0, 1, 2)
        pairs |= {f"d/d {name}": (found["value"], found["error"]) for name, found in self.sensitivities.items()}
        results: dict[str, NDArray[Any]] = {"value": self.values, "error": self.errors}
        for name, (values, errors) in pairs.items():
            for index in np.ndindex(values.shape[1:]):
                title = name + "".join(f"[{k}]" for k in index)
                results |= {title: values[:, *index], f"{title} error": errors[:, *index]}
        seeds = np.where(self.seeds < 0, np.array(None), self.seeds)
        return results | {"method": self.methods, "omits": self.omits, "seed": seeds}

    def _printed(self, row: int) -> str:
        parts = [super()._printed(row), f"delta {text.with_errors(self.deltas[row], self.delta_errors[row])}"]
        for name, found in self.sensitivities.items():
            parts.append(f"d/d {name} {text.with_errors(found['value'][row], found['error'][row])}")
        return "   ".join(parts)


def solve_many(
    problem: Problem,
    table: Any,
    method: str | Method = "auto",
    *,
    tol: float | None = None,
    seed: int | None = None,
    sensitivities: Iterable[str] | None = None,
    keep: Iterable[str] | str = (),
    scheduler: Any = None,
    journal: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Table:
    """Solve a problem for each row of a table, on all cores. A bad row is named in `failures`, and loses no other.

    A date of an event, a right or a barrier that is after a row's maturity is ignored in that row.

    Parameters
    ----------
    table : mapping of columns, DataFrame, or path of a CSV file
        Each column gives the values of a parameter. Dates become years, and a single value stands for all rows.
    keep : names of columns, optional
        Columns that are no parameters, such as a trade's name. The result repeats them.
    scheduler : address of a Dask scheduler, or a client, optional
        Its workers then take the rows, whatever the method.
    journal : path, optional
        Finished rows are added to this file, and the same call resumes from it.
    problem, method, tol, seed, sensitivities, **options
        As for `solve`.

    Examples
    --------
    >>> import fdbsde
    >>> fdbsde.solve_many(fdbsde.load("margin-call"), {"K": [19, 20, 21]}, tol=1e-5).values.round(3)
    array([2.711, 2.196, 1.759])
    """
    solver = RowSolver(
        problem, method, options, tol=tol, seed=seed, sensitivities=sensitivities, scheduler=scheduler, journal=journal
    )
    columns = read_columns(problem, table, keep)
    warn_of_columns(problem, columns.numbers)
    answers = Answers(columns.size)
    answers.fail(columns.faults)
    solver.solve(columns.numbers, answers, "table")
    d = answers.sound("delta", problem.dimension).shape[1]
    greeks: dict[str, Any] = {}
    for greek, shape in zip(_GREEKS, [(d,), (d, d), ()], strict=True):
        for field, name in ((f"{greek}s", greek), (f"{greek}_errors", f"{greek} error")):
            found = answers.sound(name, *shape)
            greeks[field] = found.reshape(-1) if d == 1 else found
    return Table(
        problem=problem,
        values=answers.sound("value"),
        errors=answers.sound("error"),
        **greeks,
        sensitivities={name: answers.sensitivity(name) for name in solver.sensitivities},
        failures=answers.failures(),
        methods=answers.arrays["method"],
        omits=answers.arrays["omits"],
        seeds=answers.arrays["seed"],
        _input=columns,
    )
