"""What a function gets in place of numbers: a `Symbol` for a real scalar, and `Traced` for an array.

A traced array wraps an ordinary one that holds the ids of its values, as floats, or as the two parts of complex
numbers. So NumPy itself does every slice, view, assignment and rearrangement, and the zeros that it fills in are
the id of zero. Only arithmetic is recorded.

Every value is computed in float64. Its `types` say what the function would hold in its place, and dtypes.py applies
their rules.
"""

from __future__ import annotations

import dis
import functools
import math
import operator
import sys
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.operations import OPERATIONS, with_numpy
from hbpc_dask.tracing.program import ONE, ZERO, Operand, as_operand
from hbpc_dask.tracing.recording.tape import (
    CURRENT,
    KEEPS_STATE,
    MAKES_TEXT,
    Tape,
    may_raise,
    refuse,
    refuse_for,
    unknown_where,
    users_place,
)

HANDLERS: dict[str, Callable[..., Any]] = {}
"""What the modules above this one do for its classes: "ufunc", "function" and so on."""

Types = frozenset[type]
"""Those that a real value, or each part of a complex one, may have. A branch can leave a scalar with several."""
DOUBLE, TRUTH, FLOAT, INT, BOOL = (frozenset[type]({kind}) for kind in (np.float64, np.bool_, float, int, bool))
ANY_TRUTH, OF_PYTHON = TRUTH | BOOL, FLOAT | INT | BOOL

REAL_SCALARS = frozenset({float, int, np.float64, np.int64})
_SMOOTH = frozenset(f.value for f in OPERATIONS.values() if getattr(f.value, "nin", 0) == 1 and not f.side)
_TRUTHS = frozenset({"less", "less_equal", "equal", "signbit", "dominates"})


def _operator(operation: Any, ufunc: Any, reflected: bool = False) -> Callable[..., Any]:
    """Between scalars, Python's `operation` can follow other rules than its `ufunc`."""

    def method(self: Any, *others: Any) -> Any:
        if operation is operator.mul and self.is_scalar and hasattr(others[0], "tocsr"):
            return HANDLERS["scaled"](others[0], self)
        if others and (getattr(others[0], "__array_ufunc__", True) is None or hasattr(others[0], "tocsr")):
            return NotImplemented
        if operation is operator.mul and self.is_scalar and isinstance(others[0], list | tuple):
            self.__index__()  # That repeats the list.
        operands = (*others, self) if reflected else (self, *others)
        return HANDLERS["elementwise"](ufunc, operands, operation if self.is_scalar else ufunc)

    return method


