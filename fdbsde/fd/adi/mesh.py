"""A mesh in two or three dimensions, whose nodes miss the kinks and jumps of the payoffs."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from ...formulas.stairs import has_stairs, height, staircases
from ...formulas.tree import Array, Node, Y, evaluate, evaluate_node
from ..boundaries import Ends
from ..mesh import Mesh
from ..smoothing import smoothed_operation, stairs_correction
from ..updates import Update
from .operator import along
from .pde import AdiPde

# Work goes slab by slab, so that a formula's temporaries stay small. A kink's width is read from nearby planes.
_SLAB_NODES, _HALO = 60_000, 2
_CELL_SAMPLES = (np.arange(4) - 1.5) / 4


class AdiMesh(Mesh):
    def __init__(self, pde: AdiPde, axes: list[Array], boundaries: list[Ends]) -> None:
        super().__init__(pde.coordinates, axes, boundaries)
        self._pde = pde

    def exact(self, payoff: Node, t: float) -> Array:
        return on_grid(self._pde, payoff, t, self.axes, smooth=False)

    def smoothed(self, payoff: Node, t: float) -> Array:
        values = on_grid(self._pde, payoff, t, self.axes, smooth=True)
        still = self._still(t)
        return values if still is None else np.where(still, self.exact(payoff, t), values)

    def smoothed_update(self, update: Update, t: float, u: Array) -> Array:
        # The larger of a value and smoothed stairs is not the smoothed larger one.
        payoffs = [self.exact(each, t) if has_stairs(each) else self.smoothed(each, t) for each in update.payoffs]
        values, still = update(t, u, payoffs, smooth=True), self._still(t)
        return values if still is None else np.where(still, self.exact_update(update, t, u), values)

    def _still(self, t: float) -> Array | None:
        """Where a coordinate has lost its noise just before t. A value smoothed there would never be spread again, and
        would act on its neighbours as a wrong boundary value at every mesh size."""
        if not self._pde.switching_variances:
            return None
        x = self.coordinates.states(t, np.ix_(*self.axes))
        each = (evaluate(variance, t=t * (1 - 1e-9), x=x) == 0 for variance in self._pde.switching_variances)
        return functools.reduce(np.logical_or, each)


def on_grid(pde: AdiPde, formula: Node, t: float, axes: list[Array], smooth: bool) -> Array:
    """A formula at all nodes. With `smooth` its kinks and jumps are smoothed, or a user's function is averaged."""
    d, order = len(axes), formula.walk()
    out = np.empty([len(nodes) for nodes in axes])
    planes = max(_SLAB_NODES * len(out) // out.size, 4)
    opaque = any(node.op == "call" for node in order) or staircases(formula) is None
    for first in range(0, len(out), planes):
        low = max(first - _HALO, 0)
        slab = [axes[0][low : first + planes + _HALO], *axes[1:]]
        w = [along(nodes, k + 3 - d) for k, nodes in enumerate(slab)]
        variables = {"t": t, "x": pde.coordinates.states(t, w)}
        with np.errstate(all="ignore"):
            values = _cell_means(pde, formula, t, slab) if smooth and opaque else _evaluate(order, variables, smooth)
            if not np.isfinite(values).all():
                # Smoothing can step outside a formula's domain, as below 0 under a root.
                values = np.where(np.isfinite(values), values, _evaluate(order, variables, smooth=False))
        values = np.broadcast_to(values, np.broadcast_shapes(*(each.shape for each in w))).reshape(-1, *out.shape[1:])
        if not (finite := np.isfinite(values)).all():
            index = np.unravel_index(np.argmin(finite), finite.shape)
            raise pde.fault(
                t, np.array(pde.coordinates.states(t, [nodes[i] for nodes, i in zip(slab, index, strict=True)]))
            )
        out[first : first + planes] = values[first - low :][:planes]
    return out


def _evaluate(order: list[Node], variables: dict[str, Any], smooth: bool) -> Array:
    values: dict[Node, Any] = {}
    floors = staircases(order[-1]) or {}
    for node in order:
        args = [values[arg] for arg in node.args]
        value = evaluate_node(node, args, variables)
        if smooth and node in floors:
            value = _smoothed_stairs(node, floors[node], variables)
        elif smooth and np.ndim(value) == 3:
            value = smoothed_operation(node, args, value)
        values[node] = value
    return values[order[-1]]


def _smoothed_stairs(staircase: Node, floor: Node, variables: dict[str, Any]) -> Array:
    # A payoff has no y, so y can stand for the stair.
    heights = height(staircase, floor, Y)

    def at(stair: Array) -> Array:
        return evaluate(heights, t=variables["t"], y=stair)

    position = evaluate(floor.args[0], **variables)
    return at(np.floor(position)) + stairs_correction(position, at)


def _cell_means(pde: AdiPde, formula: Node, t: float, axes: list[Array]) -> Array:
    d = len(axes)
    samples = []
    for k, nodes in enumerate(axes):
        cell = np.gradient(nodes)
        cell[[0, -1]] = 0
        samples.append([along(nodes + offset * cell, k + 3 - d) for offset in _CELL_SAMPLES])
    total = sum(evaluate(formula, t=t, x=pde.coordinates.states(t, w)) for w in itertools.product(*samples))
    return np.asarray(total) / len(_CELL_SAMPLES) ** d
