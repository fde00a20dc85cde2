"""A ring of messages from one lane to another, as Python sees it. engine/wavefront/channels.py is the compiled side."""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple, Protocol

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.engine.wavefront.messages import Channel, Message
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address

APART = 128
"""Integers that different cores write lie so many bytes apart, since a core fetches cache lines in pairs."""
COUNT, ASLEEP, TAKEN, BELL, MESSAGES = range(0, 5 * APART, APART)
"""Where each part of a ring begins. TAKEN and BELL are for its owner's use."""
MESSAGE_BYTES = ctypes.sizeof(Message)


class Bell(Protocol):
    """A semaphore, on which a reader sleeps."""

    def release(self) -> None: ...

    def acquire(self, *, timeout: float) -> bool: ...


class RingSize(NamedTuple):
    messages: int
    payload: int
    """In bytes."""

    @property
    def bytes(self) -> int:
        return MESSAGES + self.messages * MESSAGE_BYTES + self.payload


class Packed(NamedTuple):
    """A message on its way over a link."""

    header: bytes
    rows: Array


class Ring:
    def __init__(self, size: RingSize, bell: Bell | None, memory: Array | None = None) -> None:
        """Without a `bell`, the other lane cannot reach this ring, and Python carries its messages over a link."""
        self.size, self.bell = size, bell
        self.memory = aligned_zeros(-(-size.bytes // 8), 1).reshape(-1).view(np.uint8) if memory is None else memory
        self.integers = self.memory[:MESSAGES].view(np.int64)
        self.messages: Any = (Message * size.messages).from_buffer(self.memory.data, MESSAGES)
        self.payload = self.memory[size.bytes - size.payload : size.bytes]
        if bell is None:
            self.integers[ASLEEP // 8] = 1

    @property
    def count(self) -> int:
        return int(self.integers[COUNT // 8])

    def message(self, number: int) -> Message:
        return self.messages[number % self.size.messages]

    def channel(self, python: Any) -> Channel:
        """One end of it, for compiled code."""
        start = address(self.memory)
        places = {"count": start + COUNT, "asleep": start + ASLEEP, "messages": self.messages, "payload": self.payload}
        return Channel(**places, capacity=self.size.messages, python=python)

    def packed(self, number: int) -> Packed:
        """Its rows are not copied: they stay as they are until the reader has answered."""
        message = self.message(number)
        return Packed(bytes(message), self.payload[message.offset : message.offset + message.length])

    def add(self, packed: Packed) -> None:
        """The reader's own thread puts a message into its ring."""
        message = self.messages[self.count % self.size.messages] = Message.from_buffer_copy(packed.header)
        self.payload[message.offset : message.offset + message.length] = packed.rows
        self.integers[COUNT // 8] += 1
