"""The levels of the two general fits. A level has one fit, which all its replications share."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from fdbsde.errors import UnsupportedError
from fdbsde.formulas import Array
from fdbsde.runtime import shortage

from ..engine.first_level import first_level_steps
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import MARGIN_FREE, PILOT, TRAINING, blocks_for
from ..engine.simulation import Simulation
from ..valuation.fitted import Fitted, Regressor
from .bases import Features
from .design import Design
from .network import learned
from .structured import fit as structured
from .structured.structure import Structure

_FIRST_STEPS = 16
# The clouds have settled when no feature's mean moves by this many deviations; and the most tries at that.
_SETTLED, _MOST_TRIES = 0.3, 8
# The most memory for the clouds of all times, and the fewest paths for each coefficient.
_CLOUD_BYTES, _PATHS_AN_UNKNOWN = 6e8, 6
# The network's rounds of paths at its first stage, and about how many steps they take.
_FIRST_ROUNDS, _TRAINING_STEPS = 32, 18


def level_times(simulation: Simulation, steps: int | None, level: int) -> Array:
    """Where steps have no bias they stay few, and only serve the hedge."""
    each = math.ceil(max(_FIRST_STEPS, first_level_steps(simulation)) / simulation.periods)
    usual = simulation.periods * max(each, 1 if simulation.exact_in_time else 2)
    if steps:
        return simulation.times(steps, graded=True)
    return simulation.times(usual << (0 if simulation.exact_in_time else level), True, 1 << level, from_start=True)


def _model_work(simulation: Simulation) -> float:
    """Of one step of one path, in the units of `Design.work`. Like all costs here, it is empirical."""
    d = simulation.d
    if simulation.gaussian:
        return 3 * d + 20
    return 3 * d + 20 + (3 * d if simulation.diagonal else d**2)


class StructuredLevels:
    """`training` and `cells` are the user's sizes, or None."""

    def __init__(self, simulation: Simulation, seed: int, training: int | None, cells: int | None) -> None:
        self._simulation, self._seed, self._training, self._cells = simulation, seed, training, cells

    def _sizes(self, level: int, steps: int) -> tuple[int, int]:
        """The cells and the paths."""
        d, structure = self._simulation.d, self._simulation.equation.derived(Structure)
        cells = self._cells or round(14 * 1.5**level)
        unknowns = 0 if structure.separable else structured.unknowns(structure, d, cells)
        wanted = max((2048 if structure.separable else 4096) * 1.5**level, _PATHS_AN_UNKNOWN * unknowns)
        held = 4 * d * steps + 100 * (d + structure.count) + (0 if self._simulation.diagonal else 32 * d * d)
        paths = BLOCK * blocks_for(self._training or min(wanted, _CLOUD_BYTES / held))
        if lacking := shortage(paths * held):
            raise UnsupportedError(f"training on {paths} paths {lacking}; use fewer")
        return cells, paths

    def design(self, level: int, times: Array) -> Design:
        simulation, structure = self._simulation, self._simulation.equation.derived(Structure)
        steps, d = len(times) - 1, simulation.d
        cells, paths = self._sizes(level, steps)
        curved = structure.count - structure.coordinates - len(structure.ridges)
        step_work = _model_work(simulation) + structure.count + (curved + structure.quadratic * d / 50) * d
        solving = (structure.count + structure.quadratic * d * (1 + d / 50)) * (2 if structure.separable else 12)
        work = paths * steps * (3 * step_work + solving) * simulation.fits
        functions = structured.unknowns(structure, d, cells)
        sizes = {"steps": steps, "training": paths, "functions": functions, "features": structure.count}
        return Design(sizes, work, times, steps, lambda _: self._fitted(level, times), step_work)

    def _fit(self, level: int, times: Array, cloud: list[Array], stream: Stream) -> Fitted:
        simulation, cells = self._simulation, self._sizes(level, len(times) - 1)[0]
        fit = functools.partial(structured.fit, simulation, simulation.forward(times), cloud, stream, cells)
        return fit(fit(None) if simulation.equation.margin else None)

    def _cloud(self, level: int, times: Array, stream: Stream, guide: Fitted | None) -> list[Array]:
        forward, paths = self._simulation.forward(times), self._sizes(level, len(times) - 1)[1]
        return structured.clouds(guide and on_grid(guide, times), forward, stream, paths)

    @functools.cached_property
    def _first(self) -> Fitted:
        """The first level, on clouds that follow its own drift. It guides the clouds of the others."""
        simulation, stream = self._simulation, Stream(self._seed, purpose(TRAINING))
        times = level_times(simulation, None, 0)
        cloud = self._cloud(0, times, stream, None)
        for _ in range(_MOST_TRIES):
            fitted = self._fit(0, times, cloud, stream)
            if simulation.linear_without_margin:
                break
            before, cloud = cloud[-1], []  # Only one cloud is held at a time.
            cloud = self._cloud(0, times, stream, fitted)
            if structured.moved_by(before, cloud[-1], fitted) < _SETTLED:
                break
        return fitted

    def _fitted(self, level: int, times: Array) -> Fitted:
        if level == 0 and np.array_equal(times, self._first.forward.times):
            return self._first
        stream = Stream(self._seed, purpose(TRAINING, level))
        guide = None if self._simulation.linear_without_margin else self._first
        return self._fit(level, times, self._cloud(level, times, stream, guide), stream)


