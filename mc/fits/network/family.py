"""The levels of the learned fit. Each adds a stage of training to the last level's network, on twice the paths."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

from fdbsde.formulas import Array

from ...engine.philox import Stream, purpose
from ...engine.sampling import PILOT, SOURCE_TRAINING, TRAINING
from ...engine.simulation import Simulation
from ...valuation.fitted import Fitted, Regressor, fit_stack
from ..family import Design, NumpyFamily
from ..feature_sets import network_inputs
from . import learned

# The rounds of paths at the first stage, and about how many steps they take.
_FIRST_ROUNDS, _TRAINING_STEPS = 32, 18


class Learned(NumpyFamily):
    """A neural network. The option `training` fixes the paths of the only stage."""

    name = "learned"
    budget_factor = 5.0
    always_improves = True

    def _rounds(self, stage: int) -> int:
        return math.ceil(self.options.training / learned.PATHS) if self.options.training else _FIRST_ROUNDS << stage

    @functools.cached_property
    def _grids(self) -> list[Array]:
        """The grids of training. They have few steps, since the fit's bias enters the value only squared."""
        simulation = self.simulation
        steps = simulation.periods * max(round(max(_TRAINING_STEPS, simulation.stable_steps) / simulation.periods), 1)
        more = simulation.periods if simulation.periods < _TRAINING_STEPS else 0
        count = 3 if simulation.periods < 4 else 2
        return [simulation.times(steps + k * more, graded=True, least=1) for k in range(count)]

    @functools.cached_property
    def _stages(self) -> dict[int, Fitted]:
        return {}

    def design(self, level: int, paths: int | None) -> Design:
        simulation, times = self.simulation, self.level_times(level)
        features = self.simulation.equation.derived(network_inputs)
        count, stage, steps = features.main + features.extras, 0 if self.options.training else level, len(times) - 1
        step_work = self.model_work + 80 + (1 + count) * simulation.d
        paths = self._rounds(stage) * learned.PATHS
        work = paths * len(self._grids[1]) * (2 * step_work + 150) * len(simulation.equation.stack)
        sizes = {"steps": steps, "training": paths, "functions": learned.WIDTH, "features": simulation.d + count}
        return Design(sizes, work, times, steps, lambda _: self._stage(stage).carried_to(simulation, times), step_work)

    def _stage(self, stage: int) -> Fitted:
        """The fit after this stage of training. It is kept, since the next stage starts from it."""
        if stage not in self._stages:
            self._stages[stage] = fit_stack(self.simulation, functools.partial(self._trained, stage))
        return self._stages[stage]

    def _trained(self, stage: int, component: Simulation, earlier: tuple[Fitted, ...]) -> Fitted:
        """One component's network after a stage."""
        blank = Fitted.on(component, self._grids[0], Regressor(), earlier)
        if stage:
            start = self._stage(stage - 1).stack[len(earlier)].regressor
        else:
            pilot, features = Stream(self.seed, purpose(PILOT)), self.simulation.equation.derived(network_inputs)
            inputs = learned.NetworkInputs.framed(component, blank.forward, features, pilot)
            start = learned.untrained(blank, inputs, pilot)
        assert isinstance(start, learned.LearnedFit)
        use = TRAINING if component.equation is self.simulation.equation else SOURCE_TRAINING
        grids = [blank.carried_to(component, times) for times in self._grids]
        network = learned.trained(start, grids, Stream(self.seed, purpose(use, stage)), self._rounds(stage), stage)
        return Fitted.on(component, self._grids[0], network, earlier)

    def restored(self, arrays: Mapping[str, Array]) -> Regressor:
        equation = self.simulation.equation
        return learned.LearnedFit.restored(equation, equation.derived(network_inputs), arrays)
