"""The value of a trade that reads many coordinates, at any time and state, from a fit of `regression`.

Each round trains a fit and measures its error, with four times the work of the last. The best fit is kept.
Work is counted in coordinates of path steps, so that no result depends on a clock.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from fdbsde.errors import SolverError, UnsupportedError
from fdbsde.formulas import Array
from fdbsde.problem import Problem
from fdbsde.solving import Goal, Status

from ..engine.blas import one_thread
from ..engine.first_level import first_level_steps
from ..engine.simulation import Simulation
from ..fits import feature_sets
from ..fits.compiled import coefficients
from ..fits.family import Family
from ..fits.network.family import Learned
from ..fits.splines.family import Shape, Splines
from ..fits.structured.family import Structured
from ..regression.method import LeastSquares, Regression
from ..systems.single import TERMS
from ..valuation.fitted import Fitted
from .fitted_errors import MeasuredFit

# The share of the accuracy that the fit may take.
_ERROR_SHARE = 1 / 3
# The work of the first round, and the rounds at the usual accuracy, which take some ten seconds, and at any.
_FIRST_WORK, _USUAL_ACCURACY, _USUAL_ROUNDS, _MOST_ROUNDS = 2e8, 0.01, 3, 5
# The levels of the rounds' random numbers start here, beyond those of a solve.
_FIRST_LEVEL = 48
# Empirical: the shares of a round's work for training, for the normal equations of splines, and for the inner paths.
_TRAINING_SHARE, _SOLVING_SHARE, _INNER_SHARE = 0.3, 0.1, 0.7
# Empirical: the work of a step of an inner path in NumPy, over its `Design.step_work`.
_NUMPY_STEP = 1.5
# The states that are measured at each level of the value: at first, and once the scatter is this share of the error.
_FEW_STATES, _MANY_STATES, _MUCH_SCATTER = 6, 24, 0.25
# Empirical: the steps without dates and with them, and the fewest between two dates. The cells of the first round, and
# the fewest.
_STEPS, _STEPS_WITH_DATES, _FEWEST_STEPS, _CELLS, _FEWEST_CELLS = 32, 48, 2, 24, 10
# A fit's fewest training paths, and the most numbers in their states where some dozens of copies are held.
_FEWEST_PATHS, _MOST_NUMBERS = 2048, 2**20
# A basis is at its limit if four times the work leaves this share of the scatter.
_STALLED = 0.7


class _ValueSplines(Splines):
    """Splines on all the features, with as many cells as the option asks for and `most_functions` allows."""

    most_functions = math.inf

    def shape(self, rank: int) -> Shape:
        features = self.simulation.equation.derived(feature_sets.with_local_moments)
        degree = 2 if features.main <= 4 else 1
        affordable = self.most_functions / math.comb(features.main - 1 + degree, degree) - (self.order - 1)
        return Shape(features, self.order, int(max(min(_CELLS * 1.5**rank, affordable), _FEWEST_CELLS)), degree)


def _grid(simulation: Simulation, rank: int) -> Array:
    """The times of a round's fit. Steps shrink toward each date, and are doubled in later rounds if they are biased."""
    steps = max(_STEPS if simulation.periods == 1 else _STEPS_WITH_DATES, _FEWEST_STEPS * simulation.periods)
    if not simulation.exact_in_time:
        steps = max(steps, first_level_steps(simulation)) << max(rank - 1, 0) // 2
    return simulation.times(steps, graded=True, least=_FEWEST_STEPS, from_start=True)


def _kernel_step_work(simulation: Simulation) -> float:
    """The work of a step of an inner path that follows splines. Empirical."""
    d, features = simulation.d, simulation.equation.derived(feature_sets.with_local_moments)
    factor = (
        (3 if simulation.bridge else 1) * (9 if simulation.equation.jumps else 1) * (1 if simulation.linear else 1.5)
    )
    model = d if simulation.diagonal else d + d**2 / 4
    return (7 + model + (features.main - 1) * (1 + d / 2)) * factor * len(simulation.equation.stack)


def _spline_fit(simulation: Simulation, seed: int, rank: int, work: float) -> tuple[Fitted, float]:
    """A round's fit by splines, and the work of a step of an inner path. Many paths are split among several fits."""
    times, step_work = _grid(simulation, rank), _kernel_step_work(simulation)
    steps, holds_copies = len(times) - 1, simulation.events or not simulation.gaussian
    paths = _TRAINING_SHARE * work / (steps * step_work * (3 if holds_copies else 2))
    fits = math.ceil(paths * (simulation.d + 2) / (_MOST_NUMBERS * (1 if holds_copies else 16)))
    family = _ValueSplines(Regression(training=max(int(paths / fits), _FEWEST_PATHS)), simulation, seed, times)
    # The work of the normal equations is about the cube of their size.
    family.most_functions = (_SOLVING_SHARE * work / (steps * fits)) ** (1 / 3)
    design = family.design(_FIRST_LEVEL + rank, None, rank)
    assert design.assemble is not None
    found = [coefficients(design.fit(replication)) for replication in range(fits)]
    return design.assemble([np.mean(each, axis=0) for each in zip(*found, strict=True)]), step_work


