"""Interval arithmetic: a lower and an upper bound on every node of a formula, from bounds on its variables.

The ends of a scalar's interval have shape (), or (n,) when time is cut into n pieces. Those of a vector's have shape
(d, 1) or (d, n); with fewer axes, the vector's length is unknown.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..tree import ELEMENTWISE, REDUCTIONS, Column, Node, Table, evaluate


class Interval(NamedTuple):
    low: Any
    high: Any


Box = tuple[ArrayLike, ArrayLike]
UNKNOWN = Interval(np.float64(-math.inf), np.float64(math.inf))
# The number of pieces into which time is cut. Branch and bound keeps at most that many, and splits each into `_SPLIT`
# parts in each of `_ROUNDS` rounds.
_PIECES, _SPLIT, _ROUNDS = 256, 16, 7
# Rounding alone can take a formula this far past a bound that it touches.
_SLACK = 1e-12


def value_range(node: Node, **boxes: Box) -> tuple[float, float]:
    """Bounds on a formula, or on all entries of a vector, while each variable stays in its box (low, high).

    A variable without a box is unbounded. Give the ends of a vector with shape (d,). Plain numbers bound all its
    entries too, but then the number of terms in a sum is unknown.
    """
    low, high = enclosures(node, boxes)[node]
    return float(low.min()), float(high.max())


def leaves_range(node: Node, maturity: float, minimum: float, maximum: float) -> bool:
    """Whether a formula in t takes a value outside these bounds, as found by branch and bound over time.

    True means that such a value was seen at the middle of a piece of time. Only pieces whose intervals exceed the
    bounds are split further, the worst first.
    """
    minimum, maximum = minimum - _SLACK, maximum + _SLACK
    starts, length = np.zeros(1), maturity
    for _ in range(_ROUNDS):
        length /= _SPLIT
        starts = (starts[:, None] + length * np.arange(_SPLIT)).ravel()
        values = evaluate(node, t=starts + length / 2)
        if np.any(values < minimum) or np.any(values > maximum):
            return True
        low, high = _propagate(node, {"t": Interval(starts, starts + length)})[node]
        excess = np.atleast_2d(np.maximum(minimum - low, high - maximum)).max(axis=0) + 0 * starts
        starts = starts[np.argsort(-excess)[: min(np.count_nonzero(excess > 0), _PIECES)]]
        if not len(starts):
            break
    return False


def avoids_zero(node: Node, coordinate: int, boxes: Mapping[str, Box]) -> bool:
    """Whether a scalar formula is proved nonzero, by cutting the range of one coordinate of x into many pieces."""
    ends = {name: Interval(np.min(low), np.max(high)) for name, (low, high) in boxes.items() if name != "x"}
    low, high = _as_interval("x", boxes["x"])
    if low.ndim != 2:
        return False
    sizes = np.geomspace(1e-9, 1e9, 8192)
    cuts = np.unique(np.concatenate([[-math.inf], -sizes, sizes, [math.inf]]).clip(low[coordinate], high[coordinate]))
    low, high = (np.repeat(end, len(cuts) - 1, axis=1) for end in (low, high))
    low[coordinate], high[coordinate] = cuts[:-1], cuts[1:]
    least, most = _propagate(node, ends | {"x": Interval(low, high)})[node]
    return bool(np.all((least > 0) | (most < 0)))


def enclosures(root: Node, boxes: Mapping[str, Box]) -> dict[Node, Interval]:
    """The interval of every node of a tree."""
    return _propagate(root, {name: _as_interval(name, boxes[name]) for name in boxes.keys() & {"x", *root.variables}})


def _propagate(root: Node, ends: Mapping[str, Interval]) -> dict[Node, Interval]:
    """The interval of every node, from the leaves up, given the intervals `ends` of the variables by name."""
    intervals: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in root.walk():
            low, high = _enclose(node, [intervals[arg] for arg in node.args], ends)
            # An end that is not a number, as from inf - inf, says nothing.
            intervals[node] = Interval(np.fmax(low, -math.inf), np.fmin(high, math.inf))
    return intervals


def _as_interval(name: str, box: Box) -> Interval:
    """A variable's box as an interval: of shape (d, 1) for a vector, and in `_PIECES` pieces for t."""
    low, high = np.asarray(box[0], dtype=float), np.asarray(box[1], dtype=float)
    if low.ndim or high.ndim:
        if low.shape != high.shape:
            low, high = np.broadcast_arrays(low, high)
        return Interval(low.reshape(-1, 1), high.reshape(-1, 1))
    if name == "t" and -math.inf < low < high < math.inf:
        # Intervals treat each occurrence of t as independent, which overestimates less on short pieces.
        cuts = np.linspace(low, high, _PIECES + 1)
        return Interval(cuts[:-1], cuts[1:])
    return Interval(low, high)


