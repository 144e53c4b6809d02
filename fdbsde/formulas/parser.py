"""Parses the text of a formula. Python's `ast` reads it, only listed constructs pass, and nothing is evaluated."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Callable

import numpy as np

from ..errors import suggestion
from . import tree
from .language import FUNCTIONS, FormulaError, exponent
from .matrices import MatrixAlgebra, Value, as_node
from .tree import Node

MAX_FORMULA_LENGTH = 20_000
_NUMBER_OR_NAME = re.compile(r"(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?P<name>[^\W\d]\w*)")
_PERCENTAGE = re.compile(r"(?<![\w.])(?<![eE][-+])([0-9]+\.?[0-9]*|\.[0-9]+)\s*%(?!\s*[\w.(])")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7", "--*")
_COMMA = "it has a decimal comma, or a comma outside a function; write decimals with a point, and lists in [ ]"
_UNREADABLE = "it cannot be read; check the brackets, and write products with *"
_LOGIC_WORDS = ("and", "or", "not")
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


def parse(text: str, algebra: MatrixAlgebra, lookup: Callable[[str], Value], defined: Callable[[str], bool]) -> Value:
    """The tree or matrix of a formula. `lookup` gives the value of a name, and `defined` says whether it has one."""
    keywords = frozenset(word for word in _LOGIC_WORDS if word in text and not defined(word))
    body, names = _syntax(text, keywords)
    return _TreeBuilder(names, algebra, lookup).value(body)


@functools.lru_cache(maxsize=512)
def _syntax(text: str, keywords: frozenset[str]) -> tuple[ast.expr, dict[str, str]]:
    """Python's syntax tree of a formula, and the user's name for each placeholder in it."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(f"it is longer than {MAX_FORMULA_LENGTH} characters; name its parts in [parameters]")
    if "#" in text:
        raise FormulaError("it contains '#'; put comments outside the quotes")
    names: dict[str, str] = {}
    # A percentage becomes an exponent, not a division, so that 5.7% is exactly the float 0.057.
    text = _PERCENTAGE.sub(r"\1e-2", text.translate(_TYPOGRAPHY))

    def placeholder(match: re.Match[str]) -> str:
        # Python never sees a user's name, so that `lambda` or `in` can be a parameter.
        name = match["name"]
        if name is None:
            return match[0]
        if name in keywords:
            return f" {name} "  # Python warns of a keyword that touches a number.
        names[f"n{len(names)}"] = name
        return f" n{len(names) - 1} "

    # ^ is replaced in the text, because Python gives it a lower precedence than +.
    source = " ".join(_NUMBER_OR_NAME.sub(placeholder, text).replace("^", "**").split())
    if "\\" in source:  # Python would warn of it between quotes.
        raise FormulaError(_UNREADABLE)
    try:
        body = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise RecursionError from None
        if re.search(r"\d,0\d", text):
            raise FormulaError(_COMMA) from None
        raise FormulaError(_UNREADABLE) from None
    except MemoryError:
        raise RecursionError from None
    return body, names


def _written_number(node: ast.expr) -> float | None:
    """The value of a numeric constant, with any minus sign, or None for other syntax."""
    match node:
        case ast.Constant(value=int() | float() as value):
            try:
                return float(value)
            except OverflowError:
                raise FormulaError("a number in it is too large") from None
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant() as operand):
            magnitude = _written_number(operand)
            return None if magnitude is None else -magnitude
    return None


class _TreeBuilder:
    """Turns Python's syntax tree into a formula. `names` maps each placeholder back to the user's name."""

    def __init__(self, names: dict[str, str], algebra: MatrixAlgebra, lookup: Callable[[str], Value]) -> None:
        self._names, self._algebra, self._lookup = names, algebra, lookup

    def read(self, node: ast.expr) -> Node:
        return as_node(self.value(node))

    def value(self, node: ast.expr) -> Value:
        language, algebra, read = self._algebra.language, self._algebra, self.read
        if (value := _written_number(node)) is not None:
            return tree.number(value)
        match node:
            case ast.Name(id=name) if name in self._names:
                return self._lookup(self._names[name])
            case ast.UnaryOp(op=ast.UAdd()):
                return self.value(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return algebra.elementwise("neg", self.value(node.operand))
            case ast.UnaryOp(op=ast.Not()):
                return language.logic("not", [read(node.operand)])
            case ast.BinOp(op=ast.Pow()):
                power = _written_number(node.right)
                base = read(node.left)
                found = language.elementwise("pow", base, read(node.right) if power is None else exponent(power))
                if found.constant and np.any(np.isinf(tree.by_row(found)) & (tree.by_row(base) != 0)):
                    raise FormulaError("a power in it is too large, and so not a finite number")
                return found
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                return algebra.elementwise(_ARITHMETIC[type(op)], self.value(node.left), self.value(node.right))
            case ast.BinOp(op=ast.MatMult()):
                return algebra.product(self.value(node.left), self.value(node.right))
            case ast.BoolOp(op=op):
                return language.logic("and" if isinstance(op, ast.And) else "or", [read(part) for part in node.values])
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                sides = [read(side) for side in (node.left, *node.comparators)]
                tests = [language.compare(_COMPARISONS[type(op)], *sides[k : k + 2]) for k, op in enumerate(ops)]
                return tests[0] if len(tests) == 1 else language.logic("and", tests)
            case ast.Subscript(slice=ast.Tuple()):
                raise FormulaError("an index has a comma in it; write an entry of a matrix as A[0][1]")
            case ast.Subscript():
                return algebra.index(self.value(node.value), read(node.slice))
            case ast.List(elts=entries) if any(isinstance(entry, ast.List) for entry in entries):
                return algebra.matrix([self.value(entry) for entry in entries])
            case ast.List(elts=entries) if entries:
                return tree.stack(language.scalar(read(entry)) for entry in entries)
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in self._names:
                function = self._names[name].lower()
                if function not in FUNCTIONS:
                    hint = "did you mean 'log'?" if function == "ln" else suggestion(function, FUNCTIONS)
                    raise FormulaError(f"there is no function {function!r}; {hint}")
                return language.call(function, [read(arg) for arg in node.args])
            case ast.Tuple():
                raise FormulaError(_COMMA)
        part = re.sub(r"\bn\d+\b", lambda match: self._names.get(match[0], match[0]), ast.unparse(node))
        raise FormulaError(
            f"{part[:40]!r} is not allowed; use + - * / ** @, comparisons, x[0] and the listed functions"
        )
