"""Recording the arithmetic of a user's functions by calling them on symbols.

Every solve traces anew, so compiled code cannot be stale. A trace keeps its numbers apart from its operations,
so a change of numbers compiles nothing.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem

MAX_OPERATIONS = 5000

FUNCTIONS = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "conjugate"),
)
PARTS = ("implicit", "explicit", "implicit_dot", "explicit_dot")

Operation = tuple[str, Any, Any]
"""A name and two operands, which are positions of earlier operations except in a leaf."""


class Untraceable(Exception):
    """The message says why the compiled backend cannot serve a problem."""


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """All that compiled code depends on. Equal ones are one object, so that caches need not compare them."""

    size: int
    is_complex: bool
    operations: tuple[Operation, ...]
    outputs: tuple[tuple[int, ...] | None, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _program, tuple(vars(self).values())


@functools.lru_cache(maxsize=256)
def _program(*fields: Any) -> Program:
    return Program(*fields)


class Trace(NamedTuple):
    program: Program
    numbers: Array


class Tape:
    def __init__(self, args: tuple[Any, ...]) -> None:
        self.operations: list[Operation] = []
        self.numbers: list[float] = []
        self.refusal = ""
        self._known: dict[int, tuple[Any, int]] = {}
        # Entries of arrays in args cannot be told from constants, and may be zero only this time.
        self.drops_zeros = not args

    def struct(self, name: str, a: Any = None, b: Any = None) -> Symbol:
        symbol = Symbol()  # Without an __init__, which would be a fifth of a trace's time.
        symbol.tape, symbol.position = self, len(self.operations)
        if symbol.position >= MAX_OPERATIONS:
            raise self.refuse(f"takes more than {MAX_OPERATIONS} operations")
        self.operations.append((name, a, b))
        return symbol

    def refuse(self, reason: str) -> Untraceable:
        self.refusal = self.refusal or reason  # Kept, in case the function catches the exception.
        return Untraceable(reason)

    def position(self, value: Any) -> int:
        kind = type(value)
        if kind is Symbol:
            if value.tape is not self:
                raise self.refuse("keeps values from one call to the next")
            return value.position
        if known := self._known.get(id(value)):
            return known[1]
        if kind is int or (self.drops_zeros and value == 0):
            symbol = self.struct("constant", float(value.real))
        elif kind is not float and isinstance(value, (complex, np.complexfloating)):
            symbol = self.struct("complex", self.position(float(value.real)), self.position(float(value.imag)))
        else:
            self.numbers.append(float(value))
            symbol = self.struct("number", len(self.numbers) - 1)
        self._known[id(value)] = value, symbol.position
        return symbol.position


_SEQUENCES = (np.ndarray, list, tuple)


def _binary(name: str, *, reflected: bool = False) -> Callable[[Symbol, Any], Symbol]:
    def method(self: Symbol, other: Any) -> Symbol:
        tape = self.tape
        if type(other) is Symbol and other.tape is tape:
            position = other.position
        elif type(other) is not float and isinstance(other, _SEQUENCES):
            return NotImplemented
        else:
            position = tape.position(other)
        return tape.struct(name, position, self.position) if reflected else tape.struct(name, self.position, position)

    return method


def _unary(name: str) -> Callable[[Symbol], Symbol]:
    return lambda self: self.tape.struct(name, self.position)


def _refusal(reason: str) -> Callable[..., Any]:
    def method(self: Symbol, *others: object) -> None:
        raise self.tape.refuse(reason)

    return method


class Symbol:
    """Stands for a number. NumPy's functions call the methods of their own name on it."""

    __slots__ = ("position", "tape")

    tape: Tape
    position: int

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", reflected=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", reflected=True)
    __rpow__ = _binary("pow", reflected=True)
    __neg__, __abs__, conj = _unary("neg"), _unary("abs"), _unary("conjugate")
    real, imag = property(_unary("real")), property(_unary("imag"))
    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refusal("branches on a value")
    __float__ = __int__ = __complex__ = __round__ = __hash__ = _refusal("hands a value to code that needs a float")

    def __pos__(self) -> Symbol:
        return self

    def __pow__(self, exponent: Any) -> Symbol:
        if type(exponent) in (int, float, np.float64, np.int64) and abs(exponent) <= 64 and not 2 * exponent % 1:
            return self.tape.struct("power", self.position, float(exponent))
        return _binary("pow")(self, exponent)


