"""Reading and writing a ring of messages, without locks and without the GIL.

A writer never waits: the protocol in neighbours.py leaves it no way to overtake its reader.
"""

from __future__ import annotations

from hbpc_dask.engine.wavefront.messages import NOTHING, Channel, Message, Neighbours
from hbpc_dask.engine.wavefront.timing import now
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import acquire, atomic_add, caller, null_like, relax

SPINS_A_LOOK = 8
"""The clock is read once in so many spins."""

call_python = caller(1)


@inline
def draft(lane: Neighbours, channel: Channel) -> Message:
    """The next message to be sent, as yet empty."""
    message = channel.messages[channel.next % channel.capacity]
    message.kind, message.epoch = NOTHING, lane.epoch
    message.offset = message.length = message.ends_window = message.is_explained = 0
    return message


@jit
def send(lane: Neighbours, channel: Channel) -> None:
    """The addition is atomic so that the store comes before the load, as it does in `receive`."""
    atomic_add(channel.count, 1)
    if acquire(channel.asleep):
        lane.cut_off = lane.cut_off or call_python(channel.python, channel)
    channel.next += 1


@jit
def receive(lane: Neighbours, channel: Channel) -> Message:
    """Wait for the next message. It is null if the lane is cut off."""
    if acquire(channel.count) <= channel.next and not lane.cut_off and not _spin(lane, channel):
        atomic_add(channel.asleep, 1)
        lane.cut_off = call_python(channel.python, channel)
        atomic_add(channel.asleep, -1)
    if lane.cut_off or acquire(channel.count) <= channel.next:
        return null_like(channel.messages)
    channel.next += 1
    return channel.messages[(channel.next - 1) % channel.capacity]


@inline
def _spin(lane: Neighbours, channel: Channel) -> bool:
    """Returns whether the message has come. One for which Python stands in never does."""
    if not lane.spin_seconds or acquire(channel.asleep):
        return False
    began, spun, spins = now(lane), 0.0, 0
    while acquire(channel.count) <= channel.next and spun < lane.spin_seconds:
        relax()
        spins += 1
        if spins % SPINS_A_LOOK == 0:
            spun = now(lane) - began
    lane.spun += spun
    return spun < lane.spin_seconds
