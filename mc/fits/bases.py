"""A regression's basis: its shape, where its features lie at each time, and the solve for its coefficients.

A feature is a scalar function of t and x. The basis is B-splines on equal cells of the first feature, times monomials
in the others. A frame holds the numbers that standardise the features at one time; see `valuation/basis.py`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, gradient, rebuild, split_affine, variable, walk
from fdbsde.kernels import Formula, Handle, bare, kernel
from fdbsde.problem import Equation

from ..engine.algebra import solve_normal
from ..engine.sampling import finite_or_zero
from ..engine.states import States
from ..valuation.basis import CENTRE, CONSTANT, SCALE, SLOPE, Fit

# The share of the first feature's sample that lies beyond the cells, on either side.
_OUTSIDE = 0.001
# The two penalties: on the spline that multiplies the monomial 1, and on all other coefficients.
_MAIN, _OTHERS = range(2)
# Empirical: the weights tried for them are these powers of the base, and the ridge is this share of the second.
_PENALTY_BASE, _LEAST_POWER, _MOST_POWER, _RIDGE_SHARE = 6.0, -3, 8, 0.01
# Empirical: a feature is a function of the first if a polynomial of this degree leaves under this share of its spread.
_CURVE_DEGREE, _ON_CURVE = 4, 0.01
# A barrier's layer runs from 0 to 1. Times this, it spans about as much as a standardised feature.
_LAYER_SCALE = 4.0


def with_raw_states(outputs: list[Node]) -> list[Node]:
    """The formulas with each log(x) replaced by the input `log_x`, which paths of prices already hold."""
    new: dict[Node, Node] = {}
    for node in walk(outputs):
        is_raw = node.op == "log" and node.args[0].op == "variable" and node.args[0].value[0] == "x"
        own = variable("log_x", node.args[0].value[1], vector=node.vector) if is_raw else None
        new[node] = own or rebuild(node, tuple(new[arg] for arg in node.args))
    return [new[node] for node in outputs]


def _are_functions_of(first: Array, others: Array) -> NDArray[np.bool_]:
    """Which of the others (features, n) are a smooth function of the first feature, as after one step of one noise.

    The paths then lie on a curve, and say nothing of the gradient across it.
    """
    powers = np.vander(first / (np.abs(first).max() + 1e-300), _CURVE_DEGREE + 1)
    weights = np.linalg.lstsq(powers.T @ powers, (others @ powers).T, rcond=1e-13)[0]
    return (others - (powers @ weights).T).std(axis=1) < _ON_CURVE * others.std(axis=1)


def _frame(values: Array, order: int, cells: int, exempt: int) -> Array:
    """One time's `Fit.frames` (3, features), from a sample of the features (features, n).

    The first feature becomes u = (feature - CENTRE) SCALE, which runs from 0 to `cells`. Each other becomes (feature -
    CENTRE - SLOPE u) SCALE: its residual from a line in u, over that residual's deviation. A SCALE of 0 switches a
    feature off, as it does one that is a function of the first and is not among the last `exempt`.
    """
    frame = np.zeros((3, len(values)))
    low, high = np.quantile(values[0], [_OUTSIDE, 1 - _OUTSIDE])
    frame[CENTRE, 0], frame[SCALE, 0] = low, cells / (high - low) if high - low > 1e-12 * abs(high) else 0.0
    if len(values) == 1:
        return frame
    u = (values[0] - low) * frame[SCALE, 0]
    centred, others = u - u.mean(), values[1:] - values[1:].mean(axis=1, keepdims=True)
    if order > CONSTANT:
        frame[SLOPE, 1:] = others @ centred / (centred @ centred + 1e-300)
    frame[CENTRE, 1:] = values[1:].mean(axis=1) - frame[SLOPE, 1:] * u.mean()
    residual_deviation = (others - np.outer(frame[SLOPE, 1:], centred)).std(axis=1)
    # A feature that has nearly become a function of the first is not blown up, or its gradient would be.
    residual_deviation = np.maximum(residual_deviation, others.std(axis=1) / 2)
    usable = residual_deviation > 1e-10 * np.abs(values[1:]).max(axis=1)
    if order > CONSTANT and len(others) > exempt:
        usable[: len(others) - exempt] &= ~_are_functions_of(centred, others[: len(others) - exempt])
    frame[SCALE, 1:] = 1 / np.where(usable, residual_deviation, np.inf)
    return frame


class Features:
    """Compiled features with their gradients: the first carries the splines, and the `extras` enter only linearly.

    Extras may add functions of the first feature that splines lack: a kink, or a price's growth. The `linear` ones are
    further coordinates instead, and are switched off like main features at a time when they are such a function.

    A barrier's `layer` is the last main feature: about the chance of passing the next date without a touch, which is 1
    far from the barrier and falls near it. Few sampled states may lie near it, so its frame is not taken from the
    sample. It is fixed as (layer - 1) `_LAYER_SCALE`, which vanishes where the barrier does not matter.
    """

    def __init__(
        self,
        main: list[Node],
        extras: list[Node],
        equation: Equation,
        layer: Node | None = None,
        linear: Sequence[Node] = (),
    ) -> None:
        main, self._layered = [*main, *filter(None, [layer])], layer is not None
        self.main, self.extras, self._exempt = len(main), len(linear) + len(extras), len(extras)
        nodes = [*main, *linear, *extras]
        outputs = [*nodes, *(gradient(node, equation.dimension) for node in nodes)]
        self._prices = all(equation.dynamics.logarithmic)
        self._formula = Formula(with_raw_states(outputs) if self._prices else outputs, equation.dimension)

    @property
    def handle(self) -> Handle:
        return self._formula.handle

    @functools.cached_property
    def plain(self) -> Formula:
        """The features without their gradients."""
        return Formula(self._formula.outputs[: self.main + self.extras], self._formula.dimension)

    @property
    def is_one_linear(self) -> bool:
        """Whether there is one feature only, and it is linear in the raw state."""
        feature, raw = self._formula.outputs[0], frozenset({"log_x" if self._prices else "x"})
        is_one = self.main + self.extras == 1
        return is_one and feature.variables == raw and split_affine(feature, raw).nonlinear.is_literal(0)

    def __call__(self, t: float, x: Array) -> Array:
        """Rows of the features, and then of their gradients."""
        return self._formula(t, x, log_x=np.log(x) if self._prices else x)

    def at(self, states: States, *, with_gradients: bool) -> Array:
        """The features at some states, perhaps with their gradients, and with 0 for what is not finite."""
        found = (self._formula if with_gradients else self.plain)(states.t, states.x, log_x=states.raw)
        if not math.isfinite(found.sum()):
            found[~np.isfinite(found)] = 0.0
        return found

    def empty_fit(self, order: int, cells: int, degree: int, times: Array, samples: Iterable[Array]) -> Fit:
        """A fit with no coefficients yet, framed by a sample of states (d, n) at each time."""
        count, d = self.main + self.extras, self._formula.dimension
        products = [
            each for size in range(degree + 1) for each in combinations_with_replacement(range(1, self.main), size)
        ]
        terms = np.array([(*each, *[0] * (max(degree, 1) - len(each))) for each in products], dtype=np.int64)
        frames = np.zeros((len(times), 3, count))
        for frame, t, x in zip(frames[1:], times[1:], islice(samples, 1, None), strict=True):
            values = self.plain(t, x, log_x=np.log(x) if self._prices else x)
            frame[:] = _frame(finite_or_zero(values), order, cells, self._exempt)
        if self._layered:
            frames[:, [CENTRE, SCALE, SLOPE], self.main - 1] = 1.0, _LAYER_SCALE, 0.0
        coefficients = np.zeros((len(times), (cells + order - 1) * len(terms) + self.extras))
        return Fit(self.handle, order, cells, terms, self.extras, frames, coefficients, np.zeros(2 * d + 1))


class _System(NamedTuple):
    """Normal equations, by their lower triangle. The unknowns are `terms` for each of the `splines`, then extras."""

    matrix: Array
    right: Array
    terms: int
    splines: int


@bare
def _penalised(system: _System, penalties: Array, factor: Array, found: Array) -> float:
    """Solve (matrix + penalty) found = right, by Cholesky in `factor`. Returns the sum of squares that is explained.

    `penalties[_MAIN]` weighs the squared second differences of the spline that multiplies the monomial 1.
    `penalties[_OTHERS]` weighs the first differences of the other splines, and a ridge on those and the extras.
    """
    matrix, right, terms, splines = system
    for i in range(len(matrix)):
        found[0, i] = right[i]
        for j in range(i + 1):
            factor[i, j] = matrix[i, j]
        if splines > 1 and (i % terms > 0 or i >= splines * terms):
            factor[i, i] += _RIDGE_SHARE * penalties[_OTHERS]
    for p in range(terms):
        stencil, width = ((1.0, -2.0, 1.0), 3) if p == 0 else ((1.0, -1.0, 0.0), 2)
        penalty = penalties[_MAIN] if p == 0 else penalties[_OTHERS]
        for first in range(splines - width + 1):
            for a in range(width):
                for b in range(a + 1):
                    factor[(first + a) * terms + p, (first + b) * terms + p] += penalty * stencil[a] * stencil[b]
    solve_normal(factor, found)
    explained = 0.0
    for i in range(len(matrix)):
        explained += found[0, i] * right[i]
    return explained


@kernel
def solve_cells(sums: Array, paths: int, order: int, terms: int, extras: int, out: Array) -> None:
    """The coefficients, from each cell's sums of products of its local functions and, last, the response.

    The splines are penalised (Eilers and Marx, 1996) with the weights of greatest marginal likelihood. So noise does
    not roughen the gradient where the value is nearly flat, and the fit passes through cells with few points or none.
    Each weight in turn minimises paths log(penalised residual squares) - rank log(weight) + log det(matrix + penalty).
    """
    count, local, splines = len(out), sums.shape[1] - 1, len(sums) + order - 1
    matrix, right, squares = np.zeros((count, count)), np.zeros(count), 0.0
    for cell in range(len(sums)):
        squares += sums[cell, local, local]
        for a in range(local):
            # A cell's splines start at the unknown cell * terms, and the extras of all cells are the last unknowns.
            i = cell * terms + a if a < local - extras else count - (local - a)
            right[i] += sums[cell, a, local]
            for b in range(a, local):
                j = cell * terms + b if b < local - extras else count - (local - b)
                matrix[j, i] += sums[cell, a, b]
    system = _System(matrix, right, terms, splines)
    penalties, factor, solution = np.ones(2), np.empty((count, count)), np.empty((1, count))
    for kind in (_MAIN, _OTHERS):
        rank = splines - 2 if kind == _MAIN else count - splines
        if order == CONSTANT or rank <= 0:
            continue
        best_weight, best_score = 1.0, math.inf
        for power in range(_LEAST_POWER, _MOST_POWER + 1):
            penalties[kind] = _PENALTY_BASE**power
            explained = _penalised(system, penalties, factor, solution)
            residual_squares = max(squares - explained, 0.0) + 1e-11 * squares + 1e-300  # Never below its rounding.
            score = paths * math.log(residual_squares) - rank * math.log(penalties[kind])
            for i in range(count):
                score -= 2 * math.log(factor[i, i]) if factor[i, i] else 0.0  # The factor's diagonal is inverted.
            if score < best_score:
                best_weight, best_score = penalties[kind], score
        penalties[kind] = best_weight
    _penalised(system, penalties, factor, solution)
    for i in range(count):
        out[i] = solution[0, i]
