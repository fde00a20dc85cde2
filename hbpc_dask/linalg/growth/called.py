"""Examining the stages in which the engine's screen suspects a growing mode."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hbpc_dask.core.factors.blas import blas_threads
from hbpc_dask.jit.callbacks import Handler, Rows
from hbpc_dask.linalg.interface import EXAMINE, UNSCREENED
from hbpc_dask.method.point import ROWS

if TYPE_CHECKING:
    from hbpc_dask.linalg.growth.spectrum import Growth


class CalledGrowth:
    def __init__(self, make: Callable[[], Growth], size: int, row_bytes: int, system: Any) -> None:
        """Most runs never need what `make` returns."""
        self._growth, self._system = functools.cache(make), system
        self._states, self._points = Rows((size,)), Rows((ROWS, size), (row_bytes, 8))

    def handlers(self) -> dict[int, Handler]:
        return {EXAMINE: self._examine}

    def _examine(
        self, flags: int, point: int, base: int, value: int, change: int, t: float, tau: float, h: float
    ) -> None:
        count = int(self._system["suspects"])
        suspects = None if count == UNSCREENED else count
        with blas_threads(1):  # The matrices are small.
            self._system["damps_growth"] |= self._growth().is_damped(
                t, self._points[point], self._states[base], tau, suspects
            )
