"""The form in which a message travels between lanes.

Pickle carries anything, and large arrays without a copy. For a small block it costs more than all the rest of its
journey, so that goes as plain numbers and bytes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.kernels.protocol import Interval
from hbpc_dask.pipeline.blocks import Block, Step
from hbpc_dask.pipeline.dask_internals import to_be_pickled, unpickled

SMALL_BYTES = 40 * 1024
"""A few such messages fit a socket's buffer at once."""

_PICKLED, _ARRAY, _BLOCK = range(3)


def encode(message: Any) -> tuple[Any, ...]:
    if isinstance(message, np.ndarray) and message.nbytes <= SMALL_BYTES:
        return _ARRAY, message.shape, message.tobytes()
    if isinstance(message, Block) and message.points is not None and message.points.nbytes <= SMALL_BYTES:
        points, (number, interval, epoch, restart) = message.points, message.step
        if interval and restart is None and not message.trail:
            labels = message.dtype.char, message.level, message.vouched, number, epoch
            return _BLOCK, points.shape, points.tobytes(), *labels, *interval
    return _PICKLED, to_be_pickled(message)


def decode(kind: int, *parts: Any) -> Any:
    if kind == _PICKLED:
        return unpickled(parts[0])
    array = np.ndarray(parts[0], float, bytearray(parts[1]))
    if kind == _ARRAY:
        return array
    dtype, level, vouched, number, epoch, *interval = parts[2:]
    return Block(Step(number, Interval(*interval), epoch), level, np.dtype(dtype), array, vouched=vouched)
