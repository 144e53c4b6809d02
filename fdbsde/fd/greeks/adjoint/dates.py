"""The adjoint through the conditions of a date, at the start, and at maturity."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....formulas import tree
from ....formulas.calculus import derivative, substitute
from ....formulas.roots import precision
from ....formulas.tree import Array, Node, evaluate
from ...line.dated import interpolation_weights
from ...line.mesh import LineMesh
from ...pde import Pde
from ...updates import Update
from .directions import Direction, tangent


class _Reading(NamedTuple):
    """u at m states, as the `weights` of four `nodes` for each. Both have shape (m, 4)."""

    nodes: NDArray[np.int64]
    weights: Array

    def of(self, u: Array) -> Array:
        return (self.weights * u[self.nodes]).sum(axis=1)

    def transposed(self, adjoint: Array, n: int) -> Array:
        shares = self.weights * adjoint[:, None]
        return np.bincount(self.nodes.ravel(), shares.ravel(), n).astype(float, copy=False)


def _composed(updates: Sequence[Update]) -> Node:
    formula = tree.Y
    for update in updates:
        formula = substitute(update.formula, {"y": formula})
    return formula


class _Linearised:
    """A formula in t, x and y, with y read at `state` if there is one.

    `partials` are its derivative in y, and its tangent in each direction. `jumps` says whether it may jump in x.
    """

    def __init__(self, formula: Node, marked: Sequence[Node], state: Node | None = None) -> None:
        self.state = state
        self.partials = [Update(each) for each in (derivative(formula, ("y", None)), *map(tangent, marked))]
        parts = tree.walk([formula, state] if state else [formula])
        self.jumps = any(node.op in (*tree.JUMPS, "call") and "x" in node.variables for node in parts)

    def at(self, t: float, x: Array, y: Array, smooth: bool) -> Array:
        """The partials at some states, a row for each."""
        rows = np.empty((len(self.partials), len(x)))
        for row, partial in zip(rows, self.partials, strict=True):
            if partial.formula.constant:
                row[:] = partial.formula.value
            else:
                row[:] = partial(t, y, [evaluate(each, t=t, x=x[None]) for each in partial.payoffs], smooth)
        return rows


def _at_start(pde: Pde) -> list[Update]:
    """The conditions that act on the value at t = 0, in order."""
    schedule = pde.equation.schedule
    limits = filter(None, [schedule.ceiling, schedule.obstacle if pde.equation.american else None, schedule.knock_out])
    return [pde.updates[each] for each in (*schedule.at(0.0), *limits)]


class Dates:
    """The linearised conditions of a PDE. Each method returns an adjoint of u, the masses of the directions, or both.

    `nudge` is added to u before a choice between it and a payoff, to decide ties.
    """

    def __init__(self, pde: Pde, directions: Sequence[Direction]) -> None:
        self._pde, self._marked = pde, [each.pde for each in directions]
        self._start = _Linearised(_composed(_at_start(pde)), [_composed(_at_start(each)) for each in self._marked])
        self._terminal = _Linearised(pde.terminal, [each.terminal for each in self._marked])
        self._groups: dict[tuple[Update, ...], list[tuple[int, _Linearised]]] = {}

    def start(self, mesh: LineMesh, u: Array, nudge: float) -> tuple[Array, Array]:
        """The adjoint of u just after t = 0, and the masses at t = 0."""
        x = self._pde.equation.dynamics.start[:1].copy()
        reading = _Reading(*interpolation_weights(mesh.compiled, x))
        partials = self._start.at(0.0, x, reading.of(u) + nudge, smooth=False)
        return reading.transposed(partials[0], len(u)), partials[1:, 0]

    def maturity(self, mesh: LineMesh, adjoint: Array) -> Array:
        """The masses of the terminal function."""
        return _transposed(self._terminal, mesh, self._pde.equation.maturity, np.zeros_like(adjoint), adjoint)[1]

    def date(self, mesh: LineMesh, t: float, u: Array, adjoint: Array, nudge: float) -> tuple[Array, Array]:
        """The adjoint of the values u just after a date, from that just before it; and the masses on the date."""
        updates, masses = self._pde.updates_on(t), np.zeros(len(self._marked))
        for first, group in reversed(self._grouped(updates, t)):
            taken = mesh.smoothed_updates(updates[:first], t, u) if first else u
            adjoint, added = _transposed(group, mesh, t, taken + nudge, adjoint)
            masses += added
        return adjoint, masses

    def _grouped(self, updates: list[Update], t: float) -> list[tuple[int, _Linearised]]:
        """A date's updates, composed from each that moves the state to the next, with the index of each first one."""
        key = tuple(updates)
        if key not in self._groups:
            cuts = [k for k, update in enumerate(updates) if not k or update.state]
            self._groups[key] = []
            for first, last in pairwise([*cuts, len(updates)]):
                marked, state = (
                    [_composed(each.updates_on(t)[first:last]) for each in self._marked],
                    updates[first].state,
                )
                group = _Linearised(_composed(updates[first:last]), marked, state[0] if state else None)
                self._groups[key].append((first, group))
        return self._groups[key]


def _sides(mesh: LineMesh, x: Array) -> list[tuple[Array, Array]]:
    """The states x moved just below the inner anchors and just above them, each with its shares of the cells."""
    inner = mesh.compiled.anchors[1:-1]
    margins, lower = np.zeros_like(x), np.full_like(x, 0.5)
    margins[inner] = 4 * precision(x[inner], mesh.compiled.scale)
    lower[inner] = (x[inner] - x[inner - 1]) / (x[inner + 1] - x[inner - 1])
    return [(x - margins, lower), (x + margins, 1 - lower)]


def _transposed(group: _Linearised, mesh: LineMesh, t: float, u: Array, adjoint: Array) -> tuple[Array, Array]:
    """The adjoint of the values u on which a formula acts, from that of its result; and its masses.

    Kinks between nodes are smoothed, and a jump on a node counts by the shares of its cell, as on the mesh itself.
    """
    states = mesh.region.coordinates.state(t, mesh.nodes)
    of_values, masses = np.zeros_like(u), np.zeros(len(group.partials) - 1)
    for x, share in _sides(mesh, states) if group.jumps else [(states, np.ones(1))]:
        reading = None
        if group.state:
            reading = _Reading(*interpolation_weights(mesh.compiled, evaluate(group.state, t=t, x=x[None]) + 0 * x))
        weighted = group.at(t, x, reading.of(u) if reading else u, smooth=True) * (share * adjoint)
        of_values += reading.transposed(weighted[0], len(u)) if reading else weighted[0]
        masses += weighted[1:].sum(axis=1)
    return of_values, masses
