"""Proves from their normal forms that formulas are equal, or how they depend on their variables.

The normal form of a scalar is a weighted sum of terms. A term is `outer` times a sum over the dimensions of `inner`.
Both are products of (atom, power), where an atom is a variable or an operation such as log that is not expanded.
"""

from __future__ import annotations

import numpy as np

from ..tree import UNKNOWNS, Node
from .polynomials import Atom, NormalForms, Summand


def are_equal(a: Node, b: Node, dimension: int, tolerance: float = 1e-12) -> bool:
    """Whether two scalar formulas have the same terms, with weights that agree to this relative tolerance."""
    forms = NormalForms(dimension)
    left, right = forms.terms(a), forms.terms(b)
    if left.keys() != right.keys():
        return False
    return all(np.abs(left[key] - right[key]).max() <= tolerance * np.abs(left[key]).max() < np.inf for key in left)


def depends_on(scalar: Node, name: str, dimension: int) -> bool:
    """Whether a variable is left in a formula once its terms have cancelled."""
    return any(name in atom.variables for term in NormalForms(dimension).terms(scalar) for atom, _ in term.factors)


def is_linear_in_state(scalar: Node, dimension: int, logarithmic: bool) -> bool:
    """Whether a formula is a sum of x, or of log x, with constant weights, plus a part without x."""
    for term in NormalForms(dimension).terms(scalar):
        if any("x" in atom.variables for atom, _ in term.factors):
            (atom, power), *others = term.factors
            if others or power != 1 or not (_is_log_of_state(atom) if logarithmic else atom.op == "variable"):
                return False
    return True


def _is_log_of_state(atom: Atom) -> bool:
    """Whether an atom is the logarithm of a single product of powers of entries of x."""
    if atom.op != "log" or len(atom.args[0]) != 1:
        return False
    [monomial] = atom.args[0]
    return all(factor.op == "variable" and factor.variables == {"x"} for factor, _ in monomial)


def curvature_in_z(driver: Node, dimension: int) -> float | None:
    """The c for which the driver is c / 2 * sum(z**2) plus terms affine in y, z and grad, or None if there is none."""
    curvature = 0.0
    for term, weight in NormalForms(dimension).terms(driver).items():
        if _is_affine(term):
            continue
        factors = [(atom.op, atom.variables, power) for atom, power in term.inner]
        if term.outer or factors != [("variable", {"z"}, 2)] or np.ndim(weight):
            return None
        curvature = 2 * float(weight)
    return curvature


def _is_affine(term: Summand) -> bool:
    """Whether a term is free of the unknowns, or is linear in exactly one of y, z and grad."""
    unknown = [(atom, power) for atom, power in term.factors if atom.variables & UNKNOWNS]
    if len(unknown) != 1:
        return not unknown
    [(atom, power)] = unknown
    if power == 1 and atom.op == "sum":
        return all(_is_affine(Summand(inner)) for inner in atom.args[0])
    return power == 1 and atom.op == "variable" and "readings" not in atom.variables
