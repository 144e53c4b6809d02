"""Switches between modes at random. Their step is fully implicit, so that it holds at any intensity."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, unroll
from fdbsde.problem import Equation, negative_intensity, surveyed_times

from ..walks.windows import means, with_step_averages
from .levels import Levels
from .scalar_equations import system_of

# More switches in a step than this change nothing, and would make its matrix singular in rounding.
_MOST_SWITCHES = 1e12
# An intensity may be negative or not finite at nodes with less than this probability, and counts as 0 there.
_NEGLIGIBLE = 1e-12


def rate_breaks(timeline: Equation) -> Array:
    """The times at which an intensity jumps or has a kink."""
    intensities = [rate.intensity for rate in system_of(timeline).rates]
    return surveyed_times(intensities, timeline.dynamics, timeline.maturity)


def _averaged(timeline: Equation) -> tuple[list[Node], list[Node]]:
    intensities = [unroll(rate.intensity, timeline.dimension) for rate in system_of(timeline).rates]
    return with_step_averages(intensities, 0, timeline)


class Intensities:
    """With Q the generator of the modes, a step solves (1 - dt Q) y = what it would give without switches."""

    def __init__(self, levels: Levels) -> None:
        timeline, self._levels = levels.walk.equation, levels
        self._rates, self._count = system_of(timeline).rates, len(system_of(timeline).modes)
        self._formulas, parts = timeline.derived(_averaged)
        self._averages = [means(part, levels.walk.times, timeline.derived(rate_breaks)) for part in parts]
        self._variables = frozenset[str]().union(*(each.variables for each in self._formulas))
        self._length, self._transitions = math.nan, np.zeros(0)

    def generator(self, level: int, x: Array) -> Array:
        """Q in the step after a level, as (n, modes, modes) at the states (d, n); n is 1 if no rate depends on them."""
        t = float(self._levels.walk.times[level : level + 2].mean())
        scalars = [each[level] for each in self._averages]
        generator = np.zeros((x.shape[1] if "x" in self._variables else 1, self._count, self._count))
        for rate, formula in zip(self._rates, self._formulas, strict=True):
            values = evaluate(formula, t=t, x=x, scalars=scalars) + np.zeros(len(generator))
            if (faulty := ~((values >= 0) & (values < math.inf))).any():
                likelihood = faulty * self._levels.probabilities_at(level, x)
                if likelihood.max() > _NEGLIGIBLE:
                    node = int(np.argmax(likelihood))
                    raise negative_intensity(rate, values[node % len(values)], t, x[:, node])
                values = np.where(faulty, 0.0, values)
            generator[:, rate.source, rate.target] += values
            generator[:, rate.source, rate.source] -= values
        return generator

    def transitions(self, level: int, x: Array) -> Array:
        """The inverse of 1 - dt Q. Each row has the probabilities of the modes after the step."""
        length = float(np.diff(self._levels.walk.times[level : level + 2])[0])
        if self._variables or not math.isclose(length, self._length, rel_tol=1e-11):
            switches = length * self.generator(level, x)
            switches /= np.maximum(np.abs(switches).max(axis=2, keepdims=True) / _MOST_SWITCHES, 1)
            inverse = np.linalg.inv(np.eye(self._count) - switches)
            self._length, self._transitions = length, inverse / inverse.sum(axis=2, keepdims=True)
        return self._transitions


def mixed(matrices: Array, values: Array) -> Array:
    """The product of matrices (n or 1, modes, modes) and values (components, modes, n)."""
    return matrices[0] @ values if len(matrices) == 1 else np.einsum("nij,cjn->cin", matrices, values)