def _enclose(node: Node, args: list[Interval], boxes: Mapping[str, Interval]) -> Interval:
    """The interval of one node, from those of its arguments."""
    if isinstance(node, Column):
        # What is proved then holds for every row of the table.
        return Interval(node.by_row.min(-1, keepdims=node.vector), node.by_row.max(-1, keepdims=node.vector))
    if node.constant:
        value = node.value[:, None] if node.vector else node.value
        return Interval(value, value)
    if node.op == "variable":
        name, index = node.value
        low, high = boxes.get(name, UNKNOWN)
        return Interval(low[index], high[index]) if index is not None and low.ndim == 2 else Interval(low, high)
    if node.op == "stack":
        ends = np.array(np.broadcast_arrays(*(np.atleast_1d(end) for arg in args for end in arg)))
        return Interval(ends[::2], ends[1::2])
    if node.op == "spread":
        zeros = np.zeros(np.shape(boxes.get("x", UNKNOWN).low))
        return Interval(args[0].low + zeros, args[0].high + zeros)
    if node.op in REDUCTIONS:
        return _reduced(node.op, *np.broadcast_arrays(*args[0]))
    if node.op == "table":
        return _tabulated(node.value, *np.broadcast_arrays(*args[0]))
    if node.op == "mul" and node.args[0] is node.args[1]:
        return _power(args[0], Interval(2.0, 2.0))
    return _RULES[node.op](*args) if node.op in _RULES else UNKNOWN


def _tabulated(table: Table, low: Any, high: Any) -> Interval:
    """The interval of a table on [low, high], from its values at both ends and at the knots between them."""
    if table.values.ndim == 2:
        under, over = (Table(table.knots, each) for each in (table.values.min(axis=0), table.values.max(axis=0)))
        return Interval(_tabulated(under, low, high).low, _tabulated(over, low, high).high)
    ends = np.interp([low, high], table.knots, table.values)
    first, last = table.knots.searchsorted(low, "right").ravel(), table.knots.searchsorted(high).ravel()
    # The knots inside an interval are first:last. `reduceat` reduces between successive cuts, so every second result is
    # wanted. The appended 0 makes the index after the last knot valid.
    cuts, values = np.stack([first, last], axis=1).ravel(), np.append(table.values, 0.0)
    least, most = (each.reduceat(values, cuts)[::2] for each in (np.minimum, np.maximum))
    least, most = np.where(first < last, least, math.inf), np.where(first < last, most, -math.inf)
    least, most = least.reshape(low.shape), most.reshape(low.shape)
    return Interval(np.minimum(ends.min(axis=0), least), np.maximum(ends.max(axis=0), most))


def _reduced(op: str, low: Any, high: Any) -> Interval:
    """The interval of a reduction, from the ends of its vector's entries."""
    # The number of entries is unknown, so a sum or a product is bounded only through its sign.
    if low.ndim < 2:
        if op == "sum":
            return Interval(np.where(low >= 0, low, -math.inf), np.where(high <= 0, high, math.inf))
        return Interval(np.where(low >= 0, 0.0, -math.inf), math.inf) if op == "prod" else Interval(low, high)
    if op == "prod":
        positive, largest = (low >= 0).all(axis=0), np.maximum(-low, high).prod(axis=0)
        return Interval(np.where(positive, low.prod(axis=0), -largest), largest)
    repeated = ELEMENTWISE[REDUCTIONS[op]].numpy
    return Interval(repeated.reduce(low, axis=0), repeated.reduce(high, axis=0))


def _hull(a: Any, b: Any, c: Any, d: Any) -> Interval:
    """The least and the largest of four numbers."""
    least = np.minimum(np.minimum(a, b), np.minimum(c, d))
    return Interval(least, np.maximum(np.maximum(a, b), np.maximum(c, d)))


