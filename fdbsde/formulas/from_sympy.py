"""Converts sympy expressions to trees. Symbols match by name, and `x[0]` is an `IndexedBase` or the symbol `x0`."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import sympy

from . import tree
from .language import FUNCTIONS, FormulaError, Language, exponent
from .tree import Node

_RENAMED = {"Abs": "abs", "Max": "max", "Min": "min"}
_REWRITTEN_WITH = {"Heaviside": sympy.Piecewise, "sinh": sympy.exp, "cosh": sympy.exp}


def convert(root: Any, language: Language, lookup: Callable[[str], Node], defined: Callable[[str], bool]) -> Node:
    """The tree of a sympy expression. `lookup` gives the tree of a name, and `defined` says whether it has one."""

    @functools.cache
    def read(expression: Any) -> Node:
        kind = type(expression).__name__
        if expression in (sympy.true, sympy.false):
            return tree.literal(bool(expression))
        if isinstance(expression, sympy.Indexed) and len(expression.indices) == 1:
            return language.index(lookup(expression.base.name), read(expression.indices[0]))
        if isinstance(expression, sympy.Symbol | sympy.IndexedBase):
            entry = re.fullmatch(r"(x|z|grad)_?([0-9]+)", expression.name)
            if entry and not defined(expression.name):
                return language.index(lookup(entry[1]), tree.number(int(entry[2])))
            return lookup(expression.name)
        if getattr(expression, "is_number", False) and expression.is_real:
            return tree.number(float(expression))
        if kind == "Pow" and expression.exp.is_number and expression.exp.is_real:
            return language.elementwise("pow", read(expression.base), exponent(float(expression.exp)))
        if kind in _REWRITTEN_WITH:
            return read(expression.rewrite(_REWRITTEN_WITH[kind]))
        if kind == "Piecewise":
            result = tree.number(math.nan)
            for value, test in reversed(expression.args):
                always = test == sympy.true
                result = read(value) if always else language.call("where", [read(test), read(value), result])
            return result
        return combine(expression, _RENAMED.get(kind, kind), [read(arg) for arg in expression.args])

    def combine(expression: Any, kind: str, args: list[Node]) -> Node:
        if kind in ("Add", "Mul", "Pow"):
            return functools.reduce(functools.partial(language.elementwise, kind.lower()), args)
        if kind in ("And", "Or", "Not"):
            return language.logic(kind.lower(), args)
        if getattr(expression, "is_Relational", False):
            return language.compare(expression.rel_op, *args)
        if kind == "tan":
            return language.elementwise("div", language.call("sin", args), language.call("cos", args))
        if kind in ("erf", "erfc"):
            erfc = language.mapped(lambda v: 2 * tree.apply("normcdf", -math.sqrt(2) * v), *args)
            return erfc if kind == "erfc" else language.elementwise("sub", tree.ONE, erfc)
        if kind in FUNCTIONS:
            return language.call(kind, args)
        raise FormulaError(f"sympy's {kind} has no counterpart in formulas; give a plain Python function instead")

    return read(root)
