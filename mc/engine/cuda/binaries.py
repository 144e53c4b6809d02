"""The machine code of a program, compiled once and kept on disk as a checksum and a cubin."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import sys
import threading
from pathlib import Path

import numba
import numba_cuda
from cuda.bindings import nvjitlink
from numba import cuda

from fdbsde.runtime import sources
from fdbsde.runtime.jit import cache_folder

from .programs import Program, entry_of

ENTRY = "fdbsde_entry"
_CHECKSUM_BYTES = 32


def ptx(program: Program, capability: tuple[int, ...]) -> str:
    text = cuda.compile_ptx(entry_of(program), (numba.int64,) * 3, device=False, abi="numba", cc=capability)[0]
    (mangled,) = re.findall(r"\.entry (\w+)", text)
    return text.replace(mangled, ENTRY)


def _compiled(program: Program, capability: tuple[int, ...]) -> bytes:
    source = ptx(program, capability).encode() + b"\0"
    linker = nvjitlink.create(1, [f"-arch=sm_{capability[0]}{capability[1]}"])
    try:
        nvjitlink.add_data(linker, nvjitlink.InputType.PTX, source, len(source), ENTRY)
        nvjitlink.complete(linker)
        found = bytearray(nvjitlink.get_linked_cubin_size(linker))
        nvjitlink.get_linked_cubin(linker, found)
    finally:
        nvjitlink.destroy(linker)
    return bytes(found)


def _path(program: Program, capability: tuple[int, ...]) -> Path | None:
    """None if the sources are no longer those of the digest."""
    if not sources.unchanged():
        return None
    names = [(each.__module__, each.__name__) for each in (program.kernel, *program.tuples)]
    tools = sys.version, numba.__version__, numba_cuda.__version__, nvjitlink.version()
    key = repr((sources.DIGEST, tools, capability, names, program.expression, program.formulas))
    return cache_folder() / f"{program.kernel.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.cubin"


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def cubin(program: Program, capability: tuple[int, ...]) -> bytes:
    """A file that is damaged, missing or unwritable only costs a compilation."""
    if (path := _path(program, capability)) is None:
        return _compiled(program, capability)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_CHECKSUM_BYTES] == _checksum(path, stored[_CHECKSUM_BYTES:]):
            return stored[_CHECKSUM_BYTES:]
    code = _compiled(program, capability)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        draft = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
        draft.write_bytes(_checksum(path, code) + code)
        draft.replace(path)
    return code
