"""A small neural network with its gradient, and Adam (Kingma and Ba, 2015). Inputs are (inputs, n), in float32.

It has two hidden layers, and its output also sees the inputs directly. Training needs the derivative of the output
along one direction for each sample, which is carried forward beside the values. A whole pass over some samples is one
kernel, so that other threads can run Python meanwhile.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.kernels import at, inner, kernel, summing

Single = NDArray[np.float32]
# Adam's beta_1 and beta_2.
_DECAYS = (0.9, 0.99)


@inner
def _activation(a: Any) -> tuple[Any, Any, Any]:
    """a (1 + a / sqrt(1 + a^2)) / 2 and two derivatives: a smooth ramp like SiLU, whose loops vectorise."""
    one, half = np.float32(1), np.float32(0.5)
    inverse = one / np.sqrt(one + a * a)
    sine, square = a * inverse, inverse * inverse
    return (
        half * a * (one + sine),
        half * (one + sine * (one + square)),
        half * inverse * square * (square + square + square - one),
    )


@kernel
def _activate(sums: Single, biases: Single, slopes: Single) -> None:
    """Add the biases and apply the activation in place, and write its slopes."""
    count = sums.shape[1]
    for j in range(len(sums)):
        own, slope, bias = at(sums, j * count), at(slopes, j * count), biases[j]
        for m in range(count):
            own[m], slope[m], _ = _activation(own[m] + bias)


@kernel
def _forward(sums: Single, biases: Single, out: Single) -> None:
    """Apply the activation forward. A row holds n values and then their n derivatives."""
    count = sums.shape[1] // 2
    for j in range(len(sums)):
        own, found, bias = at(sums, 2 * j * count), at(out, 2 * j * count), biases[j]
        for m in range(count):
            value, slope, _ = _activation(own[m] + bias)
            found[m], found[count + m] = value, slope * own[count + m]


@kernel
def _backward(sums: Single, biases: Single, adjoints: Single) -> None:
    """Turn the adjoints of `_forward`'s output into those of its input, in place."""
    count = sums.shape[1] // 2
    for j in range(len(sums)):
        own, adjoint, bias = at(sums, 2 * j * count), at(adjoints, 2 * j * count), biases[j]
        for m in range(count):
            _, slope, bend = _activation(own[m] + bias)
            along = adjoint[count + m]
            adjoint[m], adjoint[count + m] = slope * adjoint[m] + bend * own[count + m] * along, slope * along


class Layers(NamedTuple):
    """Views of one vector of parameters. The output is last . (second hidden layer) + direct . inputs + level."""

    first: Single
    first_biases: Single
    second: Single
    second_biases: Single
    last: Single
    direct: Single
    level: Single


class Network:
    def __init__(self, inputs: int, width: int, parameters: Single | None = None) -> None:
        self.inputs, self.width = inputs, width
        shapes = [(width, inputs), (width,), (width, width), (width,), (width,), (inputs,), (1,)]
        sizes = [math.prod(shape) for shape in shapes]
        self.parameters = np.zeros(sum(sizes), np.float32) if parameters is None else parameters.copy()
        pieces = np.split(self.parameters, np.cumsum(sizes)[:-1])
        self.layers = Layers(*(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)))

    @classmethod
    def started(cls, spreads: NDArray[np.float64], width: int, random: np.random.Generator) -> Network:
        """A random network whose output is 0. `spreads` are those of each input's first weights."""
        found = cls(len(spreads), width)
        found.layers.first[:] = random.normal(size=(width, len(spreads))) * spreads
        found.layers.first_biases[:] = random.normal(size=width) * 0.7
        found.layers.second[:] = random.normal(size=(width, width)) / math.sqrt(width)
        return found

    def with_parameters(self, parameters: Single) -> Network:
        return Network(self.inputs, self.width, parameters)

    def __call__(self, inputs: Single, *, with_gradient: bool = True) -> tuple[Single, Single]:
        """The outputs, and their gradients in the inputs."""
        layers, slopes = self.layers, np.empty((2, self.width, inputs.shape[1]), np.float32)
        hidden = layers.first @ inputs
        _activate(hidden, layers.first_biases, slopes[0])
        hidden = layers.second @ hidden
        _activate(hidden, layers.second_biases, slopes[1])
        outputs = layers.last @ hidden + layers.direct @ inputs + layers.level
        if not with_gradient:
            return outputs, inputs[:0]
        slopes[0] *= (layers.second.T * layers.last) @ slopes[1]
        return outputs, layers.first.T @ slopes[0] + layers.direct[:, None]


