"""Letting compiled code call Python, and keeping what Python raises until that code has returned."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.jit.structs import Struct

MENDABLE = -1
"""The number of any failure that a shorter step may mend. Those of all others are lower."""
KEPT_ERRORS = 64

_Function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


class Views(dict[int, Array]):
    """The array of this shape at each address."""

    def __init__(self, shape: tuple[int, ...], strides: tuple[int, ...] | None = None) -> None:
        self._shape, self._strides = shape, strides

    def __missing__(self, place: int) -> Array:
        memory = (ctypes.c_char * (1 << 40)).from_address(place)
        array = self[place] = np.ndarray(self._shape, float, memory, strides=self._strides)  # type: ignore[arg-type]
        return array


class Failures:
    """What the handlers of one kernel have raised."""

    def __init__(self, on_interruption: Callable[[], None]) -> None:
        self.errors: dict[int, BaseException] = {}
        """They are kept by the number that compiled code was told."""
        self.interruption = 0
        """The number of one like Ctrl-C. No handler runs until it has been raised."""
        self._count, self._on_interruption = MENDABLE, on_interruption

    def note(self, error: BaseException) -> int:
        self._count -= 1
        number = MENDABLE if isinstance(error, StageFailure) else self._count
        self.errors[number] = error
        self.errors.pop(self._count + KEPT_ERRORS, None)
        if not isinstance(error, Exception):
            self.interruption = number
            self._on_interruption()
        return number

    def raise_interruption(self) -> None:
        number, self.interruption = self.interruption, 0
        if number:
            raise self.errors[number]


def callback(kind: type[Struct], handler: Callable[[Any], None], failures: Failures) -> Any:
    """Code that hands the struct at an address to `handler`. It returns 0, or the number of a failure."""
    server = _serve(kind.from_address, handler, failures)
    next(server)
    return _Function(server.send)


def _serve(read: Callable[[int], Any], handler: Callable[[Any], None], failures: Failures) -> Generator[int, int]:
    """A generator, since it resumes inside its `try`. Ctrl-C would strike a function before that, and be lost."""
    result = 0
    while True:
        try:
            while True:
                place = yield result
                result = failures.interruption
                if not result:
                    handler(read(place))
        except GeneratorExit:
            return
        except BaseException as error:
            result = failures.note(error)
