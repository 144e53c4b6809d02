"""Proves that two equations differ only in their starts and their units: u_new(t, stretch x) = gain u_old(t, x).

This is dimensional analysis. The two sets of formulas are walked side by side, and each pair of nodes gets the factor
new / old that holds when x is scaled by `stretch` and u by `gain`. Factors multiply in a product, and must be equal in
a sum. An operation without a rule ends the proof, so it never succeeds wrongly.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..formulas.tree import Array, Node
from .component import Component
from .conditions import Condition
from .equation import Equation

# A factor is a positive number, or an array of them for a vector. The number 0 has NaN, which matches any factor.
Factor = Any
# Numbers such as 0.9 K are rounded on their way from the parameter K.
_ROUNDING = 1e-14
# The arguments of these must have one factor, which the result has too.
_HOMOGENEOUS = frozenset({"add", "sub", "neg", "abs", "max", "min", "spread"})
_COMPARISONS = frozenset({"lt", "le", "eq"})
# The arguments of these must have the factor 1.
_TRANSCENDENTAL = frozenset({"exp", "log", "sin", "cos", "tanh", "atan", "floor", "normcdf"})


class _NotSimilar(Exception):
    pass


def _require(condition: Any) -> None:
    if not condition:
        raise _NotSimilar


def _matched(first: Factor, second: Factor) -> Factor:
    """The common value of two factors. The proof fails if they differ."""
    if isinstance(first, float) and isinstance(second, float):
        _require(not abs(first - second) > _ROUNDING * first)
        return second if math.isnan(first) else first
    return np.array([_matched(float(a), float(b)) for a, b in np.broadcast(first, second)])


def _ratio(old: Any, new: Any) -> Factor:
    """The factor new / old between two constants. The proof fails unless it is positive."""
    if not isinstance(old, float):
        _require(len(old) == len(new))
        ratios = [_ratio(*pair) for pair in zip(old.tolist(), new.tolist(), strict=True)]
        return np.array(ratios) if ratios[1:] else ratios[0]
    if old == new and (old == 0 or math.isinf(old)):
        return math.nan
    _require(old and 0 < new / old < math.inf)
    return new / old


def _entries(factor: Factor, count: int) -> list[float]:
    return [factor] * count if isinstance(factor, float) else list(factor.tolist())


class _Proof:
    """One attempt at the proof, for a given `stretch` (d,). A step that fails raises `_NotSimilar`."""

    def __init__(self, stretch: Array) -> None:
        self._dimension = len(stretch)
        self._stretch = stretch if len(stretch) > 1 else stretch.item()
        self._units: dict[str, Factor] = {"t": 1.0, "x": self._stretch}
        self._known: dict[tuple[Node, Node], Factor] = {}

    def gain(self, old: Equation, new: Equation) -> float:
        """The factor of the value, which is read from the terminal functions and then checked in all else."""
        gain = self._factor(old.terminal, new.terminal)
        gain = 1.0 if math.isnan(gain) else gain
        self._units |= {"y": gain, "z": gain, "readings": gain, "grad": gain / self._stretch}
        self._match_equations(old, new)
        return float(gain)

    def _match_equations(self, old: Equation, new: Equation) -> None:
        _require(old.system is None and new.system is None)
        """Require the drift, the diffusion and the bounds to scale as x does, and every component as the value."""
        for name in ("dimension", "maturity", "jumps", "buyer"):
            _require(getattr(old, name) == getattr(new, name))
        before, after = old.dynamics, new.dynamics
        _matched(self._stretch, self._factor(before.drift, after.drift))
        _matched(self._stretch, _ratio(before.lower, after.lower))
        _matched(self._stretch, _ratio(before.upper, after.upper))
        stretches = _entries(self._stretch, self._dimension)
        for stretch, old_row, new_row in zip(stretches, before.diffusion(), after.diffusion(), strict=True):
            for entries in zip(old_row, new_row, strict=True):
                _matched(stretch, self._factor(*entries))
        _require([each.name for each in old.components] == [each.name for each in new.components])
        for components in zip(old.components, new.components, strict=True):
            self._match_components(*components)

    def _match_components(self, old: Component, new: Component) -> None:
        _require(old.control is new.control is None and (old.knock_in is None) == (new.knock_in is None))
        self._match_value(old.terminal, new.terminal)
        self._match_value(old.driver, new.driver)
        _require(len(old.readings) == len(new.readings))
        for before, after in zip(old.readings, new.readings, strict=True):
            _require((before.component, before.cvar) == (after.component, after.cvar))
            self._match_value(before.formula, after.formula)
        _require(len(old.schedule.conditions) == len(new.schedule.conditions))
        for conditions in zip(old.schedule.conditions, new.schedule.conditions, strict=True):
            self._match_conditions(*conditions)
        if old.knock_in and new.knock_in:
            self._match_conditions(old.knock_in.barrier, new.knock_in.barrier)

    def _match_conditions(self, old: Condition, new: Condition) -> None:
        _require((type(old), old.dates, old.continuous) == (type(new), new.dates, new.continuous))
        self._match_value(old.update, new.update)
        if old.state and new.state:
            _matched(self._stretch, self._factor(old.state, new.state))

    def _match_value(self, old: Node, new: Node) -> None:
        """Require two formulas to have the factor of the value."""
        _matched(self._units["y"], self._factor(old, new))

    def _factor(self, old_root: Node, new_root: Node) -> Factor:
        """The factor between two formulas, whose trees must have the same shape."""
        olds, news = old_root.walk(), new_root.walk()
        _require(len(olds) == len(news))
        for old, new in zip(olds, news, strict=True):
            if (old, new) in self._known:
                continue
            _require((old.op, old.vector, len(old.args)) == (new.op, new.vector, len(new.args)))
            args = [self._known.get(pair) for pair in zip(old.args, new.args, strict=True)]
            _require(all(arg is not None for arg in args))
            self._known[old, new] = self._operation_factor(old, new, args) if args else self._leaf_factor(old, new)
        return self._known[old_root, new_root]

    def _leaf_factor(self, old: Node, new: Node) -> Factor:
        """The ratio of two constants, or the factor by which a variable is scaled."""
        if old.constant:
            return _ratio(old.value, new.value)
        _require(old.op == "variable" and old.value == new.value and old.value[0] in self._units)
        name, index = old.value
        unit = self._units[name]
        return unit if index is None or isinstance(unit, float) else _entries(unit, self._dimension)[index]

    def _operation_factor(self, old: Node, new: Node, args: list[Factor]) -> Factor:
        """The factor of an operation, from the factors `args` of its arguments."""
        op = old.op
        if op in _HOMOGENEOUS:
            return _matched(args[0], args[-1])
        if op in ("mul", "div"):
            return args[0] * args[1] if op == "mul" else args[0] / args[1]
        if op == "sqrt":
            return args[0] ** 0.5
        if op == "pow" and old.args[1].constant and not old.args[1].vector:
            _matched(1.0, args[1])
            return args[0] ** old.args[1].value
        if op == "where":
            return _matched(args[1], args[2])
        if op == "stack":
            return np.array(args) if args[1:] else args[0]
        if op == "prod":
            return math.prod(_entries(args[0], self._dimension))
        if op in ("sum", "largest", "smallest"):
            common = math.nan
            for entry in _entries(args[0], self._dimension):
                common = _matched(common, entry)
            return common
        if op in _COMPARISONS:
            _matched(*args)
            return 1.0
        if op == "table":
            _require(np.array_equal(old.value.knots, new.value.knots))
            _require(np.array_equal(old.value.values, new.value.values))
        else:
            _require(op in _TRANSCENDENTAL or op == "pow" or (op == "call" and old.value is new.value))
        for arg in args:
            _matched(1.0, arg)
        return 1.0


def similarity(old: Equation, new: Equation, stretch: Array) -> float | None:
    """The gain g for which u_new(t, stretch x) = g u_old(t, x) everywhere, or None if none is proved.

    `stretch` has a positive factor for each coordinate.
    """
    try:
        _require(old.dimension == new.dimension)
        with np.errstate(all="raise"):
            return _Proof(stretch).gain(old, new)
    except (_NotSimilar, ArithmeticError):
        return None
