"""A user's plain Python function as a node of the tree.

It is compiled once for each problem and never cached on disk, since it may read globals that no hash can follow.
"""

from __future__ import annotations

import ctypes
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from ..runtime import jit
from . import abi, tree
from .language import FormulaError, Language
from .tree import Array, Node

_WRAPPER = """
def packed(a):
    try:
        return function({arguments})
    except Exception:
        return nan
"""


@jit.kernel
def _evaluate_rows(address: int, rows: Array) -> Array:
    values = np.empty(rows.shape[0])
    for i in range(rows.shape[0]):
        values[i] = abi.call_function(address, rows[i])
    return values


class CompiledFunction:
    """A function of scalars and arrays behind the interface `double f(double *packed_arguments)`.

    `lengths` has the length of each array argument, and None for each scalar.
    """

    def __init__(self, dispatcher: Any, lengths: tuple[int | None, ...]) -> None:
        starts = itertools.accumulate((length or 1 for length in lengths), initial=0)
        total = sum(length or 1 for length in lengths)
        arguments = ", ".join(
            f"a[{start}]" if length is None else f"carray(a, {total})[{start}:{start + length}]"
            for start, length in zip(starts, lengths, strict=False)
        )
        # An exception cannot cross a C call, and would leave a silent 0; as NaN, the solver reports it.
        namespace = {"__name__": __name__, "function": dispatcher, "carray": numba.carray, "nan": math.nan}
        exec(_WRAPPER.format(arguments=arguments), namespace)
        self._compiled = jit.callback(namespace["packed"], abi.FUNCTION, cached=False)
        self.address: int = self._compiled.address

    def evaluate(self, args: list[Any]) -> Array:
        rows = np.stack(np.broadcast_arrays(*args), axis=-1)
        return _evaluate_rows(self.address, rows.reshape(-1, len(args))).reshape(rows.shape[:-1])


def _first_lines(error: Exception) -> str:
    return " ".join([line.strip() for line in str(error).splitlines() if line.strip() and "pipeline" not in line][:2])


class CompiledProjection:
    """A user's projection onto a convex set, compiled in two forms.

    `in_place(a)` overwrites a with its projection. `support(z)` is the support function, the largest a.z over the set.
    """

    def __init__(self, projection: Callable[..., Any], dimension: int) -> None:
        project = numba.njit(boundscheck=True, **jit.OPTIONS)(getattr(projection, "py_func", projection))

        def in_place(a: Array) -> float:
            a[:] = project(a.copy())
            return 0.0

        def support(z: Array) -> float:
            # The nearest point to one far away along z is the furthest point in that direction.
            return float(np.sum(project(z * (1e7 / (np.abs(z).max() + 1e-300))) * z))

        try:
            self.in_place, self.support = (
                CompiledFunction(numba.njit(each), (dimension,)) for each in (in_place, support)
            )
        except numba.NumbaError as error:
            raise FormulaError(f"numba cannot compile it to map an array to an array ({_first_lines(error)})") from None


@dataclass(frozen=True)
class Uncompiled:
    """A NumPy function of states (n, d) that numba need not understand. Kernels call it slowly, point by point."""

    function: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return self.function(x)

    def tree(self, dimension: int) -> Node:
        return Node("call", tuple(tree.component(tree.X, k) for k in range(dimension)), _Callback(self, dimension))


class _Callback:
    """A C pointer to an `Uncompiled` function, with the `address` and `evaluate` of a `CompiledFunction`."""

    def __init__(self, function: Uncompiled, dimension: int) -> None:
        def packed(arguments: Any) -> float:
            try:
                return float(self.evaluate(arguments[:dimension]))
            except Exception:
                return math.nan

        self._function = function
        self._pointer = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.POINTER(ctypes.c_double))(packed)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def evaluate(self, args: list[Any]) -> Array:
        states = np.stack(np.broadcast_arrays(*args), axis=-1)
        return np.reshape(self._function(states.reshape(-1, len(args))), states.shape[:-1])


def call_tree(function: Callable[..., Any], args: list[Node], language: Language) -> Node:
    """The node that calls `function`. In one dimension a vector is passed as a number or an array, as it needs."""
    lengths = [language.length(arg) if arg.vector else None for arg in args]
    entries = [tree.component(arg, k) for arg, length in zip(args, lengths, strict=True) for k in range(length or 1)]
    dispatcher = numba.njit(boundscheck=True, **jit.OPTIONS)(function)
    reason = ""
    for shapes in itertools.product(*[(None, 1) if length == 1 else (length,) for length in lengths]):
        try:
            compiled = CompiledFunction(dispatcher, shapes)
        except numba.NumbaError as error:
            reason = reason or _first_lines(error)
        else:
            return Node("call", tuple(entries) or (tree.TIME,), compiled)
    raise FormulaError(
        f"numba cannot compile it to return one number ({reason}); use math and numpy only, or a formula"
    )
