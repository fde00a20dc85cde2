"""Packs: one number for each SIMD slot, computed on as if they were a single float.

Slots take different numbers of Newton iterations, which no automatic vectoriser copes with. So the vectors are
explicit, and a comparison gives a set of slots, with one bit for each.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from hbpc_dask.jit.language.basics import (
    ELEMENT,
    I32,
    I64,
    SCALAR,
    VECTOR,
    WIDTH,
    PacksType,
    PackType,
    intrinsic,
    pack_type,
    packs_type,
    shuffle,
    to_pack,
)

EVERY_SLOT = (1 << WIDTH) - 1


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
            stored = [to_pack(context, builder, *operand) for operand in operands[2:]]
            return build(builder, builder.gep(values[0], [index], inbounds=True), *stored) or context.get_dummy_value()
        return build(builder, *(to_pack(context, builder, *operand) for operand in operands))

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


_ONE, _TWO = (
    [(PackType,)],
    [(PackType, PackType), (PackType, types.Number), (types.Number, PackType)],
)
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


@intrinsic(pack_type, pack_type)
def spread(builder: Any, x: Any) -> Any:
    """A number in every slot."""
    return x


sqrt = intrinsic(pack_type, pack_type)(_llvm_call("sqrt"))


@intrinsic(pack_type, pack_type, pack_type)
def larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


@intrinsic(pack_type, types.int64, pack_type, pack_type)
def where(builder: Any, slots: Any, x: Any, y: Any) -> Any:
    return builder.select(
        builder.bitcast(builder.trunc(slots, ir.IntType(WIDTH)), ir.VectorType(ir.IntType(1), WIDTH)), x, y
    )


@intrinsic(pack_type, pack_type, pack_type)
def shifted_up(builder: Any, lower: Any, x: Any) -> Any:
    """Each slot gets its lower neighbour's number; the first gets the last of the pack `lower`."""
    return shuffle(builder, lower, x, range(WIDTH - 1, 2 * WIDTH - 1))


@intrinsic(pack_type, pack_type, pack_type)
def shifted_down(builder: Any, x: Any, upper: Any) -> Any:
    return shuffle(builder, x, upper, range(1, WIDTH + 1))


def shuffler(*slots: int) -> Any:
    """A function of two packs that picks these slots, where the second pack's follow the first's."""
    return intrinsic(pack_type, pack_type, pack_type)(lambda builder, x, y: shuffle(builder, x, y, slots))


def _reduction(combine: Callable[..., Any]) -> Any:
    def build(builder: Any, x: Any) -> Any:
        for distance in (1 << k for k in range(WIDTH.bit_length() - 1)):
            x = combine(builder, x, shuffle(builder, x, x, [slot ^ distance for slot in range(WIDTH)]))
        return x

    return intrinsic(pack_type, pack_type)(build)


sum_of_slots = _reduction(lambda builder, x, y: builder.fadd(x, y))
largest_of_slots = _reduction(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
"""Both leave their result in every slot."""


@intrinsic(types.float64, pack_type, types.int64)
def slot_of(builder: Any, x: Any, slot: Any) -> Any:
    return builder.extract_element(x, slot)


@intrinsic(pack_type, pack_type, types.int64)
def spread_slot(builder: Any, x: Any, slot: Any) -> Any:
    """One slot's number in every slot."""
    one = builder.insert_element(VECTOR(None), builder.extract_element(x, slot), I32(0))
    return shuffle(builder, one, one, [0] * WIDTH)


@intrinsic(types.none, types.int64, types.int64, types.int64, types.int64)
def transpose(builder: Any, target: Any, target_stride: Any, source: Any, source_stride: Any) -> None:
    """Copy as many packs as there are slots, and exchange slots for packs. Addresses and strides are in bytes."""

    def place(address: Any, stride: Any, k: int) -> Any:
        return builder.inttoptr(builder.add(address, builder.mul(stride, I64(k))), VECTOR.as_pointer())

    packs = [builder.load(place(source, source_stride, k), align=4) for k in range(WIDTH)]
    for bit in (1 << k for k in range(WIDTH.bit_length() - 1)):
        low = [WIDTH + (slot ^ bit) if slot & bit else slot for slot in range(WIDTH)]
        high = [WIDTH + slot if slot & bit else slot ^ bit for slot in range(WIDTH)]
        packs = [shuffle(builder, packs[k & ~bit], packs[k | bit], high if k & bit else low) for k in range(WIDTH)]
    for k, pack in enumerate(packs):
        builder.store(pack, place(target, target_stride, k), align=4)


def _half_pack(builder: Any, address: Any, scale: Any) -> tuple[Any, Any]:
    """A pointer to so many doubles, and `scale` as often."""
    kind = ir.VectorType(ir.DoubleType(), WIDTH // 2)
    one = builder.insert_element(kind(None), scale, I32(0))
    everywhere = ir.Constant(ir.VectorType(I32, WIDTH // 2), [0] * (WIDTH // 2))
    return builder.inttoptr(address, kind.as_pointer()), builder.shuffle_vector(one, one, everywhere)


@intrinsic(pack_type, types.int64, types.float64, types.int64, types.float64)
def from_doubles(builder: Any, *halves: Any) -> Any:
    """A pack whose halves are the doubles at two addresses, each times its scale."""
    pairs = [_half_pack(builder, *halves[k : k + 2]) for k in (0, 2)]
    parts = [builder.fmul(builder.load(pointer, align=8), scale) for pointer, scale in pairs]
    if types.float32 == ELEMENT:
        parts = [builder.fptrunc(part, ir.VectorType(SCALAR, WIDTH // 2)) for part in parts]
    return shuffle(builder, parts[0], parts[1], range(WIDTH))


@intrinsic(types.none, pack_type, types.int64, types.float64, types.int64, types.float64)
def to_doubles(builder: Any, x: Any, *halves: Any) -> None:
    for k in range(2):
        pointer, scale = _half_pack(builder, *halves[2 * k : 2 * k + 2])
        slots = ir.Constant(ir.VectorType(I32, WIDTH // 2), list(range(k * WIDTH // 2, (k + 1) * WIDTH // 2)))
        part = builder.shuffle_vector(x, x, slots)
        builder.store(
            builder.fmul(builder.fpext(part, scale.type) if types.float32 == ELEMENT else part, scale), pointer, align=8
        )


@intrinsic(pack_type, types.int64, types.int64)
def pack_from(builder: Any, address: Any, index: Any) -> Any:
    """The pack that starts at this element of an array."""
    element = builder.gep(builder.inttoptr(address, SCALAR.as_pointer()), [index], inbounds=True)
    return builder.load(builder.bitcast(element, VECTOR.as_pointer()), align=4)
