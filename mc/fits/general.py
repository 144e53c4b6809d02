"""The levels of the two general fits. A level has one fit, which all its replications share."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from fdbsde.errors import UnsupportedError
from fdbsde.formulas.tree import Array
from fdbsde.runtime.memory import shortage

from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import MARGIN_FREE, PILOT, TRAINING, blocks_for
from ..engine.simulation import Setting
from ..refinement.levels import Design
from . import learned, structured
from .bases import Features
from .regressor import Fitted, Regressor
from .structure import Structure

_FIRST_STEPS = 16
# The clouds have settled when no feature's mean moves by this many deviations; and the most tries at that.
_SETTLED, _MOST_TRIES = 0.3, 8
_CLOUD_BYTES, _PATHS_AN_UNKNOWN = 6e8, 6
_FIRST_ROUNDS, _TRAINING_STEPS = 32, 18


def level_times(setting: Setting, steps: int | None, level: int) -> Array:
    """Where steps have no bias they stay few, and only serve the hedge."""
    each = math.ceil(max(_FIRST_STEPS, setting.stable_steps) / setting.periods)
    usual = setting.periods * max(each, 1 if setting.exact_in_time else 2)
    if steps:
        return setting.times(steps, graded=True)
    return setting.times(usual << (0 if setting.exact_in_time else level), True, 1 << level, from_start=True)


def _model_work(setting: Setting) -> float:
    return 3 * setting.d + 20 + (0 if setting.gaussian else 3 * setting.d if setting.diagonal else setting.d**2)


class StructuredLevels:
    """`training` and `cells` are the user's sizes, or None."""

    def __init__(self, setting: Setting, seed: int, training: int | None, cells: int | None) -> None:
        self._setting, self._seed, self._training, self._cells = setting, seed, training, cells

    def _sizes(self, level: int, steps: int) -> tuple[int, int]:
        """The cells and the paths."""
        d, structure = self._setting.d, self._setting.equation.derived(Structure)
        cells = self._cells or round(14 * 1.5**level)
        unknowns = 0 if structure.separable else structured.unknowns(structure, d, cells)
        wanted = max((2048 if structure.separable else 4096) * 1.5**level, _PATHS_AN_UNKNOWN * unknowns)
        held = 4 * d * steps + 100 * (d + structure.count) + (0 if self._setting.diagonal else 32 * d * d)
        paths = BLOCK * blocks_for(self._training or min(wanted, _CLOUD_BYTES / held))
        if lacking := shortage(paths * held):
            raise UnsupportedError(f"training on {paths} paths {lacking}; use fewer")
        return cells, paths

    def design(self, level: int, times: Array) -> Design:
        setting, structure = self._setting, self._setting.equation.derived(Structure)
        steps, d = len(times) - 1, setting.d
        cells, paths = self._sizes(level, steps)
        curved = structure.count - structure.coordinates - len(structure.ridges)
        step_work = _model_work(setting) + structure.count + (curved + structure.quadratic * d / 50) * d
        solving = (structure.count + structure.quadratic * d * (1 + d / 50)) * (2 if structure.separable else 12)
        work = paths * steps * (3 * step_work + solving) * (1 + (setting.equation.margin is not None))
        functions = structured.unknowns(structure, d, cells)
        sizes = {"steps": steps, "training": paths, "functions": functions, "features": structure.count}
        return Design(sizes, work, times, steps, lambda _: self._fitted(level, times), step_work)

    def _fit(self, level: int, times: Array, cloud: list[Array], stream: Stream) -> Fitted:
        setting, cells = self._setting, self._sizes(level, len(times) - 1)[0]
        fit = functools.partial(structured.fit, setting, setting.motion(times), cloud, stream, cells)
        return fit(fit(None) if setting.equation.margin else None)

    def _cloud(self, level: int, times: Array, stream: Stream, guide: Fitted | None) -> list[Array]:
        motion, paths = self._setting.motion(times), self._sizes(level, len(times) - 1)[1]
        return structured.clouds(guide and on_grid(guide, times), motion, stream, paths)

    @functools.cached_property
    def _first(self) -> Fitted:
        """The first level, on clouds that follow its own drift. It guides the clouds of the others."""
        setting, stream = self._setting, Stream(self._seed, purpose(TRAINING))
        times = level_times(setting, None, 0)
        cloud = self._cloud(0, times, stream, None)
        for _ in range(_MOST_TRIES):
            fitted = self._fit(0, times, cloud, stream)
            if setting.linear_without_margin:
                break
            before, cloud = cloud[-1], []  # Only one cloud is held at a time.
            cloud = self._cloud(0, times, stream, fitted)
            if structured.moved_by(before, cloud[-1], fitted) < _SETTLED:
                break
        return fitted

    def _fitted(self, level: int, times: Array) -> Fitted:
        if level == 0 and np.array_equal(times, self._first.motion.times):
            return self._first
        stream = Stream(self._seed, purpose(TRAINING, level))
        guide = None if self._setting.linear_without_margin else self._first
        return self._fit(level, times, self._cloud(level, times, stream, guide), stream)


