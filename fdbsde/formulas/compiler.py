"""Trees to machine code, compiled once for each shape of formula and then found in memory or on disk."""

from __future__ import annotations

import functools
import hashlib
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime import jit
from . import abi, lowering
from .codegen import Source
from .tree import Array, Node

# By source: the library, which must be kept alive, and the address.
_compiled: dict[str, tuple[Any, int]] = {}
_sources: dict[int, str] = {}
_lock = threading.Lock()


def _address(text: str) -> int:
    with _lock:
        if text not in _compiled:
            name = f"fdbsde_formula_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
            library = jit.machine_code(name, functools.partial(lowering.lower, text, name))
            _compiled[text] = library, library.get_pointer_to_function(name)
            _sources[_compiled[text][1]] = text
        return _compiled[text][1]


def source_at(address: int) -> str | None:
    """The source of the formula that has this address."""
    return _sources.get(address)


@jit.kernel
def _evaluate(
    address: int, numbers: Array, t: float, x: Array, y: Array, z: Array, grad: Array, extra: Array, out: Array
) -> None:
    abi.call_formula(address, x.shape[1], x.shape[0], x.shape[1], t, numbers, x, y, z, grad, extra, out)


class Formula:
    """Compiled trees. Kernels pass `address` and `numbers` to `abi.call_formula`; Python calls the object."""

    def __init__(self, outputs: Sequence[Node], dimension: int) -> None:
        source = Source(outputs, dimension)
        self.outputs = tuple(outputs)  # They also keep users' compiled functions alive.
        self.variables: frozenset[str] = frozenset().union(*(node.variables for node in outputs))
        self.dimension, self.rows, self.numbers = dimension, source.rows, source.numbers
        self.address = _address(source.text)

    def __call__(self, t: float, x: Array, **others: Array) -> Array:
        """The outputs, one a row, at the points x of shape (d, n). `z` and `grad` are (d, n); `y` and `extra`, (n,)."""
        x = np.ascontiguousarray(x, dtype=float).reshape(self.dimension, -1)
        inputs = [
            np.ascontiguousarray(others[name], dtype=float).reshape(rows, x.shape[1]) if name in self.variables else x
            for name, rows in (("y", 1), ("z", self.dimension), ("grad", self.dimension), ("extra", 1))
        ]
        out = np.empty((self.rows, x.shape[1]))
        _evaluate(self.address, self.numbers, float(t), x, inputs[0], inputs[1], inputs[2], inputs[3], out)
        return out


def handle(formula: Formula | None) -> tuple[int, Array]:
    """What a kernel needs to call a formula: its address and its numbers. No formula has the address 0."""
    return (formula.address, formula.numbers) if formula else (0, np.zeros(0))
