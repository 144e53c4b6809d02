"""A user's plain Python function as a node of the tree.

It is compiled once for each problem and never cached on disk, since it may read globals that no hash can follow.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .. import jit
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
    """A function of scalars and arrays behind the interface `double f(double *packed_arguments)`."""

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


def call_tree(function: Callable[..., Any], args: list[Node], language: Language) -> Node:
    """The node that calls `function`. In one dimension a vector is passed as a number or an array, as it needs."""
    lengths = [language.length(arg) if arg.vector else None for arg in args]
    entries = [tree.component(arg, k) for arg, length in zip(args, lengths, strict=True) for k in range(length or 1)]
    dispatcher = numba.njit(boundscheck=True, **jit.OPTIONS)(function)
    reason = ""
    for shapes in itertools.product(*[(None, 1) if length == 1 else (length,) for length in lengths]):
        try:
            compiled = CompiledFunction(dispatcher, shapes)
        except numba.core.errors.NumbaError as error:
            lines = [line.strip() for line in str(error).splitlines() if line.strip() and "pipeline" not in line]
            reason = reason or " ".join(lines[:2])
        else:
            return Node("call", tuple(entries) or (tree.TIME,), compiled)
    raise FormulaError(
        f"numba cannot compile it to return one number ({reason}); use math and numpy only, or a formula"
    )
