"""What a function gets in place of numbers: a `Symbol` for a real scalar, and `Traced` for an array.

A traced array wraps an ordinary one that holds the ids of its values, as floats, or as the two parts of complex
numbers. So NumPy itself does every slice, view, assignment and rearrangement, and the zeros that it fills in are
the id of zero. Only arithmetic is recorded.
"""

from __future__ import annotations

import dis
import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.operations import OPERATIONS, with_numpy
from hbpc_dask.tracing.program import ONE, ZERO, Operand, as_operand
from hbpc_dask.tracing.recording.tape import CURRENT, KEEPS_STATE, Tape, refuse, users_place

HANDLERS: dict[str, Callable[..., Any]] = {}
"""What the modules above this one do for its classes: "ufunc", "function" and so on."""

REAL_SCALARS = frozenset({float, int, np.float64, np.int64})
_SMOOTH = frozenset(f.value for f in OPERATIONS.values() if getattr(f.value, "nin", 0) == 1 and not f.side)
_TRUTHS = frozenset({"less", "less_equal", "equal"})
_NEEDS_A_NUMBER = (
    "hands a value that depends on t or y to code that needs a plain number",
    "Foreign code, caches, dict keys and arrays of integers cannot be compiled: write that step with NumPy",
)


def _operator(ufunc: Any, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if getattr(other, "__array_ufunc__", True) is None or hasattr(other, "tocsr"):
            return NotImplemented
        return HANDLERS["ufunc"](ufunc, "__call__", *((other, self) if reflected else (self, other)))

    return method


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
    is_truth: bool
    shape: tuple[int, ...]
    real: Any
    imag: Any

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc in _SMOOTH and type(self) is Symbol and not keywords and method == "__call__":
            return symbol(self.tape, self.tape.record(ufunc.__name__, 1, self.id))
        is_power = ufunc is np.power and method == "__call__" and not keywords
        if is_power and is_literal_exponent(inputs[1], sys._getframe(1)):
            return HANDLERS["power"](*inputs)
        return HANDLERS["ufunc"](ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Any, kinds: Any, args: Any, keywords: Any) -> Any:
        return HANDLERS["function"](function, *args, **keywords)

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __divmod__, __rdivmod__ = _operator(np.divmod), _operator(np.divmod, True)
    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __xor__ = __rxor__ = _operator(np.bitwise_xor)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __rpow__ = _operator(np.power, True)
    __neg__, __pos__, __abs__, __invert__ = map(_numpy_method, ("negative", "positive", "absolute", "invert"))
    __floor__, __ceil__, __trunc__, __round__ = map(_numpy_method, ("floor", "ceil", "trunc", "round"))

    def __pow__(self, exponent: Any) -> Any:
        if is_literal_exponent(exponent, sys._getframe(1)):
            return HANDLERS["power"](self, exponent)
        return HANDLERS["ufunc"](np.power, "__call__", self, exponent)

    def __float__(self) -> Any:
        raise refuse(*_NEEDS_A_NUMBER)

    __int__ = __complex__ = __hash__ = __float__

    def __index__(self) -> int:
        raise refuse("counts or indexes with a value that depends on t or y", "Choose with np.where or np.interp")

    def __format__(self, specification: str) -> str:
        if not self.tape.limit or self.tape.region.is_in_branch:  # As for the message of an exception
            return "?"
        raise refuse("makes text of a value that depends on t or y", "Leave that out; solve has progress=True")

    def __deepcopy__(self, memo: Any) -> Any:
        return np.copy(self)  # type: ignore[call-overload]

    def __copy__(self) -> Any:
        return np.copy(self)  # type: ignore[call-overload]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> Any:
        return np.dtype(bool if self.is_truth else complex if is_complex(self) else float)

    def astype(self, dtype: Any, copy: bool = True, **_: Any) -> Any:
        return HANDLERS["cast"](self, dtype, copy)


for _name in ("sum", "prod", "mean", "std", "var", "max", "min", "any", "all", "cumsum", "cumprod", "dot", "clip"):
    setattr(Value, _name, _numpy_method(_name))
for _name in ("round", "conj", "conjugate", "trace", "take", "repeat", "nonzero", "searchsorted", "argmax", "argmin"):
    setattr(Value, _name, _numpy_method(_name))


def _scalar_operator(name: str, reflected: bool = False) -> Callable[[Symbol, Any], Any]:
    """Most of a small system's trace is spent here."""
    general = _operator(getattr(np, name), reflected)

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
    general = _operator(getattr(np, name), reflected)

    def method(self: Symbol, other: Any) -> Any:
        if type(other) not in REAL_SCALARS:
            return general(self, other)
        tape, operands = self.tape, (self.id, self.tape.number(other))
        result = symbol(tape, tape.record(name, 1, *operands[:: -1 if reflected else 1]), True)
        tape.places[result.id] = users_place()
        return result

    return method


class Symbol(Value):
    __slots__ = ("id", "tape")

    id: int
    is_truth = False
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
        return HANDLERS["ufunc"](np.power, "__call__", self, exponent)

    def __neg__(self) -> Symbol:
        return symbol(self.tape, self.tape.record("negative", 1, self.id))

    def __bool__(self) -> bool:
        if not self.tape.limit:
            raise refuse(*KEEPS_STATE)
        return self.tape.region.decide(self if self.is_truth else self != 0)

    def item(self) -> Symbol:
        return self

    copy = tolist = squeeze = item

    def __getattr__(self, name: str) -> Any:
        """For an array of objects, NumPy's functions call the methods of their own name."""
        if isinstance(ufunc := vars(np).get(name), np.ufunc):
            return functools.partial(ufunc, self)
        if name in ("reshape", "ravel", "flatten"):
            return getattr(lift(self), name)
        raise AttributeError(f"a number has no attribute {name!r}")


class Truth(Symbol):
    """The result of a comparison."""

    __slots__ = ()
    is_truth = True


PLAIN_REALS = REAL_SCALARS | {Symbol}


def symbol(tape: Tape, value: int, is_truth: bool = False) -> Symbol:
    result = Truth() if is_truth else Symbol()
    result.tape, result.id = tape, value
    return result


def _rearranging(name: str) -> Callable[..., Any]:
    return lambda self, *args, **keywords: self.like(getattr(self.ids, name)(*args, **keywords))


def _in_place(ufunc: Any) -> Callable[[Traced, Any], Any]:
    def method(self: Traced, other: Any) -> Any:
        if ufunc is np.power and is_literal_exponent(other, sys._getframe(1)):
            result = HANDLERS["power"](self, other)
        else:
            result = HANDLERS["ufunc"](ufunc, "__call__", self, other)
        if self.is_scalar:
            return result
        self[...] = result
        return self

    return method


class Traced(Value):
    __slots__ = ("_ids", "is_scalar", "is_truth", "shape", "span", "tape")

    def __init__(
        self, tape: Tape, ids: Array | range, shape: tuple[int, ...], is_truth: bool = False, is_scalar: bool = False
    ) -> None:
        """A range of `ids` becomes an array only if that is needed. One that `is_scalar` is a complex number."""
        self.tape, self.shape, self.is_truth, self.is_scalar = tape, shape, is_truth, is_scalar
        self.span: range | None = ids if isinstance(ids, range) else None
        self._ids: Any = ids

    @property
    def ids(self) -> Array:
        if (span := self.span) is not None:
            self._ids, self.span = np.arange(span.start, span.stop, span.step, dtype=float).reshape(self.shape), None
        return self._ids

    def like(self, ids: Any) -> Any:
        """What stands for other ids of the same kind."""
        return wrap(self.tape, ids, self.is_truth)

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
        return values != 0 if self.is_truth else values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.is_constant:
            values = self.numbers().astype(dtype or self.dtype)
            values.flags.writeable = False  # What was written would be lost.
            return values
        if dtype is not None and np.dtype(dtype) != object:
            raise refuse(*_NEEDS_A_NUMBER)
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
        tape, is_truth, ids = self.tape, self.is_truth, self._ids
        if len(self.shape) != 1 or is_complex(self):
            return map(self.__getitem__, range(len(self)))
        if self.span is not None and len(ids) <= 64:
            return iter([_element(tape, i, is_truth) for i in ids])
        return (_element(tape, int(i), is_truth) for i in self.ids)  # It sees what is written meanwhile.

    def __getitem__(self, where: Any) -> Any:
        if type(where) is int and len(self.shape) == 1 and self.span is not None:
            if self.span.start <= 0 or self.is_truth:
                return _element(self.tape, self.span[where], self.is_truth)
            result = Symbol()
            result.tape, result.id = self.tape, self.span[where]
            return result
        if type(where) is not int and is_traced_index(where):
            return HANDLERS["get"](self, where)
        return wrap(self.tape, self.ids[where], self.is_truth)

    def __setitem__(self, where: Any, value: Any) -> None:
        if type(where) is not int and is_traced_index(where):
            return HANDLERS["set"](self, where, value)
        tape, ids = self.tape, self.ids
        if not tape.limit:
            raise refuse(*KEEPS_STATE)
        if tape.frozen and id(memory_of(ids)) in tape.frozen:
            raise tape.changes_a_choice()
        if self.is_truth:
            value = np.not_equal(value, 0)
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
        return HANDLERS["ufunc"](np.matmul if is_product else np.multiply, "__call__", other, self)

    __iadd__, __isub__, __imul__, __itruediv__ = map(_in_place, (np.add, np.subtract, np.multiply, np.divide))
    __ipow__, __imod__, __ifloordiv__ = map(_in_place, (np.power, np.remainder, np.floor_divide))
    __iand__, __ior__, __ixor__ = map(_in_place, (np.bitwise_and, np.bitwise_or, np.bitwise_xor))
    reshape, ravel, flatten, transpose = map(_rearranging, ("reshape", "ravel", "flatten", "transpose"))
    squeeze, swapaxes, diagonal = map(_rearranging, ("squeeze", "swapaxes", "diagonal"))
    T = property(_rearranging("transpose"))

    flags = property(lambda self: self.ids.view().flags)

    def copy(self, order: Any = "C") -> Traced:
        ids = self.ids.copy(order) if self.span is None or order != "C" else self.span
        return Traced(self.tape, ids, self.shape, self.is_truth, self.is_scalar)

    def view(self, dtype: Any = None) -> Any:
        if dtype is not None and np.dtype(dtype).char not in "dD":
            raise refuse(f"views an array as {np.dtype(dtype)}", "Use astype")
        return self.like(self.ids.view(dtype or self.ids.dtype))

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *where: Any) -> Any:
        return self.like(np.asarray(self.ids.item(*where))[()])

    def tolist(self) -> Any:
        return [x.tolist() for x in self] if self.shape else self.item()

    def _part(self, name: str) -> Any:
        ids = getattr(self.ids, name)
        return self.like(ids[()] if self.is_scalar else ids)

    real = property(lambda self: self._part("real"), lambda self, value: self.real.fill(value))
    imag = property(lambda self: self._part("imag"), lambda self, value: self.imag.fill(value))