def _operators(operation: Any, ufunc: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The method, and its reflected twin."""
    return _operator(operation, ufunc), _operator(operation, ufunc, True)


def _numpy_method(name: str) -> Callable[..., Any]:
    return lambda self, *args, **keywords: getattr(np, name)(self, *args, **keywords)


def _after_literals(code: types.CodeType) -> frozenset[int]:
    """The offsets of the instructions whose last operand is written out in the source."""
    steps, offsets = list(dis.get_instructions(code)), set[int]()
    for i, step in enumerate(steps[:-2]):
        if step.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and not steps[i + 1].is_jump_target:
            last = i + 2 + (steps[i + 1].opname == "PRECALL")
            offsets.update(range(steps[i + 1].offset, steps[last].offset))
    return frozenset(offsets)


_LITERALS: dict[int, tuple[frozenset[int], types.CodeType]] = {}


def is_literal_exponent(exponent: Any, frame: types.FrameType) -> bool:
    """Code is specialised to such an exponent. Any other is a number, which can change without compiling."""
    is_simple = type(exponent) in (int, float) and -64 <= exponent <= 64 and not 2 * exponent % 1
    if not is_simple:
        return False
    if (known := _LITERALS.get(id(frame.f_code))) is None:  # By identity, since hashing code takes microseconds.
        if len(_LITERALS) > 512:
            _LITERALS.clear()
        known = _LITERALS[id(frame.f_code)] = _after_literals(frame.f_code), frame.f_code
    return frame.f_lasti in known[0]


class Value:
    """What symbols, traced arrays and selections from them share. All of it goes to NumPy's protocols."""

    __slots__ = ()

    tape: Tape
    types: Types
    is_scalar: bool
    shape: tuple[int, ...]
    real: Any
    imag: Any

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc in _SMOOTH and type(self) is Symbol and not keywords and method == "__call__":
            return symbol(self.tape, self.tape.record(ufunc.__name__, 1, self.id))
        is_power = ufunc is np.power and method == "__call__" and not keywords
        if is_power and is_literal_exponent(inputs[1], sys._getframe(1)):
            return HANDLERS["power"](*inputs, np.power)
        return HANDLERS["ufunc"](ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Any, kinds: Any, args: Any, keywords: Any) -> Any:
        return HANDLERS["function"](function, *args, **keywords)

    __add__, __radd__ = _operators(operator.add, np.add)
    __sub__, __rsub__ = _operators(operator.sub, np.subtract)
    __mul__, __rmul__ = _operators(operator.mul, np.multiply)
    __truediv__, __rtruediv__ = _operators(operator.truediv, np.divide)
    __floordiv__, __rfloordiv__ = _operators(operator.floordiv, np.floor_divide)
    __mod__, __rmod__ = _operators(operator.mod, np.remainder)
    __divmod__, __rdivmod__ = _operators(divmod, np.divmod)
    __and__ = __rand__ = _operator(operator.and_, np.bitwise_and)
    __or__ = __ror__ = _operator(operator.or_, np.bitwise_or)
    __xor__ = __rxor__ = _operator(operator.xor, np.bitwise_xor)
    __lt__, __gt__ = _operators(operator.lt, np.less)
    __le__, __ge__ = _operators(operator.le, np.less_equal)
    __eq__, __ne__ = _operator(operator.eq, np.equal), _operator(operator.ne, np.not_equal)
    _power, __rpow__ = _operators(operator.pow, np.power)
    __neg__, __pos__ = _operator(operator.neg, np.negative), _operator(operator.pos, np.positive)
    __abs__, __invert__ = _operator(abs, np.absolute), _operator(operator.invert, np.invert)
    __floor__, __ceil__ = _operator(math.floor, np.floor), _operator(math.ceil, np.ceil)
    __trunc__ = _operator(int, np.trunc)
    conjugate = _operator(operator.methodcaller("conjugate"), np.conjugate)

    def __pow__(self, exponent: Any) -> Any:
        if is_literal_exponent(exponent, sys._getframe(1)):
            return HANDLERS["power"](self, exponent, operator.pow)
        return self._power(exponent)

    def __round__(self, ndigits: int | None = None) -> Any:
        return HANDLERS["round"](self, ndigits)

    def __float__(self) -> Any:
        raise refuse_for()

    __int__ = __complex__ = __hash__ = __float__

    def __index__(self) -> int:
        raise refuse("counts or indexes with a value that depends on t or y", "Choose with np.where or np.interp")

    def __format__(self, specification: str) -> str:
        if not self.tape.limit:
            return "?"
        if self.tape.region.is_in_branch:  # As for the message of an exception
            unknown_where(True)
            return "?"
        self.tape.has_made_text = True
        raise refuse(*MAKES_TEXT)

    def __str__(self) -> str:
        return format(self)

    def __copy__(self, memo: Any = None) -> Any:
        return np.copy(self)  # type: ignore[call-overload]

    __deepcopy__ = __copy__

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_truth(self) -> bool:
        return self.types <= ANY_TRUTH

    @property
    def dtype(self) -> Any:
        real = dtype_for(self.types)
        return np.promote_types(real, np.complex64) if is_complex(self) else real

    def astype(self, dtype: Any, copy: bool = True, **_: Any) -> Any:
        return HANDLERS["cast"](self, dtype, copy)


for _name in ("sum", "prod", "mean", "std", "var", "max", "min", "any", "all", "cumsum", "cumprod", "dot", "clip"):
    setattr(Value, _name, _numpy_method(_name))
for _name in ("round", "conj", "trace", "take", "repeat", "nonzero", "searchsorted", "argmax", "argmin", "argsort"):
    setattr(Value, _name, _numpy_method(_name))


_OPERATORS = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv}
_OPERATORS |= {"less": operator.lt, "less_equal": operator.le}


