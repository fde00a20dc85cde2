"""The rules of the types that are not float64: truth values, integers, float32, and Python's own numbers.

A program computes in float64 alone. An operation on other types takes its result's type from the real operation on
examples, computes with doubles, and then rounds, truncates or wraps as that type does.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.tracing.recording import formulas
from hbpc_dask.tracing.recording.symbols import (
    ANY_TRUTH,
    BOOL,
    DOUBLE,
    FLOAT,
    INT,
    OF_PYTHON,
    TRUTH,
    Traced,
    Types,
    Value,
    dtype_for,
    holds_symbols,
    ids_of,
    in_array,
    is_complex,
    is_truth,
    lift,
    record,
    retyped,
    types_from,
    types_of,
    wrap,
)
from hbpc_dask.tracing.recording.tape import CURRENT, may_raise, refuse, unknown_where

EXACT_BITS = 53
"""A double holds every whole number below 2 to this power."""

_DIVISIONS = frozenset({"divide", "floor_divide", "remainder", "divmod", "fmod", "reciprocal"})
_PRODUCTS = frozenset({"multiply", "square", "power", "sum"})
_SELECTIONS = frozenset({"positive", "conjugate", "maximum", "minimum", "fmax", "fmin", "clip", "sign", "where"})
_SELECTIONS |= {"floor", "ceil", "trunc", "rint"}
"""Their result fits the type of their operands."""
_ROUNDED_ONCE = _SELECTIONS | _DIVISIONS | {"add", "subtract", "multiply", "square", "sqrt", "negative", "absolute"}
_ROUNDED_ONCE |= {"fabs", "copysign", "heaviside", "modf"}
"""In float32, these give the rounded result of float64."""
_ADVICE = "Use float64 or complex128"


class _Form(NamedTuple):
    """All of an operand that decides the type of a result."""

    types: Types
    is_complex: bool
    is_array: bool

    def examples(self) -> list[Any]:
        numbers = [kind(1) for kind in self.types]
        numbers = [number * 1j for number in numbers] if self.is_complex else numbers
        if self.is_complex and self.types is DOUBLE:
            numbers = [np.complex128(1j)]
        return [np.full(1, number) for number in numbers] if self.is_array else numbers


def _form(x: Any) -> _Form:
    return _Form(types_of(x), is_complex(x), isinstance(x, np.ndarray) or (type(x) is Traced and not x.is_scalar))


def examples(x: Any) -> list[Any]:
    """A value of each type that a symbol or a traced array may stand for."""
    return _form(x).examples()


@functools.lru_cache(maxsize=4096)
def _outcome(function: Any, forms: tuple[_Form, ...]) -> tuple[Types, Any]:
    """The types of the function's result, and the dtype to which it converts its operands."""
    kinds = set[type]()
    for operands in itertools.product(*(form.examples() for form in forms)):
        with contextlib.suppress(TypeError), np.errstate(all="ignore"):
            result = function(*operands)
            kinds |= types_of(result[0] if isinstance(result, tuple) else result)
    if not kinds:
        function(*operands)  # It raises what the user's function would.
    return types_from(kinds), np.result_type(*operands)


def are_doubles(values: Sequence[Any]) -> bool:
    """Whether the formulas serve for these as they are. Beside a traced double, Python's numbers count as doubles."""
    for x in values:
        if isinstance(x, Value):
            if x.types is not DOUBLE:
                return False
        elif type(x) not in (float, int, complex) and getattr(getattr(x, "dtype", None), "char", "") not in ("d", "D"):
            return False
    return True


def as_double(x: Any) -> Any:
    return retyped(x, DOUBLE)


