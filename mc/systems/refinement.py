"""The way to a tolerance for a system: more fresh paths, a better fit, or twice the steps."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..refinement.biases import HALF_ORDER_FACTOR
from ..refinement.error_parts import EXERCISE_POLICY, FIT, RARE_EVENTS, SAMPLING, TIME_STEPS
from ..refinement.extrapolation import MOST_LEVELS
from ..refinement.loop import NO_VALUE_YET, Assessment, Impasse, Task
from .biases import time_factors
from .convergence import Result, combined
from .levels import Level, Request, Summary

FIRST_PATHS = 512
# With fewer steps than this, two levels may agree by chance, and so a third is compared too.
_FEW_STEPS = 24
# Biases may take this share of the target before they are worked on; and paths grow by at most the second number.
_BIAS_SHARE, _MOST_GROWTH = 0.7, 16
# A better fit is made in place of more paths, if those would cost so many times as much.
_REFIT_ADVANTAGE = 2.0
_LARGEST_SIZE = 12


class Refinement:
    """The `levels` of one solve, each with twice the steps of the last. The last two have fits of one size.

    Only one level is made if the steps cause no bias, or if `fixed_steps` forbids others.
    """

    def __init__(self, first: Request, *, fixed_steps: bool) -> None:
        self._first, self._structure, self._runs = first, first.structure, 0
        self.compares_steps = not (fixed_steps or first.structure.exact_in_time)
        self.levels: list[Level] = []
        self._spent = 0.0

    @property
    def _is_slow(self) -> bool:
        """Whether the steps converge at order 1/2, where two levels say too little."""
        return self._structure.equation.derived(time_factors)[self._structure.system.main] == HALF_ORDER_FACTOR

    def _new(self, counts: Any, size: int) -> Level:
        self._runs += 1
        return Level(self._first._replace(counts=counts, sizes=self._first.sizes._replace(size=size), run=self._runs))

    def result(self, component: int) -> Result:
        summaries = [Summary(*(float(part[component]) for part in each.summary)) for each in self.levels]
        factor = self._structure.equation.derived(time_factors)[component] if self.compares_steps else 0.0
        return combined(summaries, factor)

    def assessment(self) -> Assessment:
        if not self.levels:
            return NO_VALUE_YET
        value, parts = self.result(self._structure.system.main)
        return Assessment(parts, abs(value))

    def _task(self, cause: str, kept: list[Level], extended: list[Level], paths: int, **others: Any) -> Task:
        """The task that brings some levels to so many paths, and puts them after those that are `kept`."""
        work = sum(each.work(paths) for each in extended)

        def run() -> None:
            for each in extended:
                each.extend(paths)
            self.levels, self._spent = [*kept, *extended][-MOST_LEVELS:], self._spent + work

        return Task(cause, work, run, self._spent, **others)

    def tasks(self, target: float) -> Iterator[Task | Impasse]:
        if not self.levels:
            counts = self._first.counts
            count = 1 if not self.compares_steps else 3 if counts.sum() < _FEW_STEPS or self._is_slow else 2
            levels = [self._new(counts * 2**k, 0) for k in range(count)]
            yield self._task("the first level", [], levels, FIRST_PATHS, required=True)
            return
        parts, fine = self.result(self._structure.system.main).parts, self.levels[-1]
        kept, compared, (_, counts, (size, *_), *_) = self.levels[:-2], self.levels[-2:], fine.request
        noise, gap = parts[SAMPLING] + parts[RARE_EVENTS], parts[EXERCISE_POLICY] + parts[FIT]
        steps = parts.get(TIME_STEPS, 0.0)
        # A distance between levels that may be mere noise shrinks with that noise.
        noise, steps = (noise + steps, 0.0) if steps < noise else (noise, steps)

        @functools.cache
        def refit() -> Task | Impasse:
            if size == _LARGEST_SIZE:
                return Impasse("the fit of the system can be refined no further; ask for less, or use method fd")
            levels = [self._new(each.request.counts, size + 1) for each in compared]
            return self._task("a better fit", kept, levels, max(FIRST_PATHS, fine.paths // 2))

        if steps + gap > _BIAS_SHARE * target and steps + gap > noise / 2:
            if steps > gap:
                yield self._task("the next level of steps", self.levels, [self._new(2 * counts, size)], fine.paths)
            else:
                yield refit()
            return
        wanted = 1.1 * fine.paths * (noise / max(target - steps - gap, (1 - _BIAS_SHARE) * target, 1e-300)) ** 2
        paths = int(np.clip(wanted, 1.25 * fine.paths, _MOST_GROWTH * fine.paths))
        sampling = self._task("the sampling error", kept, compared, paths)
        if isinstance(better := refit(), Task) and sampling.work * wanted / paths > _REFIT_ADVANTAGE * better.work:
            yield better
        yield sampling
