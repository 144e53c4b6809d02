"""The times at which coefficients jump or have a kink. Steps that ignore them can agree on a wrong value."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .formulas.calculus import switches
from .formulas.roots import sign_changes
from .formulas.tree import Array, Node, evaluate


def inside(times: Array, maturity: float) -> Array:
    return times[(times > 1e-9 * maturity) & (times < (1 - 1e-9) * maturity)]


def break_times(nodes: Iterable[Node], maturity: float) -> Array:
    """In order, and strictly between 0 and the maturity."""
    found = switches(list(nodes), frozenset({"t"}))
    if not found:
        return np.zeros(0)
    # A switch on a vector has a row for each coordinate.
    functions = [
        lambda t, node=node, k=k: np.atleast_2d(evaluate(node, t=t))[k]
        for node in found
        for k in range(len(np.atleast_2d(evaluate(node, t=np.zeros(1)))))
    ]
    return inside(sign_changes(functions, np.linspace(0, maturity, 1025), maturity), maturity)  # type: ignore[arg-type]
