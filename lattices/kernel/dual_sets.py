"""The dual set of a coherent driver: the set A of drifts in f = -rate y + max over a in A of a . z.

A is a radius times a `UnitSet`. For that set of radius 1, `project` finds the nearest point to a vector, and `furthest`
the a that maximises a . direction. Both overwrite their argument.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fdbsde.kernels import Pointer, bare, call_function

# Added to a size that will be divided by, so that a zero direction stays zero.
TINY = 1e-300
# Empirical: a step this long, projected onto a user's set, stands for an unbounded one.
_LONG_STEP = 1e7
# The logarithm of a ball's multiplier is sought within this of 0, by enough halvings to reach rounding.
_LOG_MULTIPLIER, _HALVINGS = 40.0, 56
_MOST_ITERATIONS = 60


class UnitSet(NamedTuple):
    """A ball of the q-`norm`, perhaps only its `positive` part; or the user's `projection`, if that is not 0."""

    norm: float
    positive: bool
    projection: int


@bare
def _onto_diamond(d: int, a: Pointer) -> None:
    """Project onto the ball of the 1-norm: lower all sizes by the level that leaves a sum of 1 (Michelot, 1986)."""
    level = 0.0
    for _ in range(d + 1):
        total = count = 0.0
        for k in range(d):
            if abs(a[k]) > level:
                total += abs(a[k])
                count += 1
        level = max(level, (total - 1) / count) if count else level
    for k in range(d):
        a[k] = math.copysign(max(abs(a[k]) - level, 0.0), a[k])


@bare
def _shrunk(size: float, weight: float, q: float) -> float:
    """The root b of b + weight b^(q - 1) = size, by Newton's method from above in a variable that makes it convex."""
    # Solve linear r + curved r^power = size with power >= 1, where r is b if q >= 2, and otherwise b^(q - 1).
    power = q - 1 if q >= 2 else 1 / (q - 1)
    linear, curved = (1.0, weight) if q >= 2 else (weight, 1.0)
    root = min(size / linear, (size / curved) ** (1 / power))
    for _ in range(_MOST_ITERATIONS):
        bent = curved * root ** (power - 1)
        step = (root * (linear + bent) - size) / (linear + power * bent)
        if not step > 1e-16 * root:
            break
        root -= step
    return root if q >= 2 else root**power


@bare
def _onto_ball(d: int, a: Pointer, q: float) -> None:
    """Project onto the ball of the q-norm, by bisection on the logarithm of the constraint's multiplier.

    With the multiplier w, each |a_k| shrinks to the root b_k of b + w b^(q - 1) = |a_k|, and w makes sum b_k^q = 1.
    """
    low, high = -_LOG_MULTIPLIER, _LOG_MULTIPLIER
    for _ in range(_HALVINGS):
        middle, total = 0.5 * (low + high), 0.0
        for k in range(d):
            total += _shrunk(abs(a[k]), math.exp(middle), q) ** q
        low, high = (middle, high) if total > 1 else (low, middle)
    for k in range(d):
        a[k] = math.copysign(_shrunk(abs(a[k]), math.exp(high), q), a[k])


@bare
def project(unit_set: UnitSet, d: int, a: Pointer) -> None:
    """Replace a (d) by the nearest point of the set."""
    if unit_set.projection:
        status = call_function(unit_set.projection, a)  # 0, or NaN if it raised.
        a[0] += status
        return
    q, total = unit_set.norm, 0.0
    for k in range(d):
        a[k] = max(a[k], 0.0) if unit_set.positive else a[k]
        a[k] = min(max(a[k], -1.0), 1.0) if q == math.inf else a[k]
        total += a[k] * a[k] if q == 2 else abs(a[k]) ** q
    if q == math.inf or total <= 1:
        return
    if q == 2:
        for k in range(d):
            a[k] /= math.sqrt(total)
    elif q == 1:
        _onto_diamond(d, a)
    else:
        _onto_ball(d, a, q)


@bare
def furthest(unit_set: UnitSet, d: int, a: Pointer) -> None:
    """Replace a direction by the point of the set furthest along it: the limit of projecting an ever longer step."""
    largest, best = TINY, 0
    for k in range(d):
        a[k] = max(a[k], 0.0) if unit_set.positive else a[k]
        if abs(a[k]) > largest:
            largest, best = abs(a[k]), k
    # For a q-ball the answer is proportional to sign(a_k) |a_k|^(1 / (q - 1)). That is one vertex for q = 1, and the
    # signs for q = inf.
    q, total = unit_set.norm, TINY
    for k in range(d):
        size = abs(a[k]) / largest
        if unit_set.projection:
            size *= _LONG_STEP
        elif q == 1:
            size = size if k == best else 0.0
        elif q == math.inf:
            size = 1.0 if size > 0 else 0.0
        else:
            size = size if q == 2 else size ** (1 / (q - 1))
            total += size * abs(a[k]) / largest
        a[k] = math.copysign(size, a[k])
    if unit_set.projection:
        project(unit_set, d, a)
    elif 1 < q < math.inf:
        for k in range(d):
            a[k] /= total ** (1 / q)
