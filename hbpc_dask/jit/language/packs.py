"""Teaching Numba packs: one number for each SIMD slot, computed on as if they were a single float.

Slots take different numbers of Newton iterations, which no automatic vectoriser copes with. So the vectors are
explicit, and a set of slots is an integer with one bit for each.
"""

from __future__ import annotations

import operator
import os
import platform
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from hbpc_dask.jit import native

WIDTH, VARIANT = native.vector_width(), os.environ.get("HBPC_VARIANT", "")
ALONG_SPACE = VARIANT == "space"
"""Whether a pack holds neighbouring unknowns of one block. What is one number for a block then fills a whole pack."""
SLOTS = 1 if ALONG_SPACE else WIDTH
"""The blocks in a pack."""
EVERY_SLOT = (1 << WIDTH) - 1
ELEMENT, SCALAR = (types.float32, ir.FloatType()) if VARIANT == "float32" else (types.float64, ir.DoubleType())
VECTOR = ir.VectorType(SCALAR, WIDTH)
I32, I64 = ir.IntType(32), ir.IntType(64)

Pack = Any
Packs = Any
"""A pointer to packs. `p[i]` is a pack, and `p + i` points i packs further."""
Slots = int
Struct = Any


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


# Unless told otherwise, a function inherits `forceinline` from its first caller. Only small systems gain by that.
jit, inline = _compiler(**{"forceinline": False} if ALONG_SPACE else {}), _compiler(forceinline=True)


def _shuffle(builder: Any, first: Any, second: Any, slots: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, WIDTH), list(slots)))


def _to_pack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == pack_type:
        return value
    one = builder.insert_element(VECTOR(None), context.cast(builder, value, kind, ELEMENT), I32(0))
    return _shuffle(builder, one, one, [0] * WIDTH)


def _define(functions: list[Any], kinds: list[tuple[Any, ...]], result: Any, build: Callable[..., Any]) -> None:
    """Give operators a meaning for these kinds of operands. Plain numbers among packs are spread over the slots."""

    class Template(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            fits = any(len(k) == len(args) and all(map(isinstance, args, k)) for k in kinds)
            return result(*map(types.unliteral, args)) if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = list(zip(signature.args, values, strict=True))
        if signature.args[0] == packs_type:
            index = context.cast(builder, values[1], signature.args[1], types.int64)
            stored = [_to_pack(context, builder, *operand) for operand in operands[2:]]
            return build(builder, builder.gep(values[0], [index], inbounds=True), *stored) or context.get_dummy_value()
        return build(builder, *(_to_pack(context, builder, *operand) for operand in operands))

    for function in functions:
        infer_global(function)(Template)
        for kind in kinds:
            lower_builtin(function, *kind)(lower)


def _llvm_call(name: str) -> Callable[..., Any]:
    def build(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f{ELEMENT.bitwidth}"), [x]
        )

    return build


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, name)(x, y, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.zext(builder.bitcast(builder.fcmp_ordered(sign, x, y), ir.IntType(WIDTH)), I64)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, address, align=4)


_ONE, _TWO = [(PackType,)], [(PackType, PackType), (PackType, types.Number), (types.Number, PackType)]
_INDEXED = [(PacksType, types.Integer)]
for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define([getattr(operator, _name), getattr(operator, f"i{_name}")], _TWO, pack_type, _arithmetic(_instruction))
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("eq", "==")):
    _define([getattr(operator, _name)], _TWO, types.int64, _comparison(_sign))
_define([operator.neg], _ONE, pack_type, lambda builder, x: builder.fneg(x))
_define([abs], _ONE, pack_type, _llvm_call("fabs"))
_define([operator.add], _INDEXED, packs_type, lambda builder, address: address)
_define([operator.getitem], _INDEXED, pack_type, lambda builder, address: builder.load(address, align=4))
_define([operator.setitem], [(*_INDEXED[0], kind) for kind in (PackType, types.Number)], types.none, _store)


