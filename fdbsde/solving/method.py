"""What every method has in common, and the one table through which methods are reached."""

from __future__ import annotations

import dataclasses
import math
import numbers
import secrets
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, cast

from ..errors import InputError, SolverError, UnsupportedError, shown
from ..formulas.tree import Array
from ..problem.frozen import Frozen, stated_values
from ..problem.shifts import Shifts
from ..problem.statement import Problem
from ..runtime.packages import own_module
from .clipping import clipped
from .encoding import Unsaved
from .estimate import Estimate, assembled
from .goal import BeforeLongRun, Defaults, Goal
from .instant import at_maturity
from .rows import RowPoints, RowResults, RowTable
from .solution import Solution
from .stored import SurfaceRecipe
from .support import Declaration, markdown_table, undeclared
from .surface import Surface

# By name: the module and the class.
METHODS = {
    "fd": ("fdbsde.fd", "FiniteDifferences"),
    "lattice": ("lattices", "Lattice"),
    "regression": ("mc.regression", "Regression"),
    "stratified": ("mc.stratified", "Stratified"),
    "linearised": ("mc.linearised", "Linearised"),
    "bounds": ("mc.bounds", "Bounds"),
    "nested": ("mc.nested", "Nested"),
}
# The order in which `auto` tries them.
PREFERENCE = ("fd", "regression", "lattice")
# Options that a stored solution does not depend on, and that the process which reopens it may not have.
_WHERE_IT_RAN = {"device", "precision", "scheduler"}
# A run that is repeated may differ by so many times the two errors, which widens 95% to certainty, and by rounding.
_REPEAT_ALLOWANCE, _ROUNDING = 3.0, 1e-9


def method_class(name: str) -> type[Method]:
    module, class_name = METHODS[name]
    return getattr(own_module(module), class_name)


def support_table() -> str:
    """Which method takes which feature, in Markdown."""
    kinds = {name: method_class(name) for name in METHODS}
    return markdown_table({name: (kind.most_dimensions, kind.supports) for name, kind in kinds.items()})


def chosen_seed(seed: int | None) -> int:
    """The user's seed, or a new one that is small enough for any JSON reader to keep exactly."""
    return secrets.randbits(48) if seed is None else seed