def memory_of(array: Array) -> Array:
    """The array of which this is a view, or itself."""
    return array.base if isinstance(array.base, np.ndarray) else array


def _element(tape: Tape, value: int, is_truth: bool) -> Any:
    if value > 0:
        return symbol(tape, value, is_truth)
    return (np.bool_ if is_truth else np.float64)(tape.numbers[-value])


def wrap(tape: Tape, ids: Any, is_truth: bool = False) -> Any:
    """What stands for an array of ids, or for one element of it."""
    if type(ids) is np.float64:
        return _element(tape, int(ids), is_truth)
    if type(ids) is np.complex128:
        result = Traced(tape, np.array(ids), (), is_scalar=True)
        return result.numbers()[()] if result.is_constant else result
    return Traced(tape, ids, ids.shape, is_truth)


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
    if kind is Symbol or kind is Truth or kind is Traced:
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
    if type(x) is list and x and PLAIN_REALS.issuperset(map(type, x)):
        tape = CURRENT.tape
        each = [item.id if type(item) is Symbol and item.tape is tape else ids_of(item) for item in x]
        return Traced(tape, np.array(each, float), (len(x),))
    ids, flat = np.asarray(ids_of(x)), x
    while isinstance(flat, list | tuple) and flat and all(isinstance(item, list | tuple) for item in flat):
        flat = [item for items in flat for item in items]
    truth = bool(flat) and all(map(is_truth, flat)) if isinstance(flat, list | tuple) else is_truth(x)
    return Traced(CURRENT.tape, ids if ids.dtype.kind == "c" else ids.astype(float, copy=False), ids.shape, truth)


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
    is_constant, truth = True, truth or name in _TRUTHS
    for x in inputs:
        kind = type(x)
        if kind is Symbol or kind is Truth:
            is_constant = False
        elif kind not in REAL_SCALARS:
            is_constant = is_constant and (kind is not Traced or x.is_constant)
            if (own := getattr(x, "shape", ())) != shape and own:
                shape = np.broadcast_shapes(shape, own) if shape else own
    count = math.prod(shape)
    if is_constant or not count:
        return _computed(tape, name, inputs, shape, truth, exponent)
    if count > 1000:
        tape.make_room(count)
    operands = [operand_of(x, shape) for x in inputs]
    first = tape.record(name, count, *operands, *(() if exponent is None else (exponent,)))
    if exponent is None and OPERATIONS[name].side:
        tape.places[first] = users_place()
    return Traced(tape, range(first, first + count), shape, truth) if shape else symbol(tape, first, truth)


def _computed(tape: Tape, name: str, inputs: Any, shape: tuple[int, ...], truth: bool, exponent: float | None) -> Any:
    if not math.prod(shape):
        return Traced(tape, np.zeros(shape), shape, truth)
    values = [np.asarray(x, dtype=float) for x in inputs]
    result = with_numpy(np.array(tape.tables))(name, *values) if exponent is None else values[0] ** exponent
    result = np.asarray(result != 0 if truth else result)[()]
    return lift(result) if shape and any(type(x) is Traced for x in inputs) else result
