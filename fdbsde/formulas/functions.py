"""A user's plain Python function as a node of the tree.

It is compiled once for its code and its `Surroundings`, and the numbers that it reads become arguments of the node. It
is never cached on disk.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import numba
import numpy as np

from ..runtime import jit
from . import abi, tree
from .language import FormulaError, Language
from .surroundings import Surroundings
from .tree import Array, Node

_WRAPPER = """
def packed(a):
    try:
        return function({arguments})
    except Exception:
        return nan
"""
_MOST_KEPT = 256


@jit.kernel
def _evaluate_rows(address: int, rows: Array) -> Array:
    values = np.empty(rows.shape[0])
    for i in range(rows.shape[0]):
        values[i] = abi.call_function(address, rows[i])
    return values


def _unpacked(numbers: Mapping[str, Any], places: Iterator[int]) -> dict[str, str]:
    """For each number, the source that reads it from the next of these places, as an integer if it is one."""
    kinds = {name: "float" if isinstance(value, float) else "int" for name, value in numbers.items()}
    return {name: f"{kind}(a[{next(places)}])" for name, kind in kinds.items()}


class CompiledFunction:
    """A function of scalars and arrays behind the interface `double f(double *packed_arguments)`.

    `lengths` has the length of each array argument, and None for each scalar. The packed arguments end with the
    `numbers` of the `surroundings`, if the dispatcher takes those.
    """

    def __init__(
        self, dispatcher: Any, lengths: tuple[int | None, ...], surroundings: Surroundings | None = None
    ) -> None:
        starts = itertools.accumulate((length or 1 for length in lengths), initial=0)
        total = sum(length or 1 for length in lengths)
        arguments = [
            f"a[{start}]" if length is None else f"carray(a, {total})[{start}:{start + length}]"
            for start, length in zip(starts, lengths, strict=False)
        ]
        if surroundings is not None:
            places = itertools.count(total)
            arguments[0] = f"({', '.join([arguments[0], *_unpacked(surroundings.variables, places).values()])},)"
            arguments += [f"{name}={value}" for name, value in _unpacked(surroundings.defaults, places).items()]
        # An exception cannot cross a C call, and would leave a silent 0; as NaN, the solver reports it.
        namespace = {"__name__": __name__, "function": dispatcher, "carray": numba.carray, "nan": math.nan}
        exec(_WRAPPER.format(arguments=", ".join(arguments)), namespace)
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


@dataclass(frozen=True)
class _Request:
    """A function to compile. Requests are equal if the same machine code serves both.

    `frozen` has the numbers that are to be compiled in, or is None if they are passed at run time.
    """

    identity: Hashable
    lengths: tuple[int | None, ...]
    frozen: tuple[str, ...] | None
    surroundings: Surroundings = field(compare=False)


@functools.lru_cache(maxsize=_MOST_KEPT)
def _compiled(request: _Request) -> CompiledFunction | None:
    """The compiled function, or None if it does not compile with its numbers passed at run time."""
    surroundings, options = request.surroundings, {"boundscheck": True, **jit.OPTIONS}
    function, late = surroundings.function, request.frozen is None
    if late:
        function = surroundings.with_variables(map(jit.internals.Late, itertools.count(1)))
        options["pipeline_class"] = jit.internals.LateCompiler
    dispatcher, reason = numba.njit(**options)(function), ""
    for shapes in itertools.product(*[(None, 1) if length == 1 else (length,) for length in request.lengths]):
        try:
            return CompiledFunction(dispatcher, shapes, surroundings if late else None)
        except numba.NumbaError as error:
            reason = reason or _first_lines(error)
    if late:
        return None
    raise FormulaError(
        f"numba cannot compile it to return one number ({reason}); use math, numpy and functions marked "
        "@numba.njit, or a formula"
    )


def call_tree(function: FunctionType, args: list[Node], language: Language) -> Node:
    """The node that calls `function`. In one dimension a vector is passed as a number or an array, as it needs."""
    lengths = tuple(language.length(arg) if arg.vector else None for arg in args)
    entries = [tree.component(arg, k) for arg, length in zip(args, lengths, strict=True) for k in range(length or 1)]
    surroundings = Surroundings(function)
    identity, numbers = surroundings.identity, surroundings.numbers
    may_pass_numbers = numbers and args and function.__code__.co_argcount and jit.internals
    if may_pass_numbers and (compiled := _compiled(_Request(identity, lengths, None, surroundings))):
        return Node("call", (*entries, *map(tree.number, numbers)), compiled)
    # numba needs some numbers as constants, such as an index into a tuple of mixed types.
    compiled = _compiled(_Request(identity, lengths, tuple(map(repr, numbers)), surroundings))
    return Node("call", tuple(entries) or (tree.TIME,), compiled)
