"""The method `regression`: least-squares Monte Carlo on features read off the problem."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from fdbsde.errors import InputError, require_choice
from fdbsde.formulas import tree
from fdbsde.formulas.tree import Array, Node, evaluate
from fdbsde.problem.dynamics import GaussianDynamics
from fdbsde.problem.equation import Equation
from fdbsde.problem.statement import Problem

from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import PILOT, blocks_for, pilot, states
from ..engine.simulation import Simulation
from ..fits import bases, features
from ..fits.bases import Features
from ..fits.compiled import from_fit, makers
from ..fits.design import Design, Family, set_origin
from ..fits.following import Valuation
from ..fits.general import LearnedLevels, StructuredLevels, level_times
from ..fits.regressor import Fitted
from ..fits.structure import Structure
from ..fits.training import ONE_STEP, SCHEMES, train
from ..refinement.method import Replicated

_GENERAL, _SPLINES = ("structured", "learned"), ("auto", "splines", "local")
_BASES = (*_SPLINES, *_GENERAL, "polynomial", "sorted")
_MOST_FUNCTIONS, _MOST_SORTED = 2000, 8
# Beyond this dimension a path costs so much that a few functions get no more of them than they need.
_MANY = 250
_UNREADABLE = (*tree.JUMPS, "eq", "call")


def _pilot(equation: Equation) -> features.Pilot:
    """Its seed is fixed, so that the choice of features belongs to the problem and not to a run."""
    simulation, times = equation.derived(Simulation), equation.maturity * np.linspace(0, 1, 11)
    parts = math.ceil(simulation.stable_steps / 10)
    forward = simulation.forward(equation.maturity * np.linspace(0, 1, 10 * parts + 1))
    sample = [states(forward, raw) for raw in islice(pilot(forward, Stream(0, purpose(PILOT, 63))), 0, None, parts)]
    outcome = evaluate(equation.terminal, x=sample[-1]) + 0 * sample[-1][0]
    if equation.payoff is not None:
        outcome = outcome + evaluate(equation.payoff, t=times[8], x=sample[8])
    zero = np.zeros_like(sample[-1])
    running = (
        evaluate(equation.driver, t=times[8], x=sample[8], y=0.0, z=zero, grad=zero, extra=0.0) * equation.maturity
    )
    outcome = np.nan_to_num(outcome + running, nan=0.0, posinf=0.0, neginf=0.0)
    return features.Pilot(times[7], np.nan_to_num(sample[7]), np.nan_to_num(sample[-1]), outcome)


def _payoffs(equation: Equation) -> list[Node]:
    """An exercise payoff in the basis supplies its kinks, on which the decisions turn."""
    if (payoff := equation.payoff) is None:
        return []
    kinked = any(node.op in ("max", "min", "abs", "largest", "smallest") for node in payoff.walk())
    return [payoff] if kinked and not any(node.op in tree.JUMPS for node in payoff.walk()) else []


def _ranking(equation: Equation) -> tuple[list[Node], int]:
    return features.automatic(equation, equation.derived(_pilot))


def _helpful(equation: Equation) -> Features:
    ranking, helpful = equation.derived(_ranking)
    return Features(ranking[:helpful], _payoffs(equation), equation)


def _all(equation: Equation) -> Features:
    return Features(equation.derived(_ranking)[0], _payoffs(equation), equation)


def _inputs(equation: Equation) -> Features:
    """What a network sees beside the state. A jump has no gradient, and so would hide from z."""
    ranking, helpful = equation.derived(_ranking)
    given = dict.fromkeys([equation.terminal, *filter(None, [equation.payoff])])
    readable = [node for node in given if not any(part.op in _UNREADABLE for part in node.walk())]
    return Features(ranking if equation.payoff else ranking[:helpful], readable, equation)


def _gaussian(equation: Equation) -> Features:
    return Features(features.linear_features(equation, equation.derived(_pilot)), [], equation)


def _global(equation: Equation, functions: list[Node], extras: list[Node]) -> Features:
    """A basis without splines: the first feature, which would carry them, is a constant."""
    return Features([tree.ZERO, *functions], extras, equation)


def _polynomial(equation: Equation) -> Features:
    return _global(equation, features.coordinates(equation), _payoffs(equation))


def _sorted(equation: Equation) -> Features:
    sign = -1 if any(node.op == "smallest" for node in equation.terminal.walk()) else 1
    return _global(equation, features.ranked(tree.X, min(equation.dimension, _MOST_SORTED), sign), _payoffs(equation))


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
        return None

    def fixed(self) -> tuple[str, ...]:
        """A basis is refined only if it can grow toward the truth."""
        given = (
            isinstance(self.basis, tuple)
            or (self.cells if self.basis in (*_SPLINES, "structured") else self.degree) is not None
        )
        return (*super().fixed(), *["basis"] * given)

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
        if equation.payoff is not None:  # The larger of two sums is no sum.
            return ["splines", "learned"]
        if equation.dimension > 1 and equation.derived(Structure).separable:
            return ["structured", "learned"]
        return ["splines", "structured", "learned"]

    def families(self, simulation: Simulation, seed: int, times: Array | None = None) -> list[Family]:
        """`times` is one grid for all levels, in place of their own."""
        general = {
            "structured": StructuredLevels(simulation, seed, self.training, self.cells).design,
            "learned": LearnedLevels(
                simulation, seed, self.training, lambda: simulation.equation.derived(_inputs)
            ).design,
        }

        def design(name: str, level: int, paths: int | None) -> Design:
            if name not in general:
                return self.design(simulation, seed, level, paths, times)
            return general[name](level, level_times(simulation, self.steps, level) if times is None else times)

        return [Family(name, functools.partial(design, name)) for name in self._names(simulation.equation)]

    def shape(self, equation: Equation, level: int) -> tuple[Features, int, int, int]:
        """The features, the order and the cells of the splines, and the degree of the monomials."""
        cells = self.cells or round(8 * 1.5**level)
        if self.scheme == "martingale":
            return equation.derived(_gaussian), 3, cells, 1
        if self.basis in _SPLINES:
            found = equation.derived(_helpful if level < 2 and equation.payoff is None else _all)
            curved = found.main <= 4 and level >= 1 + (equation.payoff is None)
            return found, 2 if self.basis == "local" else 3, cells, 1 + curved if self.degree is None else self.degree
        if isinstance(self.basis, tuple):
            functions = [
                equation.scope.function(f"basis[{k}]", each, "t x", ("x", "t x")) for k, each in enumerate(self.basis)
            ]
            return _global(equation, functions, []), 1, 1, 1 if self.degree is None else self.degree
        count = equation.dimension if self.basis == "polynomial" else min(equation.dimension, _MOST_SORTED)
        degree = (1 + level if count > 2 else 3 + 2 * level) if self.degree is None else self.degree
        _checked_size(1 + count, 1, 1, degree)  # Before the features are compiled.
        return equation.derived(_polynomial if self.basis == "polynomial" else _sorted), 1, 1, degree

    def design(
        self, simulation: Simulation, seed: int, level: int, paths: int | None, times: Array | None = None
    ) -> Design:
        """A level of the fits that kernels evaluate."""
        equation, scheme = simulation.equation, SCHEMES[self.scheme]
        usual = (
            max(8, 2 * simulation.periods, simulation.stable_steps)
            if not simulation.exact_in_time
            else simulation.periods * (1 if paths and simulation.periods > 4 else -(-8 // simulation.periods))
        )
        steps = self.steps or usual << (0 if simulation.exact_in_time else level)
        if times is None:
            times = simulation.times(steps, True, 0 if self.steps else 1 << level, from_start=not self.steps)
        forward, steps = simulation.forward(times), len(times) - 1
        # A fit that only lessens the variance need not grow with the steps.
        rank = level if "basis" in self.biases(simulation) else min(level, 1)
        found, order, cells, degree = self.shape(equation, rank)
        size = _checked_size(found.main, order, cells, degree)
        sample = (states(forward, raw) for raw in pilot(forward, Stream(seed, purpose(PILOT, level))))
        empty = found.empty_fit(order, cells, degree, times, sample)
        blocks = blocks_for(
            self.training
            or (paths and max(paths // 4, min(paths, 2**14)))
            or max((8192 if simulation.d <= _MANY else 2048) << rank, (100 << max(rank - 1, 0)) * size)
            * (1 if equation.payoff is None else 2)
        )

        def blank(margin_free: bool, reference: Fitted | None) -> Fitted:
            fit = empty._replace(coefficients=empty.coefficients.copy(), origin=empty.origin.copy())
            formulas = (simulation.margin_free_driver if margin_free else simulation.driver, simulation.slopes)
            return from_fit(
                simulation, forward, simulation.backward(times, True, margin_free), fit, formulas, reference
            )

        def fill(valuation: Valuation, use: int, replication: int) -> None:
            stream = self.stream(seed, purpose(use, level, replication), blocks, forward)
            set_origin(
                simulation, valuation, *train(equation, found, valuation, stream, scheme, blocks, self.processor)
            )

        fit, assemble = makers(simulation, blank, fill)
        local = order * len(empty.terms)
        work = blocks * BLOCK * steps * (2.5 * (simulation.d + 8) + local**2 / 40) * (1 + (equation.margin is not None))
        sizes = {"steps": steps, "training": blocks * BLOCK, "functions": size + found.extras, "features": found.main}
        return Design(sizes, work, times, 1 if scheme == ONE_STEP else steps, fit, 5 * simulation.d + 20, assemble)