def _numpy_fit(family: Family, work: float) -> tuple[Fitted, float]:
    """The fit of the last level that the work allows, and the work of a step of an inner path."""
    designs = (family.design(level, None) for level in range(2 * _MOST_ROUNDS))
    first = next(designs)
    *_, design = first, *itertools.takewhile(lambda each: each.work <= _TRAINING_SHARE * work, designs)
    return design.fit(0), _NUMPY_STEP * design.step_work


def _best_fit(simulation: Simulation, accuracy: float, seed: int, rounds: int) -> MeasuredFit:
    """Run rounds until the error is small enough. Where a basis cannot follow the value, a network takes over."""
    kinds = [type(each) for each in LeastSquares().families(simulation, seed)]
    chosen: Family | None = None  # Splines are made anew in each round.
    if kinds[0] is Structured:
        chosen = Structured(Regression(), simulation, seed, _grid(simulation, 0))
    tried: list[MeasuredFit] = []
    for rank in range(rounds):
        work = _FIRST_WORK * 4**rank
        fitted, step_work = _numpy_fit(chosen, work) if chosen else _spline_fit(simulation, seed, rank, work)
        scattered = tried and tried[-1].mean_scatter > _MUCH_SCATTER * tried[-1].mean_error
        states = _MANY_STATES if scattered else _FEW_STATES
        tried.append(last := MeasuredFit(fitted, seed, _FIRST_LEVEL + rank, _INNER_SHARE * work / step_work, states))
        target = _ERROR_SHARE * accuracy * last.root_mean_square
        if last.mean_error <= target:
            break
        stalled = rank and last.mean_scatter > max(_STALLED * tried[-2].mean_scatter, 2 * target)
        if stalled and not isinstance(chosen, Learned):
            chosen = Learned(Regression(), simulation, seed, _grid(simulation, 0))
    if not (bounded := [each for each in tried if math.isfinite(each.mean_error)]):
        raise UnsupportedError("regression cannot fit its value well enough to bound the error; simplify the driver")
    return min(bounded, key=lambda each: each.mean_error)


def _value_today(problem: Problem, accuracy: float, seed: int, size: float, budget: float) -> tuple[float, float]:
    """A solve's value and error. It aims at a share of the value's later `size`, since today's may be near 0."""
    method = Regression(budget=budget)
    defaults = method.defaults(problem)._replace(relative_error=_ERROR_SHARE * accuracy, least_scale=size or 1e-12)
    found = method.estimate(problem, Goal(None, budget, defaults), seed)
    if found.status is Status.UNMEASURED or found.omits:
        raise UnsupportedError(f"regression cannot bound its error: {'; '.join(found.notes)}")
    if not math.isfinite(found.value + found.error):
        raise SolverError("its value today is not finite; the driver may be too steep, or the solution may blow up")
    return float(found.value), float(found.error)


def _require_supported(problem: Problem) -> None:
    equation = problem.equation
    if equation.system:
        raise UnsupportedError("regression does not value modes, choices or further equations along exposure paths")
    if term := next((each for each in equation.features if each in TERMS), None):
        raise UnsupportedError(f"regression does not take {term} along exposure paths")
    if refusal := Regression().refusal(problem):
        raise UnsupportedError(f"regression {refusal}")
    if equation.american:
        raise UnsupportedError("regression does not value an American right along exposure paths; give dates")
    if (events := equation.derived(Simulation).events) and events.moves:
        raise UnsupportedError("regression does not value an event that moves the state along exposure paths")
    if equation.maturity == 0:
        raise UnsupportedError("regression has no value to fit at a maturity of 0")


class FittedValue:
    """A trade's value along paths of the model, with a measured error. Threads may share it.

    The error aims at a third of `accuracy` times the value's root mean square. It may miss that, and is then larger.
    Each step of `fineness` quarters that aim, and allows no more work.

    Attributes
    ----------
    today : the value at t = 0, with what is paid then, and its 95% error.
    """

    def __init__(self, problem: Problem, accuracy: float, seed: int, fineness: int = 0) -> None:
        _require_supported(problem)
        # Halving an error takes four times the work, which is one more round.
        rounds = min(_USUAL_ROUNDS + max(math.ceil(math.log2(_USUAL_ACCURACY / accuracy)), 0), _MOST_ROUNDS)
        accuracy /= 4**fineness
        with one_thread():
            with np.errstate(over="ignore", invalid="ignore"):
                self._fit = _best_fit(problem.equation.derived(Simulation), accuracy, seed, rounds)
            self.today = _value_today(problem, accuracy, seed, self._fit.size, _FIRST_WORK * 4 ** (rounds - 2))

    def read(self, t: float, x: Array) -> tuple[Array, Array]:
        """The value of continuing (n,) at the states (d, n), after the conditions of the time t, and its errors (n,).

        The errors bound the fit's on average over regions of the states that the model reaches, and not at each one.
        """
        with one_thread():
            values, errors = self._fit.read(t, x)
        if not np.isfinite(errors).all():
            raise SolverError(f"the fitted value is not finite at t = {t:.6g}; make the formulas so wherever x can go")
        return values, errors
