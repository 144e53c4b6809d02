"""What a family needs to write compiled code: decorators, pointers, work space and formulas. It imports numba."""

from .formulas.abi import (
    ARGUMENTS,
    INPUTS,
    NO_FORMULA,
    FormulaTable,
    Handle,
    call_formula,
    call_function,
    caller,
    formula_at,
)
from .formulas.compiler import Formula, formula_table, handle, source_at
from .runtime.bisection import count_below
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
    "FormulaTable",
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
    "count_below",
    "exp",
    "formula_at",
    "formula_table",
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
