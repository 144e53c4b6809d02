"""The learned fit: one neural network for the value at all times, with z from its gradient. It assumes no structure.

It learns by policy iteration, after E, Han and Jentzen (2017). Paths follow the network's own drift and stopping rule.
What a path then earns, less the gains of later hedges, is regressed on the value plus the gains of the first hedge.
That minimises the variance of the residual, which is the integral of |Z - z|^2.
A round draws `PATHS` new paths and makes one pass over them. A stage is the rounds of one level of refinement.
A round's paths are drawn during the pass before, so they follow the network as it was a pass earlier. That is so on
one thread too, and no result depends on the threads.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import Equation
from fdbsde.runtime import parallel_map

from ...engine.paths import ForwardScheme
from ...engine.philox import BLOCK, Stream
from ...engine.simulation import Simulation
from ...engine.states import States, dots, drawn
from ...valuation.arrays import PathStep, point_at
from ...valuation.fitted import Fitted, FitValues, Regressor
from ..bases import Features
from ..samples import living_states
from .layers import Adam, Network, Samples, Single

# The units of a hidden layer, the paths of a round, and the samples of an update. All these constants are empirical.
WIDTH, PATHS, _BATCH = 64, 8 * BLOCK, 256
_BLOCKS = PATHS // BLOCK
# Each stage starts at a lower rate than the last. Halving or doubling any of these changes the fit's error little.
_LEARNING_RATE, _STAGE_DECAY = 6e-3, 0.7
# The weight of the value against that of the hedge, for each unit of time.
_VALUE_WEIGHT = 4.0
# A label discounts the residual of a time s later by exp(-_FORGETTING s / T), as in TD(lambda): less noise, some bias.
_FORGETTING = 2.0
# Huber's loss clips a sample's residual at this many times the root mean square of all.
_FURTHEST = 4.0
_TIME_INPUTS = 3
# A round is drawn in parts, for as many threads. Each keeps so many coordinates of paths, which hides Python's time.
_PART_NUMBERS = 2**15


class NetworkInputs:
    """What the network sees: the raw state and the problem's features, standardised, and three functions of time."""

    def __init__(self, equation: Equation, features: Features, centre: Array, scale: Array) -> None:
        self._features, self.centre, self.scale = features, centre, scale
        self._dates = np.array([*equation.schedule.dates, equation.maturity])
        self.d, self.count = equation.dimension, features.main + features.extras

    @classmethod
    def framed(
        cls, simulation: Simulation, forward: ForwardScheme, features: Features, stream: Stream
    ) -> NetworkInputs:
        """Build the inputs, with one `centre` and `scale` for all times, from every fourth time of a pilot sample."""
        means, variances = [], []
        for step, x in enumerate(living_states(simulation, forward, stream)):
            if step and (len(forward.times) - 1 - step) % 4 == 0:
                states = States(forward, step, simulation.raw(x[:, : x.shape[1] // BLOCK * BLOCK].T).T)
                rows = np.vstack([states.raw, features.at(states, with_gradients=False)])
                means.append(rows.mean(axis=1))
                variances.append(rows.var(axis=1))
        centre = np.mean(means, axis=0)[:, None]
        spread = np.sqrt(np.max(variances, axis=0) + np.var(means, axis=0))[:, None]
        return cls(simulation.equation, features, centre, 1 / np.where(spread > 1e-10 * np.abs(centre), spread, np.inf))

    def _time_inputs(self, t: float) -> list[float]:
        """The time, and the roots of what is left to maturity and to the next date, where the value is steep."""
        maturity, passed = self._dates[-1], int(np.searchsorted(self._dates[:-1], t * (1 + 1e-12), side="right"))
        begin, end = self._dates[passed - 1] if passed else 0.0, self._dates[passed]
        to_date = math.sqrt(max(end - t, 0) / (end - begin)) if len(self._dates) > 1 else 0.5
        # The numbers roughly centre each input and give it a size near 1, like the standardised ones.
        return [3 * t / maturity - 1.5, 4 * math.sqrt(max(1 - t / maturity, 0)) - 2.5, 2 * to_date - 1]

    def __call__(self, states: States, *, with_gradients: bool = True) -> tuple[Single, Array]:
        """The inputs, and the features' gradients in x."""
        features = self._features.at(states, with_gradients=with_gradients)
        rows = np.vstack([states.raw, features[: self.count]])
        found = np.empty((len(rows) + _TIME_INPUTS, states.count), np.float32)
        found[: len(rows)] = (rows - self.centre) * self.scale
        found[len(rows) :] = np.array(self._time_inputs(states.t))[:, None]
        return found, features[self.count :].reshape(-1, *states.raw.shape)

    def slope(self, states: States, gradients: Array, by_input: Single) -> Array:
        """The gradient in the raw state, from that in the inputs."""
        scaled = by_input[:-_TIME_INPUTS] * self.scale
        return scaled[: self.d] + states.times_stretch(np.einsum("jn,jkn->kn", scaled[self.d :], gradients))

    def along(self, states: States, gradients: Array, move: Array) -> Single:
        """The derivative of the inputs in the direction `move` of the raw state, given the features' `gradients`."""
        found = np.zeros((self.d + self.count + _TIME_INPUTS, states.count), np.float32)
        changes = np.einsum("jkn,kn->jn", gradients, states.times_stretch(move))
        found[:-_TIME_INPUTS] = np.vstack([move, changes]) * self.scale
        return found

    def spreads(self) -> Array:
        """The deviations of the initial weights. Beyond 8 coordinates theirs shrink, or would be noise to unlearn."""
        share = min(1.0, 8 / self.d)
        features = np.full(self.count, 1 / math.sqrt(self.count))
        return np.concatenate([np.full(self.d, share / math.sqrt(self.d)), features, np.full(_TIME_INPUTS, 0.4)])


class LearnedFit(Regressor):
    """u = level + size * network(inputs). The fixed offset `level` and scale `size` keep the network's output O(1)."""

    def __init__(self, inputs: NetworkInputs, network: Network, level: float, size: float) -> None:
        self.inputs, self.network, self.level, self.size = inputs, network, level, size

    def estimate(self, states: States, inputs: Single, gradients: Array) -> FitValues:
        outputs, by_input = self.network(inputs)
        slope = self.size * self.inputs.slope(states, gradients, by_input)
        return FitValues.from_slope(states, self.level + self.size * outputs.astype(float), slope)

    def __call__(self, states: States) -> FitValues:
        return self.estimate(states, *self.inputs(states))

    def value(self, states: States) -> Array:
        inputs, _ = self.inputs(states, with_gradients=False)
        outputs, _ = self.network(inputs, with_gradient=False)
        return self.level + self.size * outputs.astype(float)

    def copy(self) -> LearnedFit:
        return LearnedFit(self.inputs, self.network.with_parameters(self.network.parameters), self.level, self.size)

    def in_double_precision(self) -> LearnedFit:
        parameters: Any = self.network.parameters.astype(float)
        return LearnedFit(self.inputs, self.network.with_parameters(parameters), self.level, self.size)

    def arrays(self) -> dict[str, Array]:
        found = {"centre": self.inputs.centre, "scale": self.inputs.scale, "output": np.array([self.level, self.size])}
        return found | {"parameters": self.network.parameters.astype(float)}

    @classmethod
    def restored(cls, equation: Equation, features: Features, arrays: Mapping[str, Array]) -> LearnedFit:
        inputs = NetworkInputs(equation, features, arrays["centre"], arrays["scale"])
        network = Network(len(inputs.centre) + _TIME_INPUTS, WIDTH, arrays["parameters"].astype(np.float32))
        return cls(inputs, network, *arrays["output"])


class _Remembering(Regressor):
    """A network that keeps the inputs of its last call, which training needs too."""

    def __init__(self, learned: LearnedFit) -> None:
        self._learned, self._last = learned, dict[States, tuple[Single, Array]]()

    def inputs(self, states: States) -> tuple[Single, Array]:
        self._last = {states: self._last.get(states) or self._learned.inputs(states)}
        return self._last[states]

    def __call__(self, states: States) -> FitValues:
        return self._learned.estimate(states, *self.inputs(states))


class TrainingRows(NamedTuple):
    """Samples in rows: inputs, their change over the step, the label of value plus gains, and the value's weight.
    `misses` are the labels less what the network gave."""

    inputs: Single
    directions: Single
    labels: Array
    weights: Array
    misses: Array


def _in_rows(columns: list[Single]) -> Single:
    """Equal arrays (inputs, n) as one with a row for each sample. Each is turned alone, while it is in the cache."""
    inputs, count = columns[0].shape
    rows = np.empty((len(columns), count, inputs), np.float32)
    for own, each in zip(rows, columns, strict=True):
        own[:] = each.T
    return rows.reshape(-1, inputs)


def _samples(fitted: Fitted, learned: LearnedFit, stream: Stream, blocks: range, forgetting: float) -> TrainingRows:
    """The training rows of some blocks of paths, at each of their times. With `defect` as in `valuation/stepper.py`,

        guess_i = y_i + (gradient in the raw state) . move_i, which the network gives from `inputs` and `directions`;
        miss_i = defect_i + (y_i + z_i . dW_i - guess_i) + carried_i miss_(i+1), and label_i = guess_i + miss_i.

    `carried` is the step's discount, survival and forgetting, or 0 once a path stops.
    """
    remembering, times = _Remembering(learned), fitted.forward.times
    fitted = dataclasses.replace(fitted, regressor=remembering)
    first_block, count = blocks.start, len(blocks) * BLOCK
    point = point_at(fitted, States.at_start(fitted.forward, count))
    inputs, directions, guesses, misses, carried = [], [], [], [], []
    for index in range(len(times) - 1):
        step, normals = PathStep(fitted, point), drawn(stream, first_block, index, fitted.simulation.d, count)
        states, (seen, gradients) = point.states, remembering.inputs(point.states)
        move = (step.moved(normals).raw - step.moved(-normals).raw) / 2  # The odd part has mean 0 under any scheme.
        inputs.append(seen)
        directions.append(learned.inputs.along(states, gradients, move))
        hedged = point.y + math.sqrt(step.length) * dots(point.z, normals)
        guesses.append(point.y + dots(states.times_stretch(point.grad), move))
        point = step.take(normals, step.own_jumps(stream, first_block))
        misses.append(point.defect + hedged - guesses[-1])
        carried.append(step.growth * point.survival * ~point.stops * math.exp(-forgetting * step.length / times[-1]))
    for index in range(len(misses) - 2, -1, -1):
        misses[index] = misses[index] + carried[index] * misses[index + 1]
    # At maturity the label is the terminal function itself.
    all_misses = np.concatenate([*misses, point.value - point.y])
    shares, seen = np.diff(times) / times[-1], remembering.inputs(point.states)[0]
    return TrainingRows(
        _in_rows([*inputs, seen]),
        _in_rows([*directions, np.zeros_like(seen)]),
        np.concatenate([*guesses, point.y]) + all_misses,
        np.repeat(_VALUE_WEIGHT * np.append(shares, shares[-1]), count),
        all_misses,
    )


def untrained(fitted: Fitted, inputs: NetworkInputs, stream: Stream) -> LearnedFit:
    """A constant fit at the median terminal value. Its `size` is the larger deviation of the first and last labels."""
    network = Network.started(inputs.spreads(), WIDTH, np.random.default_rng([stream.seed, stream.purpose]))

    def labels(problem: Fitted, level: float) -> Array:
        return _samples(
            problem, LearnedFit(inputs, network, level, size=1), stream, range(_BLOCKS), forgetting=0
        ).labels

    last_labels = labels(fitted.without_driver(), level=0)[-PATHS:]
    level = float(np.median(last_labels))
    deviation = float(max(labels(fitted, level)[:PATHS].std(), last_labels.std()))
    return LearnedFit(inputs, network, level, size=deviation or abs(level) or 1.0)


class _Stage:
    """The jobs of one stage of training, which moves the `learned` fit in place."""

    def __init__(self, start: LearnedFit, grids: list[Fitted], stream: Stream, rounds: int, number: int) -> None:
        self.learned, self._grids, self._stream = start.copy(), grids, stream
        self._rounds, self._number, self._adam = rounds, number, Adam(self.learned.network)
        self._random = np.random.default_rng([stream.seed, stream.purpose, 1])

    def draws(self, turn: int) -> list[Callable[[], TrainingRows]]:
        """The jobs that draw a round under the network as it is now. Rounds take the grids in turn, so that no time is
        special."""
        # For the first third of stage 0 the network's later values are too poor to stand in for a path's future.
        forgetting = _FORGETTING if self._number > 0 or 3 * turn > self._rounds else 0.0
        draw = functools.partial(_samples, self._grids[turn % len(self._grids)], self.learned.copy(), self._stream)
        size = _BLOCKS
        while size > 1 and size // 2 * BLOCK * self.learned.inputs.d >= _PART_NUMBERS:
            size //= 2
        firsts = range(turn * _BLOCKS, (turn + 1) * _BLOCKS, size)
        return [functools.partial(draw, range(first, first + size), forgetting) for first in firsts]

    def learn(self, turn: int, parts: list[TrainingRows]) -> None:
        """Make one pass over the rows of a round."""
        rows = parts[0] if len(parts) == 1 else TrainingRows(*map(np.concatenate, zip(*parts, strict=True)))
        labels = ((rows.labels - self.learned.level) / self.learned.size).astype(np.float32)
        furthest = float(_FURTHEST * np.sqrt(np.mean(rows.misses**2)) / self.learned.size)
        samples = Samples(rows.inputs, rows.directions, labels, rows.weights.astype(np.float32), furthest)
        batches = self._random.permutation(len(labels)).reshape(-1, _BATCH)
        progress = (turn + np.arange(len(batches)) / len(batches)) / self._rounds
        # The rate warms up over about the first twentieth of a stage, and then falls linearly to 0.
        shares = np.minimum(20 * progress + 0.02, 1 - progress)
        self._adam.descend(samples, batches, _LEARNING_RATE * _STAGE_DECAY**self._number * shares)


def _together(jobs: list[Callable[[], Any]]) -> list[Any]:
    """The results of some jobs, on as many threads. A thread does not inherit NumPy's handling of errors."""
    handling = np.geterr()

    def run(job: Callable[[], Any]) -> Any:
        with np.errstate(**handling):
            return job()

    return list(parallel_map(run, jobs))


def trained(start: LearnedFit, grids: list[Fitted], stream: Stream, rounds: int, number: int) -> LearnedFit:
    """The network after the stage with this number, of so many rounds of paths."""
    stage = _Stage(start, grids, stream, rounds, number)
    parts = _together([*stage.draws(0)])
    for turn in range(rounds):
        following = stage.draws(turn + 1) if turn + 1 < rounds else []
        _, *parts = _together([functools.partial(stage.learn, turn, parts), *following])
    return stage.learned