def _times(a: Interval, b: Interval) -> Interval:
    """The interval of a product. An infinite end is not attained, so 0 times it is 0, except at a pole."""
    low, high = _hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)
    if not np.isnan(low).any():
        return Interval(low + 0.0, high + 0.0)  # Adding 0 drops the sign of a zero.
    pole = ((a.low == a.high) & np.isinf(a.low)) | ((b.low == b.high) & np.isinf(b.low))
    return _hull(*(np.where(((p == 0) | (q == 0)) & ~pole, 0.0, p * q) for p in a for q in b))


def _reciprocal(a: Interval) -> Interval:
    """The interval of 1 / a. It is unbounded on each side from which a reaches 0."""
    low = np.where((a.low < 0) & (a.high >= 0), -math.inf, np.reciprocal(a.high))
    high = np.where((a.low <= 0) & (a.high > 0), math.inf, np.reciprocal(a.low))
    return _choose((a.low == 0) & (a.high == 0), Interval(math.inf, math.inf), Interval(low, high))


def _absolute_value(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _power(base: Interval, exponent: Interval) -> Interval:
    """The interval of base^exponent.

    An odd whole power is monotone, or the reciprocal of a monotone one. Any other is a power of |base|, whose extremes
    are at the corners. Nothing is known if the exponent varies and the base may be negative.
    """
    is_one_number = exponent.low == exponent.high
    is_integer = is_one_number & (exponent.low % 1 == 0)
    odd = is_integer & (exponent.low % 2 == 1)
    # A negative number has no fractional power.
    sizes = _choose(is_integer, _absolute_value(base), Interval(np.maximum(base.low, 0.0), np.maximum(base.high, 0.0)))
    unsigned = _hull(*(np.power(np.abs(size), power) for size in sizes for power in exponent))
    rising = Interval(*(np.power(end, np.abs(exponent.low)) for end in base))
    signed = _choose(exponent.low > 0, rising, _reciprocal(rising))
    return _choose(odd, signed, _choose(is_one_number | (base.low >= 0), unsigned, UNKNOWN))


def _choose(test: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(test, a.low, b.low), np.where(test, a.high, b.high))


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    """The interval of a if the test is surely nonzero, of b if it is surely 0, and otherwise of both together."""
    either = Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))
    return _choose((test.low > 0) | (test.high < 0), a, _choose((test.low == 0) & (test.high == 0), b, either))


def _periodic(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    """The interval rule of sin or cos, which has a maximum at `crest`."""

    def rule(a: Interval) -> Interval:
        def passes(phase: float) -> Any:
            """Whether the interval contains phase + 2 pi k for some whole k."""
            return np.floor((a.high - phase) / math.tau) >= np.ceil((a.low - phase) / math.tau)

        first, last = function(a.low), function(a.high)
        low = np.where(passes(crest + math.pi), -1.0, np.minimum(first, last))
        return Interval(low, np.where(passes(crest), 1.0, np.maximum(first, last)))

    return rule


def _increasing(function: Callable[..., Any]) -> Callable[..., Interval]:
    return lambda *args: Interval(function(*(arg.low for arg in args)), function(*(arg.high for arg in args)))


def _truth(surely: Any, possibly: Any) -> Interval:
    """The interval of a test, as 0 or 1."""
    return Interval(1.0 * surely, 1.0 * possibly)


_INCREASING = ("add", "exp", "tanh", "atan", "normcdf", "floor", "max", "min", "fixed")
_RULES: dict[str, Callable[..., Interval]] = {
    **{op: _increasing(ELEMENTWISE[op].numpy) for op in _INCREASING},
    "log": _increasing(lambda a: np.log(np.maximum(a, 0.0))),
    "sqrt": _increasing(lambda a: np.sqrt(np.maximum(a, 0.0))),
    "sub": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "neg": lambda a: Interval(-a.high, -a.low),
    "mul": _times,
    "div": lambda a, b: _times(a, _reciprocal(b)),
    "pow": _power,
    "abs": _absolute_value,
    "sin": _periodic(np.sin, math.pi / 2),
    "cos": _periodic(np.cos, 0.0),
    "lt": lambda a, b: _truth(surely=a.high < b.low, possibly=a.low < b.high),
    "le": lambda a, b: _truth(surely=a.high <= b.low, possibly=a.low <= b.high),
    "eq": lambda a, b: _truth((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high)),
    "finite": lambda a: Interval(np.zeros_like(a.low), np.ones_like(a.high)),
    "where": _where,
}
