"""What a family needs to write compiled code: decorators, pointers, work space and formulas. It imports numba."""

from .formulas.abi import ARGUMENTS, INPUTS, NO_FORMULA, Handle, call_formula, call_function, caller
from .formulas.compiler import Formula, handle, source_at
from .runtime.cache import cached_code
from .runtime.jit import Function, bare, callback, inner, kernel, summing
from .runtime.pointers import Pointer, aligned_zeros, at, unchecked_at
from .runtime.vectormath import exp, from_bits, horner, log, log_of_normal
from .runtime.workspace import size_of, take, work_space

__all__ = [
    "ARGUMENTS",
    "INPUTS",
    "NO_FORMULA",
    "Formula",
    "Function",
    "Handle",
    "Pointer",
    "aligned_zeros",
    "at",
    "bare",
    "cached_code",
    "call_formula",
    "call_function",
    "callback",
    "caller",
    "exp",
    "from_bits",
    "handle",
    "horner",
    "inner",
    "kernel",
    "log",
    "log_of_normal",
    "size_of",
    "source_at",
    "summing",
    "take",
    "unchecked_at",
    "work_space",
]
