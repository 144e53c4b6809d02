"""Compilation with numba, and the disk cache of machine code.

numba's own cache misses edits to a callee in another file, and two processes can corrupt its index. Here each compiled
function is one file, named by the digest of all our sources and tools, checksummed, and renamed into place.
There is no index to race on, and a file that is damaged, missing or unwritable only costs a compilation.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from . import internals, sources

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would let the compiler assume that NaN never occurs.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_HELPER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": internals.HelperPipeline, **OPTIONS}
_BARE = {"_nrt": False, **_HELPER}
INLINED = {"forceinline": True, **_BARE}
_CHECKSUM_BYTES = 32
# numba's settings that cannot change the CPU's machine code. Any other, known or not, is a part of the key.
_IDLE_SETTINGS = re.compile("CUDA|NVJITLINK|THREAD|CACHE|WARN|COLOR|HELP|TRACEBACKS|GDB|^_")


def cache_folder() -> Path:
    """Where machine code is kept: `FDBSDE_CACHE_DIR`, or the user's cache folder."""
    return Path(os.environ.get("FDBSDE_CACHE_DIR") or platformdirs.user_cache_dir("fdbsde"))


def _tools(codegen: Any) -> tuple[Any, ...]:
    """All but our sources that shapes machine code: versions, the processor and numba's settings."""
    settings = {name: value for name, value in vars(numba.config).items() if name.isupper()}
    shaping = sorted((name, repr(value)) for name, value in settings.items() if not _IDLE_SETTINGS.search(name))
    return sys.version, numba.__version__, llvmlite.__version__, np.__version__, codegen.magic_tuple(), shaping


def _path(label: str, codegen: Any, *identity: Any) -> Path:
    key = repr((sources.DIGEST, _tools(codegen), identity))
    return cache_folder() / f"{label}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.bin"


def _read(path: Path) -> Any:
    """What was stored, or None if it is missing, damaged, or perhaps not of the code that is running."""
    if not sources.unchanged():
        return None
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    payload = stored[_CHECKSUM_BYTES:]
    return pickle.loads(payload) if stored[:_CHECKSUM_BYTES] == _checksum(path, payload) else None


def _write(path: Path, content: Any) -> None:
    if not sources.unchanged():
        return
    payload = serialize.dumps(content)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch, path.name)
            draft.write_bytes(_checksum(path, payload) + payload)
            draft.replace(path)


class _DiskCache(NullCache):
    def __init__(self, function: Any) -> None:
        self._function = function
        # For a kernel defined outside the packages, as in a test or a validation script.
        self._own_file = ""
        with contextlib.suppress(OSError):
            self._own_file = hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        return _path(function.__name__, codegen, function.__module__, self._own_file, str(signature))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Not numba's full `refresh`, which imports all that compiling needs and doubles the time to start.
        rtsys.initialize(context)
        stored = _read(self._path(signature, context.codegen()))
        return stored and compiler.CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            _write(self._path(signature, result.codegen), result._reduce())


@global_compiler_lock
def machine_code(name: str, build: Callable[[Any, Any], None]) -> Any:
    """A library that `build(context, library)` fills, or its copy on disk. `name` must fix it."""
    context = cpu_target.target_context
    path = _path("formula", codegen := context.codegen(), name)
    if stored := _read(path):
        return codegen.unserialize_library(stored)
    library = codegen.create_library(name)
    library.enable_object_caching()
    build(context, library)
    library.finalize()
    _write(path, library.serialize_using_object_code())
    return library


def _checksum(path: Path, payload: bytes) -> bytes:
    # The name is included so that an intact file under another's name is refused too.
    return hashlib.sha256(path.name.encode() + payload).digest()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: on first use, cached on disk, and free of the GIL."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, pipeline_class=internals.KernelPipeline, **OPTIONS)(
        function
    )
    dispatcher._cache = _DiskCache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is cached as a part of its callers."""
    return cast(Function, numba.njit(**_HELPER)(function))


def bare(function: Function) -> Function:
    """A `helper` that cannot allocate, and so counts no references to its arrays."""
    return cast(Function, numba.njit(**_BARE)(function))


def inner(function: Function) -> Function:
    """A `bare` helper that is inlined, for hot loops."""
    return cast(Function, numba.njit(**INLINED)(function))


def summing(function: Function) -> Function:
    """A `bare` helper that may add in any fixed order, so that its sums vectorise."""
    return cast(Function, numba.njit(**_BARE | {"fastmath": {"contract", "reassoc"}})(function))


def callback(function: Callable[..., Any], signature: Any, *, cached: bool) -> Any:
    """Compile a function to be called through its `address`."""
    compiled: Any = CFunc(function, (signature.args, signature.return_type), locals={}, options=dict(OPTIONS))
    if cached:
        compiled._cache = _DiskCache(function)
    compiled.compile()
    return compiled
