"""Reports unexpected failures in one line each, above all those of a process with too little memory."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import traceback
from collections.abc import Iterator

from ..runtime.limits import memory_rlimits
from ..runtime.memory import available_bytes
from .statuses import NOT_SOLVED

_LONGEST_CAUSE = 200
# The parts of SciPy that load its OpenBLAS, and what that takes on x86-64: 30 MB of code and a buffer of 34 MB.
_LOADING_BLAS, _BLAS_BYTES = ("scipy.linalg", "scipy.special"), 80e6


def _limits_in_words() -> str:
    return " and ".join(f"`{limit.command}` allows {limit.size / 1e6:.0f} MB" for limit in memory_rlimits())


def _cause(error: BaseException) -> str:
    """The first exception of a chain, in one line. numpy wraps a failed import in a page of advice."""
    seen = {error}
    while error.__cause__ is not None and error.__cause__ not in seen:
        seen.add(error := error.__cause__)
    name = "MemoryError" if isinstance(error, MemoryError) else type(error).__name__
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in str(error)).split())
    if len(text) > _LONGEST_CAUSE:
        text = text[: _LONGEST_CAUSE - 3] + "..."
    return f"{name}: {text}" if text else name


def explained(error: BaseException) -> str:
    """An exception's cause and what to do about it, or its traceback if `FDBSDE_TRACEBACK` is set."""
    if os.environ.get("FDBSDE_TRACEBACK", "") not in ("", "0"):
        return "".join(traceback.format_exception(error)).rstrip()
    traceback.clear_frames(error.__traceback__)  # They may hold all the memory that there is.
    cause, limits = _cause(error), _limits_in_words()
    if isinstance(error, MemoryError):
        return f"out of memory ({cause}); {limits + ': ' if limits else ''}allow more, or ask for less accuracy"
    if isinstance(error, RuntimeError) and "start new thread" in cause:
        return "a thread could not be started; set FDBSDE_THREADS=1, or raise the limits on memory and processes"
    # A library that cannot be mapped fails with almost any exception, but not with one of arithmetic.
    hint = f"{limits}, which may be too little; " if limits and not isinstance(error, ArithmeticError) else ""
    return f"failed unexpectedly ({cause}); {hint}set FDBSDE_TRACEBACK=1 for the details"


@contextlib.contextmanager
def _native_exits_as(line: str) -> Iterator[None]:
    """During the block, print this line and exit with `NOT_SOLVED` if a native library exits or crashes.

    Without memory, OpenBLAS calls exit(1), which would mean a disagreement, and LLVM aborts or gives numba a null
    address. Python sees none of these.
    """
    import ctypes

    libc, message, armed = ctypes.CDLL(None), line.encode(), True
    if not hasattr(libc, "gnu_get_libc_version"):  # Only glibc is known to let a handler be taken back.
        yield
        return

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def leave(_: object) -> None:
        if armed:
            try:
                os.write(2, message)
            finally:
                os._exit(NOT_SOLVED)

    libc["__cxa_atexit"](leave, None, leave)  # The last argument is a key for taking it back.
    crashes = signal.SIGABRT, signal.SIGSEGV
    for crash in crashes:
        libc.signal(crash, leave)
    try:
        yield
    finally:
        armed = False
        for crash in crashes:
            libc.signal(crash, None)
        libc["__cxa_finalize"](leave)


class _BlasMemoryCheck:
    """An import hook that raises MemoryError where SciPy's OpenBLAS would try for ever to allocate its buffer."""

    def find_spec(self, name: str, *_: object) -> None:
        first = name in _LOADING_BLAS and not any(each in sys.modules for each in _LOADING_BLAS)
        if first and available_bytes() < _BLAS_BYTES:
            raise MemoryError(f"no room to load {name}")


@contextlib.contextmanager
def under_rlimits() -> Iterator[None]:
    """Prepare the command's process for its limits on memory, if it has any."""
    limits = memory_rlimits()
    if not limits:
        yield
        return
    # Each of the two copies of OpenBLAS would reserve 40 MB for every core as it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.meta_path.insert(0, _BlasMemoryCheck())
    with _native_exits_as(f"fdbsde: a library stopped, probably out of memory; {_limits_in_words()}: allow more\n"):
        yield
