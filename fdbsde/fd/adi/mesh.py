"""A mesh in two or three dimensions, whose nodes miss the kinks and jumps of the payoffs.

They are smoothed instead, as in `fd.smoothing`. A branch is a formula with the outcome of each comparison fixed, as in
`branches`, and an update is a dated condition, as in `fd.updates`.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import SolverError
from ...formulas.stairs import has_stairs, height, staircases
from ...formulas.tree import Array, Node, Y, evaluate, evaluate_node
from ..barrier import nearest_survivors, spans
from ..domain.boundaries import Ends
from ..mesh import Mesh
from ..smoothing import MOST_COMPARISONS, smoothed_operation, stairs_correction
from ..stencil import skew_symmetric, stencil
from ..updates import Update, undefined_move
from . import branches
from .operator import along, open_grid
from .pde import AdiPde
from .resampling import resampled

# Work goes slab by slab, so that a formula's temporaries stay small. A kink's width is read from nearby planes.
_SLAB_NODES, _HALO = 60_000, 2
_CELL_SAMPLES = (np.arange(4) - 1.5) / 4


class AdiMesh(Mesh):
    def __init__(self, pde: AdiPde, axes: list[Array], boundaries: list[Ends]) -> None:
        super().__init__(pde.coordinates, axes, boundaries)
        self._pde, barrier = pde, pde.equation.schedule.knock_out
        self.open_grid = open_grid(axes)
        self.stencils = [stencil(nodes, *ends) for nodes, ends in zip(axes, boundaries, strict=True)]
        if not pde.rotated:
            self.stencils = list(map(skew_symmetric, self.stencils))
        # A continuous barrier is met by nodes, and has nothing to smooth.
        self._unsmoothed = [] if pde.barrier_distance is None else [pde.updates[barrier] if barrier else pde.untouched]

    def exact(self, payoff: Node, t: float) -> Array:
        return on_grid(self._pde, payoff, t, self.axes, smooth=False)

    def smoothed(self, payoff: Node, t: float) -> Array:
        def branch(outcomes: branches.Outcomes) -> Array:
            return on_grid(self._pde, branches.with_outcomes(payoff, outcomes), t, self.axes, smooth=True)

        values = self._by_branches(self._pde.roughness(payoff).comparisons, t, branch)
        noiseless = self._noiseless(t)
        return values if noiseless is None else np.where(noiseless, self.exact(payoff, t), values)

    def smoothed_updates(self, updates: list[Update], t: float, u: Array) -> Array:
        """An event that moves the state reads u between nodes, so the branches are blended before each."""
        starts = [k for k, update in enumerate(updates) if k == 0 or update.state is not None]
        for first, end in itertools.pairwise([*starts, len(updates)]):
            group = updates[first:end]
            smoothed = [update for update in group if update not in self._unsmoothed]
            tests = branches.comparisons_before_decisions(smoothed) if smoothed and self._noiseless(t) is None else []
            u = self._by_branches(tests, t, functools.partial(self._branch_of_updates, group, t, u))
        return u

    def _branch_of_updates(self, updates: list[Update], t: float, u: Array, outcomes: branches.Outcomes) -> Array:
        for update in updates:
            if outcomes and update not in self._unsmoothed:
                update = branches.update_with_outcomes(update, outcomes)
            u = self._smoothed_update(update, t, u)
        return u

    def _by_branches(self, tests: list[Node], t: float, branch: Callable[[branches.Outcomes], Array]) -> Array:
        """The blend of `branch(outcomes)` over the outcomes of the comparisons `tests`, by their smoothed indicators.

        With no comparisons, too many, or a branch that fails, it is `branch({})`, which fixes no outcome.
        """
        if 0 < len(tests) <= MOST_COMPARISONS:
            # A branch need not be finite where it is not taken. Any other fault is raised again below.
            with contextlib.suppress(SolverError):
                return branches.blended(self._shares(tests, t), branch)
        return branch({})

    def _shares(self, tests: list[Node], t: float) -> dict[Node, Array]:
        return {test: on_grid(self._pde, test, t, self.axes, smooth=True) for test in tests}

    def _smoothed_update(self, update: Update, t: float, u: Array) -> Array:
        if update in self._unsmoothed:
            return self.exact_update(update, t, u)
        moved = self._moved(update, t, u, smooth=True)
        # The larger of a value and smoothed stairs is not the smoothed larger one.
        payoffs = [self.exact(each, t) if has_stairs(each) else self.smoothed(each, t) for each in update.payoffs]
        values, noiseless = update(t, moved, payoffs, smooth=True), self._noiseless(t)
        return values if noiseless is None else np.where(noiseless, self.exact_update(update, t, u), values)

    def exact_update(self, update: Update, t: float, u: Array) -> Array:
        return super().exact_update(update, t, self._moved(update, t, u, smooth=False))

    def _moved(self, update: Update, t: float, u: Array, *, smooth: bool) -> Array:
        """u at the state after an event. A mesh with events is fixed in x.

        A smoothed jump would lead to states between its two sides, so each side is read apart, and the two blended.
        """
        state = update.state
        if state is None:
            return u
        tests = branches.comparisons_in(state) if smooth else []
        if not tests or len(tests) > MOST_COMPARISONS:
            return self._read(update, u, t, self._states_after(state, t, smooth=smooth and not tests))

        def branch(outcomes: branches.Outcomes) -> Array:
            after = self._states_after([branches.with_outcomes(entry, outcomes) for entry in state], t, smooth=True)
            # A branch need not be finite where it is not taken.
            if not (finite := np.isfinite(after)).all():
                after = np.where(finite, after, self._states_after(state, t, smooth=False))
            return self._read(update, u, t, after)

        return branches.blended(self._shares(tests, t), branch)

    def _states_after(self, state: list[Node], t: float, *, smooth: bool) -> Array:
        """The coordinates of a formula at every node: shape (d, *shape)."""
        variables = {"t": t, "x": self.open_grid}
        with np.errstate(all="ignore"):
            found = [_evaluate(entry, variables, smooth=smooth and not has_stairs(entry)) for entry in state]
        shape = (1,) * (3 - len(state)) + self.shape
        after = np.empty((len(state), *shape))
        for row, each in zip(after, found, strict=True):
            row[:] = each
        return after.reshape(len(state), *self.shape)

    def _read(self, update: Update, u: Array, t: float, after: Array) -> Array:
        """u at some states. For an update that reads only survivors, u is continued smoothly past the barrier."""
        points = after.reshape(len(self.axes), -1).T
        if not (finite := np.isfinite(points)).all():
            raise undefined_move(t, self.states(t).reshape(points.shape)[np.argmin(finite.all(axis=1))])
        sides = nearest_survivors(self._pde, self.axes, t, points) if update.reads_survivors else points
        return self.resampled(u, t, points, sides).reshape(self.shape)

    def resampled(self, u: Array, t: float, points: Array, sides: Array | None = None) -> Array:
        """Each point is read on its own side of a barrier, or on that of its entry in `sides`."""
        sides = points if sides is None else sides
        sides = sides[:1] if self._pde.barrier_distance is None else sides
        within = spans(self._pde, self.axes, np.full(len(sides), t), sides)
        first, second, third = [np.zeros(1), *self.axes][-3:]
        values = np.ascontiguousarray(u).reshape(len(first), len(second), len(third))
        return resampled(values, (first, second, third), np.ascontiguousarray(points.T), within)

    def _noiseless(self, t: float) -> Array | None:
        """The nodes at which a coordinate has no noise just before t, or None if there are none.

        A value smoothed there would never be spread again, and would act on its neighbours as a wrong boundary value
        at every mesh size.
        """
        if not self._pde.switching_variances:
            return None
        x = self.coordinates.states(t, np.ix_(*self.axes))
        each = (evaluate(variance, t=t * (1 - 1e-9), x=x) == 0 for variance in self._pde.switching_variances)
        noiseless = functools.reduce(np.logical_or, each)
        return noiseless if noiseless.any() else None


def on_grid(pde: AdiPde, formula: Node, t: float, axes: list[Array], *, smooth: bool) -> Array:
    """A formula at all nodes. With `smooth` its kinks and jumps are smoothed, or a user's function is averaged."""
    out = np.empty([len(nodes) for nodes in axes])
    planes = max(_SLAB_NODES * len(out) // out.size, 4)
    averaged = smooth and pde.roughness(formula).opaque
    for first in range(0, len(out), planes):
        low = max(first - _HALO, 0)
        slab = [axes[0][low : first + planes + _HALO], *axes[1:]]
        variables = {"t": t, "x": pde.coordinates.states(t, open_grid(slab))}
        values = np.empty([len(nodes) for nodes in slab])
        with np.errstate(all="ignore"):
            values[:] = _cell_means(pde, formula, t, slab) if averaged else _evaluate(formula, variables, smooth=smooth)
            if not np.isfinite(values).all():
                # Smoothing can step outside a formula's domain, as below 0 under a root.
                values[:] = np.where(np.isfinite(values), values, _evaluate(formula, variables, smooth=False))
                _require_finite(pde, t, slab, values)
        out[first : first + planes] = values[first - low :][:planes]
    return out


def _require_finite(pde: AdiPde, t: float, axes: list[Array], values: Array) -> None:
    if not (finite := np.isfinite(values)).all():
        index = np.unravel_index(np.argmin(finite), finite.shape)
        w = [nodes[i] for nodes, i in zip(axes, index, strict=True)]
        raise pde.fault(t, np.array(pde.coordinates.states(t, w)))


def _evaluate(formula: Node, variables: dict[str, Any], *, smooth: bool) -> Array:
    """The value of a formula. With `smooth`, each kink and jump on the way is smoothed."""
    values: dict[Node, Any] = {}
    floors = staircases(formula) or {}
    for node in formula.walk():
        args = [values[arg] for arg in node.args]
        value = evaluate_node(node, args, variables)
        if smooth and node in floors:
            value = _smoothed_stairs(node, floors[node], variables)
        elif smooth and getattr(value, "ndim", 0) == 3:
            value = smoothed_operation(node, args, value)
        values[node] = value
    return values[formula]


def _smoothed_stairs(staircase: Node, floor: Node, variables: dict[str, Any]) -> Array:
    # A payoff has no y, so y can stand for the stair.
    heights = height(staircase, floor, Y)

    def at(stair: Array) -> Array:
        return evaluate(heights, t=variables["t"], y=stair)

    position = evaluate(floor.args[0], **variables)
    return at(np.floor(position)) + stairs_correction(position, at)


def _cell_means(pde: AdiPde, formula: Node, t: float, axes: list[Array]) -> Array:
    """The mean of a formula over 4^d points of each node's cell, for one whose kinks cannot be located."""
    d = len(axes)
    samples = []
    for k, nodes in enumerate(axes):
        cell = np.gradient(nodes)
        cell[[0, -1]] = 0
        samples.append([along(nodes + offset * cell, k, d) for offset in _CELL_SAMPLES])
    total = sum(evaluate(formula, t=t, x=pde.coordinates.states(t, w)) for w in itertools.product(*samples))
    return np.asarray(total) / len(_CELL_SAMPLES) ** d
