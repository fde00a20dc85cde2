"""What compiled code needs of the machine beside arithmetic: pointers, calls, atomic operations and the cache."""

from __future__ import annotations

import platform
import time
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from hbpc_dask.jit.language.basics import ELEMENT, I32, I64, SCALAR, VECTOR, inline, intrinsic, packs_type

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_MONOTONIC = getattr(time, "CLOCK_MONOTONIC", 0)


@intrinsic(types.int64, None)
def address_of(builder: Any, pointer: Any) -> Any:
    """It takes any pointer, also one to a struct."""
    return builder.ptrtoint(pointer, I64)


@intrinsic(packs_type, types.int64)
def packs_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, VECTOR.as_pointer())


@intrinsic(types.CPointer(types.float64), types.int64)
def floats_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


@intrinsic(types.CPointer(types.int64), types.int64)
def integers_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I64.as_pointer())


@intrinsic(types.CPointer(types.uint32), types.int64)
def indices_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I32.as_pointer())


@intrinsic(types.CPointer(ELEMENT), packs_type)
def elements_of(builder: Any, pointer: Any) -> Any:
    """A pointer to the packs' single numbers."""
    return builder.bitcast(pointer, SCALAR.as_pointer())


@intrinsic(None, None, types.int64)
def offset(builder: Any, pointer: Any, count: Any) -> Any:
    """A pointer to numbers that lies so many further."""
    return builder.gep(pointer, [count], inbounds=True)


@intrinsic(None, None)
def null_like(builder: Any, pointer: Any) -> Any:
    return pointer.type(None)


def _control_register(builder: Any, name: str, value: Any) -> Any:
    """Only x86 is slow on subnormal numbers."""
    if not _IS_X86:
        return I64(0)
    memory = cgutils.alloca_once_value(builder, builder.trunc(value, I32))
    kind = ir.FunctionType(ir.VoidType(), [memory.type])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}mxcsr"), [memory])
    return builder.zext(builder.load(memory), I64)


@intrinsic(types.int64)
def without_subnormals(builder: Any) -> Any:
    """Have this thread take them for zero. Returns the mode to restore."""
    mode = _control_register(builder, "st", I64(0))
    _control_register(builder, "ld", builder.or_(mode, I64(0x8040)))
    return mode


@intrinsic(types.none, types.int64)
def restore_subnormals(builder: Any, mode: Any) -> None:
    _control_register(builder, "ld", mode)


@intrinsic(types.none, types.int64)
def prefetch(builder: Any, address: Any) -> None:
    """Have the cache fetch an address, which need not be valid."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, I32, I32, I32])
    builder.call(
        cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [pointer, *map(I32, (0, 2, 1))]
    )


@intrinsic(types.none)
def relax(builder: Any) -> None:
    """Tell the core that this thread only spins, so that it favours its other thread."""
    if _IS_X86:
        kind = ir.FunctionType(ir.VoidType(), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), [])


@intrinsic(types.int64, types.int64)
def acquire(builder: Any, address: Any) -> Any:
    """Read an integer, and with it all that another thread wrote before it released that."""
    return builder.load_atomic(builder.inttoptr(address, I64.as_pointer()), "acquire", 8)


@intrinsic(types.none, types.int64, types.int64)
def release(builder: Any, address: Any, value: Any) -> None:
    builder.store_atomic(value, builder.inttoptr(address, I64.as_pointer()), "release", 8)


def _atomic(operation: str) -> Any:
    """A function of an address and an integer, which returns what was there before."""
    return intrinsic(types.int64, types.int64, types.int64)(
        lambda builder, at, value: builder.atomic_rmw(
            operation, builder.inttoptr(at, I64.as_pointer()), value, "acq_rel"
        )
    )


atomic_add, atomic_max = _atomic("add"), _atomic("max")


@intrinsic(types.none, types.int64, packs_type, packs_type, packs_type, packs_type)
def call_routine(builder: Any, address: Any, *arrays: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [VECTOR.as_pointer()] * 4)
    builder.call(builder.inttoptr(address, kind.as_pointer()), arrays)


def caller(count: int) -> Any:
    """A function that calls the code at an address with so many integers or pointers, and returns an integer."""
    kind = ir.FunctionType(I64, [I64] * count).as_pointer()

    def build(builder: Any, address: Any, *arguments: Any) -> Any:
        integers = [builder.ptrtoint(x, I64) if x.type.is_pointer else x for x in arguments]
        return builder.call(builder.inttoptr(address, kind), integers)

    return intrinsic(types.int64, types.int64, *[None] * count)(build)


call_entry = caller(2)
"""It calls a unit's entry with a struct and a task."""


@inline
def nanoseconds(clock: int, scratch: int) -> int:
    """The time of `time.monotonic`, by the `clock_gettime` at an address. It writes two integers to the `scratch`."""
    call_entry(clock, _MONOTONIC, scratch)
    return acquire(scratch) * 1_000_000_000 + acquire(scratch + 8)
