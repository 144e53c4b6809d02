"""The machine code of a program, compiled once and kept on disk as a cubin."""

from __future__ import annotations

import re
import sys
from typing import Any

import numba
import numba_cuda
import numpy as np
from cuda.bindings import nvjitlink
from numba import cuda

from fdbsde.kernels import cached_code

from ..directives import KEEP_REGISTERS
from .programs import GpuProgram, entry_of

ENTRY = "fdbsde_entry"
# Empirical: kernels mostly wait for memory, so four blocks on a multiprocessor beat two that spill fewer registers.
_USUAL_REGISTERS, _ALL_REGISTERS = 128, 255
# numba-cuda 0.30 overloads this alias when it first compiles, and NumPy 2.5 has removed it.
vars(np).setdefault("row_stack", np.vstack)


def ptx(program: GpuProgram, capability: tuple[int, ...]) -> str:
    text = cuda.compile_ptx(entry_of(program), (numba.int64,) * 3, device=False, abi="numba", cc=capability)[0]
    (mangled,) = re.findall(r"\.entry (\w+)", text)
    return text.replace(mangled, ENTRY)


def assembler_options(program: GpuProgram, capability: tuple[int, ...]) -> list[str]:
    keeps_all = getattr(program.kernel, "py_func", program.kernel) in KEEP_REGISTERS
    registers = _ALL_REGISTERS if keeps_all else _USUAL_REGISTERS
    return [f"-arch=sm_{capability[0]}{capability[1]}", f"-maxrregcount={registers}"]


def _compiled(program: GpuProgram, capability: tuple[int, ...]) -> bytes:
    source, options = ptx(program, capability).encode() + b"\0", assembler_options(program, capability)
    linker = nvjitlink.create(len(options), options)
    try:
        nvjitlink.add_data(linker, nvjitlink.InputType.PTX, source, len(source), ENTRY)
        nvjitlink.complete(linker)
        found = bytearray(nvjitlink.get_linked_cubin_size(linker))
        nvjitlink.get_linked_cubin(linker, found)
    finally:
        nvjitlink.destroy(linker)
    return bytes(found)


def cubin(program: GpuProgram, capability: tuple[int, ...]) -> bytes:
    tools = sys.version, numba.__version__, numba_cuda.__version__, nvjitlink.version()
    parts: tuple[Any, ...] = (program.kernel, *program.tuples)
    identity = capability, [(each.__module__, each.__name__) for each in parts], program.expression, program.formulas
    return cached_code(f"{program.kernel.__name__}_cubin", tools, identity, lambda: _compiled(program, capability))
