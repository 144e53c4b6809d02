"""The sets of drifts over which a coherent driver takes its worst case."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require_choice, shown
from ..formulas import tree
from ..formulas.scope import Scope
from ..formulas.tree import Node, apply
from .frozen import Frozen

_NAMED = {"ball": 2.0, "box": math.inf, "diamond": 1.0}


@dataclass(frozen=True, kw_only=True)
class DualSet(Frozen):
    """A closed convex set of radius 1, which the driver's `aversion` scales.

    Parameters
    ----------
    norm : float, default 2
        The q of the ball norm(a, q) <= 1, from 1 to inf, which is the box.
    positive : bool, default False
        Keep only the part with a >= 0.
    projection : function, optional
        Instead of those two: a function that numba can compile, which maps an array of shape (d,) to the nearest point
        of any bounded convex set.
    """

    norm: Any = 2.0
    positive: bool = False
    projection: Callable[..., Any] | None = None


@dataclass(frozen=True, eq=False)
class DualTerms:
    """A coherent driver, resolved: the seller's f = -rate y + radius max(a.z), over a in a `DualSet`.

    `projection` is the user's function, compiled, or None for the ball of `norm`.
    """

    rate: Node
    radius: Node
    norm: float
    positive: bool
    projection: Any

    def driver(self, dimension: int) -> Node:
        return -self.rate * tree.Y + self.radius * self._support(dimension)

    def _support(self, dimension: int) -> Node:
        """The support function of the set: the largest a.z over it, which for a ball is the dual norm of z."""
        if self.projection is not None:
            return Node("call", tuple(tree.component(tree.Z, k) for k in range(dimension)), self.projection.support)
        size = apply("max", tree.Z, 0) if self.positive else tree.Z if self.norm == 2 else apply("abs", tree.Z)
        if self.norm == 2:
            return tree.norm(size)
        if self.norm in (1, math.inf):
            return tree.reduce("largest" if self.norm == 1 else "sum", size)
        # Scaled by the largest entry, since the power can be large.
        power, largest = tree.number(self.norm / (self.norm - 1)), tree.reduce("largest", size) + 1e-300
        return largest * tree.reduce("sum", (size / largest) ** power) ** (1 / power)


def resolve_set(scope: Scope, value: Any, rate: Node, radius: Node) -> DualTerms:
    """The `DualTerms` of the key `driver.set`, which may be a name, a table, a projection or a `DualSet`."""
    if isinstance(value, Mapping):
        value = DualSet.from_keys("driver.set", value)
    elif callable(value):
        value = DualSet(projection=value)
    elif not isinstance(value, DualSet):
        require_choice("driver.set", value, [*_NAMED, *(f"positive-{name}" for name in _NAMED)])
        value = DualSet(norm=_NAMED[value.removeprefix("positive-")], positive=value.startswith("positive-"))
    if not isinstance(value.positive, bool):
        raise InputError(f"driver.set.positive = {shown(value.positive)} must be true or false")
    norm = math.inf if value.norm in (math.inf, "inf") else scope.number("driver.set.norm", value.norm, minimum=1)
    if value.projection is None:
        return DualTerms(rate, radius, norm, value.positive, None)
    if not callable(value.projection) or value.positive or norm != 2:
        raise InputError("driver.set.projection must be a Python function, given without norm or positive")
    from ..formulas.functions import CompiledProjection

    with scope.errors_naming("driver.set.projection", value.projection):
        return DualTerms(rate, radius, norm, False, CompiledProjection(value.projection, scope.dimension))