def _scalar_operator(name: str, reflected: bool = False) -> Callable[[Symbol, Any], Any]:
    """Most of a small system's trace is spent here."""
    general = _operator(_OPERATORS[name], getattr(np, name), reflected)

    def method(self: Symbol, other: Any) -> Any:
        tape, kind = self.tape, type(other)
        if kind is Symbol and other.tape is tape:
            b = other.id
        elif kind in REAL_SCALARS:
            tape.numbers.append(other)
            b = 1 - len(tape.numbers)
        else:
            return general(self, other)
        if len(tape.operations) >= tape.limit:
            raise tape.overflow()
        tape.operations.append((name, 1, b, self.id) if reflected else (name, 1, self.id, b))
        result = Symbol()  # Without an __init__, which would be a fifth of the time.
        result.tape = tape
        result.id = tape.size
        tape.size += 1
        return result

    return method


def _scalar_comparison(name: str, reflected: bool = False) -> Callable[[Symbol, Any], Any]:
    general = _operator(_OPERATORS[name], getattr(np, name), reflected)

    def method(self: Symbol, other: Any) -> Any:
        if type(other) not in REAL_SCALARS:
            return general(self, other)
        tape, operands = self.tape, (self.id, self.tape.number(other))
        result = symbol(tape, tape.record(name, 1, *operands[:: -1 if reflected else 1]), TRUTH)
        tape.places[result.id] = users_place()
        return result

    return method


class Symbol(Value):
    """It stands for an np.float64."""

    __slots__ = ("id", "tape")

    id: int
    types = DOUBLE
    is_scalar = True
    shape = ()
    real = T = property(lambda self: self)
    imag = 0.0

    __add__, __radd__ = _scalar_operator("add"), _scalar_operator("add", True)
    __sub__, __rsub__ = _scalar_operator("subtract"), _scalar_operator("subtract", True)
    __mul__, __rmul__ = _scalar_operator("multiply"), _scalar_operator("multiply", True)
    __truediv__, __rtruediv__ = _scalar_operator("divide"), _scalar_operator("divide", True)

    __lt__, __gt__ = _scalar_comparison("less"), _scalar_comparison("less", True)
    __le__, __ge__ = _scalar_comparison("less_equal"), _scalar_comparison("less_equal", True)

    def __pow__(self, exponent: Any) -> Any:
        if is_literal_exponent(exponent, sys._getframe(1)):
            return symbol(self.tape, self.tape.record("power", 1, self.id, float(exponent)))
        return self._power(exponent)

    def __neg__(self) -> Symbol:
        return symbol(self.tape, self.tape.record("negative", 1, self.id))

    def __bool__(self) -> bool:
        if not self.tape.limit:
            raise refuse(*KEEPS_STATE)
        return self.tape.region.decide(self if self.is_truth else self != 0)

    def item(self) -> Symbol:
        return as_python(self)

    def copy(self) -> Symbol:
        return self

    tolist, squeeze = item, copy

    def __getattr__(self, name: str) -> Any:
        """For an array of objects, NumPy's functions call the methods of their own name."""
        if isinstance(ufunc := vars(np).get(name), np.ufunc):
            return functools.partial(ufunc, self)
        if name in ("reshape", "ravel", "flatten"):
            return getattr(lift(self), name)
        raise AttributeError(f"a number has no attribute {name!r}")