def _function(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function for compiled code from one that writes its LLVM instructions."""

    def decorate(build: Callable[..., Any]) -> Any:
        def function(*args: Any) -> Any:
            raise NotImplementedError("only compiled code can call this")

        class Template(AbstractTemplate):
            def generic(self, args: Any, keywords: Any) -> Any:
                return result(*map(types.unliteral, args))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = [
                _to_pack(context, builder, given, value)
                if kind == pack_type
                else context.cast(builder, value, given, kind)
                for kind, given, value in zip(kinds, signature.args, values, strict=True)
            ]
            return build(builder, *operands) or context.get_dummy_value()

        infer_global(function, types.Function(type("Template", (Template,), {"key": function})))
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return decorate


@_function(pack_type, pack_type)
def spread(builder: Any, x: Any) -> Any:
    """A number in every slot."""
    return x


sqrt = _function(pack_type, pack_type)(_llvm_call("sqrt"))


@_function(pack_type, pack_type, pack_type)
def larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


@_function(pack_type, types.int64, pack_type, pack_type)
def where(builder: Any, slots: Any, x: Any, y: Any) -> Any:
    return builder.select(
        builder.bitcast(builder.trunc(slots, ir.IntType(WIDTH)), ir.VectorType(ir.IntType(1), WIDTH)), x, y
    )


@_function(pack_type, pack_type, pack_type)
def shifted_up(builder: Any, lower: Any, x: Any) -> Any:
    """Each slot gets its lower neighbour's number; the first gets the last of the pack `lower`."""
    return lower if ALONG_SPACE else _shuffle(builder, lower, x, range(WIDTH - 1, 2 * WIDTH - 1))


@_function(pack_type, pack_type, pack_type)
def shifted_down(builder: Any, x: Any, upper: Any) -> Any:
    return _shuffle(builder, x, upper, range(1, WIDTH + 1))


def shuffler(*slots: int) -> Any:
    """A function of two packs that picks these slots, where the second pack's follow the first's."""
    return _function(pack_type, pack_type, pack_type)(lambda builder, x, y: _shuffle(builder, x, y, slots))


def _reduction(combine: Callable[..., Any]) -> Any:
    def build(builder: Any, x: Any) -> Any:
        for distance in (1 << k for k in range(WIDTH.bit_length() - 1) if ALONG_SPACE):
            x = combine(builder, x, _shuffle(builder, x, x, [slot ^ distance for slot in range(WIDTH)]))
        return x

    return _function(pack_type, pack_type)(build)


across = _reduction(lambda builder, x, y: builder.fadd(x, y))
"""A block's total, from the sum of its packs."""
largest_across = _reduction(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))


@_function(types.int64, types.int64)
def blocks_of(builder: Any, slots: Any) -> Any:
    """All slots of the blocks that any of these belongs to."""
    if not ALONG_SPACE:
        return slots
    return builder.select(
        builder.icmp_signed("!=", builder.and_(slots, I64(EVERY_SLOT)), I64(0)), I64(EVERY_SLOT), I64(0)
    )


@_function(pack_type, pack_type, types.int64)
def of_block(builder: Any, x: Any, slot: Any) -> Any:
    """The pack as it would be if all blocks were the one in this slot."""
    if ALONG_SPACE:
        return x
    one = builder.insert_element(VECTOR(None), builder.extract_element(x, slot), I32(0))
    return _shuffle(builder, one, one, [0] * WIDTH)


@_function(types.CPointer(ELEMENT), packs_type)
def elements_of(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, SCALAR.as_pointer())