for _name in FUNCTIONS:
    setattr(Symbol, _name, _unary(_name))


class _Given:
    """Marks a number from `args`, and what is computed from it, so that no code is specialised to its value."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        """NumPy would turn it into a plain number."""
        among_symbols = any(isinstance(x, Symbol) or getattr(x, "dtype", None) == np.dtype(object) for x in inputs)

        def operand(x: Any) -> Any:
            return x if not isinstance(x, _Given) else np.array(x, dtype=object) if among_symbols else x.real  # type: ignore[attr-defined]

        return _given(getattr(ufunc, method)(*map(operand, inputs), **keywords))


class _GivenFloat(_Given, float):
    pass


class _GivenInt(_Given, int):
    pass


def _given(value: Any) -> Any:
    if type(value) in (float, np.float64):
        return _GivenFloat(value)
    return _GivenInt(value) if type(value) is int else value


def _keeping_the_mark(plain: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: _given(plain(*operands))


for _marked, _plain in ((_GivenFloat, float), (_GivenInt, int)):
    for _name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "neg"):
        setattr(_marked, f"__{_name}__", _keeping_the_mark(getattr(_plain, f"__{_name}__")))


class _ComplexSymbols(np.ndarray):
    """NumPy takes every array of objects to be real."""

    real = property(np.frompyfunc(operator.attrgetter("real"), 1, 1))
    imag = property(np.frompyfunc(operator.attrgetter("imag"), 1, 1))


class _RoomyNumpy:
    """NumPy, but its new arrays can hold symbols, as in ``dydt = np.zeros(3); dydt[0] = y[1]``."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def zeros(shape: Any, dtype: Any = float) -> Array:
        return np.zeros(shape, dtype=object if np.dtype(dtype).char in "dD" else dtype)

    empty = zeros


def _with_roomy_numpy(function: Any) -> Any:
    if not isinstance(function, types.FunctionType) or {"zeros", "empty"}.isdisjoint(function.__code__.co_names):
        return function
    names = {name: _RoomyNumpy() if value is np else value for name, value in function.__globals__.items()}
    twin = types.FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def trace(problem: Problem, functions: dict[str, Any] | None = None, around: Any = contextlib.nullcontext) -> Trace:
    """Trace the problem's parts, or other `functions` of its state, each within `around()`. Raises `Untraceable`."""
    size, is_complex = problem.y0.size, problem.y0.dtype.kind == "c"
    if size * (1 + is_complex) > sizes.MOST_COMPILED:
        raise Untraceable(f"the system has more than {sizes.MOST_COMPILED} real unknowns")
    tape = Tape(problem.args)
    t = tape.struct("t")
    y = np.fromiter([tape.struct("y", i) for i in range(size)], object, size)
    y = y.view(_ComplexSymbols) if is_complex else y
    args = [_given(arg) for arg in problem.args]
    outputs: list[tuple[int, ...] | None] = []
    for name, function in (functions or {name: getattr(problem, name) for name in PARTS}).items():
        if function is None:
            outputs.append(None)
            continue
        try:
            with around():
                result = _with_roomy_numpy(function)(t, y.copy(), *args)
            values = _flat(result)
            if problem.mass is not None and name in PARTS:
                values = _unmassed(problem.mass, values)
            outputs.append(tuple([tape.position(0 if _is_plain_zero(v) else v) for v in values]))
        except Exception as error:
            tape.refuse(f"does not take symbols ({type(error).__name__}: {error!s:.100})")
        if tape.refusal:
            raise Untraceable(f"{name} {tape.refusal}")
    return Trace(_program(size, is_complex, tuple(tape.operations), tuple(outputs)), np.array(tape.numbers))


def _flat(result: Any) -> list[Any]:
    if type(result) is list and {Symbol, int, float}.issuperset(map(type, result)):
        return result
    return np.asarray(result, dtype=object).reshape(-1).tolist()


def _is_plain_zero(value: Any) -> bool:
    return not isinstance(value, (Symbol, _Given)) and value == 0


def _unmassed(mass: Any, values: list[Any]) -> list[Any]:
    return list(np.linalg.inv(mass.toarray() if hasattr(mass, "toarray") else mass) @ np.array(values, dtype=object))
