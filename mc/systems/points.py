"""States with their modes, formulas at them, and the random numbers of their paths.

Values at n points have shape (components, K, n). Where the state does not depend on the modes, each point is in all K
modes at once. Otherwise it is in one, and K is 1.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from fdbsde.errors import SolverError
from fdbsde.formulas import Array, Node, tree

from ..engine.paths import from_blocks
from ..engine.philox import BLOCK, Stream, fill_normals, purpose
from .splines import Integers

# What a path's random numbers are for. The stages of one time take those from `OF_STAGES` on.
STEP, SHIFT, OF_PATH, OF_START, OF_STAGES = range(5)


@dataclass(frozen=True)
class Points:
    """States `x` (d, n), which steps move as `raw`, each on a `path` (n,).

    Attributes
    ----------
    mode : (1, n), or None for all modes at once.
    lead : (n,), what the choices that led here have gained so far by the fit; None outside a valuation.
    memo : what several stages need at these points.
    """

    raw: Array
    x: Array
    mode: Integers | None
    path: Integers
    lead: Array | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.path)

    def taken(self, places: Any) -> Points:
        mode = None if self.mode is None else self.mode[:, places]
        lead = None if self.lead is None else self.lead[places]
        return Points(self.raw[:, places], self.x[:, places], mode, self.path[places], lead)

    def changed(self, **changes: Any) -> Points:
        return dataclasses.replace(self, **changes)

    def modes(self, count: int) -> Integers:
        """The numbers of the modes, out of so many, in a shape that broadcasts to (K, n)."""
        return np.arange(count)[:, None] if self.mode is None else self.mode

    def groups(self, label_of_mode: Integers) -> Iterator[tuple[int, tuple[Any, Any]]]:
        """Each label that the modes have, with the index of its part of an array (K, n)."""
        labels, whole = label_of_mode if self.mode is None else label_of_mode[self.mode[0]], slice(None)
        if labels.min() == labels.max():
            yield int(labels[0]), (whole, whole)
            return
        order = np.argsort(labels, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            yield int(labels[places[0]]), (places, whole) if self.mode is None else (whole, places)


@np.errstate(all="ignore")
def evaluated(formula: Node, x: Array, **variables: Any) -> Array:
    """A formula at the states (d, n). Other inputs, and the result, broadcast to (K, n) after any axis of a vector."""
    values: dict[Node, Any] = {}
    variables["x"] = x[:, None]
    for node in formula.walk():
        args = [values[arg] for arg in node.args]
        if node.op == "stack":
            values[node] = np.stack(np.broadcast_arrays(*map(np.atleast_2d, args)))
        elif node.vector and node.constant:
            values[node] = node.value[:, None, None]
        else:
            values[node] = tree.evaluate_node(node, args, variables)
    return np.asarray(values[formula], dtype=float)


def require_finite(values: Array, name: str, t: float, x: Array) -> None:
    """Raise unless the named formula has finite `values` (..., n) at the states (d, n)."""
    if np.isfinite(values).all():
        return
    *_, place = np.argwhere(~np.isfinite(values + np.zeros(x.shape[1])))[0]
    raise SolverError(
        f"the {name} is not finite at t = {t:.6g}, x = {x[:6, place].round(6).tolist()}; make it finite wherever the "
        "state can go, or if the solution blows up, try a shorter maturity"
    )


class Draws(NamedTuple):
    """The random numbers of some blocks of paths, for one `use` in one `run`."""

    seed: int
    use: int
    run: int
    first_block: int
    blocks: int

    @property
    def paths(self) -> int:
        return self.blocks * BLOCK

    def normals(self, kind: int, step: int, rows: int) -> Array:
        """Standard normals (rows, paths)."""
        found = np.empty((self.blocks, rows, BLOCK))
        fill_normals(Stream(self.seed, purpose(self.use, self.run, kind)), self.first_block, step, found)
        return from_blocks(found)

    def uniforms(self, kind: int, step: int, rows: int) -> Array:
        return np.asarray(ndtr(self.normals(kind, step, rows)))
