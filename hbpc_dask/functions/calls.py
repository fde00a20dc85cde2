"""A user's functions, made safe to call: real vectors in, checked real vectors out."""

from __future__ import annotations

import dis
import functools
import threading
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem

BUFFERS = threading.RLock()
"""Threads take turns with a function that may hand all of them the same output."""
REJECTIONS = ArithmeticError, ValueError, AssertionError
"""By these a function says that a state is outside its domain."""


class CountedFunction:
    """A function ``f(t, y)`` that counts its calls. A `vectorized` one takes its states as columns."""

    def __init__(self, function: Any, vectorized: bool = False) -> None:
        self.function, self.vectorized, self.calls = function, vectorized, 0

    def __call__(self, t: float, y: Array) -> Any:
        self.calls += 1
        return np.ravel(self.function(t, y[:, None])) if self.vectorized else self.function(t, y)

    def stand_in(self, translate: Callable[[Any], Any]) -> CountedFunction:
        """What a trace calls in its place."""
        return CountedFunction(translate(self.function), self.vectorized)


def reads_time(function: Any, place: int = 0) -> bool:
    """False only if the function's code never mentions t, its argument in that `place`."""
    if hasattr(type(function), "stand_in"):  # Our own wrapper of a user's function, or of several
        return any(map(reads_time, (function.function, *getattr(function, "others", ()))))
    if isinstance(function, functools.partial):
        return reads_time(function.func, place + len(function.args))
    if isinstance(function, types.MethodType):
        return reads_time(function.__func__, place + 1)
    if isinstance(function, types.FunctionType):
        return _mentions(function.__code__, place)
    return not isinstance(call := function.__call__, types.MethodType) or reads_time(call)


@functools.lru_cache(maxsize=256)
def _mentions(code: types.CodeType, place: int) -> bool:
    if place >= code.co_argcount or not {"locals", "vars", "eval", "exec", "evaluate"}.isdisjoint(code.co_names):
        return True
    name = code.co_varnames[place]
    operands = (step.argval for step in dis.get_instructions(code) if step.opcode in dis.haslocal + dis.hasfree)
    return any(name in operand if isinstance(operand, tuple) else name == operand for operand in operands)


class UserFunction:
    """One of a problem's ``f(t, y, *args)``. It may write into its argument, or reuse its output."""

    def __init__(self, problem: Problem, name: str, function: Any = None) -> None:
        """Unless the `function` is given, it is the problem's field of that name."""
        self.name = name
        self.function = function or getattr(problem, name)
        self.args = problem.args
        self.dtype = problem.y0.dtype
        self.shape = problem.y0.shape
        self.is_complex = self.dtype.kind == "c"
        self._has_own_output = False
        self._last: Any = None

    @functools.cached_property
    def reads_time(self) -> bool:
        return reads_time(self.function)

    def __call__(self, t: float, y: Array) -> Array:
        return self._real_value(t, y.copy()).copy()

    def _real_value(self, t: float, y: Array) -> Array:
        """The function may keep y, and the result may be its own."""
        value = self.raw(t, y.view(self.dtype) if self.is_complex else y)
        if value.dtype is self.dtype and not self.is_complex:
            return value
        if value.dtype.kind == "c" and not self.is_complex:
            if (np.abs(value.imag) > 0).any():
                raise refusal(
                    ValueError(
                        f"{self.name} returned complex values at t={t:g}, but y0 is real. "
                        "Give a complex y0, or return the real part."
                    )
                )
            value = value.real
        return np.array(value, dtype=self.dtype).view(float)

    def raw(self, t: Any, y: Array) -> Array:
        """The result in the right shape, of whatever type it has."""
        t = np.float64(t) if type(t) is float else t  # As from SciPy. Python's truth values add and invert otherwise.
        if self._has_own_output:
            result = self.function(t, y, *self.args)
            is_plain = type(result) is np.ndarray and result.dtype is y.dtype and result.shape == self.shape
            return result if is_plain else self._checked(result)
        with BUFFERS:
            result = self.function(t, y, *self.args)
            value = self._checked(result).copy()
            reused = result is self._last or np.may_share_memory(result, self._last)
            self._has_own_output = self._last is not None and not reused
            self._last = None if self._has_own_output else result
            return value

    def _checked(self, result: Any) -> Array:
        try:
            value = np.asarray(result)
        except ValueError:
            raise refusal(ValueError(f"{self.name} returned a sequence whose entries differ in shape")) from None
        if result is None or value.dtype.kind not in "fciubO":
            raise refusal(TypeError(f"{self.name} must return numbers, but returned {result!r:.80}"))
        if value.shape != self.shape:
            if not value.size == self.shape[0] == 1:
                raise refusal(ValueError(f"{self.name} returned shape {value.shape}, but y0 has shape {self.shape}"))
            value = value.reshape(self.shape)
        return value

    def tentatively(self, t: float, y: Array) -> Array:
        """The value at a state that the solution need not pass through; NaN if the function rejects it."""
        try:
            return self(t, y)
        except REJECTIONS:
            return np.full(y.shape, np.nan)

    def fill(self, out: Array, t: float, y: Array) -> None:
        """It is `tentatively` without the copies, for a y that the caller does not look at again."""
        try:
            out[:] = self._real_value(t, y)
        except REJECTIONS:
            out[:] = np.nan
