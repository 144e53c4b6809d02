"""A dated condition's formula, in the two layers that a grid treats apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import SolverError
from ..formulas.calculus import derivative, is_indicator
from ..formulas.tree import Array, Node, evaluate, evaluate_node, reading, rebuild, walk
from .coordinates import Derivatives
from .smoothing import blended, smoothed_formula, smoothed_operation

# The variables that a solve supplies. Only the actions of a system have readings.
_SOLVED = frozenset({"y", "readings"})
_KINKS, _JUMPS = ("max", "min", "abs"), ("lt", "le")


def undefined_move(t: float, x: Array) -> SolverError:
    place = ", ".join(f"{each:.6g}" for each in x)
    return SolverError(f"events.state is not finite at t = {t:.6g}, x = {place}; make it so")


class Gap(NamedTuple):
    """A formula at whose zero an update has a kink, or else a jump."""

    formula: Node
    is_jump: bool


class Update:
    """update(t, x, y) as a formula in y and its `payoffs`, which are its largest parts in x without y.

    The payoffs' kinks are known before the solve, and each mesh samples them in its own way. The kinks of the rest,
    such as where a value crosses an exercise payoff, lie wherever the solution puts them. If there is a `state`, y
    is u there. With `reads_survivors`, the formula reads y only where that state has not touched the barrier.
    It `bends` if the solution places any kink or jump. If it is `sharp`, those kinks are not smoothed. The comparisons
    in `moving` are of x, but are smoothed as if the solution placed them.
    """

    def __init__(
        self,
        formula: Node,
        state: list[Node] | None = None,
        reads_survivors: bool = False,
        sharp: bool = False,
        moving: Sequence[Node] = (),
    ) -> None:
        def is_payoff(node: Node) -> bool:
            return "x" in node.variables and node.variables.isdisjoint(_SOLVED) and node not in moving

        self.formula, self.state, self.reads_survivors = formula, state, reads_survivors
        self._moving = moving
        order = walk([formula], stop=is_payoff)
        self.payoffs = [node for node in order if is_payoff(node)]
        self._rest = [node for node in order if not is_payoff(node)]
        placed = {node.op for node in self._rest if node.variables & _SOLVED}
        self.bends = not placed.isdisjoint(_KINKS + _JUMPS)
        self.sharp = sharp and not placed.isdisjoint(_KINKS)

    def _is_smoothed(self, node: Node) -> bool:
        if self.sharp and node.op in _KINKS:
            return False
        return node in self._moving or bool(node.variables & _SOLVED)

    def smoothable(self) -> tuple[Node, list[Gap]]:
        """The update in y and readings alone, to be compiled, and its gaps, inner ones first.

        The first readings are the payoffs, and the rest the corrections that smooth the gaps, or 0 to leave them sharp.
        """
        new = {payoff: reading(k) for k, payoff in enumerate(self.payoffs)}
        gaps: list[Gap] = []

        def correction_of(gap: Node, is_jump: bool) -> Node:
            gaps.append(Gap(gap, is_jump))
            return reading(len(self.payoffs) + len(gaps) - 1)

        for node in self._rest:
            new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
            if "y" in node.variables and node.op == "where" and is_indicator(node.args[0]):
                new[node] = blended(*new[node].args)
            elif self._is_smoothed(node):
                new[node] = smoothed_formula(new[node], correction_of)
        return new[self.formula], gaps

    def differentiated(self, t: Array | float, x: Array, found: Derivatives) -> Derivatives:
        """u and its derivatives after the update, from those before it at the states x (n, d), by the chain rule.

        The rate in time is that of the value which the update acts on, times its weight.
        """
        symbols = [*(("x", k) for k in range(x.shape[1])), ("y", None)]

        def values(node: Node) -> Array:
            return evaluate(node, t=t, x=x.T, y=found.u) + np.zeros(len(x))

        partial_formulas = [derivative(self.formula, symbol) for symbol in symbols]
        partials = np.array([values(node) for node in partial_formulas])
        second_partials = np.array(
            [[values(derivative(node, symbol)) for symbol in symbols] for node in partial_formulas]
        )
        # How each of x and y moves with x: shape (n, d + 1, d).
        moves = np.concatenate([np.tile(np.eye(x.shape[1]), (len(x), 1, 1)), found.slopes[:, None]], axis=1)
        curvature = (
            np.einsum("nai,abn,nbj->nij", moves, second_partials, moves) + partials[-1, :, None, None] * found.curvature
        )
        return Derivatives(
            values(self.formula), np.einsum("an,nai->ni", partials, moves), curvature, partials[-1] * found.rate
        )

    def __call__(
        self, t: float, u: Array, payoffs: Sequence[Array], smooth: bool = False, readings: Any = None
    ) -> Array:
        """The new values, from u and the payoffs on the same nodes."""
        values: dict[Node, Any] = dict(zip(self.payoffs, payoffs, strict=True))
        with np.errstate(all="ignore"):
            for node in self._rest:
                args = [values[arg] for arg in node.args]
                values[node] = evaluate_node(node, args, {"t": t, "y": u, "readings": readings})
                if smooth and self._is_smoothed(node):
                    values[node] = smoothed_operation(node, args, values[node])
        if np.shape(found := values[self.formula]) == u.shape and all(each.shape == u.shape for each in payoffs):
            return found
        return np.broadcast_to(found, np.broadcast_shapes(u.shape, np.shape(found), *(each.shape for each in payoffs)))
