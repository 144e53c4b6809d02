"""The work space of a kernel, declared once for both its size and its offsets.

A declaration takes its sections one after another, and returns them with what is left::

    @work_space
    def lay_out(space: Pointer, d: int, n: int) -> tuple[Rows, Pointer]:
        x, space = take(space, d * n)
        payoff, space = take(space, n)
        return Rows(x, payoff), space

Python allocates `size_of(lay_out, d, n)` numbers, and the kernel calls `lay_out(at(work, 0), d, n)`. One declaration
may call another. When bounds are checked, each section's pointer is confined to that section.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.extending import lower_builtin, register_jitable, type_callable

from . import pointers
from .jit import INLINED, Function
from .pointers import Pointer


def take(space: Pointer, size: int) -> tuple[Pointer, Pointer]:
    """A section of `size` numbers at the front of the space, and the space after it. Python counts offsets instead."""
    return space, space + size


def work_space(declaration: Function) -> Function:
    """Let both Python and kernels call a declaration."""
    return cast(Function, register_jitable(**INLINED)(declaration))


def size_of(declaration: Callable[..., tuple[Any, Pointer]], *arguments: Any) -> int:
    """How many numbers a declaration takes, for these arguments after its first."""
    return int(declaration(0, *arguments)[1])


@type_callable(take)
def _type_of_take(context: Any) -> Any:
    def typer(space: Any, size: Any) -> Any:
        if isinstance(space, types.Array) or not isinstance(size, types.Integer):
            return None
        kind = pointers.checked.CheckedPointer(space.dtype) if pointers.CHECKED else space
        return types.UniTuple(kind, 2)(space, types.int64)

    return typer


@lower_builtin(take, types.Any, types.Integer)
def _compiled_take(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    space, size = values
    if pointers.CHECKED:
        parts = pointers.checked.split(context, builder, signature.args[0], space, size)
    else:
        parts = [space, builder.gep(space, [size], inbounds=True)]
    return context.make_tuple(builder, signature.return_type, parts)
