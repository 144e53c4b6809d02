"""What the normal form shows: that formulas are equal, and how they depend on their variables."""

from __future__ import annotations

import numpy as np

from ..tree import Node
from .polynomials import Algebra, Term

_UNKNOWNS = frozenset({"y", "z", "grad", "extra"})


def are_equal(a: Node, b: Node, dimension: int, tolerance: float = 1e-12) -> bool:
    """Whether two scalar formulas have the same terms, with weights that agree to this relative tolerance."""
    algebra = Algebra(dimension)
    left, right = algebra.terms(a), algebra.terms(b)
    return left.keys() == right.keys() and all(
        np.max(np.abs(left[term] - right[term])) <= tolerance * np.max(np.abs(left[term])) < np.inf for term in left
    )


def curvature_in_z(driver: Node, dimension: int) -> float | None:
    """c, if the driver is c / 2 * sum(z**2) plus terms that are affine in y, z and grad. For an affine one it is 0."""
    curvature = 0.0
    for term, weight in Algebra(dimension).terms(driver).items():
        if _is_affine(term):
            continue
        factors = [(atom.op, atom.variables, power) for atom, power in term.inner]
        if term.outer or factors != [("variable", {"z"}, 2)] or np.ndim(weight):
            return None
        curvature = 2 * float(weight)
    return curvature


def _is_affine(term: Term) -> bool:
    unknown = [(atom, power) for atom, power in term.factors if atom.variables & _UNKNOWNS]
    if len(unknown) != 1:
        return not unknown
    [(atom, power)] = unknown
    if power == 1 and atom.op == "sum":
        return all(_is_affine(Term(inner)) for inner in atom.value[0])
    return power == 1 and atom.op == "variable" and "extra" not in atom.variables