def applied(function: Any, name: str, formula: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """What `function`, a ufunc or one of Python's operators, gives. The ufunc's `name` and `formula` go with it."""
    types, common = _outcome(function, tuple(map(_form, inputs)))
    if types <= ANY_TRUTH and (name.startswith("logical") or all(map(is_truth, inputs))):
        return retyped(formula(*(retyped(x, TRUTH if is_truth(x) else DOUBLE) for x in inputs)), types)
    operands = [as_double(x) for x in inputs]
    if common == np.float32:
        operands = [record("single", x) for x in operands]
    if np.float32 in types and any(isinstance(x, Value) and x.types is FLOAT for x in inputs):
        raise refuse("computes with float32", _ADVICE)  # Its rounding would be noise.
    if name == "power":
        types = _types_of_power(types, inputs[1])
    if name == "multiply" and any(map(is_truth, inputs)):
        name = "where"
    _note_operands_that_raise(types, name, inputs)
    results = formula(*operands)
    if isinstance(results, tuple):
        return tuple(_finished(result, types, name, inputs) for result in results)
    return _finished(results, types, name, inputs)


def _types_of_power(types: Types, exponent: Any) -> Types:
    """Python's integers give a float for a negative exponent."""
    if int not in types or is_truth(exponent):
        return types
    return types_from(types | FLOAT) if isinstance(exponent, Value) or exponent < 0 else types


def _note_operands_that_raise(types: Types, name: str, inputs: Sequence[Any]) -> None:
    """NumPy's integers refuse a negative exponent, and one of Python's that they cannot hold."""
    if types & OF_PYTHON or (dtype := dtype_for(types)).kind not in "iu":
        return
    if name == "power":
        may_raise(np.less(inputs[1], 0))
    for x in inputs:
        if types_of(x) is INT and dtype != np.int64:
            may_raise(as_double(x) != _wrapped(as_double(x), dtype))


def _finished(result: Any, types: Types, name: str, inputs: Sequence[Any]) -> Any:
    if not types.isdisjoint(OF_PYTHON):
        divides = name in _DIVISIONS and (isinstance(inputs[-1], Value) or not inputs[-1])
        if name == "power" and types <= OF_PYTHON and (isinstance(inputs[1], Value) or np.real(inputs[1]) % 1):
            unknown_where(result)  # Python's power of a negative number is complex.
        elif divides or name == "power" or (types is INT and name in ("floor", "ceil", "trunc", "rint")):
            may_raise(result)
        if int in types and name in _PRODUCTS and not is_complex(result):
            may_raise(_beyond(result, EXACT_BITS))  # Python's would stay exact.
    return narrowed(result, types, name)


def narrowed(result: Any, types: Types, name: str) -> Any:
    """The `result` that the operation of this name has in doubles, as that of these types."""
    if types is DOUBLE or is_truth(result):
        return retyped(result, types)
    if len(types) == 1:
        return retyped(_in_type(result, next(iter(types)), name), types)
    for kind in types - OF_PYTHON - {np.float64, np.int64}:  # Which of them the function holds is not recorded.
        unknown_where(np.not_equal(_in_type(result, kind, name), result))
    return retyped(result, types)


def _in_type(result: Any, kind: type, name: str) -> Any:
    dtype = np.dtype(kind)
    if dtype.kind == "b":
        return result != 0
    if dtype == np.float64:
        return result
    if dtype.kind == "f":
        if dtype != np.float32 or name not in _ROUNDED_ONCE:
            raise refuse(f"computes with {dtype}", _ADVICE)
        return _single(result)
    if name == "reciprocal":  # That of 0 depends on the processor.
        unknown_where(result)
    if kind is not int and name in _DIVISIONS:
        result = formulas.where(np.isfinite(result), np.trunc(result), 0.0)
    if kind is not int and name in _PRODUCTS:
        result = _if_exact(result)
    if dtype != np.int64 and name not in _SELECTIONS:
        result = _wrapped(result, dtype)
        result = _if_exact(result) if dtype == np.uint64 else result
    return result + 0.0  # No integer is −0.


def _if_exact(whole: Any) -> Any:
    """The whole number, or NaN if it is too large for a double to hold its last digits."""
    may_raise(mark := _beyond(whole, EXACT_BITS))
    return whole + mark


def _single(x: Any) -> Any:
    return formulas.joined(_single(x.real), _single(x.imag)) if is_complex(x) else record("single", x)


def _beyond(x: Any, bits: int) -> Any:
    """Zero, or NaN where the size of x reaches 2 to this power."""
    return formulas.times_zero(record("multiply", x, 2.0 ** (1024 - bits)))


def _wrapped(x: Any, dtype: Any) -> Any:
    """Whole numbers, modulo the range of an integer type."""
    count, lowest = 2.0 ** (8 * dtype.itemsize), float(np.iinfo(dtype).min)
    return x - count * np.floor((x - lowest) / count)


def of_products(result: Any, *factors: Any) -> Any:
    """A sum of products, in the type that NumPy gives it."""
    if any(isinstance(x, Value) and x.types is DOUBLE for x in factors):
        return result
    kinds = (x.dtype.type if hasattr(x, "tocsr") else dtype_for(types_of(x)).type for x in factors)
    return narrowed(result, in_array(types_from(kinds)), "sum")


def refuse_single(*arrays: Traced) -> None:
    """For a routine that works in float32 if all its arrays are of that type."""
    if all(np.float32 in x.types for x in arrays):
        raise refuse("computes with float32", _ADVICE)


def promoted(*values: Any) -> Types:
    """The type of an array that holds these. Python's numbers adapt to the others, as in NumPy."""
    return _promoted(tuple(map(_form, values)))


@functools.lru_cache(maxsize=1024)
def _promoted(forms: tuple[_Form, ...]) -> Types:
    return types_from([np.result_type(*(x for form in forms for x in form.examples())).type])


def either(condition: Any, a: Any, b: Any) -> Any:
    """``a if condition else b``. Each keeps its type."""
    first, second = types_of(a), types_of(b)
    return retyped(formulas.where(condition, a, b), first if first is second else types_from(first | second))


def have_one_arithmetic(a: Any, b: Any) -> bool:
    """Whether one array can stand for both of these. Whole numbers of 64 bits compute as doubles do."""
    first, second = types_of(a), types_of(b)
    return first is second or first | second <= {np.float64, np.int64}


def where(condition: Any, a: Any, b: Any) -> Any:
    """``np.where``, which converts both to one type."""
    result = formulas.where(condition, a, b)
    if any(isinstance(x, Value) and x.types is DOUBLE for x in (a, b)):
        return result
    types = promoted(a, b)
    return narrowed(result, types, "where") if np.float32 in types else retyped(result, types)


def rounded(x: Any, digits: int | None) -> Any:
    """Python's ``round``."""
    if digits is None:
        return applied(round, "rint", np.rint, [x])
    if not x.types.isdisjoint(OF_PYTHON):  # Python rounds the exact decimal value, which matters beside a tie.
        scaled = as_double(x) * 10.0**digits
        may_raise(record("equal", abs(scaled - np.rint(scaled)), 0.5))
    return retyped(np.round(as_double(x) if x.types <= OF_PYTHON else x, digits), INT if x.types is BOOL else x.types)


def cast(x: Any, dtype: Any, copy: bool | None = True) -> Any:
    """``x.astype(dtype)``."""
    dtype = np.dtype(dtype)
    if not holds_symbols(x):
        return np.asarray(x).astype(dtype)[()]
    x = x if isinstance(x, Value) else lift(x)
    if dtype in (x.dtype, np.dtype(object)):
        same = retyped(x, types_from([x.dtype.type]))
        return same.copy() if copy else same
    if dtype.kind == "b":
        return retyped(np.not_equal(x, 0), TRUTH)
    if dtype.kind in "iu":
        return _as_integers(x.real, dtype)
    if dtype.char == "f" and x.types.isdisjoint(DOUBLE | FLOAT):
        return narrowed(as_double(x), types_from([np.float32]), "where")
    if dtype.char not in "dD":
        raise refuse(f"computes with {dtype}", _ADVICE)
    return wrap(CURRENT.tape, np.add(ids_of(x), 0j) if dtype.char == "D" else np.add(ids_of(x).real, 0.0))


def _as_integers(x: Any, dtype: Any) -> Any:
    if type(x) is Traced and x.is_constant:
        return x.numbers().astype(dtype)
    types, whole = types_from([dtype.type]), as_double(x)
    if np.can_cast(x.dtype, dtype):
        return retyped(x.copy(), types)
    if x.dtype.kind == "f":  # C leaves open what becomes of one that is out of range.
        whole = np.trunc(whole) + _beyond(whole, 63 if dtype.itemsize == 8 else 31)
        may_raise(whole)
    return narrowed(whole, types, "cast")
