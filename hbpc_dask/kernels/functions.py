"""A user's functions, made safe to call: real vectors in, checked real vectors out."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask._problem import Problem

_BUFFERS = threading.RLock()
"""Threads take turns with a function that may hand all of them the same output."""


class UserFunction:
    """One of a problem's ``f(t, y, *args)``. It may write into its argument, or reuse its output."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.name = name
        self.function = getattr(problem, name)
        self.args = problem.args
        self.dtype = problem.y0.dtype
        self.shape = problem.y0.shape
        self.is_complex = self.dtype.kind == "c"
        self._has_own_output = False
        self._last: Any = None

    def __call__(self, t: float, y: Array) -> Array:
        value = self.raw(t, y.copy().view(self.dtype))
        if value.dtype.kind == "c" and not self.is_complex:
            if (np.abs(value.imag) > 0).any():
                raise ValueError(
                    f"{self.name} returned complex values at t={t:g}, but y0 is real. "
                    "Give a complex y0, or return the real part."
                )
            value = value.real
        return np.array(value, dtype=self.dtype).view(float)

    def raw(self, t: Any, y: Array) -> Array:
        """The result in the right shape, of whatever type it has."""
        if self._has_own_output:
            return self._checked(self.function(t, y, *self.args))
        with _BUFFERS:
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
            raise ValueError(f"{self.name} returned a sequence whose entries differ in shape") from None
        if result is None or value.dtype.kind not in "fciubO":
            raise TypeError(f"{self.name} must return numbers, but returned {result!r:.80}")
        if value.shape != self.shape:
            if not value.size == self.shape[0] == 1:
                raise ValueError(f"{self.name} returned shape {value.shape}, but y0 has shape {self.shape}")
            value = value.reshape(self.shape)
        return value

    def tentatively(self, t: float, y: Array) -> Array:
        """The value at a state that the solution need not pass through; NaN if the function rejects it."""
        try:
            return self(t, y)
        except (ArithmeticError, ValueError, AssertionError):
            return np.full(y.shape, np.nan)