def on_grid(fitted: Fitted, times: Array, margin_free: bool = False) -> Fitted:
    """A general fit, which takes any time, on another grid."""
    reference = fitted.reference and on_grid(fitted.reference, times, True)
    return Fitted.on(fitted.setting, fitted.setting.motion(times), fitted.regressor, reference, margin_free)


class LearnedLevels:
    """Each level trains the network further, on twice the paths. `training` fixes the paths of the only level."""

    def __init__(self, setting: Setting, seed: int, training: int | None, features: Callable[[], Features]) -> None:
        self._setting, self._seed, self._training, self._features = setting, seed, training, features
        self._stages: dict[tuple[int, bool], learned.Learned] = {}

    def _rounds(self, stage: int) -> int:
        return math.ceil(self._training / learned.PATHS) if self._training else _FIRST_ROUNDS << stage

    @functools.cached_property
    def _grids(self) -> list[Array]:
        """Few steps, since the bias that they leave in the fit enters the value only squared."""
        setting = self._setting
        steps = setting.periods * max(round(max(_TRAINING_STEPS, setting.stable_steps) / setting.periods), 1)
        more = setting.periods if setting.periods < _TRAINING_STEPS else 0
        return [setting.times(steps + k * more, True, 1) for k in range(3 if setting.periods < 4 else 2)]

    def design(self, level: int, times: Array) -> Design:
        setting, features, steps = self._setting, self._features(), len(times) - 1
        count, stage = features.main + features.extras, 0 if self._training else level
        step_work = _model_work(setting) + 80 + (1 + count) * setting.d
        paths = self._rounds(stage) * learned.PATHS
        work = paths * len(self._grids[1]) * (2 * step_work + 150) * (1 + (setting.equation.margin is not None))
        sizes = {"steps": steps, "training": paths, "functions": learned.WIDTH, "features": setting.d + count}
        return Design(sizes, work, times, steps, lambda _: self._fitted(stage, times), step_work)

    def _fitted(self, stage: int, times: Array, margin_free: bool = False) -> Fitted:
        return self._with(self._network(stage, margin_free), stage, times, margin_free)

    def _with(self, regressor: Regressor, stage: int, times: Array, margin_free: bool) -> Fitted:
        setting = self._setting
        reference = self._fitted(stage, times, True) if setting.equation.margin and not margin_free else None
        return Fitted.on(setting, setting.motion(times), regressor, reference, margin_free)

    def _network(self, stage: int, margin_free: bool) -> learned.Learned:
        if (stage, margin_free) not in self._stages:
            grids = [self._with(Regressor(), stage, times, margin_free) for times in self._grids]
            stream = Stream(self._seed, purpose(MARGIN_FREE if margin_free else TRAINING, stage))
            if stage:
                start = self._network(stage - 1, margin_free)
            else:
                pilot = Stream(self._seed, purpose(PILOT))
                inputs = learned.Inputs(self._setting, grids[0].motion, self._features(), pilot)
                start = learned.untrained(grids[0], inputs, pilot)
            self._stages[stage, margin_free] = learned.trained(start, grids, stream, self._rounds(stage), stage)
        return self._stages[stage, margin_free]