def _half_pack(builder: Any, address: Any, scale: Any) -> tuple[Any, Any]:
    """A pointer to so many doubles, and `scale` as often."""
    kind = ir.VectorType(ir.DoubleType(), WIDTH // 2)
    one = builder.insert_element(kind(None), scale, I32(0))
    everywhere = ir.Constant(ir.VectorType(I32, WIDTH // 2), [0] * (WIDTH // 2))
    return builder.inttoptr(address, kind.as_pointer()), builder.shuffle_vector(one, one, everywhere)


@_function(pack_type, types.int64, types.float64, types.int64, types.float64)
def from_doubles(builder: Any, *halves: Any) -> Any:
    """A pack whose halves are the doubles at two addresses, each times its scale."""
    pairs = [_half_pack(builder, *halves[k : k + 2]) for k in (0, 2)]
    parts = [builder.fmul(builder.load(pointer, align=8), scale) for pointer, scale in pairs]
    if types.float32 == ELEMENT:
        parts = [builder.fptrunc(part, ir.VectorType(SCALAR, WIDTH // 2)) for part in parts]
    return _shuffle(builder, parts[0], parts[1], range(WIDTH))


@_function(types.none, pack_type, types.int64, types.float64, types.int64, types.float64)
def to_doubles(builder: Any, x: Any, *halves: Any) -> None:
    for k in range(2):
        pointer, scale = _half_pack(builder, *halves[2 * k : 2 * k + 2])
        slots = ir.Constant(ir.VectorType(I32, WIDTH // 2), list(range(k * WIDTH // 2, (k + 1) * WIDTH // 2)))
        part = builder.shuffle_vector(x, x, slots)
        builder.store(
            builder.fmul(builder.fpext(part, scale.type) if types.float32 == ELEMENT else part, scale), pointer, align=8
        )


def _control_register(builder: Any, name: str, value: Any) -> Any:
    """Only x86 is slow on subnormal numbers."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return I64(0)
    memory = cgutils.alloca_once_value(builder, builder.trunc(value, I32))
    kind = ir.FunctionType(ir.VoidType(), [memory.type])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}mxcsr"), [memory])
    return builder.zext(builder.load(memory), I64)


@_function(types.int64)
def without_subnormals(builder: Any) -> Any:
    """Have this thread take them for zero. Returns the mode to restore."""
    mode = _control_register(builder, "st", I64(0))
    _control_register(builder, "ld", builder.or_(mode, I64(0x8040)))
    return mode


@_function(types.none, types.int64)
def restore_subnormals(builder: Any, mode: Any) -> None:
    _control_register(builder, "ld", mode)


@_function(types.float64, pack_type, types.int64)
def slot_of(builder: Any, x: Any, slot: Any) -> Any:
    return builder.extract_element(x, slot)


@_function(pack_type, types.int64, types.int64)
def pack_from(builder: Any, address: Any, index: Any) -> Any:
    """The pack that starts at this element of an array."""
    element = builder.gep(builder.inttoptr(address, SCALAR.as_pointer()), [index], inbounds=True)
    return builder.load(builder.bitcast(element, VECTOR.as_pointer()), align=4)


@_function(types.none, types.int64)
def prefetch(builder: Any, address: Any) -> None:
    """Have the cache fetch an address, which need not be valid."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, I32, I32, I32])
    builder.call(
        cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [pointer, *map(I32, (0, 2, 1))]
    )


@_function(packs_type, types.int64)
def packs_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, VECTOR.as_pointer())


@_function(types.CPointer(types.float64), types.int64)
def floats_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


@_function(types.CPointer(types.int64), types.int64)
def integers_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I64.as_pointer())


@_function(types.CPointer(types.uint32), types.int64)
def indices_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I32.as_pointer())


@_function(types.int64, packs_type)
def address_of(builder: Any, pointer: Any) -> Any:
    return builder.ptrtoint(pointer, I64)


@_function(types.int64, types.int64)
def acquire(builder: Any, address: Any) -> Any:
    """Read an integer, and with it all that another thread wrote before it released that."""
    return builder.load_atomic(builder.inttoptr(address, I64.as_pointer()), "acquire", 8)


@_function(types.none, types.int64, types.int64)
def release(builder: Any, address: Any, value: Any) -> None:
    builder.store_atomic(value, builder.inttoptr(address, I64.as_pointer()), "release", 8)


def _atomic(operation: str) -> Any:
    """A function of an address and an integer, which returns what was there before."""
    return _function(types.int64, types.int64, types.int64)(
        lambda builder, at, value: builder.atomic_rmw(
            operation, builder.inttoptr(at, I64.as_pointer()), value, "acq_rel"
        )
    )


atomic_add, atomic_max = _atomic("add"), _atomic("max")


@_function(types.none, types.int64, packs_type, packs_type, packs_type, packs_type)
def call_routine(builder: Any, address: Any, *arrays: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [VECTOR.as_pointer()] * 4)
    builder.call(builder.inttoptr(address, kind.as_pointer()), arrays)


def caller(count: int) -> Any:
    """A function that calls the code at an address with so many integers."""
    kind = ir.FunctionType(ir.VoidType(), [I64] * count).as_pointer()

    def build(builder: Any, address: Any, *arguments: Any) -> None:
        builder.call(builder.inttoptr(address, kind), arguments)

    return _function(types.none, *[types.int64] * (count + 1))(build)


@_function(types.int64, types.int64, types.int64, types.int64)
def call_entry(builder: Any, address: Any, struct: Any, task: Any) -> Any:
    return builder.call(builder.inttoptr(address, ir.FunctionType(I64, [I64, I64]).as_pointer()), [struct, task])


def struct_reader(dtype: Any) -> Any:
    """A function for compiled code that sees the memory at an address as a struct of `dtype`."""
    kind = numba.from_dtype(dtype)
    pointer = ir.ArrayType(ir.IntType(8), kind.size).as_pointer()
    return _function(kind, types.int64)(lambda builder, address: builder.inttoptr(address, pointer))
