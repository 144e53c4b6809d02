"""A dated condition's formula, in the two layers that a grid treats apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..formulas.tree import Array, Node, evaluate_node, walk
from .smoothing import smoothed_operation


class Update:
    """update(t, x, y) as a formula in y and its `payoffs`, which are its largest parts in x without y.

    The payoffs' kinks are known before the solve, and each mesh samples them in its own way. The kinks of the rest,
    such as where a value crosses an exercise payoff, lie wherever the solution puts them.
    """

    def __init__(self, formula: Node) -> None:
        def is_payoff(node: Node) -> bool:
            return "x" in node.variables and "y" not in node.variables

        self.formula = formula
        order = walk([formula], stop=is_payoff)
        self.payoffs = [node for node in order if is_payoff(node)]
        self._rest = [node for node in order if not is_payoff(node)]

    def __call__(self, t: float, u: Array, payoffs: Sequence[Array], smooth: bool = False) -> Array:
        """The new values, from u and the payoffs on the same nodes."""
        values: dict[Node, Any] = dict(zip(self.payoffs, payoffs, strict=True))
        with np.errstate(all="ignore"):
            for node in self._rest:
                args = [values[arg] for arg in node.args]
                values[node] = evaluate_node(node, args, {"t": t, "y": u})
                if smooth and "y" in node.variables:
                    values[node] = smoothed_operation(node, args, values[node])
        return np.broadcast_to(values[self.formula], np.broadcast_shapes(u.shape, *(each.shape for each in payoffs)))
