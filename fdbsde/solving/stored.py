"""The surface of a solution that has come from a file or from another process."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..problem.equation import Equation
from ..problem.statement import Problem
from .surface import Errors, ExerciseBoundary, Grid, Nodes, Point, Surface


class SurfaceRecipe(NamedTuple):
    """The plain data from which a surface is built again: the run that gave it, and the `arrays` that it kept."""

    problem: Problem
    settings: Mapping[str, Any]
    value: float
    error: float
    arrays: Mapping[str, NDArray[Any]]


Rebuild = Callable[[SurfaceRecipe], Surface]


class StoredSurface(Surface):
    """Holds a `SurfaceRecipe`, and builds the method's own surface from it on first use."""

    def __init__(self, recipe: SurfaceRecipe, rebuild: Rebuild) -> None:
        self._recipe, self._rebuild = recipe, rebuild

    @functools.cached_property
    def _built(self) -> Surface:
        return self._rebuild(self._recipe)

    @property
    def equation(self) -> Equation:  # type: ignore[override]
        return self._recipe.problem.equation

    def arrays(self) -> dict[str, NDArray[Any]]:
        return dict(self._recipe.arrays)

    def part(self, equation: str | None, modes: Mapping[str, Any] | None) -> Surface:
        return self._built.part(equation, modes)

    def evaluate(self, t: Array, x: Array) -> Point:
        return self._built.evaluate(t, x)

    def errors(self, t: Array, x: Array, found: Point) -> Errors:
        return self._built.errors(t, x, found)

    def window(self) -> tuple[Array, Array]:
        return self._built.window()

    def contains(self, t: float, x: Array) -> NDArray[np.bool_]:
        return self._built.contains(t, x)

    def drawn_inside(self, t: float, x: Array) -> Array:
        return self._built.drawn_inside(t, x)

    def grid(self) -> Grid:
        return self._built.grid()

    def nodes(self, t: float) -> Nodes:
        return self._built.nodes(t)

    def exercise_boundary(self) -> ExerciseBoundary:
        return self._built.exercise_boundary()