def _typed_operator(name: str, reflected: bool = False) -> Callable[[Typed, Any], Any]:
    """It is quick beside an np.float64 and between Python's floats, where only the result's type is to be decided."""
    general, is_comparison = _operator(_OPERATORS[name], getattr(np, name), reflected), name in _TRUTHS
    of_numpy, of_python = (TRUTH, BOOL) if is_comparison else (DOUBLE, FLOAT)

    def method(self: Typed, other: Any) -> Any:
        tape, kind = self.tape, type(other)
        if kind is Symbol or kind is np.float64:
            types = of_numpy
        elif self.types is FLOAT and (kind is float or kind is int or (kind is Typed and other.types is FLOAT)):
            types = of_python
        else:
            return general(self, other)
        b = tape.number(other) if kind in REAL_SCALARS else other.id if other.tape is tape else ids_of(other)
        result = symbol(
            tape, tape.record(name, 1, b, self.id) if reflected else tape.record(name, 1, self.id, b), types
        )
        if is_comparison:
            tape.places[result.id] = users_place()
        elif name == "divide" and types is FLOAT and (reflected or kind is Typed or not other):
            may_raise(result)
        return result

    return method


class Typed(Symbol):
    """It stands for any other real scalar, such as the result of a comparison or one of Python's floats."""

    __slots__ = ("types",)

    __add__, __radd__ = _typed_operator("add"), _typed_operator("add", True)
    __sub__, __rsub__ = _typed_operator("subtract"), _typed_operator("subtract", True)
    __mul__, __rmul__ = _typed_operator("multiply"), _typed_operator("multiply", True)
    __truediv__, __rtruediv__ = _typed_operator("divide"), _typed_operator("divide", True)
    __lt__, __gt__ = _typed_operator("less"), _typed_operator("less", True)
    __le__, __ge__ = _typed_operator("less_equal"), _typed_operator("less_equal", True)

    def __pow__(self, exponent: Any) -> Any:
        if not is_literal_exponent(exponent, sys._getframe(1)):
            return self._power(exponent)
        if self.types is not FLOAT or exponent % 1:
            return HANDLERS["power"](self, exponent, operator.pow)
        result = symbol(self.tape, self.tape.record("power", 1, self.id, float(exponent)), FLOAT)
        may_raise(result)
        return result

    def __neg__(self) -> Any:
        if self.types is not FLOAT:
            return Value.__neg__(self)
        return symbol(self.tape, self.tape.record("negative", 1, self.id), FLOAT)


PLAIN_REALS = REAL_SCALARS | {Symbol}


def symbol(tape: Tape, value: int, types: Types = DOUBLE) -> Symbol:
    if types is DOUBLE:
        result = Symbol()
    else:
        result = Typed()
        result.types = types
    result.tape, result.id = tape, value
    return result


_TYPES = {types: types for types in (DOUBLE, TRUTH, FLOAT, INT, BOOL)}


def types_from(kinds: Iterable[type]) -> Types:
    """Equal sets are one object, so that `is` compares them. A complex type stands for that of its parts."""
    types = frozenset(map(_part_type, kinds))
    return _TYPES.setdefault(types, types)


@functools.cache
def _part_type(kind: type) -> type:
    if not issubclass(kind, np.number | np.bool_):
        return bool if kind is bool else int if issubclass(kind, int) else float
    part = np.dtype(type(kind(0).real))
    return np.float64 if part.itemsize > 8 else np.dtype(part.str).type  # One name for each width


@functools.cache
def dtype_for(types: Types) -> Any:
    """That of a real array which holds values of these types."""
    return np.result_type(*types)


@functools.cache
def in_array(types: Types) -> Types:
    return types_from([dtype_for(types).type])


@functools.cache
def _in_python(types: Types) -> Types:
    return types_from(type(np.zeros((), kind).item()) for kind in types)


