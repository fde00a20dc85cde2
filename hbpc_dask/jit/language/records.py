"""Teaching Numba the structs and the rows that jit/structs.py declares."""

from __future__ import annotations

import ctypes
import functools
import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import lower_builtin, models, register_model

from hbpc_dask.jit.language.basics import I64, VECTOR, intrinsic, pack_type, packs_type
from hbpc_dask.jit.structs import DECLARED, Rows

_BYTES = ir.IntType(8).as_pointer()
_ROWS = ir.LiteralStructType([VECTOR.as_pointer(), I64])
"""Rows are their first pack's address, and the packs in each."""
_TYPES = {"float": types.float64, "bool": types.boolean, "Pack": pack_type, "Packs": packs_type}
_TYPES |= dict.fromkeys(("int", "Slots", "Code", "Address"), types.int64)
_TYPES |= {"Floats": types.CPointer(types.float64), "Integers": types.CPointer(types.int64)}
_TYPES |= {"Indices": types.CPointer(types.uint32)}


class RecordType(types.Type):
    def __init__(self, declared: Any) -> None:
        super().__init__(declared.__name__)
        self.declared = declared

    def type_of(self, field: str) -> Any:
        """None if there is no such field."""
        kind = self.declared.kinds.get(field)
        return self if kind == "Self" else _type_of(DECLARED[kind]) if kind in DECLARED else _TYPES.get(kind)


class StructType(RecordType):
    pass


class RowsType(RecordType):
    def type_of(self, field: str) -> Any:
        return packs_type if field == "packs" else super().type_of(field)


register_model(StructType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BYTES))
register_model(RowsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _ROWS))


@functools.cache
def _type_of(declared: Any) -> RecordType:
    return (RowsType if issubclass(declared, Rows) else StructType)(declared)


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, owner: RecordType, field: str) -> Any:
        return owner.type_of(field)


def _rows(builder: Any, first: Any, length: Any) -> Any:
    return builder.insert_value(builder.insert_value(_ROWS(None), first, 0), length, 1)


def _length(builder: Any, kind: RecordType, rows: Any) -> Any:
    return I64(1) if "Pack" in kind.declared.kinds.values() else builder.extract_value(rows, 1)


def _row(builder: Any, kind: RecordType, rows: Any, number: Any) -> Any:
    first = builder.extract_value(rows, 0)
    return builder.gep(first, [builder.mul(number, _length(builder, kind, rows))], inbounds=True)


def _place(context: Any, builder: Any, owner: RecordType, value: Any, field: str) -> Any:
    """A pointer to the field, or to the row."""
    if isinstance(owner, RowsType):
        return _row(builder, owner, value, I64(0 if field == "packs" else list(owner.declared.kinds).index(field)))
    kind = owner.type_of(field)
    stored = context.get_data_type(packs_type if isinstance(kind, RowsType) else kind)
    place = builder.gep(value, [I64(getattr(owner.declared, field).offset)], inbounds=True)
    return builder.bitcast(place, stored.as_pointer())


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, owner: RecordType, value: Any, field: str) -> Any:
    return load_field(context, builder, owner, value, field)


def load_field(context: Any, builder: Any, owner: RecordType, value: Any, field: str) -> Any:
    kind, place = owner.type_of(field), _place(context, builder, owner, value, field)
    if isinstance(owner, RowsType):
        return builder.load(place, align=4) if kind == pack_type else place
    if isinstance(kind, RowsType):
        length = I64(1) if "Pack" in kind.declared.kinds.values() else load_field(context, builder, owner, value, "n")
        return _rows(builder, builder.load(place), length)
    return context.unpack_value(builder, kind, place)


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, values: Any, field: str) -> None:
    (owner, given), (record, value) = signature.args, values
    kind, place = owner.type_of(field), _place(context, builder, owner, record, field)
    if isinstance(owner, RowsType):
        builder.store(value, place, align=4)
    elif isinstance(kind, RowsType):
        builder.store(builder.extract_value(value, 0), place)
    else:
        context.pack_value(builder, kind, context.cast(builder, value, given, kind), place)


@infer_global(operator.getitem)
class _Item(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        return args[0](args[0], types.int64) if isinstance(args[0], RecordType) else None


@lower_builtin(operator.getitem, RecordType, types.int64)
def _item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, (record, index) = signature.args[0], values
    if isinstance(kind, StructType):
        return builder.gep(record, [builder.mul(index, I64(ctypes.sizeof(kind.declared)))], inbounds=True)
    first = _row(builder, kind, record, builder.mul(index, I64(len(kind.declared.kinds))))
    return builder.insert_value(record, first, 0)


class _Truth(AbstractTemplate):
    """A pointer is true unless it is null."""

    def generic(self, args: Any, keywords: Any) -> Any:
        return types.boolean(*args) if isinstance(args[0], StructType | types.CPointer) else None


for _function, _test in ((bool, cgutils.is_not_null), (operator.not_, cgutils.is_null)):
    infer_global(_function)(_Truth)
    for _kind in (StructType, types.CPointer):
        lower_builtin(_function, _kind)(lambda context, builder, signature, x, test=_test: test(builder, x[0]))


def struct_reader(declared: Any) -> Any:
    """A function for compiled code that sees the memory at an address as this struct."""
    return intrinsic(_type_of(declared), types.int64)(lambda builder, address: builder.inttoptr(address, _BYTES))


def rows_reader(declared: Any) -> Any:
    """A function for compiled code that sees some packs as these rows, of so many packs each."""
    return intrinsic(_type_of(declared), packs_type, types.int64)(_rows)
