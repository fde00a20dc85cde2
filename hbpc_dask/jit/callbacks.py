"""Serving the engine's requests for what only Python can compute."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Callable, Generator

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.engine.state import address
from hbpc_dask.linalg.interface import REQUEST

MENDABLE = -1
KEPT_ERRORS = 64

Handler = Callable[[int, int, int, int, int, float, float, float], None]
"""It takes the fields of a REQUEST that follow the task."""

_unpack = struct.Struct("6q3d").unpack_from


class Rows(dict[int, Array]):
    """The array at an address."""

    def __init__(self, shape: tuple[int, ...], strides: tuple[int, ...] | None = None) -> None:
        self._shape, self._strides = shape, strides

    def __missing__(self, place: int) -> Array:
        memory = (ctypes.c_char * (1 << 40)).from_address(place)
        array = self[place] = np.ndarray(self._shape, float, memory, strides=self._strides)  # type: ignore[arg-type]
        return array


class Failures:
    """What the handlers have raised."""

    def __init__(self) -> None:
        self.errors: dict[int, BaseException] = {}
        """By the number that the engine was told."""
        self.interruption: BaseException | None = None
        self._count = MENDABLE

    def note(self, error: BaseException) -> int:
        self._count -= 1
        number = MENDABLE if isinstance(error, StageFailure) else self._count
        self.errors[number] = error
        self.errors.pop(self._count + KEPT_ERRORS, None)
        if not isinstance(error, Exception):
            self.interruption = error
        return number


class Callbacks:
    def __init__(self, handlers: dict[int, Handler], pause: Array) -> None:
        """`pause` is the flag that has the engine return soon."""
        self.request, self.failures = np.zeros(1, REQUEST), Failures()
        server = _serve(self.request.view(np.int64).data, handlers, self.failures, pause)
        next(server)
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_int64)(server.send)
        self.fields = {"callback": ctypes.cast(self._function, ctypes.c_void_p).value, "request": address(self.request)}

    def raise_interruption(self) -> None:
        error, self.failures.interruption = self.failures.interruption, None
        if error is not None:
            raise error


def _serve(request: memoryview, handlers: dict[int, Handler], failures: Failures, pause: Array) -> Generator[None, int]:
    """A generator, since it resumes inside its `try`. Ctrl-C would strike a function before that, and be lost."""
    while True:
        try:
            while True:
                yield
                if failures.interruption is None:
                    task, *fields = _unpack(request)
                    handlers[task - 1](*fields)
                    request[0] = 0
        except GeneratorExit:
            return
        except BaseException as error:
            request[0] = failures.note(error)
            pause |= failures.interruption is not None