def as_python(x: Any) -> Any:
    """``x.item()``, for a scalar."""
    return retyped(x, _in_python(x.types)) if isinstance(x, Value) else np.asarray(x).item()


def types_of(x: Any) -> Types:
    """Those of a symbol, a number, an array, or the elements of nested lists."""
    if isinstance(x, Value):
        return x.types
    if isinstance(x, np.ndarray) and x.dtype.kind != "O":
        return _types_for(x.dtype.type)
    if not isinstance(x, list | tuple | range | np.ndarray):
        return _types_for(type(x))
    items = x.ravel() if isinstance(x, np.ndarray) else x
    if REAL_SCALARS.issuperset(kinds := set(map(type, items))):
        return types_from(kinds or [float])
    return types_from(frozenset[type]().union(*set(map(types_of, items))))


_types_for: Callable[[Any], Types] = functools.cache(lambda kind: types_from([kind]))


def retyped(x: Any, types: Types) -> Any:
    """The same values as ones of other types, which must be able to hold them. An array shares its memory."""
    if not isinstance(x, Value):
        return as_number(x, types) if np.ndim(x) == 0 else np.asarray(x, complex if is_complex(x) else dtype_for(types))
    if x.types is types:
        return x
    if isinstance(x, Symbol):
        return symbol(x.tape, x.id, types)
    if not isinstance(x, Traced):
        return HANDLERS["unshaped"]()
    return Traced(x.tape, x._ids, x.shape, types if x.is_scalar else in_array(types), x.is_scalar)


def as_number(value: Any, types: Types) -> Any:
    if is_complex(value):
        return complex(value) if types is FLOAT else np.complex128(value)
    if not math.isfinite(value) and dtype_for(types).kind in "iu":  # It marks an overflow.
        return np.float64(value)
    return next(iter(types if len(types) == 1 else in_array(types)))(value)


def _rearranging(name: str) -> Callable[..., Any]:
    return lambda self, *args, **keywords: self.like(getattr(self.ids, name)(*args, **keywords))


def _in_place(operation: Any, ufunc: Any) -> Callable[[Traced, Any], Any]:
    def method(self: Traced, other: Any) -> Any:
        if ufunc is np.power and is_literal_exponent(other, sys._getframe(1)):
            result = HANDLERS["power"](self, other, operation)
        else:
            result = HANDLERS["elementwise"](ufunc, (self, other), operation if self.is_scalar else ufunc)
        if self.is_scalar:
            return result
        self[...] = result
        return self

    return method