def on_grid(fitted: Fitted, times: Array, margin_free: bool = False) -> Fitted:
    """A general fit, which takes any time, on another grid."""
    reference = fitted.reference and on_grid(fitted.reference, times, True)
    return Fitted.on(fitted.simulation, fitted.simulation.forward(times), fitted.regressor, reference, margin_free)


class LearnedLevels:
    """Each level trains the network further, on twice the paths. `training` fixes the paths of the only level."""

    def __init__(
        self, simulation: Simulation, seed: int, training: int | None, features: Callable[[], Features]
    ) -> None:
        self._simulation, self._seed, self._training, self._features = simulation, seed, training, features
        self._stages: dict[tuple[int, bool], learned.Learned] = {}

    def _rounds(self, stage: int) -> int:
        return math.ceil(self._training / learned.PATHS) if self._training else _FIRST_ROUNDS << stage

    @functools.cached_property
    def _grids(self) -> list[Array]:
        """Few steps, since the bias that they leave in the fit enters the value only squared."""
        simulation = self._simulation
        steps = simulation.periods * max(round(max(_TRAINING_STEPS, simulation.stable_steps) / simulation.periods), 1)
        more = simulation.periods if simulation.periods < _TRAINING_STEPS else 0
        return [simulation.times(steps + k * more, True, 1) for k in range(3 if simulation.periods < 4 else 2)]

    def design(self, level: int, times: Array) -> Design:
        simulation, features, steps = self._simulation, self._features(), len(times) - 1
        count, stage = features.main + features.extras, 0 if self._training else level
        step_work = _model_work(simulation) + 80 + (1 + count) * simulation.d
        paths = self._rounds(stage) * learned.PATHS
        work = paths * len(self._grids[1]) * (2 * step_work + 150) * simulation.fits
        sizes = {"steps": steps, "training": paths, "functions": learned.WIDTH, "features": simulation.d + count}
        return Design(sizes, work, times, steps, lambda _: self._fitted(stage, times), step_work)

    def _fitted(self, stage: int, times: Array, margin_free: bool = False) -> Fitted:
        return self._with(self._network(stage, margin_free), stage, times, margin_free)

    def _with(self, regressor: Regressor, stage: int, times: Array, margin_free: bool) -> Fitted:
        simulation = self._simulation
        reference = self._fitted(stage, times, True) if simulation.equation.margin and not margin_free else None
        return Fitted.on(simulation, simulation.forward(times), regressor, reference, margin_free)

    def _network(self, stage: int, margin_free: bool) -> learned.Learned:
        if (stage, margin_free) not in self._stages:
            grids = [self._with(Regressor(), stage, times, margin_free) for times in self._grids]
            stream = Stream(self._seed, purpose(MARGIN_FREE if margin_free else TRAINING, stage))
            if stage:
                start = self._network(stage - 1, margin_free)
            else:
                pilot = Stream(self._seed, purpose(PILOT))
                inputs = learned.Inputs(self._simulation, grids[0].forward, self._features(), pilot)
                start = learned.untrained(grids[0], inputs, pilot)
            self._stages[stage, margin_free] = learned.trained(start, grids, stream, self._rounds(stage), stage)
        return self._stages[stage, margin_free]
