"""A kernel's arguments as a row of 64-bit words, and the entry that reads them back on the GPU.

An array is its address and its shape. So one launch can serve several replications, each with its own row of a table,
and the machine code depends on no address in this process.
"""

from __future__ import annotations

import ctypes
import functools
import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdbsde.kernels import Handle, source_at

from ..devices import Launch
from . import primitives
from .translation import SIMULATED, cuda_version

# The name of each type of array. Asking a dtype for its name takes microseconds.
_KINDS = {np.dtype(kind): kind for kind in ("int64", "uint64", "float64", "float32")}
_WORD_FORMATS = {"int64": "q", "uint64": "Q", "float64": "d"}
# A member is one of the launches that run together, and has one row. Its words are viewed as each of three types.
# The entry runs the jobs from `begin` to `end`, counted from a member's first. Sums are cleared only at 0.
_ENTRY = """
def entry(table, begin, end):
    start = table + 8 * {words} * member()
    int64 = array_int64(start, ({words},))
    uint64 = array_uint64(start, ({words},))
    float64 = array_float64(start, ({words},))
    arguments, first, sums, space, reports = {expression}
    if {prepared} and begin == 0:
        prepare(sums, space, reports)
    kernel({arguments}first + begin, first + end, sums, space, reports)
"""


class GpuArray(NamedTuple):
    """A contiguous array on the GPU."""

    address: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class GpuProgram(NamedTuple):
    """All that shapes a kernel's machine code.

    The `expression` makes a row of so many `words` into the kernel's `arity` own arguments and those of every launch.
    It calls the named `tuples`. `formulas` are the sources that its handles number.
    """

    kernel: Callable[..., None]
    arity: int
    expression: str
    words: int
    tuples: tuple[type, ...]
    formulas: tuple[str, ...]


def _formulas_in(value: Any) -> set[str]:
    """The source texts of all formula handles in a nested tuple of arguments."""
    if isinstance(value, Handle):
        return set(filter(None, [source_at(value.address)]))
    return set().union(*map(_formulas_in, value)) if isinstance(value, tuple) else set()


def packed(launch: Launch, outputs: tuple[GpuArray, ...], place: Callable[[Any], GpuArray]) -> tuple[GpuProgram, bytes]:
    """The program and the row of a launch whose sums, work space and reports are the `outputs`."""
    formulas = tuple(sorted(_formulas_in(launch.arguments)))
    words: list[bytes] = []
    tuples: dict[type, str] = {}

    def word(kind: str, value: Any) -> str:
        """Append a number's 64 bits to the row, and return the source code that reads it back as this type."""
        words.append(struct.pack(_WORD_FORMATS[kind], value))
        return f"{kind}[{len(words) - 1}]"

    def expression(value: Any) -> str:
        """Append a value's words to the row, and return the source code that rebuilds it from them."""
        if value is None:
            return "None"
        if isinstance(value, (bool, np.bool_)):
            return f"{word('int64', int(value))} != 0"
        if isinstance(value, (int, np.integer)):
            return word("int64" if value < 2**63 else "uint64", value)
        if isinstance(value, (float, np.floating)):
            return word("float64", value)
        if isinstance(value, GpuArray) or not isinstance(value, tuple):
            address, shape, dtype = value if isinstance(value, GpuArray) else place(value)
            start, lengths = word("int64", address), [word("int64", length) for length in shape]
            return f"array_{_KINDS[dtype]}({start}, ({', '.join(lengths)},))"
        if isinstance(value, Handle) and value.address:
            value = value._replace(address=1 + formulas.index(source_at(value.address)))
        name = "" if type(value) is tuple else tuples.setdefault(type(value), f"tuple{len(tuples)}")
        return f"{name}({''.join(f'{expression(entry)}, ' for entry in value)})"

    text = expression((launch.arguments, launch.jobs.start, *outputs))
    return GpuProgram(launch.kernel, len(launch.arguments), text, len(words), tuple(tuples), formulas), b"".join(words)


def host_array(kind: str, address: int, shape: tuple[int, ...]) -> np.ndarray:
    """The array at an address of the host's memory, which stands for the GPU's in the simulator."""
    size = int(math.prod(shape)) * np.dtype(kind).itemsize
    memory: Any = (ctypes.c_char * size).from_address(int(address))
    return np.frombuffer(memory, kind).reshape(shape)


@functools.cache
def _array_maker(kind: str) -> Any:
    """A device function (address, shape) that views raw memory as a C-contiguous array of this type."""
    if SIMULATED:
        return functools.partial(host_array, kind)
    from numba.cuda import types
    from numba.cuda.extending import intrinsic

    @intrinsic
    def array(_: Any, address: Any, shape: Any) -> Any:
        made = types.Array(getattr(types, kind), len(shape), "C")

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            view = context.make_array(made)(context, builder)
            lengths = [builder.extract_value(values[1], k) for k in range(made.ndim)]
            strides = [itemsize := context.get_constant(types.intp, np.dtype(kind).itemsize)]
            for length in lengths[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            data = builder.inttoptr(values[0], view.data.type)
            context.populate_array(view, data=data, shape=lengths, strides=strides, itemsize=itemsize, meminfo=None)
            return view._getvalue()

        return made(types.int64, types.UniTuple(types.int64, made.ndim)), generate

    return array


def entry_of(program: GpuProgram) -> Callable[[int, int, int], None]:
    """The Python function that a GPU runs for a program: it unpacks the row, and calls the kernel."""
    namespace = {
        **{f"array_{kind}": _array_maker(kind) for kind in _KINDS.values()},
        **{f"tuple{k}": each for k, each in enumerate(program.tuples)},
        "member": cuda_version(primitives.member),
        "prepare": cuda_version(primitives.prepare),
        "kernel": cuda_version(program.kernel, program.formulas),
        "__name__": __name__,
    }
    text = _ENTRY.format(
        words=program.words,
        expression=program.expression,
        prepared=program.kernel is not primitives.fold,
        arguments="".join(f"arguments[{k}], " for k in range(program.arity)),
    )
    exec(text, namespace)
    return namespace["entry"]
