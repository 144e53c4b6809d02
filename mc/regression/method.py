"""The method `regression`: least-squares Monte Carlo on features read off the problem."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

from fdbsde.errors import InputError, require_choice
from fdbsde.formulas import Array
from fdbsde.problem import Equation, GaussianDynamics, Problem, features
from fdbsde.solving import Declaration, Support

from ..engine.events import has_contract
from ..engine.first_level import first_level_steps
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import MARGIN_FREE, PILOT, blocks_for, pilot_states
from ..engine.simulation import Simulation
from ..engine.tails import has_heavy_tail
from ..fits import bases, feature_sets
from ..fits.bases import Features
from ..fits.compiled import from_fit, makers, step_work
from ..fits.design import Design, Family, set_origin
from ..fits.general import LearnedLevels, StructuredLevels, level_times
from ..fits.splines.sample import living_states, train_surviving
from ..fits.splines.training import ONE_STEP, SCHEMES, train
from ..fits.structured.structure import Structure
from ..refinement.method import Replicated
from ..valuation.basis import CONSTANT, LINEAR, QUADRATIC
from ..valuation.fitted import Fitted
from ..valuation.stepper import Valuation

_GENERAL, _SPLINES = ("structured", "learned"), ("auto", "splines", "local")
_BASES = (*_SPLINES, *_GENERAL, "polynomial", "sorted")
# The normal equations are dense, and are solved some twenty times a step.
_MOST_FUNCTIONS = 2000
# Beyond this dimension a path costs so much that a few functions get no more of them than they need.
_MANY = 250
# Empirical: the cells of the first level. Jumps widen the range that they must cover.
_CELLS, _CELLS_WITH_JUMPS = 8, 12
CONTRACT_TERMS = (features.PAYMENTS, features.STATE_EVENTS, features.DATED_KNOCK_OUT, features.CONTINUOUS_KNOCK_OUT)
# Empirical: a contract's steps run in NumPy, at this many times the work, and a fit's at the second number of those.
_CONTRACT_WORK, _CONTRACT_FIT_WORK = 1.5, 1.5
# Empirical: the steps that follow a contract's jumps well enough for a hedge; and for a fit that is only a hedge, the
# most path steps of training and the fewest paths.
_CONTRACT_STEPS, _HEDGE_PATH_STEPS, _FEWEST_TRAINING = 24, 2**20, 1024


def _checked_size(features: int, order: int, cells: int, degree: int) -> int:
    if (size := bases.size(features, order, cells, degree)) > _MOST_FUNCTIONS:
        raise InputError(
            f'the basis would have {size} functions, over {_MOST_FUNCTIONS}; use "auto", or a lower degree'
        )
    return size


@dataclass(frozen=True, kw_only=True)
class Regression(Replicated):
    """Least-squares Monte Carlo, with Z from the gradient of the fitted value.

    Parameters
    ----------
    steps : int, optional
    paths : int, optional
        Fresh paths, over all replications. With it the sizes are run as given, and the error is that of sampling only.
    training : int, optional
        The paths that each replication fits on.
    replications : int, optional
    scheme : {"multi-step", "one-step", "martingale"}
        Gobet and Turkedjiev (2016); Lemor, Gobet and Warin (2006); Bender and Steiner (2012).
    basis : {"auto", "splines", "structured", "learned", "local", "polynomial", "sorted"}, or a list of formulas or
        functions of x. "auto" tries the next three in turn, until the audit accepts one.
    cells, degree : int, optional
        The cells of the splines, and the degree of the polynomials.
    antithetic : bool, default False
    sequence : {"philox", "sobol"}
    budget : float, optional
        The most work on the way to `tol`, in coordinates of path steps.
    estimate_error : bool, default True
    """

    name: ClassVar[str] = "regression"
    strength: ClassVar[str] = "beyond three dimensions, regression Monte Carlo is the method whose cost grows least"
    supports: ClassVar[Declaration] = {
        **Replicated.supports,
        **dict.fromkeys(CONTRACT_TERMS, Support(proviso="on the CPU")),
        features.PRICE_JUMPS: Support(proviso="on the CPU, unless the payoff's tail is too heavy"),
    }
    gives_sensitivities: ClassVar[bool] = True
    training: int | None = None
    scheme: str = "multi-step"
    basis: Any = "auto"
    cells: int | None = None
    degree: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("scheme", self.scheme, SCHEMES)
        if not (isinstance(self.basis, tuple) and self.basis):
            try:
                require_choice("basis", self.basis, _BASES)
            except InputError as error:
                raise InputError(f"{error} (a list of formulas will do too)") from None
        self._count("training", BLOCK, 10**10)
        self._count("cells", 1, 1000)
        self._count("degree", 0, 12)
        if self.scheme == "martingale" and (self.basis not in ("auto", "splines") or self.degree not in (None, 1)):
            raise InputError(
                'scheme = "martingale" has its own basis, whose expectations it knows; drop basis and degree'
            )
        if self.basis in _GENERAL:
            self._check_general()

    def _check_general(self) -> None:
        if self.device != "cpu":
            raise InputError(f'basis = "{self.basis}" does not run on a GPU; use device = "cpu", or basis = "splines"')
        unused = {"scheme": self.scheme != "multi-step", "degree": self.degree is not None}
        unused["cells"] = self.basis == "learned" and self.cells is not None
        if given := [name for name, present in unused.items() if present]:
            raise InputError(f'basis = "{self.basis}" has no {given[0]}; drop that option')

    def unmet_proviso(self, problem: Problem) -> str | None:
        equation = problem.equation
        if self.scheme == "martingale" and not isinstance(equation.dynamics, GaussianDynamics):
            return 'with scheme = "martingale" needs a black-scholes or brownian model (the other schemes take any)'
        if equation.jumps and has_heavy_tail(equation):
            return (
                "does not take jumps that give what is paid a tail too heavy for a sample to show its error "
                "(cap the payoff, or price a put in place of a call)"
            )
        return self._unmet_by_contract(equation) if has_contract(equation) or equation.jumps else None

    def _unmet_by_contract(self, equation: Equation) -> str | None:
        if any(each.state for each in equation.schedule.at(0.0)):
            return "does not take an event that moves the state at t = 0; give the state after it as the start"
        refused = {"device": self.device != "cpu", "scheme": self.scheme != "multi-step"}
        refused["basis"] = self.basis == "structured"
        for option in (name for name, given in refused.items() if given):
            term = next(each for each in equation.features if each in (*CONTRACT_TERMS, features.PRICE_JUMPS))
            return f'with {option} = "{getattr(self, option)}" does not take {term} (drop that option)'
        return None

    def fixed(self) -> tuple[str, ...]:
        """A basis is refined only if it can grow toward the truth."""
        given = (
            isinstance(self.basis, tuple)
            or (self.cells if self.basis in (*_SPLINES, "structured") else self.degree) is not None
        )
        return (*super().fixed(), "basis") if given else super().fixed()

    def biases(self, simulation: Simulation) -> tuple[str, ...]:
        found = super().biases(simulation)
        return found if self.scheme != "one-step" or "basis" in found else (*found, "basis")

    def _names(self, equation: Equation) -> list[str]:
        """Of the fits to try. Options that only splines have, and given sizes, keep `auto` to those."""
        if self.basis != "auto":
            return [self.basis if isinstance(self.basis, str) else "given"]
        sized = self.paths is not None or not self.estimate_error or self.cells is not None or self.degree is not None
        if sized or self.scheme != "multi-step" or self.device != "cpu":
            return ["splines"]
        # The larger of two sums is no sum, nor is a barred one; and the structured fit's quadrature has no jumps.
        if equation.payoff is not None or has_contract(equation) or equation.jumps:
            return ["splines", "learned"]
        if equation.dimension > 1 and equation.derived(Structure).separable:
            return ["structured", "learned"]
        return ["splines", "structured", "learned"]

    def families(self, simulation: Simulation, seed: int, times: Array | None = None) -> list[Family]:
        general = {
            "structured": StructuredLevels(simulation, seed, self.training, self.cells).design,
            "learned": LearnedLevels(
                simulation, seed, self.training, lambda: simulation.equation.derived(feature_sets.network_inputs)
            ).design,
        }

        def design(name: str, level: int, paths: int | None) -> Design:
            if name not in general:
                return self.design(simulation, seed, level, paths, times)
            return general[name](level, level_times(simulation, self.steps, level) if times is None else times)

        return [Family(name, functools.partial(design, name)) for name in self._names(simulation.equation)]

    def shape(self, equation: Equation, level: int) -> tuple[Features, int, int, int]:
        """The features, the order and the cells of the splines, and the degree of the monomials."""
        cells = self.cells or round((_CELLS_WITH_JUMPS if equation.jumps else _CELLS) * 1.5**level)
        if self.scheme == "martingale":
            return equation.derived(feature_sets.gaussian), QUADRATIC, cells, 1
        if self.basis in _SPLINES:
            found = equation.derived(
                feature_sets.helpful if level < 2 and equation.payoff is None else feature_sets.ranked
            )
            curved = found.main <= 4 and level >= 1 + (equation.payoff is None)
            degree = 2 if curved else 1
            order = LINEAR if self.basis == "local" else QUADRATIC
            return found, order, cells, degree if self.degree is None else self.degree
        if isinstance(self.basis, tuple):
            functions = [
                equation.scope.function(f"basis[{k}]", each, "t x", ("x", "t x")) for k, each in enumerate(self.basis)
            ]
            return (
                feature_sets.without_splines(equation, functions, []),
                CONSTANT,
                1,
                1 if self.degree is None else self.degree,
            )
        count = equation.dimension if self.basis == "polynomial" else min(equation.dimension, feature_sets.MOST_SORTED)
        degree = (1 + level if count > 2 else 3 + 2 * level) if self.degree is None else self.degree
        _checked_size(1 + count, CONSTANT, 1, degree)  # Before the features are compiled.
        build = feature_sets.coordinates if self.basis == "polynomial" else feature_sets.order_statistics
        return equation.derived(build), CONSTANT, 1, degree

    def _times(self, simulation: Simulation, level: int, paths: int | None) -> Array:
        """Where steps have no bias they stay few, and only serve the hedge. The numbers are empirical."""
        if self.steps:
            return simulation.times(self.steps, graded=True)
        periods = simulation.periods
        if not simulation.exact_in_time:
            in_each = 1 if simulation.events and periods > _CONTRACT_STEPS else 2
            steps = max(8, in_each * periods, first_level_steps(simulation)) << level
        elif paths and periods > 4:
            steps = periods
        else:
            steps = periods * math.ceil((_CONTRACT_STEPS if simulation.events else 8) / periods)
        return simulation.times(steps, graded=True, least=1 << level, from_start=True)

    def _training_paths(self, simulation: Simulation, rank: int, functions: int, paths: int | None) -> int:
        """Of one fit, for so many fresh `paths` if those are given. The numbers are empirical."""
        if self.training:
            return self.training
        if paths:
            return max(paths // 4, min(paths, 2**14))
        least = (8192 if simulation.d <= _MANY else 2048) << rank
        wanted = max(least, (100 << max(rank - 1, 0)) * functions)
        if simulation.events and "basis" not in self.biases(simulation):
            return min(wanted, max(_HEDGE_PATH_STEPS // simulation.periods, _FEWEST_TRAINING))
        return wanted if simulation.payoff is None else 2 * wanted

    def design(
        self,
        simulation: Simulation,
        seed: int,
        level: int,
        paths: int | None,
        times: Array | None = None,
        rank: int | None = None,
    ) -> Design:
        """A level of the fits that kernels evaluate. `rank` is the level of its basis, if that is to be another."""
        equation, scheme = simulation.equation, SCHEMES[self.scheme]
        if times is None:
            times = self._times(simulation, level, paths)
        forward, steps = simulation.forward(times), len(times) - 1
        if rank is None:  # A fit that only lessens the variance need not grow with the steps.
            rank = level if "basis" in self.biases(simulation) else min(level, 1)
        found, order, cells, degree = self.shape(equation, rank)
        size = _checked_size(found.main, order, cells, degree)
        pilot = Stream(seed, purpose(PILOT, level))
        sample = living_states(simulation, forward, pilot) if simulation.events else pilot_states(forward, pilot)
        empty = found.empty_fit(order, cells, degree, times, sample)
        blocks = self.drawn_blocks(blocks_for(self._training_paths(simulation, rank, size, paths)))

        def blank(margin_free: bool, reference: Fitted | None) -> Fitted:
            fit = empty._replace(coefficients=empty.coefficients.copy(), origin=empty.origin.copy())
            formulas = (simulation.margin_free_driver if margin_free else simulation.driver, simulation.slopes)
            return from_fit(
                simulation, forward, simulation.backward(times, True, margin_free), fit, formulas, reference
            )

        def fill(valuation: Valuation, use: int, replication: int) -> None:
            stream = self.stream(seed, purpose(use, level, replication), blocks, forward)
            if simulation.events:
                origin = train_surviving(simulation, valuation, use == MARGIN_FREE, stream, blocks)
            else:
                origin = train(equation, found, valuation, stream, scheme, blocks, self.processor)
            set_origin(simulation, valuation, *origin)

        fit, assemble = makers(simulation, blank, fill)
        local = order * len(empty.terms)
        fresh_work, fit_work = step_work(simulation.d), 2.5 * (simulation.d + 8)
        if simulation.events:
            fresh_work *= _CONTRACT_WORK * (2 if equation.jumps else 1)  # A step with jumps is valued both ways.
            fit_work = _CONTRACT_FIT_WORK * fresh_work
        work = blocks * BLOCK * steps * (fit_work + local**2 / 40) * simulation.fits
        sizes = {"steps": steps, "training": blocks * BLOCK, "functions": size + found.extras, "features": found.main}
        return Design(sizes, work, times, 1 if scheme == ONE_STEP else steps, fit, fresh_work, assemble)
