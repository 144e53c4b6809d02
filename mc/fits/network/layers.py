"""A small neural network with its gradient, and Adam (Kingma and Ba, 2015). Inputs are (inputs, n), in float32.

It has two hidden layers, and its output also sees the inputs directly. Training needs the derivative of the output
along one direction for each sample, which is carried forward beside the values.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.kernels import at, inner, kernel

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

    def descent(self, both: Single, labels: Single, value_weights: Single, furthest: float) -> Single:
        """The gradient in the parameters for labels of output + derivative. `both` holds n inputs and n directions.

        With u the output and v its derivative in a sample's direction, that is the mean of
        miss * (value_weight grad u + grad v), where miss = u + v - label, clipped at `furthest` (Huber, 1964).
        """
        layers, count = self.layers, len(labels)
        first_sums = layers.first @ both
        first, second = np.empty((2, *first_sums.shape), np.float32)
        _forward(first_sums, layers.first_biases, first)
        second_sums = layers.second @ first
        _forward(second_sums, layers.second_biases, second)
        outputs = layers.last @ second + layers.direct @ both
        misses = (outputs[:count] + layers.level + outputs[count:] - labels).clip(-furthest, furthest) / count
        adjoint = np.concatenate([value_weights * misses, misses])
        by_second = np.outer(layers.last, adjoint)
        _backward(second_sums, layers.second_biases, by_second)
        by_first = layers.second.T @ by_second
        _backward(first_sums, layers.first_biases, by_first)
        gradients = Layers(
            first=by_first @ both.T,
            first_biases=by_first[:, :count].sum(axis=1),
            second=by_second @ first.T,
            second_biases=by_second[:, :count].sum(axis=1),
            last=second @ adjoint,
            direct=both @ adjoint,
            level=adjoint[:count].sum(keepdims=True),
        )
        return np.concatenate([each.ravel() for each in gradients])


class Adam:
    def __init__(self, size: int) -> None:
        self._mean, self._square, self._count = np.zeros(size, np.float32), np.zeros(size, np.float32), 0

    def direction(self, gradient: Single) -> Single:
        """m / sqrt(v), for the bias-corrected running means m of the gradient and v of its square."""
        self._count += 1
        self._mean += (1 - _DECAYS[0]) * (gradient - self._mean)
        self._square += (1 - _DECAYS[1]) * (gradient * gradient - self._square)
        mean_correction, square_correction = (1 - decay**self._count for decay in _DECAYS)
        return math.sqrt(square_correction) / mean_correction * self._mean / (np.sqrt(self._square) + 1e-12)