def checked_count(key: str, value: Any, minimum: int, maximum: int) -> int:
    """A whole number in a range. 1e5 counts as one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not minimum <= float(value) <= maximum:
        raise InputError(f"{key} = {shown(value)} must be a whole number from {minimum} to {maximum}")
    if not float(value).is_integer():
        raise InputError(f"{key} = {shown(value)} must be a whole number")
    return int(cast(int, value))


def checked_number(key: str, value: Any, minimum: float, maximum: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not minimum <= float(value) <= maximum:
        raise InputError(f"{key} = {shown(value)} must be a number from {minimum:g} to {maximum:g}")
    return float(value)


@dataclass(frozen=True, kw_only=True)
class Method(Frozen):
    """A way to solve problems. Its fields are its options.

    A subclass declares what it `supports`, and computes an `estimate`. The rest is common: refusing what is not
    declared, the seed, the goal, maturity 0, and the `Solution`.
    """

    name: ClassVar[str]
    # When `auto` picks this method, in the words that it says to the user.
    strength: ClassVar[str] = ""
    most_dimensions: ClassVar[float] = math.inf
    # The most dates for which it chooses its own steps, by dimension. The last entry serves all higher ones.
    most_dates: ClassVar[tuple[float, ...]] = (math.inf,)
    supports: ClassVar[Declaration] = {}
    samples: ClassVar[bool] = False
    # If not, `compare` runs it at its default accuracy.
    reaches_any_tolerance: ClassVar[bool] = True
    # Whether the value is the middle of an interval, and so has an error whatever `estimate_error` says.
    gives_interval: ClassVar[bool] = False
    # Whether its estimates can `differentiate`.
    gives_sensitivities: ClassVar[bool] = False
    steps: int | None = None
    estimate_error: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("steps", 1, 10**7)
        self._flag("estimate_error")

    def _count(self, key: str, minimum: int, maximum: int) -> None:
        if self._given(key):
            object.__setattr__(self, key, checked_count(key, getattr(self, key), minimum, maximum))

    def _number(self, key: str, minimum: float, maximum: float) -> None:
        if self._given(key):
            object.__setattr__(self, key, checked_number(key, getattr(self, key), minimum, maximum))

    def _given(self, key: str) -> bool:
        """Whether an option has a value. None stands for no value only where it is the default."""
        return getattr(self, key) is not None or getattr(type(self), key) is not None

    def _flag(self, key: str) -> None:
        if not isinstance(getattr(self, key), bool):
            raise InputError(f"{key} = {shown(getattr(self, key))} must be true or false")

    def options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def refusal(self, problem: Problem) -> str | None:
        """Why this method cannot take the problem, as the rest of a sentence that starts with its name; or None."""
        if problem.dimension > self.most_dimensions:
            return f"takes up to {self.most_dimensions} dimensions, not {problem.dimension}"
        dates = len((problem.equation.system or problem.equation).schedule.dates) + 1
        if self.steps is None and dates > (most := self.most_dates[: problem.dimension][-1]):
            return f'takes up to {most:,} dates here, not {dates:,} (so many are nearly "american" or "continuous")'
        return undeclared(self.declaration(problem), problem.features(), problem.dimension) or self.unmet_proviso(
            problem
        )

    def declaration(self, problem: Problem) -> Declaration:
        """What the method `supports`, with anything that it takes only in problems like this one."""
        return self.supports

    def obstacle(self, problem: Problem) -> str | None:
        """`refusal`, under its name in release 0.1.0."""
        return self.refusal(problem)

    def unmet_proviso(self, problem: Problem) -> str | None:
        """A refusal that depends on the options or on what can be proved of the formulas. All features are declared."""
        return None

    @property
    def refines_everywhere(self) -> bool:
        """Whether, with these options, a smaller `tol` improves u away from the start too, and u has an error there."""
        return False

    def check_options(self, problem: Problem) -> None:
        """Raise InputError for options that are wrong for this problem, even at maturity 0."""

    def defaults(self, problem: Problem) -> Defaults:
        return Defaults(relative_error=1e-3, least_scale=1e-12, budget=math.inf, budget_with_tol=math.inf)

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        """Solve as well as it can, for a maturity above 0. A method that does not sample ignores the seed."""
        raise NotImplementedError

    def solve_rows(self, problem: Problem, columns: Mapping[str, Array], tol: float | None) -> RowResults | None:
        """Solve a problem on a line for many values of its parameters at once, or return None if the method cannot.

        `columns` has finite values of some parameters, one for each row. A row that is bad, unusual or short of `tol`
        is left unsolved, and the caller gives it to `solve`.
        """
        return None

    def tabulate_rows(
        self, stated: Callable[..., Problem], columns: Mapping[str, Array], points: RowPoints
    ) -> Iterator[RowTable]:
        """Like `solve_rows`, but give u at many points. `stated` makes the problem from a value for each column."""
        return iter(())

    def restored_surface(self, problem: Problem, arrays: Mapping[str, Any]) -> Surface | None:
        """The surface that gave these `arrays`, or None if this version of the method cannot read them."""
        return None

    @classmethod
    def rebuilt_surface(cls, recipe: SurfaceRecipe) -> Surface:
        """The surface of a stored solution: from its arrays, or else by repeating its run."""
        problem, names = recipe.problem, {field.name for field in dataclasses.fields(cls)} - _WHERE_IT_RAN
        options = {key: value for key, value in recipe.settings.items() if key in names}
        for key, value in options.items():
            if any(isinstance(each, Unsaved) for each in stated_values(value)):
                raise UnsupportedError(f"this needs the option {key}, whose Python code was not saved; solve again")
        method = cls(**options)
        if recipe.arrays and (surface := method.restored_surface(problem, recipe.arrays)):
            return surface
        found = method.run(problem, recipe.settings.get("tol"), recipe.settings.get("seed"))
        # An error that was not estimated is NaN, and then nothing is known against the new value.
        allowed = _REPEAT_ALLOWANCE * (found.error + recipe.error) + _ROUNDING * abs(recipe.value)
        if found.surface is None or abs(found.value - recipe.value) > allowed:
            raise SolverError(
                f"{cls.name} now gives {found.value:.8g} for a solution that was stored with {recipe.value:.8g}, so "
                "its u(t, x) cannot be restored; solve again"
            )
        return found.surface

    def run(
        self,
        problem: Problem,
        tol: float | None,
        seed: int | None,
        wanted: Mapping[str, Shifts] | None = None,
        before_long_run: BeforeLongRun | None = None,
    ) -> Solution:
        """`solve` has checked the request, and will judge the result against `tol`. `wanted` are the sensitivities."""
        self.check_options(problem)
        seed, settings = chosen_seed(seed), self.options()
        goal = Goal(tol, settings.get("budget"), self.defaults(problem), before_long_run=before_long_run)
        if self.samples:
            settings["seed"] = seed
        if (problem.equation.system.horizon if problem.equation.system else problem.equation.maturity) == 0:
            return assembled(problem, self.name, settings, at_maturity(problem.equation), wanted or {})
        found = self.estimate(problem, goal, seed)
        if not (self.estimate_error or self.gives_interval):
            found = found.without_error()
        elif self.samples and not self.gives_interval:
            found = clipped(problem.equation, found, tol)
        return assembled(problem, self.name, settings, found, wanted or {})
