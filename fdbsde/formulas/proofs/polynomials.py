"""A normal form in which equal formulas look alike: a polynomial in the variables and the non-polynomial parts.

A polynomial maps monomials to coefficients, and a monomial is a set of (atom, power). Vectors are not written out, so a
coefficient is a number or an array with an entry for each dimension. max(a, b) becomes (a + b + |a - b|) / 2.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..tree import REDUCTIONS, Node

# Longer products are not multiplied out.
_MOST_TERMS = 256
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Atom:
    """An indeterminate of the polynomials: a variable, or an operation such as exp that is not expanded.

    An operation has the polynomials of its `args`, and an entry of a vector its index `entry`. `serial` orders atoms.
    """

    op: str
    args: tuple[Polynomial, ...]
    variables: frozenset[str]
    vector: bool
    serial: int
    entry: int | None = None


Monomial = frozenset[tuple[Atom, int]]
Polynomial = dict[Monomial, Any]
UNIT: Monomial = frozenset()


class Summand(NamedTuple):
    """A term of a scalar formula: `outer` times the sum over the dimensions of weight * `inner`.

    Without `inner` there is no sum, and the weight is one number.
    """

    outer: Monomial
    inner: Monomial = UNIT

    @property
    def factors(self) -> list[tuple[Atom, int]]:
        return [*self.outer, *self.inner]


def _monomial(factors: Iterable[tuple[Atom, int]]) -> Monomial:
    """The product of these (atom, power) factors, with the powers of equal atoms added."""
    powers: dict[Atom, int] = {}
    for atom, power in factors:
        powers[atom] = powers.get(atom, 0) + power
    return frozenset((atom, power) for atom, power in powers.items() if power)


def _vector_factors(monomial: Monomial) -> Monomial:
    return frozenset((atom, power) for atom, power in monomial if atom.vector)


def _collected(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """Coefficients added up by key, without those that cancel."""
    totals: dict[Any, Any] = {}
    for key, coefficient in pairs:
        if key in totals:
            total = totals[key] + coefficient
            # A total that is only the rounding error of a cancellation becomes exactly 0.
            totals[key] = total * ~(np.abs(total) < _ROUNDING * np.abs(coefficient))
        else:
            totals[key] = coefficient
    return {key: _scalar_if_all_equal(total) for key, total in totals.items() if np.any(total)}


def _scalar_if_all_equal(coefficient: Any) -> Any:
    if np.ndim(coefficient) and np.ptp(coefficient) <= _ROUNDING * abs(coefficient[0]):
        return coefficient[0]
    return coefficient


def _plus(a: Polynomial, b: Polynomial) -> Polynomial:
    shared = a.keys() & b.keys()
    apart = {monomial: each for monomial, each in (a | b).items() if monomial not in shared}
    return apart | _collected((monomial, part[monomial]) for monomial in shared for part in (a, b))


def _scaled(a: Polynomial, factor: Any) -> Polynomial:
    return _collected((monomial, coefficient * factor) for monomial, coefficient in a.items())


def _minus(a: Polynomial, b: Polynomial) -> Polynomial:
    return _plus(a, _scaled(b, -1.0))


def _rounded(coefficient: Any) -> bytes:
    """A coefficient as a key that ignores rounding errors."""
    mantissa, exponent = np.frexp(coefficient)
    return (np.ldexp(np.round(mantissa, 13), exponent) + 0.0).tobytes()


def _as_polynomial(atom: Atom, power: int = 1) -> Polynomial:
    return {frozenset({(atom, power)}): np.float64(1)}


def _is_coordinate(atom: Atom) -> bool:
    """Whether an atom is one entry of a variable that has an entry for each dimension."""
    return atom.entry is not None and atom.variables <= {"x", "z", "grad", "log_x"}


class NormalForms:
    """Builds normal forms for a given dimension. Those from one instance share atoms, and so can be compared."""

    def __init__(self, dimension: int) -> None:
        self._d = dimension
        self._atoms: dict[Hashable, Atom] = {}

    def terms(self, scalar: Node) -> dict[Summand, Any]:
        """The weights of a scalar's terms, with like sums merged and with entries such as z[0] read as sums."""
        polynomials: dict[Node, Polynomial] = {}
        with np.errstate(all="ignore"):
            for node in scalar.walk():
                polynomials[node] = self._expand(node, [polynomials[arg] for arg in node.args])
        return _collected(self._term(*pair) for pair in polynomials[scalar].items())

    def _term(self, monomial: Monomial, coefficient: Any) -> tuple[Summand, Any]:
        """One monomial as a `Summand` and its weight.

        A monomial with one sum over the dimensions takes that sum as its `inner`. One that reads entries at a single
        index k becomes a sum too, with the unit vector k as its weights, so that z[0] + z[1] can equal sum(z).
        """
        match [(atom, power) for atom, power in monomial if atom.op == "sum"]:
            case [(total, 1)]:
                [(inner, weights)] = total.args[0].items()
                return Summand(monomial - {(total, 1)}, inner), coefficient * weights
        indices = {atom.entry for atom, _ in monomial if atom.entry is not None and _is_coordinate(atom)}
        if len(indices) != 1:
            return Summand(monomial), coefficient
        [index] = indices
        with_vectors = self._with_vectors(monomial, index)
        inner = _vector_factors(with_vectors)
        return Summand(with_vectors - inner, inner), coefficient * self._unit_vector(index)

    def _unit_vector(self, index: int) -> Any:
        return np.eye(1, self._d, index)[0]

    def _with_vectors(self, monomial: Monomial, index: int) -> Monomial:
        """A monomial with vectors in place of their entries at this index."""
        factors = []
        for atom, power in monomial:
            is_entry = _is_coordinate(atom) and atom.entry == index
            factors.append((self._variable(atom.variables, vector=True) if is_entry else atom, power))
        return _monomial(factors)

    def _variable(self, variables: frozenset[str], entry: int | None = None, *, vector: bool = False) -> Atom:
        """The atom of the one name in `variables`, or of an entry of it."""
        new = Atom("variable", (), variables, vector, len(self._atoms), entry)
        return self._atoms.setdefault((variables, entry), new)

    def _atom(self, op: str, *args: Polynomial, function: Hashable = None) -> Atom:
        """The atom of an operation on these arguments, which is the same object whenever they are equal."""
        key = (op, function, *(frozenset((monomial, _rounded(c)) for monomial, c in arg.items()) for arg in args))
        atoms = [atom for arg in args for monomial in arg for atom, _ in monomial]
        vector = any(atom.vector for atom in atoms) or any(np.ndim(c) for arg in args for c in arg.values())
        variables = frozenset[str]().union(*(atom.variables for atom in atoms))
        new = Atom(op, args, variables, vector and op not in REDUCTIONS, len(self._atoms))
        return self._atoms.setdefault(key, new)

    def _expand(self, node: Node, args: list[Polynomial]) -> Polynomial:
        """The polynomial of one node, from those of its arguments."""
        if node.constant:
            return _collected([(UNIT, node.value if node.vector else np.float64(node.value))])
        match node.op:
            case "variable" if node.vector and self._d == 1:
                return _as_polynomial(self._variable(node.variables, entry=0))
            case "variable":
                return _as_polynomial(self._variable(node.variables, node.value.entry, vector=node.vector))
            case "stack" | "sum" | "prod" | "largest" | "smallest" if self._d == 1:
                return args[0]
            case "spread" | "fixed":
                return args[0]
            case "stack":
                return _collected(
                    (self._with_vectors(monomial, k), coefficient * self._unit_vector(k))
                    for k, entry in enumerate(args)
                    for monomial, coefficient in entry.items()
                )
            case "sum":
                return _collected(self._summed(*pair) for pair in args[0].items())
            case "add":
                return _plus(*args)
            case "sub":
                return _minus(*args)
            case "neg":
                return _scaled(args[0], -1.0)
            case "mul":
                return self._times(*args)
            case "div":
                return self._times(args[0], self._power(args[1], -1.0))
            case "sqrt":
                return self._power(args[0], 0.5)
            case "pow" if args[1].keys() == {UNIT} and not np.ndim(args[1][UNIT]):
                return self._power(args[0], float(args[1][UNIT]))
            case "abs":
                return self._homogeneous("abs", args[0], 1.0)
            case "max" | "min":
                gap = _scaled(self._homogeneous("abs", _minus(*args), 1.0), 1.0 if node.op == "max" else -1.0)
                return _scaled(_plus(_plus(*args), gap), 0.5)
            case "where":
                # where(test, a, b) is b + holds * (a - b), with holds equal to 1 or 0.
                test, a, b = args
                holds = test if node.args[0].op in ("lt", "le", "eq") else _as_polynomial(self._atom("nonzero", test))
                return _plus(b, self._times(holds, _minus(a, b)))
        return _as_polynomial(self._atom(node.op, *args, function=node.value))

    def _summed(self, monomial: Monomial, coefficient: Any) -> tuple[Monomial, Any]:
        """The sum over the dimensions of one term, as a monomial and its coefficient."""
        inner = _vector_factors(monomial)
        if not inner:
            weights = coefficient * np.ones(self._d)
            return monomial, weights.sum() * (not abs(weights.sum()) < _ROUNDING * np.abs(weights).sum())
        # Scale the weights so that the largest is 1, and multiples of one sum share an atom.
        size = coefficient.flat[np.argmax(np.abs(coefficient))]
        total = self._atom("sum", {inner: coefficient / size})
        return _monomial([*(monomial - inner), (total, 1)]), size

    def _times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        """The product of two polynomials, in which sqrt(p)^2 becomes p and |p|^2 becomes p^2."""
        if min(len(a), len(b)) > 1 and len(a) * len(b) > _MOST_TERMS:
            a, b = (_as_polynomial(self._atom("group", each)) for each in (a, b))
        product = _collected((_monomial([*p, *q]), c * e) for p, c in a.items() for q, e in b.items())
        for monomial in product:
            for atom, power in monomial:
                if power == 2 and atom.op in ("sqrt", "abs"):
                    square = atom.args[0] if atom.op == "sqrt" else self._power(atom.args[0], 2.0)
                    others = {monomial - {(atom, power)}: product.pop(monomial)}
                    # Multiplying the other terms by 1 replaces any further squares among them.
                    return _plus(self._times(product, {UNIT: np.float64(1)}), self._times(others, square))
        return product

    def _power(self, base: Polynomial, exponent: float) -> Polynomial:
        """base^exponent. Whole powers up to 8, and any of one monomial, are multiplied out; others become an atom."""
        if exponent.is_integer() and 1 <= exponent <= 8:
            return functools.reduce(self._times, [base] * int(exponent))
        if exponent.is_integer() and len(base) == 1:
            [(monomial, coefficient)] = base.items()
            return {_monomial((atom, power * int(exponent)) for atom, power in monomial): coefficient**exponent}
        return self._homogeneous("sqrt" if exponent == 0.5 else f"power {exponent!r}", base, exponent)

    def _homogeneous(self, op: str, arg: Polynomial, degree: float) -> Polynomial:
        """op(arg), where op(c a) = c^degree op(a) for c > 0. Taking c out lets multiples share an atom."""
        if not arg:
            return {} if degree > 0 else _as_polynomial(self._atom(op, arg))
        # c is the size of the coefficient of one monomial, chosen by a fixed order. For abs its sign goes too.
        leading = arg[max(arg, key=lambda monomial: sorted((atom.serial, power) for atom, power in monomial))]
        size = np.abs(leading) + (leading == 0)
        sign = np.where(leading < 0, -1.0, 1.0) if op == "abs" else 1.0
        return _scaled(_as_polynomial(self._atom(op, _scaled(arg, sign / size))), size**degree)