class Traced(Value):
    __slots__ = ("_ids", "is_scalar", "shape", "span", "tape", "types")

    def __init__(
        self, tape: Tape, ids: Array | range, shape: tuple[int, ...], types: Types = DOUBLE, is_scalar: bool = False
    ) -> None:
        """A range of `ids` becomes an array only if that is needed. One that `is_scalar` is a complex number."""
        self.tape, self.shape, self.types, self.is_scalar = tape, shape, types, is_scalar
        self.span: range | None = ids if isinstance(ids, range) else None
        self._ids: Any = ids

    @property
    def ids(self) -> Array:
        if (span := self.span) is not None:
            self._ids, self.span = np.arange(span.start, span.stop, span.step, dtype=float).reshape(self.shape), None
        return self._ids

    def like(self, ids: Any) -> Any:
        """What stands for other ids of the same kind."""
        return wrap(self.tape, ids, self.types)

    @property
    def is_constant(self) -> bool:
        """Whether it holds only numbers, as a new array of zeros does."""
        if self.span is not None:
            return self.span.start <= 0
        ids = self._ids
        return not ids.size or (ids.item(0).real <= 0 and ids.real.max() <= 0 and ids.imag.max() <= 0)

    def numbers(self) -> Array:
        """The values of one that `is_constant`."""
        values = np.empty(self.shape, self.ids.dtype)
        values.real = self.tape.numbers_of(self.ids.real)
        if is_complex(self):
            values.imag = self.tape.numbers_of(self.ids.imag)
        return values.astype(self.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.is_constant:
            values = self.numbers().astype(dtype or self.dtype)
            values.flags.writeable = False  # What was written would be lost.
            return values
        if dtype is not None and np.dtype(dtype) != object:
            raise refuse_for()
        # Given one opaque object, a sparse matrix leaves the product to us.
        if not self.shape or sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._"):
            objects = np.empty((), object)
            objects.reshape(1)[0:1] = np.fromiter([self if is_complex(self) or self.shape else self[()]], object, 1)
            return objects
        return np.fromiter(self.ravel(), object, self.size).reshape(self.shape)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Any:
        tape, types, ids = self.tape, self.types, self._ids
        if len(self.shape) != 1 or is_complex(self):
            return map(self.__getitem__, range(len(self)))
        if self.span is not None and len(ids) <= 64:
            return iter([_element(tape, i, types) for i in ids])
        return (_element(tape, int(i), types) for i in self.ids)  # It sees what is written meanwhile.

    def __getitem__(self, where: Any) -> Any:
        if type(where) is int and len(self.shape) == 1 and self.span is not None:
            if self.span.start <= 0 or self.types is not DOUBLE:
                return _element(self.tape, self.span[where], self.types)
            result = Symbol()
            result.tape, result.id = self.tape, self.span[where]
            return result
        if type(where) is not int and is_traced_index(where):
            return HANDLERS["get"](self, where)
        return wrap(self.tape, self.ids[where], self.types)

    def __setitem__(self, where: Any, value: Any) -> None:
        if type(where) is not int and is_traced_index(where):
            return HANDLERS["set"](self, where, value)
        tape, ids = self.tape, self.ids
        if not tape.limit:
            raise refuse(*KEEPS_STATE)
        if tape.frozen and id(memory_of(ids)) in tape.frozen:
            raise tape.changes_a_choice()
        if self.types is not DOUBLE:
            value = HANDLERS["cast"](value, self.dtype, False)
        new: Any = value.id if type(value) is Symbol and value.tape is tape else ids_of(value)
        if ids.dtype.kind != "c" and is_complex(new):
            raise refuse("stores complex values in a real array", "Store their real part, or make the array complex")
        if tape.region.keeps_journal:
            old = ids[where]
            tape.journal.append((self, where, old if type(old) is np.float64 else old.copy()))
        ids[where] = new
        return None

    def __bool__(self) -> bool:
        return bool(self.item() != 0)

    def __float__(self) -> Any:
        return float(self.item()) if not self.is_scalar else Value.__float__(self)

    def __matmul__(self, other: Any) -> Any:
        return HANDLERS["ufunc"](np.matmul, "__call__", self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return HANDLERS["ufunc"](np.matmul, "__call__", other, self)

    def __rmul__(self, other: Any) -> Any:
        is_product = isinstance(other, np.matrix) or type(other).__name__.endswith("_matrix")
        return self.__rmatmul__(other) if is_product else Value.__rmul__(self, other)

    __iadd__, __isub__ = _in_place(operator.add, np.add), _in_place(operator.sub, np.subtract)
    __imul__, __itruediv__ = _in_place(operator.mul, np.multiply), _in_place(operator.truediv, np.divide)
    __imod__, __ifloordiv__ = _in_place(operator.mod, np.remainder), _in_place(operator.floordiv, np.floor_divide)
    __ipow__, __ixor__ = _in_place(operator.pow, np.power), _in_place(operator.xor, np.bitwise_xor)
    __iand__, __ior__ = _in_place(operator.and_, np.bitwise_and), _in_place(operator.or_, np.bitwise_or)
    reshape, ravel, flatten, transpose = map(_rearranging, ("reshape", "ravel", "flatten", "transpose"))
    squeeze, swapaxes, diagonal = map(_rearranging, ("squeeze", "swapaxes", "diagonal"))
    T = property(_rearranging("transpose"))

    flags = property(lambda self: self.ids.view().flags)

    def copy(self, order: Any = "C") -> Traced:
        ids = self.ids.copy(order) if self.span is None or order != "C" else self.span
        return Traced(self.tape, ids, self.shape, self.types, self.is_scalar)

    def view(self, dtype: Any = None) -> Any:
        if dtype is not None and (np.dtype(dtype).char not in "dD" or self.types is not DOUBLE):
            raise refuse(f"views an array as {np.dtype(dtype)}", "Use astype")
        return self.like(self.ids.view(dtype or self.ids.dtype))

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, *args: Any, **keywords: Any) -> None:
        self[...] = np.sort(self, *args, **keywords)

    def item(self, *where: Any) -> Any:
        return as_python(self.like(np.asarray(self.ids.item(*where))[()]))

    def tolist(self) -> Any:
        if len(self.shape) == 1 and not is_complex(self):
            tape, types = self.tape, _in_python(self.types)
            return [_element(tape, int(i), types) for i in self._ids]
        return [x.tolist() for x in self] if self.shape else self.item()

    def _part(self, name: str) -> Any:
        ids = getattr(self.ids, name)
        return self.like(ids[()] if self.is_scalar else ids)

    real = property(lambda self: self._part("real"), lambda self, value: self.real.fill(value))
    imag = property(lambda self: self._part("imag"), lambda self, value: self.imag.fill(value))


def memory_of(array: Array) -> Array:
    """The array of which this is a view, or itself."""
    return array.base if isinstance(array.base, np.ndarray) else array


def _element(tape: Tape, value: int, types: Types) -> Any:
    if value > 0:
        return symbol(tape, value, types)
    return np.float64(tape.numbers[-value]) if types is DOUBLE else as_number(tape.numbers[-value], types)


def wrap(tape: Tape, ids: Any, types: Types = DOUBLE) -> Any:
    """What stands for an array of ids, or for one element of it."""
    if type(ids) is np.float64:
        return _element(tape, int(ids), types)
    if type(ids) is np.complex128:
        result = Traced(tape, np.array(ids), (), types, is_scalar=True)
        return as_number(result.numbers()[()], types) if result.is_constant else result
    return Traced(tape, ids, ids.shape, types)


def is_traced_index(where: Any) -> bool:
    return any(isinstance(x, Value) for x in where) if type(where) is tuple else isinstance(where, Value)


def is_complex(x: Any) -> bool:
    if type(x) is Traced:
        return x.span is None and x._ids.dtype.kind == "c"
    return isinstance(x, complex) or (isinstance(x, np.ndarray | np.generic) and x.dtype.kind == "c")


def is_truth(x: Any) -> bool:
    return x.is_truth if isinstance(x, Value) else isinstance(x, bool) or getattr(x, "dtype", None) == np.dtype(bool)


def holds_symbols(x: Any) -> bool:
    if isinstance(x, Value):
        return True
    if isinstance(x, np.ndarray):
        return x.dtype.kind == "O" and any(map(holds_symbols, x.flat))
    return isinstance(x, list | tuple) and any(map(holds_symbols, x))


def ids_of(x: Any) -> Any:
    """The ids of a symbol, an array, or nested lists of them, in its shape. Numbers get new ones."""
    tape, kind = CURRENT.tape, type(x)
    if kind is Symbol or kind is Typed or kind is Traced:
        if x.tape is not tape:
            raise refuse(*KEEPS_STATE)
        return x.ids if kind is Traced else x.id
    if kind in REAL_SCALARS:
        return tape.number(x)
    if kind is bool or kind is np.bool_:
        return ONE if x else ZERO
    if isinstance(x, Value):
        return HANDLERS["unshaped"]()
    if isinstance(x, list | tuple) and (len(x) <= 64 or holds_symbols(x)):
        ids = np.array([item.id if type(item) is Symbol and item.tape is tape else ids_of(item) for item in x])
        return ids if ids.dtype.kind == "c" else ids.astype(float)
    if (values := np.asarray(x)).dtype.kind == "O" and isinstance(x, np.ndarray):
        return ids_of(values.ravel().tolist()).reshape(values.shape)
    if values.dtype.kind == "c":
        return ids_of(values.real) + 1j * ids_of(values.imag)
    if values.dtype.kind not in "fiub":
        return tape.number(float(x))
    span = tape.number_range(values)
    return np.arange(span.start, span.stop, -1, dtype=float).reshape(values.shape)


def lift(x: Any) -> Traced:
    """`x` as a traced array."""
    if type(x) is Traced:
        return x
    if type(x) is list and (kinds := set(map(type, x))) <= _SCALARS and not kinds.isdisjoint(_DOUBLES):
        tape = CURRENT.tape
        each = [item.id if type(item) is Symbol and item.tape is tape else ids_of(item) for item in x]
        return Traced(tape, np.array(each, float), (len(x),))
    ids = np.asarray(ids_of(x))
    ids = ids if ids.dtype.kind == "c" else ids.astype(float, copy=False)
    return Traced(CURRENT.tape, ids, ids.shape, in_array(types_of(x)))


_SCALARS, _DOUBLES = PLAIN_REALS | {Typed}, frozenset({Symbol, float, np.float64})


def operand_of(x: Any, shape: tuple[int, ...]) -> Operand:
    """The ids of a real `x`, spread over `shape`."""
    if type(x) is Traced and x.span is not None and x.shape == shape and x.tape is CURRENT.tape:
        return x.span if len(x.span) > 1 else x.span[0]
    if type(x) is np.ndarray and x.shape == shape and x.size > 1:
        return CURRENT.tape.number_range(x)
    if type(ids := ids_of(x)) is int:
        return ids
    return as_operand((ids if ids.shape == shape or ids.size == 1 else np.broadcast_to(ids, shape)).ravel())


def record(name: str, *inputs: Any, truth: bool = False, exponent: float | None = None) -> Any:
    """An operation on real symbols, arrays and numbers, broadcast as NumPy does. Numbers alone are computed now."""
    tape: Tape = CURRENT.tape
    if tape is None:
        raise refuse(*KEEPS_STATE)
    shape: tuple[int, ...] = ()
    is_constant, types = True, TRUTH if truth or name in _TRUTHS else DOUBLE
    for x in inputs:
        kind = type(x)
        if kind is Symbol or kind is Typed:
            is_constant = False
        elif kind not in REAL_SCALARS:
            is_constant = is_constant and (kind is not Traced or x.is_constant)
            if (own := getattr(x, "shape", ())) != shape and own:
                shape = np.broadcast_shapes(shape, own) if shape else own
    count = math.prod(shape)
    if is_constant or not count:
        return _computed(tape, name, inputs, shape, types, exponent)
    if count > 1000:
        tape.make_room(count)
    operands = [operand_of(x, shape) for x in inputs]
    first = tape.record(name, count, *operands, *(() if exponent is None else (exponent,)))
    if exponent is None and OPERATIONS[name].side:
        tape.places[first] = users_place()
    return Traced(tape, range(first, first + count), shape, types) if shape else symbol(tape, first, types)


def _computed(tape: Tape, name: str, inputs: Any, shape: tuple[int, ...], types: Types, exponent: float | None) -> Any:
    if not math.prod(shape):
        return Traced(tape, np.zeros(shape), shape, types)
    values = [np.asarray(x, dtype=float) for x in inputs]
    with np.errstate(all="ignore"):  # It may be the side of a formula that is not chosen.
        result = with_numpy(np.array(tape.tables))(name, *values) if exponent is None else values[0] ** exponent
    result = np.asarray(result != 0 if types is TRUTH else result)[()]
    return lift(result) if shape and any(type(x) is Traced for x in inputs) else result
