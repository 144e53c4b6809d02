"""One fit of a system on one grid, with its values on fresh paths."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.runtime import parallel_map

from ..engine.philox import BLOCK
from ..engine.sampling import FRESH, blocks_for
from ..refinement.confidence import half_width_from_variance
from .branching import BEAM
from .points import Draws
from .scheme import Scheme, Sizes
from .stages import DRIVER_GAP, GAPS, HINDSIGHT, LINEAR, POLICY_GAP
from .structure import Structure
from .training import started, train, training_paths
from .valuation import at_start, followed

# A job keeps about so many numbers of its paths, and has at most so many blocks of them.
_KEPT, _MOST_BLOCKS = 2**23, 8
# The runs that have random numbers of their own.
_RUNS = 30
# The share of a step's typical values by which the rule for its mean may be biased, since it is cut off.
_CUT_OFF = 1e-7
# Maximising over a range takes about so many evaluations.
_PER_RANGE = 16


class Request(NamedTuple):
    """What a level is made from. `counts` are the steps between each two fixed times, and `run` picks its paths."""

    structure: Structure
    counts: Array
    sizes: Sizes
    seed: int
    run: int

    def scheme(self) -> Scheme:
        return Scheme(self.structure, self.structure.times(self.counts), self.sizes)


def weighted_mean(samples: Array, weights: Array) -> tuple[Array, Array]:
    """The means of samples (..., paths), and their 95% errors."""
    mean = samples @ weights / weights.sum()
    variance = np.mean(((samples - mean[..., None]) * weights) ** 2, axis=-1)
    return mean, np.vectorize(half_width_from_variance)(variance, len(weights))


def extreme_path(samples: Array, weights: Array) -> Array:
    """How much the means of samples (..., paths) would move with one more path like the most extreme."""
    mean = samples @ weights / weights.sum()
    return np.asarray((np.abs(samples - mean[..., None]) * weights).max(axis=-1) / len(weights))


def middles(errors: Array) -> Array:
    """The corrections halfway between following the fit and hindsight."""
    return np.asarray((errors[LINEAR] + errors[HINDSIGHT]) / 2)


def half_gaps(errors: Array) -> Array:
    return np.asarray(errors[GAPS].sum(axis=0) / 2)


class Summary(NamedTuple):
    """For each component: its `value`, that with the fit's own policy, and the parts of its error but the steps'."""

    value: Any
    linear: Any
    noise: Any
    rare: Any
    policy: Any
    fit: Any


class Level:
    """A fit, and its `errors` (4, components, paths) on fresh paths of some `weights`. It is made by `extend`."""

    def __init__(self, request: Request) -> None:
        self.request, self._run = request, request.run % _RUNS
        self.scheme, self._is_trained = request.scheme(), False
        structure = request.structure
        self._is_guided = bool(structure.chooses) and not structure.shares_paths
        self.errors, self.weights = np.zeros((4, len(structure.system.components), 0)), np.zeros(0)

    @property
    def paths(self) -> int:
        return len(self.weights)

    def _train(self) -> None:
        guide, seed = None, self.request.seed
        if self._is_guided:
            guide = self.request._replace(sizes=Sizes(0)).scheme()
            train(guide, seed, _RUNS + self._run)
        train(self.scheme, seed, self._run, guide)
        self._is_trained = True

    def jobs(self, use: int, first_block: int, end_block: int) -> list[Draws]:
        """The draws of some blocks of paths, in parts whose size does not depend on the threads."""
        system = self.scheme.system
        width = system.dimension * (BEAM if self._is_guided else 1)
        size = min(max(_KEPT // (3 * width * self.scheme.count * BLOCK), 1), _MOST_BLOCKS)
        seed, firsts = self.request.seed, range(first_block, end_block, size)
        return [Draws(seed, use, self._run, first, min(size, end_block - first)) for first in firsts]

    def extend(self, paths: int) -> None:
        """Make the fit if that is still to do, and value it on so many fresh paths in all."""
        if not self._is_trained:
            self._train()
        jobs = self.jobs(FRESH, self.paths // BLOCK, blocks_for(paths))
        found = list(parallel_map(functools.partial(followed, self.scheme), jobs))
        self.errors = np.concatenate([self.errors, *(errors for errors, _ in found)], axis=-1)
        self.weights = np.concatenate([self.weights, *(weights for _, weights in found)])
        if not np.isfinite(self.errors).all():
            raise SolverError("the fit of the system has diverged; try more steps, or a shorter maturity")
        vars(self).pop("summary", None)

    def fitted(self, offsets: Array | None = None) -> Array:
        """The fitted values (components, n) at time 0, at the start or with its raw state moved by offsets (d, n)."""
        points = started(self.scheme, np.zeros((self.scheme.system.dimension, 1)) if offsets is None else offsets)
        return at_start(self.scheme, points, self.scheme.through(0, self.scheme.stages[0], points))

    @functools.cached_property
    def summary(self) -> Summary:
        fitted, middle, gap = self.fitted()[:, 0], middles(self.errors), half_gaps(self.errors)
        (low, high), noises = weighted_mean(np.array([middle - gap, middle + gap]), self.weights)
        means = self.errors @ self.weights / self.weights.sum()
        rare = extreme_path(middle, self.weights)
        typical = np.max(
            [np.abs(each[:, self.scheme.system.modes.start]).mean(axis=-1) for each in self.scheme.waiting.values()],
            axis=0,
        )
        noise = noises.max(axis=0) + _CUT_OFF * (np.abs(fitted) + typical)
        policy, fit = np.abs(means[[POLICY_GAP, DRIVER_GAP]]) / 2
        return Summary(fitted + (low + high) / 2, fitted + means[LINEAR], noise, rare, policy, fit)

    @functools.cached_property
    def _work_per_point(self) -> float:
        """The work of all steps of one path, in all modes if it is shared and else in one. The unit is about 10 ns."""
        scheme, structure = self.scheme, self.request.structure
        system, basis = scheme.system, scheme.basis
        rows = len(system.components) * (len(system.modes) if structure.shares_paths else 1)
        hedges = 1 + bool(structure.drivers.hedged) * (basis.features.compiled.main + system.dimension / 2)
        fit = hedges * (5 + basis.entries * (0.3 + rows / 10)) + 4 * rows * bool(structure.drivers.formulas)
        fit *= 3 if system.rates else 1
        total = 0.0
        for step in range(scheme.count):
            events = [each for each in structure.switches if each.dates and scheme.times[step + 1] in each.dates]
            choices = sum(each.choice.listed.shape[1] * _PER_RANGE ** len(each.choice.ranges) for each in events)
            of_choices = choices * (rows / 4 if structure.shares_paths else fit + 10)
            branches = (scheme.nodes(step) + 3) * (1 if basis.features.closed else 2)
            total += branches * (3 * system.dimension + fit + of_choices)
        return total

    def work(self, paths: int) -> float:
        """The work that `extend(paths)` would take."""
        scheme, structure = self.scheme, self.request.structure
        points = max(paths - self.paths, 0) * (BEAM if self._is_guided else 1)
        if self._is_trained:
            return points * self._work_per_point
        training = training_paths(scheme.basis, scheme.sizes)
        points += training * (1 if structure.shares_paths else len(scheme.system.modes))
        algebra = training * scheme.basis.entries**2 / 10 + scheme.basis.functions**3 / 300
        return points * self._work_per_point + scheme.count * algebra
