"""The decorators that compile with numba. If `internals.py` fails on a new numba, plain numba does the work."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from ..errors import InputError
from .cache import cache_folder as cache_folder
from .interrupts import interrupt_deferred

Function = TypeVar("Function", bound=Callable[..., Any])
TESTED_NUMBA = "0.68"


def _internals() -> Any:
    try:
        return importlib.import_module(f"{__package__}.internals")
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        warnings.warn(
            f"numba {numba.__version__} has changed inside ({error}), so every run compiles anew, for up to minutes; "
            f'install "numba=={TESTED_NUMBA}.*", or a later fdbsde',
            stacklevel=1,
        )
        return None


internals = _internals()
# Full fastmath would let the compiler assume that NaN never occurs.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_KERNEL = OPTIONS | {"nogil": True} | (internals.KERNEL if internals else {})
_HELPER = OPTIONS | (internals.HELPER if internals else {})
_BARE = _HELPER | (internals.UNCOUNTED if internals else {})
INLINED = {"forceinline": True, **_BARE}


def require_compiler() -> None:
    """Refuse to run with numba's compiler off: kernels pass raw pointers, which plain Python cannot follow."""
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT turns numba's compiler off, and fdbsde's solvers run only as compiled code; "
            "unset it, and start Python again"
        )


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: on first use, cached on disk, and free of the GIL."""
    dispatcher = numba.njit(**_KERNEL)(function)
    if internals and not numba.config.DISABLE_JIT:
        internals.keep_on_disk(dispatcher)
        internals.ignore_literals(dispatcher)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls. It is cached as a part of its callers."""
    dispatcher = numba.njit(**_HELPER)(function)
    if internals and not numba.config.DISABLE_JIT:
        internals.ignore_literals(dispatcher)
    return cast(Function, dispatcher)


def shared(function: Function) -> Function:
    """Let compiled code call a function as a `helper`, while Python calls it as it is."""
    return cast(Function, register_jitable(**_HELPER)(function))


def bare(function: Function) -> Function:
    """Compile a `helper` that cannot allocate, and so needs no reference counts on its arrays.

    It must not return an array to a caller that does count them.
    """
    return cast(Function, numba.njit(**_BARE)(function))


def inner(function: Function) -> Function:
    """Compile a `bare` helper that is inlined into its callers, for hot loops."""
    return cast(Function, numba.njit(**INLINED)(function))


def summing(function: Function) -> Function:
    """Compile a `bare` helper whose additions may be reordered, so that its sums vectorise."""
    return cast(Function, numba.njit(**_BARE | {"fastmath": {"contract", "reassoc"}})(function))


@interrupt_deferred()
def callback(function: Callable[..., Any], signature: Any, *, cached: bool) -> Any:
    """Compile a function to be called through its `address`."""
    require_compiler()
    if internals:
        return internals.callback(function, signature, OPTIONS, cached)
    return numba.cfunc(signature, **OPTIONS)(function)
