"""The diffusion matrix sigma: its values, and whether Z = sigma^T grad u can be solved for grad u."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, is_analytic, tree
from fdbsde.kernels import Formula
from fdbsde.problem import Domain, Equation, GaussianDynamics

from .breaks import just_after

# Up to this dimension the determinant is written out, so that its switches can be followed.
_LARGEST_DETERMINANT = 5


def _is_lower_triangular(matrix: Sequence[Sequence[Node]]) -> bool:
    return all(entry.constant and not entry.value for k, row in enumerate(matrix) for entry in row[k + 1 :])


def _determinant(matrix: Sequence[Sequence[Node]]) -> Node:
    """The determinant, by Laplace's expansion along the first row."""
    if len(matrix) == 1:
        return matrix[0][0]
    total = tree.ZERO
    for k, entry in enumerate(matrix[0]):
        if not entry.is_literal(0):
            minor = _determinant([[*row[:k], *row[k + 1 :]] for row in matrix[1:]])
            total = total - entry * minor if k % 2 else total + entry * minor
    return total


class Diffusion:
    """The diffusion matrix of one equation.

    Attributes
    ----------
    diagonal : false for a general model whose noises mix, so that its steps cost d^2 and not d.
    coefficients : a general model's `ForwardScheme.drift_and_diffusion`, and None for a Gaussian one.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.d, self.domain = equation, equation.dimension, equation.derived(Domain)
        self.gaussian = isinstance(equation.dynamics, GaussianDynamics)
        matrix = [] if self.gaussian else equation.dynamics.diffusion()
        self.diagonal = all(entry.is_literal(0) for k, row in enumerate(matrix) for entry in row[:k] + row[k + 1 :])
        entries = [entry for k, row in enumerate(matrix) for entry in (row[k : k + 1] if self.diagonal else row)]
        self.coefficients = None
        if entries:
            formulas = [just_after(node, equation.maturity) for node in (equation.dynamics.drift, *entries)]
            self.coefficients = Formula(formulas, self.d)

    def sigma(self, t: float, x: Array) -> Array:
        """The diffusion matrix at one state."""
        dynamics = self.equation.dynamics
        if isinstance(dynamics, GaussianDynamics):
            volatility = evaluate(just_after(dynamics.volatility, self.equation.maturity), t=t)
            scale = volatility.ravel() * (x if dynamics.logarithmic[0] else 1)
            return scale[:, None] * dynamics.correlation.factor(t)
        return self.sigmas(t, x[:, None])[0]

    def sigmas(self, t: float, x: Array) -> Array:
        """The diffusion matrices (n, d, d) of a general model at the states (d, n)."""
        assert self.coefficients is not None
        entries = self.coefficients(t, x)[self.d :].T
        if not self.diagonal:
            return entries.reshape(-1, self.d, self.d)
        matrices = np.zeros((len(entries), self.d, self.d))
        matrices[:, range(self.d), range(self.d)] = entries
        return matrices

    def _scales(self, dynamics: GaussianDynamics, t: float, x: Array) -> Array:
        """The signed size (d, n) of the noise of each coordinate of a Gaussian model."""
        volatility = evaluate(just_after(dynamics.volatility, self.equation.maturity), t=t)
        return volatility.reshape(-1, 1) * (x if dynamics.logarithmic[0] else np.ones_like(x))

    def volatilities(self, t: float, x: Array) -> Array:
        """The deviation (d, n) of each coordinate in a unit of time, at the states (d, n)."""
        if isinstance(dynamics := self.equation.dynamics, GaussianDynamics):
            return np.abs(self._scales(dynamics, t, x))
        assert self.coefficients is not None
        return np.asarray(np.linalg.norm(self.coefficients(t, x)[self.d :].reshape(self.d, -1, x.shape[1]), axis=1))

    def loadings(self, t: float, x: Array, gradients: Array) -> Array:
        """sigma^T times the gradients (d, n), at the states (d, n)."""
        if isinstance(dynamics := self.equation.dynamics, GaussianDynamics):
            return dynamics.correlation.factor(t).T @ (self._scales(dynamics, t, x) * gradients)
        assert self.coefficients is not None
        entries = self.coefficients(t, x)[self.d :]
        if self.diagonal:
            return entries * gradients
        return np.asarray(np.einsum("kjn,kn->jn", entries.reshape(self.d, self.d, -1), gradients))

    def delta(self, z: Array) -> Array:
        """grad u at the start from Z there; NaN if the noise does not reach every direction."""
        sigma = self.sigma(0.0, self.equation.dynamics.start)
        regular = np.linalg.matrix_rank(sigma) == self.d
        return np.linalg.solve(sigma.T, z).astype(float) if regular else np.full(self.d, np.nan)

    def is_regular(self) -> bool:
        """Whether sigma is proved invertible at almost every time and state, so that Z determines grad u.

        `hardly_vanishes` proves that a formula is nonzero almost everywhere in the domain.
        """
        dynamics, domain = self.equation.dynamics, self.domain
        if isinstance(dynamics, GaussianDynamics) and dynamics.correlation.constant:
            volatilities = (tree.component(dynamics.volatility, k) for k in range(self.d))
            full_rank = bool(np.diag(dynamics.correlation.factor(0.0)).all())
            return full_rank and all(map(domain.hardly_vanishes, volatilities))
        sigma = dynamics.diffusion()
        if _is_lower_triangular(sigma) or _is_lower_triangular(list(zip(*sigma, strict=True))):
            return all(domain.hardly_vanishes(sigma[k][k]) for k in range(self.d))
        if self.d <= _LARGEST_DETERMINANT:
            return domain.hardly_vanishes(_determinant(sigma))
        # An analytic determinant that is not 0 at one point is hardly ever 0.
        if not all(entry.constant or is_analytic(entry, **domain.interior) for row in sigma for entry in row):
            return False
        return bool(np.linalg.matrix_rank(self.sigma(self.equation.maturity / 2, dynamics.start)) == self.d)

    def gradient_from_z(self) -> Node | None:
        """grad u as a formula in z, if the diffusion is lower triangular and regular."""
        sigma, d = self.equation.dynamics.diffusion(), self.d
        if not _is_lower_triangular(sigma) or not self.is_regular():
            return None
        if not np.diag(self.sigma(0.0, self.equation.dynamics.start)).all():
            return None
        # Back substitution in sigma^T grad = z. Where a general model's diagonal is 0, so is grad.
        grad: dict[int, Node] = {}
        for j in range(d - 1, -1, -1):
            later = (sigma[k][j] * grad[k] for k in grad if not sigma[k][j].is_literal(0))
            grad[j] = (tree.component(tree.Z, j) - sum(later, tree.ZERO)) / sigma[j][j]
            if not self.gaussian:
                grad[j] = tree.apply("where", sigma[j][j], grad[j], 0)
        return tree.stack(grad[k] for k in range(d))
