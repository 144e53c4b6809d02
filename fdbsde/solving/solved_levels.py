"""Numbers other than the value, such as Greeks and sensitivities, from the last levels of a deterministic solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from ..errors import InputError, SolverError
from ..formulas.tree import Array
from .extrapolation import LEVELS_NEEDED
from .refinement import Convergence, Hierarchy, TooCoarse
from .sensitivities import Derivative
from .sequences import LEVELS_READ, distance_to_limit

Kind = TypeVar("Kind", bound=Hierarchy, covariant=True)


class BumpSlopes(NamedTuple):
    """The slopes of the value between bumped problems, on each of the last levels.

    `step` is the bump on the finest level, and `unseen` bounds the error that differences between levels do not show.
    """

    values: Array
    step: float
    unseen: float


@dataclass(frozen=True)
class SolvedLevels(Generic[Kind]):
    """A `hierarchy` of ever finer grids or lattices, with the levels that were solved and their limit (`found`)."""

    hierarchy: Kind
    found: Convergence

    @property
    def numbers(self) -> range:
        """The numbers of the last few levels, on which the errors of derivatives rest."""
        return range(self.found.finest + 1 - min(len(self.found.levels), LEVELS_READ), self.found.finest + 1)

    def extrapolated(self, values: Sequence[Array]) -> Array:
        """Combine an array from each of the last levels, with the weights that extrapolated the value."""
        limit = self.found.limit
        return values[-1] + limit.gain * (values[-1] - values[-1 - limit.back]) if limit.gain else values[-1]

    def distance(self, reported: Array, values: Array, noise: Array | float) -> Array:
        """A bound on how far numbers (m,) are from the limit of those of the last levels (levels, m)."""
        if len(values) < LEVELS_NEEDED:
            return np.full_like(reported, math.inf)
        resolutions = [self.hierarchy.resolution(number) for number in self.numbers]
        return distance_to_limit(reported, values, resolutions, noise)

    def sensitivity(self, bumped: Callable[[Self], BumpSlopes], judge: Self | None, caution: float = 1.0) -> Derivative:
        """The limit of the slopes that `bumped` finds on these levels.

        Its error comes from the slopes on the levels of `judge`, which may be the same solve; with None it is NaN.

        The error is caution * (the distance of the result from the limit of those slopes) + their `unseen` error. A
        failure of a bumped solve is returned in the `Derivative`, and is not raised.
        """
        try:
            slopes = bumped(self)
            value = self.extrapolated(list(slopes.values[:, None]))
            if judge is None:
                return Derivative(value.item(), math.nan)
            slopes = slopes if judge is self else bumped(judge)
        except SolverError as error:
            return Derivative.failed(error)
        except TooCoarse:
            return Derivative.failed("the moved problem needs finer steps; ask for a smaller tol, or use method fd")
        except InputError as error:
            return Derivative.failed(error)
        distance = judge.distance(value, slopes.values[:, None], judge.found.levels[-1].rounding / slopes.step)
        return Derivative(value.item(), caution * distance.item() + slopes.unseen)
