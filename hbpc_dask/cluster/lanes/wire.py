"""The form in which a message travels between lanes, and an outcome to the driver.

Pickle carries anything, and large arrays without a copy. For a small block it costs more than all the rest of its
journey, so that goes as plain numbers and bytes.
"""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np

from hbpc_dask.cluster.dask_internals import to_be_pickled, unpickled
from hbpc_dask.core.checks import Array
from hbpc_dask.method.stages.protocol import Interval
from hbpc_dask.stepping.blocks import Block, Step
from hbpc_dask.stepping.rings import Packed

SMALL_BYTES = 40 * 1024
"""A few such messages fit a socket's buffer at once."""

_PICKLED, _ARRAY, _BLOCK, _PACKED = range(4)


def encode(message: Any) -> tuple[Any, ...]:
    if isinstance(message, Packed) and message.rows.nbytes <= SMALL_BYTES:
        return _PACKED, message.header, message.rows.tobytes()
    if isinstance(message, np.ndarray) and message.nbytes <= SMALL_BYTES:
        return _ARRAY, message.shape, message.tobytes()
    if isinstance(message, Block) and message.points is not None and message.points.nbytes <= SMALL_BYTES:
        points, (number, interval, epoch, retry_from) = message.points, message.step
        if interval and retry_from is None and not message.trail:
            labels = message.dtype.char, message.level, message.verified, message.ends_window, number, epoch
            return _BLOCK, points.shape, points.tobytes(), *labels, *interval
    return _PICKLED, to_be_pickled(message)


def decode(kind: int, *parts: Any) -> Any:
    if kind == _PICKLED:
        return unpickled(parts[0])
    if kind == _PACKED:
        return Packed(parts[0], np.frombuffer(parts[1], np.uint8))
    array = np.ndarray(parts[0], float, bytearray(parts[1]))
    if kind == _ARRAY:
        return array
    dtype, level, verified, ends_window, number, epoch, *interval = parts[2:]
    return Block(
        Step(number, Interval(*interval), epoch),
        level,
        np.dtype(dtype),
        array,
        verified=verified,
        ends_window=ends_window,
    )


def as_arrays(value: Any) -> list[Array]:
    """For a task's result. On its way through the scheduler, Dask would copy the arrays inside it into a pickle."""
    buffers: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=lambda each: _set_aside(each, buffers))
    return [np.frombuffer(part, np.uint8) for part in (memoryview(pickled), *(buffer.raw() for buffer in buffers))]


def _set_aside(buffer: pickle.PickleBuffer, buffers: list[pickle.PickleBuffer]) -> bool:
    """Returns whether it is to stay in the pickle, since it is small."""
    if not (is_small := buffer.raw().nbytes <= SMALL_BYTES):
        buffers.append(buffer)
    return is_small


def from_arrays(parts: list[Array]) -> Any:
    return pickle.loads(parts[0].data, buffers=[np.require(part, requirements="W") for part in parts[1:]])
