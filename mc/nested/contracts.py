"""`nested` with events or a knock-out.

A polynomial on a cloud can follow neither a barrier's layer nor a move of the state. So all outer paths share one
coarse approximation, the fit of `regression`, and inner paths from each outer state correct it.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

from fdbsde.problem import Problem

from ..regression.method import CONTRACT_TERMS, LeastSquares, Regression
from .options import NestedOptions

SHARED_FIT = "with events or a barrier, all outer paths share the fit of method regression, which inner paths correct"
# Empirical: the default inner paths for each step from an outer state, and a fit's paths if `paths` is given.
_INNER, _TRAINING = 16, 2**14
# These shape the local regressions, of which there are none.
_LOCAL_OPTIONS = (
    *("degree", "refinements", "bias_control", "horizon", "variance_adjustment"),
    *("localised", "anchor", "explained", "reduce_variance", "device"),
)


@dataclass(frozen=True, kw_only=True)
class SharedFit(LeastSquares):
    """Method `regression` in the role of `nested`: its fresh paths are the outer ones, each with `inner` branches."""

    name: ClassVar[str] = "nested"
    inner: int = _INNER

    @classmethod
    def of(cls, options: NestedOptions) -> SharedFit:
        return cls(
            steps=options.steps,
            paths=options.paths and max(options.paths, cls.fewest_paths),
            training=options.paths and _TRAINING,
            inner=options.inner or _INNER,
            budget=options.budget,
            estimate_error=options.estimate_error,
            scheduler=options.scheduler,
        )

    @property
    def branch_pairs(self) -> int:
        return math.ceil(self.inner / 2)


def unmet_by_contract(options: NestedOptions, problem: Problem) -> str | None:
    """Why `nested` cannot take this problem with events or a barrier, or None."""
    defaults = {field.name: field.default for field in dataclasses.fields(NestedOptions)}
    for name in _LOCAL_OPTIONS:
        if getattr(options, name) != defaults[name]:
            term = next(each for each in problem.equation.features if each in CONTRACT_TERMS)
            return f"with the option {name} does not take {term} (drop that option)"
    return Regression().unmet_proviso(problem)
