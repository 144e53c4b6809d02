"""Newton's correction to a sweep over the members of a circle on a line.

A sweep maps a guess U to G(U), whose derivative is S^-1 C. S has each member's own tridiagonal step, with a row of the
identity at each node that a limit or a barrier holds. C has what each node takes from other members: through the
intensities and the driver where it is free, and through its payoff where it is held. The next guess is G + E, with

    (S - C) E = C (G - U).

The sweeps alone decide what the solution is. So C may be approximate, and it leaves out the readings of hedges.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ...formulas import tree
from ...formulas.calculus import derivative
from ...formulas.tree import Array
from ...problem.conditions import Ceiling, Obstacle
from ..line.dated import interpolation_weights
from .choices import Landing
from .constraints import Held, Limit, at_limit
from .intensities import Intensities
from .mesh_formulas import MeshFormulas

# Entries of a sparse matrix: arrays of rows, of columns and of values, which broadcast.
_Entries = tuple[Any, Any, Any]
# Up to so many diagonals on each side, a banded solver is faster than a sparse one.
_WIDEST_BAND = 24


def _flattened(entries: list[_Entries]) -> _Entries:
    flat = [[each.ravel() for each in np.broadcast_arrays(*entry)] for entry in entries or [(0, 0, 0.0)]]
    rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
    return rows, columns, values


def _solver(size: int, rows: Any, columns: Any, values: Array) -> Callable[[Array], Array] | None:
    """What solves a system with this sparse matrix; or None if that is singular, as for a circle of choices."""
    width = int(np.abs(rows - columns).max())
    if width > _WIDEST_BAND:
        try:
            return splu(sparse.csc_array((values, (rows, columns)), (size, size))).solve
        except RuntimeError:
            return None
    # LAPACK keeps a band column by column, below room for the rows that pivoting fills.
    height = 3 * width + 1
    band = np.bincount(columns * height + 2 * width + rows - columns, values, size * height).reshape(size, height).T
    factors, pivots, singular = lapack.dgbtrf(band, width, width, overwrite_ab=True)
    return None if singular else lambda right: lapack.dgbtrs(factors, width, width, right, pivots)[0]


class Linearised(NamedTuple):
    """One component after a sweep.

    Attributes
    ----------
    diagonals : (3, modes, nodes), those of each member's operator A.
    slopes : the derivative of the driver in the value of each component of the circle that it reads.
    """

    diagonals: Array
    slopes: Mapping[int, Array]
    limits: list[Limit]
    held: Held | None


class NewtonStep:
    """Builds and solves that system for some components."""

    def __init__(self, formulas: MeshFormulas, components: tuple[int, ...], intensities: Intensities | None) -> None:
        self._formulas, self._intensities = formulas, intensities
        self._size = len(components) * formulas.shape[0] * formulas.size
        # The unknowns of one node are neighbours, which keeps the matrix banded unless the state moves.
        numbers = np.arange(self._size).reshape(formulas.size, len(components), -1)
        self._unknowns = {k: numbers[:, place].T for place, k in enumerate(components)}
        self._factorised: tuple[float, Any, Any] | None = None
        self._slope = functools.cache(lambda payoff, k: derivative(formulas.parts.unrolled(payoff), ("readings", k)))

    def _landing(self, component: int, where: NDArray[np.bool_], landing: Landing) -> _Entries:
        """The entries by which some nodes take the value at the place to which an intervention leads."""
        unknowns, target = self._unknowns[component], np.broadcast_to(landing.target, where.shape)[where]
        if landing.state is None:
            return unknowns[where], unknowns[target, np.nonzero(where)[1]], 1.0
        nodes, weights = interpolation_weights(self._formulas.mesh.compiled, landing.state[where][:, 0].copy())  # type: ignore[attr-defined]
        return unknowns[where][:, None], unknowns[target[:, None], nodes], weights

    def _by_limit(self, component: int, t: float, where: NDArray[np.bool_], limit: Limit) -> Iterator[_Entries]:
        system, condition = self._formulas.system, limit.action.condition
        if limit.best is not None:
            yield self._landing(component, where, limit.best.landing())
        for k in limit.readings if isinstance(condition, Obstacle | Ceiling) else ():
            if system.sources[k] in self._unknowns and system.readings[k].formula is tree.Y:
                slopes = self._formulas.exact(self._slope(condition.payoff, k), t, limit.readings)  # type: ignore[attr-defined]
                yield self._unknowns[component][where], self._unknowns[system.sources[k]][where], slopes[where]

    def _factorise(
        self, t: float, weight: float, linearised: Mapping[int, Linearised], values: Mapping[int, Array]
    ) -> None:
        own, taken = list[_Entries](), list[_Entries]()
        for k, (diagonals, slopes, limits, held) in linearised.items():
            # Beyond a barrier, the rows of A are 0.
            unknowns, free = self._unknowns[k], np.abs(diagonals).sum(axis=0) > 0
            for where, landing in held.landings if held else ():
                taken.append(self._landing(k, where, landing))
            for limit in limits[::-1]:
                where = free & at_limit(values[k], limit)
                free = free & ~where
                taken += self._by_limit(k, t, where, limit)
            below, centre, above = -weight * diagonals * free
            own += [(unknowns, unknowns, 1 + centre), (unknowns[:, 1:], unknowns[:, :-1], below[:, 1:])]
            own.append((unknowns[:, :-1], unknowns[:, 1:], above[:, :-1]))
            taken += [(unknowns, self._unknowns[source], weight * slope * free) for source, slope in slopes.items()]
            if self._intensities:
                source, target = self._intensities.source, self._intensities.target
                taken.append((unknowns[source], unknowns[target], weight * self._intensities.at(t) * free[source]))
        coupling = _flattened(taken)
        rows, columns, entries = _flattened([*own, (coupling[0], coupling[1], -coupling[2])])
        self._factorised = t, coupling, _solver(self._size, rows, columns, entries)

    def corrected(
        self,
        t: float,
        weight: float,
        linearised: Mapping[int, Linearised],
        guess: Mapping[int, Array],
        values: Mapping[int, Array],
        reuses: bool,
    ) -> dict[int, Array]:
        """The next guess, after a sweep from `guess` to `values`. If it `reuses`, a step's last matrix serves again."""
        if not (reuses and self._factorised and self._factorised[0] == t):
            self._factorise(t, weight, linearised, values)
        change, correction = np.empty(self._size), np.zeros(self._size)
        for k, unknowns in self._unknowns.items():
            change[unknowns] = values[k] - guess[k]
        assert self._factorised is not None
        _, (rows, columns, entries), solve = self._factorised
        if solve is not None:
            correction = np.nan_to_num(
                solve(np.bincount(rows, entries * change[columns], self._size)), posinf=0, neginf=0
            )
        return {k: values[k] + correction[unknowns] for k, unknowns in self._unknowns.items()}
