"""A barrier that is watched at all times, made ready for the Brownian bridge of `valuation/barrier.py`.

The bridge is exact where the distance to a face is a Brownian motion with drift, and otherwise of first order in the
step. `faces.py` cuts the barrier into its faces. A formula's volatility is |sigma^T gradient|.
"""

from __future__ import annotations

import functools
import math
from itertools import pairwise

import numpy as np

from fdbsde.formulas import Array, Node, apply, evaluate, gradient, is_linear_in_state, substitute, tree
from fdbsde.kernels import Formula, FormulaTable, formula_table
from fdbsde.problem import Domain, Equation, GaussianDynamics

from .breaks import JUST_AFTER, may_jump
from .contract import FIRST_READ, FIRST_ROW, READ, ContractScheme
from .diffusion import Diffusion
from .faces import Faces, faces_of
from .forward import forward_scheme
from .jumps import PriceJumps
from .sampling import SCALE_PILOT, finite_or_zero
from .states import States, drawn

_KINKS = ("min", "max", "abs", "smallest", "largest", "where", "call", "table", *tree.JUMPS)
# A touch is left out if its chance is below exp(-this), about 2e-9.
LARGEST_EXPONENT = 20.0
# Bounds that keep products of distances and variances finite, as where a price is 0.
FURTHEST_FACE, LEAST_VARIANCE = 1e50, 1e-200
# Few paths touch a face within a step that leaves it this many deviations away.
_CLEAR = 3.0
# In a corridor of this many deviations of a step, the product of the two chances errs by 2%, and soon by far less.
_CORRIDOR = 2.0
# Two faces whose correlation is below this make a corridor.
_OPPOSITE = -0.99
# Empirical: the error falls steadily once the mean square change of a face's volatility in a step is this share of it.
# It is measured on so many paths, from the first number of steps. No first level takes more than the second.
_STEADY_CHANGE, _TRIAL_PATHS = 0.2, 1024
_FIRST_TRIAL, MOST_BRIDGE_STEPS = 16, 128
# Jumps are put at the end of their step, which is of first order once few steps hold two. So many steps for each.
_STEPS_A_JUMP = 4.0
# Newton's method finds the state at a touch in so many iterations. It is then read this many deviations to either side.
_ITERATIONS, _BESIDE = 3, 1e-9


def _touch_chances(before: Array, after: Array, variances: Array) -> Array:
    """The chances (faces, n) that a bridge between two distances reaches 0, scaled to add up to that of any touch."""
    exponents = 2 * before * after / np.maximum(variances, LEAST_VARIANCE)
    chances = np.exp(-exponents.clip(0, LARGEST_EXPONENT))
    alive_and_near = (before > 0).all(axis=0) & (exponents < LARGEST_EXPONENT).any(axis=0)
    any_touch = 1 - (1 - chances).prod(axis=0)
    return chances * (alive_and_near * any_touch / chances.sum(axis=0))


def _spans(groups: list[Faces], d: int) -> np.ndarray:
    """The table `ContractScheme.spans`."""
    read = [span for each in groups for span in [(axis, 1) for axis in each.axes] or [(0, d)]]
    spans = np.zeros((len(read), 3), dtype=np.int64)
    spans[:, [FIRST_READ, READ]] = read
    spans[:, FIRST_ROW] = spans[:, READ].cumsum() - spans[:, READ]
    return spans


