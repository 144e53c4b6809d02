"""Translates the source that `codegen.py` generates to LLVM's instructions.

numba would take the same source, but its analysis costs several times what LLVM does. The source has only loops over
ranges, assignments and arithmetic, on doubles, whole numbers and pointers, so it is translated directly.
"""

from __future__ import annotations

import ast
import math
from typing import Any

from llvmlite import binding, ir
from numba import types

from ..runtime import vectormath
from ..runtime.internals import assembly, cgutils, prefer_wide_vectors
from .abi import INPUTS

_DOUBLE, _WHOLE = ir.DoubleType(), ir.IntType(64)
_POINTER = _DOUBLE.as_pointer()
_FORMULA = ir.FunctionType(ir.VoidType(), [_WHOLE] * 3 + [_DOUBLE] + [_POINTER] * (len(INPUTS) + 2))
_ARITHMETIC: dict[type, str] = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_TESTS: dict[type, str] = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_INTRINSICS = {"abs": "llvm.fabs.f64", "sqrt": "llvm.sqrt.f64", "pow": "llvm.pow.f64", "floor": "llvm.floor.f64"}


class _Translator:
    """Emits the body of one LLVM function. `helpers` collects the assembly of the exp and log that it calls."""

    def __init__(self, context: Any, function: ir.Function, names: list[str]) -> None:
        self._context = context
        self.helpers: dict[str, str] = {}
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._slots: dict[str, Any] = {}
        for name, argument in zip(names, function.args, strict=True):
            self._assign(name, argument)

    def body(self, statements: list[ast.stmt]) -> None:
        self._statements(statements)
        self._builder.ret_void()

    def _assign(self, name: str, value: Any) -> None:
        """Store a value in the stack slot of a variable, which is made on its first assignment."""
        if name not in self._slots:
            self._slots[name] = cgutils.alloca_once(self._builder, value.type)
        self._builder.store(value, self._slots[name])

    def _statements(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            match statement:
                case ast.For(target=ast.Name(id=name), iter=ast.Call(args=limits), body=body):
                    found = [self._value(limit) for limit in limits]
                    start, stop, step = found if len(found) == 3 else (_WHOLE(0), found[0], _WHOLE(1))
                    with cgutils.for_range_slice(self._builder, start, stop, step, _WHOLE) as (index, _):
                        self._assign(name, index)
                        self._statements(body)
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    self._assign(name, self._value(value))
                case ast.Assign(targets=[ast.Subscript() as element], value=value):
                    self._builder.store(self._value(value), self._address(element))
                case ast.AugAssign(target=ast.Name(id=name) as target, op=op, value=value):
                    self._assign(name, self._value(ast.BinOp(target, op, value)))
                case _:
                    raise NotImplementedError(ast.dump(statement))

    def _address(self, element: ast.Subscript) -> Any:
        return self._builder.gep(self._value(element.value), [self._value(element.slice)], inbounds=True)

    def _value(self, node: ast.expr) -> Any:
        """Emit the instructions of an expression, and return its LLVM value."""
        builder = self._builder
        match node:
            case ast.Constant(value=value):
                return _WHOLE(value) if isinstance(value, int) else _DOUBLE(value)
            case ast.Attribute(attr=name):
                return _DOUBLE(getattr(math, name))
            case ast.Name(id=name):
                return builder.load(self._slots[name])
            case ast.Subscript():
                return builder.load(self._address(node))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return builder.fneg(self._value(operand))
            case ast.IfExp(test=test, body=body, orelse=other):
                # Both branches are only names and numbers, so choosing between them needs no jump.
                return builder.select(self._value(test), self._value(body), self._value(other))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                a, b, relation = self._value(left), self._value(right), _TESTS[type(op)]
                if a.type == _WHOLE:
                    return builder.icmp_signed(relation, a, b)
                return (builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered)(relation, a, b)
            case ast.BinOp(left=left, op=op, right=right):
                a, b = self._value(left), self._value(right)
                if isinstance(op, ast.BitOr):
                    return builder.or_(a, b)
                if isinstance(op, ast.RShift):
                    return builder.ashr(a, b)
                if isinstance(op, ast.Pow):
                    return self._call("pow", [a, b])
                if a.type == _WHOLE:
                    # "nsw" lets LLVM assume that indices do not overflow, and "contract" fuse a multiply and an add.
                    return getattr(builder, _ARITHMETIC[type(op)])(a, b, flags=["nsw"])
                return getattr(builder, "f" + _ARITHMETIC[type(op)])(a, b, flags=["contract"])
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=arguments):
                return self._call(name, [self._value(argument) for argument in arguments])
        raise NotImplementedError(ast.dump(node))

    def _call(self, name: str, arguments: list[Any]) -> Any:
        """Emit a call: of `scratch` (a buffer on the stack), a user's function by address, or a mathematical one."""
        builder, first = self._builder, arguments[0]
        if name == "scratch":
            scratch = cgutils.alloca_once(builder, _DOUBLE, size=first.constant)
            scratch.align = 64  # On a cache line, so that no vector straddles two.
            return scratch
        if name == "int":
            return builder.fptosi(first, _WHOLE)
        if name == "min":
            return builder.select(builder.icmp_signed("<", *arguments), *arguments)
        if name == "call_function":
            kind = ir.FunctionType(_DOUBLE, [_POINTER]).as_pointer()
            return builder.call(builder.inttoptr(first, kind), arguments[1:])
        if name in ("exp", "log"):
            symbol, self.helpers[name] = assembly(getattr(vectormath, name))
            convention = self._context.call_conv
            kind = convention.get_function_type(types.float64, [types.float64])
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return convention.call_function(builder, callee, types.float64, [types.float64], arguments)[1]
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(arguments))
        callee = cgutils.get_or_insert_function(builder.module, kind, _INTRINSICS.get(name, name))
        return builder.call(callee, arguments)


def lower(text: str, name: str, context: Any, library: Any) -> None:
    """Add the function in `text` to a numba code library, under `name` and with the signature `abi.FORMULA`."""
    definition, module = ast.parse(text).body[0], library.create_ir_module(name)
    assert isinstance(definition, ast.FunctionDef)
    names = [argument.arg for argument in definition.args.args]
    translator = _Translator(context, ir.Function(module, _FORMULA, name), names)
    translator.body(definition.body)
    prefer_wide_vectors(module)
    library.add_ir_module(module)
    for helper in translator.helpers.values():
        library.add_llvm_module(binding.parse_assembly(helper))
