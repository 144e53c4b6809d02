"""The method `lattice`: its options, what it can take, and its error control."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError, UnsupportedError, require_choice
from fdbsde.formulas import tree
from fdbsde.formulas.calculus import substitute
from fdbsde.formulas.proofs import depends_on
from fdbsde.formulas.stairs import has_stairs
from fdbsde.formulas.tree import JUMPS, Array
from fdbsde.problem.domain import Domain
from fdbsde.problem.dynamics import GaussianDynamics
from fdbsde.problem.statement import Equation, Problem
from fdbsde.runtime.memory import shortage
from fdbsde.solving.dispatch import alternatives
from fdbsde.solving.extrapolation import LEVELS_NEEDED, Limit, limit
from fdbsde.solving.instant import solve_at_maturity
from fdbsde.solving.method import Method
from fdbsde.solving.solution import Solution

from .averages import breaks
from .formulas import Formulas
from .interpolated import InterpolatedWalk
from .run import Recipe, Run, TooCoarse, bytes_needed, node_count
from .surface import LatticeSurface
from .walks import Clock, date_multiple

_BUDGET, _SMALL_BUDGET, _DEFAULT_RELATIVE_ERROR = 2e10, 3e8, 1e-5


class Climb(NamedTuple):
    """Lattices with doubling `steps`, and for each the rows y, z and the control at the start."""

    steps: list[int]
    starts: list[Array]
    limit: Limit
    error: float
    shortfall: str = ""


@dataclass(frozen=True, kw_only=True)
class Lattice(Method):
    """A recombining binomial lattice on the driving Brownian motions.

    Parameters
    ----------
    steps : int, optional
        Without it, the steps are doubled and the values extrapolated until the error is small enough.
    scheme : {"dual", "theta"}, optional
        The dual method of Ruszczynski and Yao is the default for a `coherent` driver; the theta method takes any.
    theta : float, default 0.5
        The theta method's implicit weight: 0 is explicit and 1 is implicit.
    smoothing : bool, optional
        Spread the payoff's kinks over the last step. By default only when the method chooses the steps.
    levels : int, default 1
        How many lattices, halving from `steps`, to extrapolate from.
    budget : float, optional
        The most work that one lattice may take on the way to `tol`, in nodes of a one-dimensional lattice.
    estimate_error : bool, default True
    """

    name: ClassVar[str] = "lattice"
    most_dimensions: ClassVar[float] = 12
    order: ClassVar[int] = 1
    scheme: str | None = None
    theta: float = 0.5
    smoothing: bool | None = None
    levels: int = 1
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheme is not None:
            require_choice("scheme", self.scheme, ["dual", "theta"])
        if self.smoothing is not None:
            self._flag("smoothing")
        self._number("theta", 0, 1)
        self._count("levels", 1, 24)
        self._number("budget", 1, 1e18)

    def _own_obstacle(self, problem: Problem) -> str | None:
        equation = problem.equation
        if self.scheme == "dual" and equation.dual is None:
            return 'with scheme = "dual" needs a driver of kind "coherent" (scheme = "theta" takes any)'
        if not isinstance(equation.dynamics, GaussianDynamics):
            if equation.dimension > 1:
                return "takes heston and sde models in one dimension only"
        elif not equation.derived(Clock).recombines:
            return "recombines only if the correlation is constant and the volatilities stay positive and in proportion"
        if equation.derived(_needs_hidden_slopes):
            return "sees the slope of u only along the noise, and this driver needs it in a direction without any"
        if self.steps is None and (steps := _first_steps(equation) << (LEVELS_NEEDED - 1)):
            lacking = shortage(bytes_needed(equation, steps))
            if lacking or self._work(equation, steps) > 20 * _BUDGET:
                return f"needs {steps} steps to estimate its error, which {lacking or 'would take hours'}"
        return None

    def _recipe(self, equation: Equation, smooth: bool) -> Recipe:
        dual = self.scheme == "dual" or (self.scheme is None and equation.dual is not None and self.theta == 0.5)
        return Recipe(dual, self.theta, smooth if self.smoothing is None else self.smoothing)

    def _work(self, equation: Equation, steps: int) -> float:
        d = equation.dimension
        return node_count(equation, steps) * (2.0 ** (d + 1) if self._recipe(equation, True).dual else 1 + 2.0**d / 8)

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        equation = problem.equation
        if equation.maturity == 0:
            return solve_at_maturity(problem, self.name, self.options())
        if self.steps is None and self.estimate_error:
            recipe = self._recipe(equation, smooth=True)
            wanted = (lambda _: tol) if tol else lambda value: _DEFAULT_RELATIVE_ERROR * max(abs(value), 1e-3)
            return self._solution(
                problem,
                recipe,
                self._climb(equation, recipe, wanted, self.budget or (_BUDGET if tol else _SMALL_BUDGET)),
            )
        recipe, top = (
            self._recipe(equation, smooth=False),
            self.steps or _first_steps(equation) << max(self.levels, 4) - 1,
        )
        if top % (1 << (self.levels - 1)):
            raise InputError(f"levels = {self.levels} needs steps to be a multiple of {1 << (self.levels - 1)}")
        if lacking := shortage(bytes_needed(equation, top)):
            mend = alternatives(problem, self.name, "use fewer steps")
            raise UnsupportedError(f"a lattice of {top} steps in {equation.dimension} dimensions {lacking}; {mend}")
        steps = [top >> level for level in range(self.levels)][::-1]
        climb = _judge(equation, recipe, steps, [_start(equation, recipe, count) for count in steps])
        if not self.estimate_error:
            climb = climb._replace(error=math.nan)
        elif not (recipe.smooth and climb.error < math.inf):
            # The distance to an answer that is refined until it can judge that distance.
            value, budget = climb.limit.value, max(2 * self._work(equation, top), _SMALL_BUDGET)
            reference = self._climb(equation, recipe._replace(smooth=True), lambda best: abs(best - value) / 4, budget)
            climb = climb._replace(error=abs(value - reference.limit.value) + reference.error)
        return self._solution(problem, recipe, climb)

    def _climb(self, equation: Equation, recipe: Recipe, wanted: Callable[[float], float], budget: float) -> Climb:
        count, climb = _first_steps(equation), Climb([], [], Limit(math.nan, math.inf, 0, math.nan), math.inf)
        while True:
            lacking = shortage(bytes_needed(equation, count))
            # Without enough lattices there is no error at all, which is worth more than the usual budget.
            allowed = (
                budget
                if climb.error < math.inf or len(climb.steps) > LEVELS_NEEDED
                else max(budget, self.budget or 2 * _BUDGET)
            )
            if lacking or (self._work(equation, count) > allowed and (climb.steps or count > _first_steps(equation))):
                cost = lacking or f"is beyond the option budget ({allowed:.2g})"
                if not climb.steps:
                    raise SolverError(
                        f"the scheme is monotone only from {count} steps, and that lattice {cost}; use another method"
                    )
                return climb._replace(
                    shortfall=f"the next lattice, of {count} steps, {cost}; ask for less, or use another method"
                )
            try:
                start = _start(equation, recipe, count)
            except TooCoarse as coarse:
                climb = climb._replace(steps=[], starts=[], error=math.inf)
                count <<= math.ceil(math.log2(coarse.needed / count))
                continue
            climb = _judge(equation, recipe, [*climb.steps, count], [*climb.starts, start])
            if climb.error <= wanted(climb.limit.value):
                return climb
            count *= 2

    def _solution(self, problem: Problem, recipe: Recipe, climb: Climb) -> Solution:
        equation, found, d, steps = problem.equation, climb.limit, problem.dimension, climb.steps[-1]
        rows = climb.starts[-1] + (found.gain * (climb.starts[-1] - climb.starts[-1 - found.back]) if found.gain else 0)
        start, z = equation.dynamics.start[:, None], rows[1 : 1 + d]
        diagnostics: dict[str, Any] = {"values": [float(each[0]) for each in climb.starts], "order": found.order / 2}
        if recipe.dual:
            diagnostics["control"] = climb.starts[-1][1 + d :].tolist()
        if climb.shortfall:
            diagnostics["shortfall"] = climb.shortfall
        chosen = {
            "steps": steps,
            "levels": len(climb.steps),
            "scheme": "dual" if recipe.dual else "theta",
            "smoothing": recipe.smooth,
        }
        return Solution(
            problem=problem,
            value=float(found.value),
            error=float(climb.error),
            covers=("time", "space") if self.estimate_error else (),
            omits=() if self.estimate_error else ("time", "space"),
            z=z,
            delta=Run(equation, recipe, steps).gradient(0.0, start, z[:, None])[:, 0],
            method=self.name,
            settings=self.options() | chosen,
            diagnostics=diagnostics,
            surface=LatticeSurface(equation, recipe, steps),
        )


def _first_steps(equation: Equation) -> int:
    multiple, least = date_multiple(equation)[0], {1: 16, 2: 8, 3: 6, 4: 4}.get(equation.dimension, 2)
    return multiple * math.ceil(least / multiple)


def _start(equation: Equation, recipe: Recipe, steps: int) -> Array:
    run = Run(equation, recipe, steps)
    return dict(run.levels([0]))[0][:, run.walk.centre if isinstance(run.walk, InterpolatedWalk) else 0]


def _judge(equation: Equation, recipe: Recipe, steps: list[int], starts: list[Array]) -> Climb:
    """The error is of first order in the step, which is second order in the size of a move."""
    values = [float(rows[0]) for rows in starts]
    rounding = 1e-15 * steps[-1] * (abs(values[-1]) + float(np.abs(starts[-1][1]).max()) + 1e-6)
    regular = (
        recipe.smooth and not equation.american and date_multiple(equation)[1] and not equation.derived(Formulas).opaque
    )
    regular = regular and not len(equation.derived(breaks))
    # No kernel smooths the stairs of an exercise payoff or of a driver.
    stairs = has_stairs(equation.payoff) or has_stairs(equation.driver)
    regular = regular and not stairs
    found = limit(values, np.sqrt(steps).tolist(), rounding, regular)
    # A barrier or a boundary between nodes converges only like the size of a move, and erratically.
    jumps = (
        equation.american and equation.payoff and any(node.op in (*JUMPS, "call") for node in equation.payoff.walk())
    )
    caution = 2 if jumps or stairs or not isinstance(equation.dynamics, GaussianDynamics) else 1
    return Climb(steps, starts, found, caution * found.error + rounding)


def _needs_hidden_slopes(equation: Equation) -> bool:
    """Whether the driver may react to grad u in a direction that Z does not show."""
    dynamics, d = equation.dynamics, equation.dimension
    if "grad" not in equation.driver.variables:
        return False
    if not isinstance(dynamics, GaussianDynamics):
        noisy = equation.derived(Domain).hardly_vanishes(dynamics.diffusion()[0][0])
        return not noisy and depends_on(equation.driver, "grad", d)
    directions, sizes, _ = np.linalg.svd(equation.derived(Clock).root)
    for hidden in directions.T[sizes <= 1e-7 * sizes[0]]:
        shift = tree.variable("shift") * tree.number(np.where(np.abs(hidden) > 1e-14, hidden, 0))
        shifted = tree.GRAD + (shift / tree.X if dynamics.logarithmic[0] else shift)
        if depends_on(substitute(equation.driver, {"grad": shifted}), "shift", d):
            return True
    return False
