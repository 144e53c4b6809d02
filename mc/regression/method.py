"""The method `regression`: least-squares Monte Carlo on features read off the problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from fdbsde.errors import InputError, require_choice
from fdbsde.formulas import Array
from fdbsde.problem import Equation, GaussianDynamics, Problem, features
from fdbsde.solving import Declaration, Estimate, Goal, Support, Surface

from ..engine.events import has_contract
from ..engine.philox import BLOCK
from ..engine.simulation import Simulation
from ..engine.tails import has_heavy_tail
from ..fits.family import Family
from ..fits.network.family import Learned
from ..fits.ridge.family import RidgeSplines
from ..fits.splines.family import GivenFunctions, Local, Polynomial, Sorted, Splines
from ..fits.splines.training import SCHEMES
from ..fits.structured.family import Structured
from ..refinement.method import Replicated
from ..systems import single
from ..systems.solver import Options, estimate_system, restored_system, unmet_by_system

# The families that basis = "auto" tries, the cheapest first; and all that have a name.
_AUTO: tuple[type[Family], ...] = (RidgeSplines, Splines, Structured, Learned)
_BASES = {family.name: family for family in (RidgeSplines, Splines, Local, Structured, Learned, Polynomial, Sorted)}
CONTRACT_TERMS = (features.PAYMENTS, features.STATE_EVENTS, features.DATED_KNOCK_OUT, features.CONTINUOUS_KNOCK_OUT)
_OF_SYSTEMS = (features.MODES, features.MODES_IN_MODEL, features.DATED_CHOICES, features.FURTHER_EQUATIONS)
# With one of these options, "auto" leaves out the ridge fit, which has no training paths.
_OF_SAMPLED_FITS = ("training", "replications", "antithetic", "sequence")
# A system takes these options only at their defaults.
_NOT_FOR_SYSTEMS = ("device", "scheduler", "scheme", "degree", "replications", "antithetic", "sequence")


@dataclass(frozen=True, kw_only=True)
class Regression(Replicated):
    """Least-squares Monte Carlo, with Z from the gradient of the fitted value.

    Parameters
    ----------
    steps : int, optional
    paths : int, optional
        The paths that value the fits, in all. With it the sizes are run as given, and the error is of sampling only.
    training : int, optional
        The paths that each replication fits on.
    replications : int, optional
        The independent fits of splines. They are averaged, but with `paths` or "one-step" each is valued separately.
    scheme : {"multi-step", "one-step", "martingale"}
        Gobet and Turkedjiev (2016); Lemor, Gobet and Warin (2006); Bender and Steiner (2012).
    basis : {"auto", "ridge", "splines", "structured", "learned", "local", "polynomial", "sorted"}, or a list of
        formulas or functions of x. "auto" tries the next four in turn, until an audit of the fit's bias accepts one.
    cells, degree : int, optional
        The cells of the splines, and the degree of the polynomials.
    antithetic : bool, default False
    sequence : {"philox", "sobol", "auto"}
        "auto" values the fits on Sobol points wherever those gain. It is the default when `solve` is given the method
        by its name, or chooses it.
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
        **dict.fromkeys((*single.TERMS, *_OF_SYSTEMS), Support(proviso="on the CPU, without jumps")),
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
                require_choice("basis", self.basis, ["auto", *_BASES])
            except InputError as error:
                raise InputError(f"{error} (a list of formulas will do too)") from None
        self._count("training", BLOCK, 10**10)
        self._count("cells", 1, 1000)
        self._count("degree", 0, 12)
        if self.scheme == "martingale" and (self.basis not in ("auto", "splines") or self.degree not in (None, 1)):
            raise InputError(
                'scheme = "martingale" has its own basis, whose expectations it knows; drop basis and degree'
            )
        if self.device != "cpu" and not self._first_kind.in_kernels:
            raise InputError(f'basis = "{self.basis}" does not run on a GPU; use device = "cpu", or basis = "splines"')
        if refused := [each for each in self._given_options if each not in self._first_kind.takes_options]:
            raise InputError(f'basis = "{self.basis}" has no {refused[0]}; drop that option')

    @classmethod
    def from_keys(cls, where: str, keys: Mapping[str, Any]) -> Self:
        """The method with a user's options. The constructor itself keeps the default that it was released with."""
        return super().from_keys(where, {"sequence": "auto", **keys})

    def _is_changed(self, option: str) -> bool:
        """Whether an option asks for more than its default does."""
        return getattr(self, option) not in (getattr(Regression, option), "auto")

    @property
    def _first_kind(self) -> type[Family]:
        return GivenFunctions if isinstance(self.basis, tuple) else _BASES.get(self.basis, Splines)

    @property
    def _given_options(self) -> list[str]:
        """The options that were given, of those that only some families take."""
        defaults = {"scheme": "multi-step", "degree": None, "cells": None}
        return [name for name, default in defaults.items() if getattr(self, name) != default]

    def unmet_proviso(self, problem: Problem) -> str | None:
        equation = problem.equation
        if single.needs_system(problem):
            return self._unmet_by_options(problem) or unmet_by_system(single.system_equation(problem))
        if self.scheme == "martingale" and not isinstance(equation.dynamics, GaussianDynamics):
            return 'with scheme = "martingale" needs a black-scholes or brownian model (the other schemes take any)'
        if equation.jumps and has_heavy_tail(equation):
            return (
                "does not take jumps that give what is paid a tail too heavy for a sample to show its error "
                "(cap the payoff, or price a put in place of a call)"
            )
        return self._unmet_by_contract(equation) if has_contract(equation) or equation.jumps else None

    def _unmet_by_contract(self, equation: Equation) -> str | None:
        """Why a problem with events, a barrier or jumps cannot be solved with these options, or None if it can."""
        if any(each.state for each in equation.schedule.at(0.0)):
            return "does not take an event that moves the state at t = 0; give the state after it as the start"
        refused = {"device": self.device != "cpu", "scheme": self.scheme != "multi-step"}
        refused["basis"] = not self._first_kind.takes(equation)
        if option := next((name for name, given in refused.items() if given), None):
            term = next(each for each in equation.features if each in (*CONTRACT_TERMS, features.PRICE_JUMPS))
            return f'with {option} = "{getattr(self, option)}" does not take {term} (drop that option)'
        return None

    def _unmet_by_options(self, problem: Problem) -> str | None:
        """Why a system of equations cannot be solved with these options, or None if it can."""
        refused = [name for name in _NOT_FOR_SYSTEMS if self._is_changed(name)]
        refused += [] if self.basis in ("auto", "splines") else ["basis"]
        what = "a system of equations" if problem.equation.system else "cancellation or a knock-in"
        return f"with the option {refused[0]} does not take {what} (drop it)" if refused else None

    @property
    def _for_systems(self) -> Options:
        return Options(self.steps, self.paths, self.training, self.cells, self.estimate_error)

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        if single.needs_system(problem):
            return estimate_system(single.system_equation(problem), self._for_systems, goal, seed)
        return super().estimate(problem, goal, seed)

    def restored_surface(self, problem: Problem, arrays: Mapping[str, Any]) -> Surface | None:
        if single.needs_system(problem):
            return restored_system(single.system_equation(problem), self._for_systems, arrays)
        return super().restored_surface(problem, arrays)

    def fixed(self) -> tuple[str, ...]:
        """A basis is refined only if it can grow toward the truth."""
        sized_by = self._first_kind.sized_by
        return (*super().fixed(), "basis") if sized_by and getattr(self, sized_by) is not None else super().fixed()

    def biases(self, simulation: Simulation) -> tuple[str, ...]:
        found = super().biases(simulation)
        return found if self.scheme != "one-step" or "basis" in found else (*found, "basis")

    @property
    def _needs_training_paths(self) -> bool:
        return any(map(self._is_changed, _OF_SAMPLED_FITS))

    def _kinds(self, equation: Equation) -> list[type[Family]]:
        """The families to try. Given sizes, and options that only splines have, keep `auto` to those."""
        sized = self.paths is not None or not self.estimate_error
        if self.basis != "auto" or sized or self._given_options or self.device != "cpu":
            return [self._first_kind]
        kinds = [each for each in _AUTO if each.takes(equation) and each.suits(equation)]
        if self._needs_training_paths:
            kinds = [each for each in kinds if each is not RidgeSplines]
        first_exact = next((k for k, each in enumerate(kinds) if each.is_exact_for(equation)), 0)
        return kinds[first_exact:]

    def families(self, simulation: Simulation, seed: int, times: Array | None = None) -> list[Family]:
        return [family(self, simulation, seed, times) for family in self._kinds(simulation.equation)]


@dataclass(frozen=True, kw_only=True)
class LeastSquares(Regression):
    """`regression` without the ridge fit, for methods that train its fits and take paths of their own under them."""

    @property
    def _needs_training_paths(self) -> bool:
        return True
