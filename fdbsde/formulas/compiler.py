"""Compiles trees to machine code. Formulas that differ only in their numbers share it, in memory and on disk."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime import jit
from ..runtime.forks import LOADING
from ..runtime.interrupts import interrupt_deferred
from . import plain
from .abi import INPUTS, NO_FORMULA, VECTOR_INPUTS, FormulaTable, Handle, call_formula
from .codegen import Source
from .tree import Array, Node

# For each source text, its library, which must be kept alive, and its address.
_compiled: dict[str, tuple[Any, int]] = {}
_sources: dict[int, str] = {}


def _lowered(text: str) -> tuple[Any, int]:
    """Compile a source text through LLVM, or load it from disk. Returns the library and the function's address."""
    from . import lowering

    name = f"fdbsde_formula_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    library = jit.internals.machine_code(name, functools.partial(lowering.lower, text, name))
    return library, library.get_pointer_to_function(name)


def _address(text: str) -> int:
    if text not in _compiled:
        jit.require_compiler()
        with LOADING, interrupt_deferred():
            if text not in _compiled:
                library, address = _lowered(text) if jit.internals else plain.compiled(text)
                _sources[address] = text
                _compiled[text] = library, address
    return _compiled[text][1]


def source_at(address: int) -> str | None:
    return _sources.get(address)


@jit.kernel
def _evaluate(formula: Handle, t: float, inputs: tuple[Array, ...], out: Array) -> None:
    x, y, z, grad, readings, hessian, log_x = inputs
    n = x.shape[1]
    call_formula(formula, n, n, t, out, x=x, y=y, z=z, grad=grad, readings=readings, hessian=hessian, log_x=log_x)


_UNREAD = np.zeros((0, 0))


class Formula:
    """Formulas compiled into one function. Kernels pass its `handle` to `abi.call_formula`; Python calls it."""

    def __init__(self, outputs: Sequence[Node], dimension: int) -> None:
        source = Source(outputs, dimension)
        self.outputs = tuple(outputs)  # They also keep users' compiled functions alive.
        self.variables: frozenset[str] = frozenset().union(*(node.variables for node in outputs))
        self.dimension, self.rows, self.numbers = dimension, source.rows, source.numbers
        self._rows_read, self.columns = source.rows_read, source.columns
        self.address = _address(source.text)
        self.handle = Handle(self.address, self.numbers, dimension, self.rows)

    def __call__(self, t: float, x: Array, **others: Array) -> Array:
        """The outputs (rows, n) at the points x (d, n).

        Other vector inputs are (d, n) too, and `y` is (n,). `readings` has a row for each reading, at least up to the
        last that the formulas use.
        """
        x = np.ascontiguousarray(x, dtype=float).reshape(self.dimension, -1)
        inputs = [x]
        for name in INPUTS[1:-1]:
            if name in self.variables:
                rows = self.dimension if name in VECTOR_INPUTS else self._rows_read.get(name, 1)
                given = np.ascontiguousarray(others[name], dtype=float)
                if name == "readings":
                    given = given.ravel()[: rows * x.shape[1]]
                inputs.append(given.reshape(rows, x.shape[1]))
            else:
                inputs.append(_UNREAD)
        out = np.empty((self.rows, x.shape[1]))
        _evaluate(self.handle, float(t), tuple(inputs), out)
        return out


def handle(formula: Formula | None) -> Handle:
    return formula.handle if formula else NO_FORMULA


def formula_table(formulas: Sequence[Formula | None]) -> FormulaTable:
    """The formulas in slots, with address 0 for None. One that stands in several slots has its numbers once."""
    entries: dict[Formula | None, tuple[int, int, int]] = {None: (0, 0, 0)}
    numbers, offset = [NO_FORMULA.numbers], 0
    for each in formulas:
        if each is not None and each not in entries:
            entries[each] = each.address, each.rows, offset
            numbers.append(each.numbers)
            offset += len(each.numbers)
    slots = np.array([entries[each] for each in formulas], dtype=np.int64).reshape(-1, 3)
    return FormulaTable(slots, np.concatenate(numbers))