class Samples(NamedTuple):
    """What the network learns from. With u its output and v the derivative of that in a sample's direction, a label is
    for u + v, and the miss is clipped at `furthest` (Huber, 1964).

    Attributes
    ----------
    inputs, directions : (n, inputs)
    labels, value_weights : (n,). The loss has the gradient miss * (value_weight grad u + grad v).
    """

    inputs: Single
    directions: Single
    labels: Single
    value_weights: Single
    furthest: float


@summing
def _sum_values(adjoints: Single, out: Single) -> None:
    """Sum the first half of each row."""
    count = adjoints.shape[1] // 2
    for j in range(len(adjoints)):
        own, total = at(adjoints, 2 * j * count), np.float32(0)
        for m in range(count):
            total += own[m]
        out[j] = total


@kernel
def batch_gradient(layers: Layers, samples: Samples, batch: NDArray[np.int64], space: Single, out: Layers) -> None:
    """The mean gradient of the loss over the rows `batch`. `space` has the shape (6, width, 2 len(batch))."""
    count, (width, inputs) = len(batch), layers.first.shape
    first_sums, first, by_first = space[0], space[1], space[2]
    second_sums, second, by_second = space[3], space[4], space[5]
    both = np.empty((2 * count, inputs), np.float32)
    for m in range(count):
        own, along = at(samples.inputs, batch[m] * inputs), at(samples.directions, batch[m] * inputs)
        for k in range(inputs):
            both[m, k], both[count + m, k] = own[k], along[k]
    np.dot(layers.first, both.T, first_sums)
    _forward(first_sums, layers.first_biases, first)
    np.dot(layers.second, first, second_sums)
    _forward(second_sums, layers.second_biases, second)

    adjoint, direct = np.dot(layers.last, second), np.dot(both, layers.direct)
    out.level[0] = 0
    for m in range(count):
        guess = adjoint[m] + direct[m] + layers.level[0] + adjoint[count + m] + direct[count + m]
        miss = guess - samples.labels[batch[m]]
        miss = (math.copysign(samples.furthest, miss) if abs(miss) > samples.furthest else miss) / count
        adjoint[m], adjoint[count + m] = samples.value_weights[batch[m]] * miss, miss
        out.level[0] += adjoint[m]

    for j in range(width):
        own, last = at(by_second, 2 * j * count), layers.last[j]
        for m in range(2 * count):
            own[m] = last * adjoint[m]
    _backward(second_sums, layers.second_biases, by_second)
    np.dot(layers.second.T, by_second, by_first)
    _backward(first_sums, layers.first_biases, by_first)
    np.dot(by_first, both, out.first)
    _sum_values(by_first, out.first_biases)
    np.dot(by_second, first.T, out.second)
    _sum_values(by_second, out.second_biases)
    np.dot(second, adjoint, out.last)
    np.dot(adjoint, both, out.direct)


@kernel
def _descend(
    layers: Layers,
    gradients: Layers,
    state: tuple[Single, ...],
    samples: Samples,
    batches: NDArray[np.int64],
    rates: Single,
) -> None:
    """An update for each row of `batches`. `state` has the vectors behind those two layers, and Adam's moments."""
    parameters, gradient, mean, square = state
    space = np.empty((6, len(layers.last), 2 * batches.shape[1]), np.float32)
    mean_gain, square_gain = np.float32(1 - _DECAYS[0]), np.float32(1 - _DECAYS[1])
    for index in range(len(batches)):
        batch_gradient(layers, samples, batches[index], space, gradients)
        rate = rates[index]
        for k in range(len(parameters)):
            mean[k] += mean_gain * (gradient[k] - mean[k])
            square[k] += square_gain * (gradient[k] * gradient[k] - square[k])
            parameters[k] -= rate * mean[k] / (np.sqrt(square[k]) + np.float32(1e-12))


class Adam:
    """Moves a network's parameters by m / sqrt(v), for the running means m of their gradient and v of its square."""

    def __init__(self, network: Network) -> None:
        gradient = Network(network.inputs, network.width)
        mean, square = np.zeros((2, len(network.parameters)), np.float32)
        self._layers, self._gradients, self._count = network.layers, gradient.layers, 0
        self._state = network.parameters, gradient.parameters, mean, square

    def descend(self, samples: Samples, batches: NDArray[np.int64], rates: NDArray[np.float64]) -> None:
        """Make an update for each row of `batches` (updates, n), at its own one of the `rates`."""
        counts = self._count + np.arange(1, len(batches) + 1)
        self._count += len(batches)
        # Both means start at 0, and so are too small at first.
        corrected = rates * np.sqrt(1 - _DECAYS[1] ** counts) / (1 - _DECAYS[0] ** counts)
        _descend(self._layers, self._gradients, self._state, samples, batches, corrected.astype(np.float32))
