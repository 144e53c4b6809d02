"""What every method has in common, and the one table through which methods are reached."""

from __future__ import annotations

import dataclasses
import importlib
import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, cast

from ..errors import InputError, shown
from ..problem.frozen import Frozen
from ..problem.statement import Problem
from .solution import Solution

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
PREFERENCE = ("fd", "regression")


def method_class(name: str) -> type[Method]:
    module, class_name = METHODS[name]
    return getattr(importlib.import_module(module), class_name)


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
    """A way to solve problems. Its fields are its options."""

    name: ClassVar[str]
    # When `auto` picks this method, in the words that it says to the user.
    strength: ClassVar[str] = ""
    most_dimensions: ClassVar[float] = math.inf
    reaches_any_tolerance: ClassVar[bool] = True
    takes_cvar: ClassVar[bool] = False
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

    def obstacle(self, problem: Problem) -> str | None:
        """Why this method cannot take the problem, or None if it can."""
        equation = problem.equation
        if equation.dimension > self.most_dimensions:
            return f"takes up to {self.most_dimensions} dimensions, not {equation.dimension}"
        if equation.margin is not None and equation.margin.reference == "cvar" and not self.takes_cvar:
            return 'does not take reference = "cvar"'
        return self._own_obstacle(problem)

    def _own_obstacle(self, problem: Problem) -> str | None:
        raise NotImplementedError

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        """Solve as well as it can. `solve` has checked the input, and will judge the result against `tol`."""
        raise NotImplementedError
