"""Teaching Numba new types and functions, and the two decorators that compile a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from hbpc_dask.jit.unit import compiling

WIDTH = compiling.width
ELEMENT, SCALAR = (types.float32, ir.FloatType()) if compiling.is_single else (types.float64, ir.DoubleType())
VECTOR = ir.VectorType(SCALAR, WIDTH)
I32, I64 = ir.IntType(32), ir.IntType(64)


class PackType(types.Type):
    pass


class PacksType(types.Type):
    pass


pack_type, packs_type = PackType("pack"), PacksType("packs")
register_model(PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(PacksType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR.as_pointer()))


def _compiler(**options: bool) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        compiled = numba.njit(
            error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **options
        )(function)
        # Numba would compile the function again for each constant that it is called with.
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, keywords: template([types.unliteral(x) for x in args], keywords)
        return compiled

    return decorate


jit, inline = _compiler(forceinline=False), _compiler(forceinline=True)
"""The first makes a function that is called, and the second one that is copied into each caller."""


def shuffle(builder: Any, first: Any, second: Any, slots: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, WIDTH), list(slots)))


def to_pack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == pack_type:
        return value
    one = builder.insert_element(VECTOR(None), context.cast(builder, value, kind, ELEMENT), I32(0))
    return shuffle(builder, one, one, [0] * WIDTH)


def intrinsic(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function for compiled code from one that writes its LLVM instructions.

    An argument whose kind is None is taken as it comes. A `result` of None has the first argument's type.
    """

    def decorate(build: Callable[..., Any]) -> Any:
        def function(*args: Any) -> Any:
            raise NotImplementedError("only compiled code can call this")

        class Template(AbstractTemplate):
            key = function

            def generic(self, args: Any, keywords: Any) -> Any:
                return (args[0] if result is None else result)(*map(types.unliteral, args))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def operand(kind: Any, given: Any, value: Any) -> Any:
                if kind == pack_type:
                    return to_pack(context, builder, given, value)
                return value if kind is None else context.cast(builder, value, given, kind)

            operands = [operand(*each) for each in zip(kinds, signature.args, values, strict=True)]
            return build(builder, *operands) or context.get_dummy_value()

        infer_global(function, types.Function(Template))
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return decorate