class Bridge:
    """The continuous knock-out of one equation.

    Attributes
    ----------
    faces : the groups of `Faces`. Arrays have a row for each face of each group in turn, `size` in all.
    rough : whether a face is not known to be smooth, or the barrier pays what varies along it. The order is then 1/2 at
        worst.
    formula, rebate : compiled: the faces' distances and then their slopes, and what the barrier pays.
    nudge : how long after a time a step from it reads the levels; 0 unless they may jump in time.
    """

    def __init__(self, equation: Equation) -> None:
        assert equation.schedule.knock_out is not None
        self._equation, self._barrier, d = equation, equation.schedule.knock_out, equation.dimension
        self._diffusion, self.faces = equation.derived(Diffusion), faces_of(equation, self._barrier.distance)
        distances, self._spans = [each.distance for each in self.faces], _spans(self.faces, d)
        self.size = len(self._spans)
        self.formula = Formula([*distances, *(each.slope for each in self.faces)], d)
        self.rebate = Formula([self._barrier.rebate], d)
        kinked = any(node.op in _KINKS and "x" in node.variables for node in tree.walk(distances))
        # A touch is paid at the bridge's mean state, which leaves out its noise along the face.
        self.rough = kinked or (d > 1 and self.pays_by_state)
        self.nudge = JUST_AFTER * equation.maturity * may_jump(distances)

    def scheme(self, conditions: FormulaTable) -> ContractScheme:
        """The barrier as kernels hold it, beside the `conditions` of a grid's times."""
        payments, faces, rebate = formula_table(self.payments), self.formula.handle, self.rebate.handle
        flags = self.pays_by_state, self.nudge, self.correlated
        return ContractScheme(conditions, payments, faces, rebate, *flags, self._spans)

    def measure(self, t: float, x: Array) -> tuple[Array, list[Array]]:
        """The distances (faces, n) from the states (d, n), and the values of each group's `slope`."""
        distances, slopes = np.split(self.formula(t, x), [self.size])
        first_faces = np.cumsum([each.size for each in self.faces[:-1]], dtype=int)
        by_group = np.split(finite_or_zero(slopes), self._spans[first_faces, FIRST_ROW])
        return distances.clip(-FURTHEST_FACE, FURTHEST_FACE), by_group

    def volatilities(self, diffusion: Diffusion, t: float, x: Array, slopes: list[Array]) -> Array:
        """The volatilities (faces, n) of the distances, from the slopes that `measure` gives."""
        groups = zip(self.faces, slopes, strict=True)
        return np.vstack([each.volatilities(diffusion, t, x, slope) for each, slope in groups])

    def gradients(self, t: float, x: Array) -> Array:
        """The gradients (faces, d) of the distances at one state."""
        slopes, found = np.vstack(self.measure(t, x[:, None])[1])[:, 0], np.zeros((self.size, len(x)))
        for entries, (first, count, row) in zip(found, self._spans, strict=True):
            entries[first : first + count] = slopes[row : row + count]
        return found

    @functools.cached_property
    def correlations(self) -> Array:
        """The correlations (faces, faces) of the distances, at the starting state halfway to maturity."""
        t, start = self._equation.maturity / 2, self._equation.dynamics.start
        loadings = self.gradients(t, start) @ finite_or_zero(self._diffusion.sigma(t, start))
        sizes = np.linalg.norm(loadings, axis=1, keepdims=True)
        directions = loadings / np.where(sizes > 0, sizes, np.inf)
        return np.asarray(directions @ directions.T)

    @functools.cached_property
    def correlated(self) -> bool:
        """Whether two faces may be touched together more often than by chance. Those of a corridor are not."""
        between = self.correlations - np.diag(np.diag(self.correlations))
        if len(between) == 1 or (len(between) == 2 and between[0, 1] < _OPPOSITE):
            return False
        dynamics, independent = self._equation.dynamics, self._diffusion.diagonal
        if isinstance(dynamics, GaussianDynamics):
            factor = dynamics.correlation.factor(0.0)
            independent = dynamics.correlation.constant and not np.tril(factor, -1).any()
        return not (independent and all(each.axes for each in self.faces) and between.max() <= 0)

    @functools.cached_property
    def exact(self) -> bool:
        """Whether steps of any length miss the barrier with the exact chance, and a touch pays nothing.

        It is so if the distances are proved to be independent Brownian motions with constant drifts.
        """
        equation, dynamics = self._equation, self._equation.dynamics
        if not (isinstance(dynamics, GaussianDynamics) and dynamics.steady) or equation.jumps or any(self.payments):
            return False
        if self.correlated or self.correlations.min() < _OPPOSITE:
            return False
        totals = [tree.reduce("sum", each.distance) if each.distance.vector else each.distance for each in self.faces]
        is_linear = functools.partial(
            is_linear_in_state, dimension=equation.dimension, logarithmic=dynamics.logarithmic[0]
        )
        return all("t" not in total.variables and is_linear(total) for total in totals)

    @functools.cached_property
    def clear_time(self) -> float:
        """For how long nearly all paths from the start stay clear of the barrier."""
        return self.clear_time_from(self._equation.dynamics.start)

    def clear_time_from(self, x: Array) -> float:
        """The least time t at which `_CLEAR` volatility sqrt(t), or `_CLEAR` drift t, covers the distance to a face."""
        distances, slopes = self.measure(0.0, x[:, None])
        if distances.min() <= 0:
            return 0.0
        drift = evaluate(self._equation.dynamics.drift, t=0.0, x=x[:, None]).ravel() + np.zeros(len(x))
        by_noise = _CLEAR * self.volatilities(self._diffusion, 0.0, x[:, None], slopes)[:, 0] / distances[:, 0]
        by_drift = -_CLEAR * (self.gradients(0.0, x) @ drift) / distances[:, 0]
        fastest = float(np.nanmax([*by_noise**2, *by_drift, 0.0]))
        return 1 / fastest if fastest else math.inf

    @functools.cached_property
    def resolving_steps(self) -> float:
        """The equal steps from which the bridge converges steadily. Fewer can agree on a wrong value.

        It is the greatest of three needs: that a face's volatility changes little within a step, that a step seldom
        spans a corridor, and that a step seldom holds two jumps of prices.
        """
        for_jumps = _STEPS_A_JUMP * self._equation.derived(PriceJumps).expected if self._equation.jumps else 0.0
        return max(self._steady_volatility_steps(), self._corridor_steps(), for_jumps)

    def _steady_volatility_steps(self) -> float:
        """The steps that bring `_volatility_change` down to `_STEADY_CHANGE`, as it is proportional to their length."""
        trial = _FIRST_TRIAL
        while True:
            needed = trial * self._volatility_change(trial) / _STEADY_CHANGE
            if not (needed > 2 * trial and trial < MOST_BRIDGE_STEPS):
                # At a kink the volatility changes in any step, which the order allows for.
                return min(needed, MOST_BRIDGE_STEPS / 4) if self.rough else needed
            trial = min(math.ceil(needed), MOST_BRIDGE_STEPS)

    def _distances_and_loadings(self, t: float, states: States) -> tuple[Array, list[Array]]:
        """The distances (faces, n) at a time, and each group's `Faces.loadings` at the states' time."""
        distances, slopes = self.measure(t, states.x)
        groups = zip(self.faces, slopes, strict=True)
        return distances, [each.loadings(self._diffusion, states.t, states.x, slope) for each, slope in groups]

    def _volatility_change(self, steps: int) -> float:
        """E|l_end - l_start|^2 / E|l|^2 over trial paths and steps, where l = sigma^T times a face's gradient.

        Each path, step and face is weighted by its chance of a touch. The bridge takes l as constant over a step, so
        this measures its error.
        """
        d, maturity = self._equation.dimension, self._equation.maturity
        forward = forward_scheme(self._equation, np.linspace(0, maturity, steps + 1), np.zeros(d))
        raw, change, size = States.at_start(forward, _TRIAL_PATHS).raw, 0.0, 0.0
        for step, (begin, end) in enumerate(pairwise(forward.times)):
            states = States(forward, step, raw)
            before, l_start = self._distances_and_loadings(begin + self.nudge, states)
            raw = states.moved(drawn(SCALE_PILOT, 0, step, d, states.count))
            # A grid time lies just after any jump of the level, so 3 nudges earlier is before that jump.
            after, l_end = self._distances_and_loadings(end - 3 * self.nudge, States(forward, step, raw))
            groups = list(zip(l_start, l_end, strict=True))
            variance_rates = np.vstack([np.sum(first**2 + last**2, axis=1) / 2 for first, last in groups])
            chances = _touch_chances(before, after, variance_rates * (end - begin))
            change += np.sum(chances * np.vstack([np.sum((last - first) ** 2, axis=1) for first, last in groups]))
            size += np.sum(chances * variance_rates)
        return float(change / size) if 0 < size < math.inf else 0.0

    def _corridor_steps(self) -> float:
        """The steps within which paths seldom come near both of two opposite faces; 0 if there are none."""
        maturity, start, steps = self._equation.maturity, self._equation.dynamics.start[:, None], 0.0
        first, second = np.nonzero(np.triu(self.correlations < _OPPOSITE))
        for t in maturity * (np.arange(_FIRST_TRIAL if len(first) else 0) + 0.5) / _FIRST_TRIAL:
            distances, slopes = self.measure(t, start)
            with np.errstate(all="ignore"):
                deviations = (distances / self.volatilities(self._diffusion, t, start, slopes))[:, 0]
                widths = deviations[first] + deviations[second]
            steps = max(steps, maturity * (_CORRIDOR / widths[widths > 0].min(initial=math.inf)) ** 2)
        return steps

    @property
    def pays_by_state(self) -> bool:
        return self._equation.american or "x" in self._barrier.rebate.variables

    @functools.cached_property
    def payments(self) -> list[Formula | None]:
        """For each face its `_payment`, or None if a touch pays nothing."""
        rebate, d = self._barrier.rebate, self._equation.dimension
        if rebate.constant and not rebate.value and not self._equation.american:
            return [None] * self.size
        formulas = [Formula([self._payment(each)], d) for each in self.faces]
        return [formula for formula, each in zip(formulas, self.faces, strict=True) for _ in range(each.size)]

    def _payment(self, faces: Faces) -> Node:
        """What a touch pays. Newton's method finds where the raw state meets the face, along a given direction.

        A holder who may stop at any time does so an instant before the touch, if that pays more.
        """
        # Compiled formulas have fixed inputs, and the stepper passes these in them.
        touch_time, inward, raw_before, raw_after, share_of_step = tree.Y, tree.Z, tree.X, tree.GRAD, tree.reading(0)
        axis = tree.TIME  # It picks one face of a vector.
        equation, domain = self._equation, self._equation.derived(Domain)
        is_price = tree.number(equation.dynamics.logarithmic)

        def at(node: Node, raw: Node) -> Node:
            clipped = apply("min", apply("max", raw, tree.number(domain.lower)), tree.number(domain.upper))
            return substitute(node, {"t": touch_time, "x": apply("where", is_price, apply("exp", raw), clipped)})

        def chosen(entries: Node) -> Node:
            if not faces.distance.vector:
                return entries
            is_chosen = apply("eq", tree.number(faces.axes), axis)
            return tree.reduce("sum", apply("where", is_chosen, entries, 0))

        slope = faces.slope if faces.distance.vector else gradient(faces.distance, equation.dimension)
        touch = raw_before + share_of_step * (raw_after - raw_before)
        raw_slope = slope * apply("where", is_price, tree.X, 1)
        for _ in range(_ITERATIONS if self.pays_by_state else 0):
            terms = at(raw_slope, touch) * inward
            speed = chosen(terms) if faces.distance.vector else tree.reduce("sum", terms)
            length = chosen(at(faces.distance, touch)) / speed
            touch = touch - apply("where", apply("finite", length), length, 0) * inward
        rebate = at(self._barrier.rebate, touch - _BESIDE * inward)
        if equation.american and equation.payoff is not None:
            return apply("max", rebate, at(equation.payoff, touch + _BESIDE * inward))
        return rebate
