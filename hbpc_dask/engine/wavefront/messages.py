"""What neighbouring lanes tell each other, and the memory through which they do. neighbours.py has the protocol."""

from __future__ import annotations

from hbpc_dask.engine.state import STEP_PACKS, Step
from hbpc_dask.jit.structs import Address, Code, Floats, Integers, Struct

NOTHING, STEP, GIVEN_UP, OVER = range(4)
"""The kinds of message. A STEP is a block on its way up, a base on its way down, or the top level's step result."""
SAMPLE_SIZE = 5
"""A block that is timed leaves so many numbers."""


class Message(Struct):
    """It fills two cache lines. The first six fields are those of a `Step`."""

    start: float  # The step begins here.
    h: float  # Its size.
    end: float  # The next one begins here.
    first: float  # The first stage is evaluated at this time.
    last: float  # The last stage is evaluated at this time.
    number: float  # So many steps went before it.
    kind: int  # NOTHING, or one of the codes that follow it.
    epoch: int  # The sender knows of so many rejections.
    offset: int  # Its rows begin at this byte of the ring's payload.
    length: int  # They take so many bytes.
    ends_window: int  # Whether it is the last of a window.
    error: float  # The step's, in tolerances.
    failure: int  # Why the step was given up.
    level: int  # It failed at this level.
    is_explained: int  # Whether Python sends what was raised in it.
    methods: int  # The first of the sender's `methods`.


assert list(Message.kinds)[:STEP_PACKS] == list(Step.kinds), "neighbours.py copies them by their place"


class Channel(Struct):
    """One lane's end of a ring. The other end is in another thread or process, or else Python stands in for it."""

    count: Address  # The integer that says how many messages there have been.
    asleep: Address  # The integer that says whether the reader must be told of a new one.
    messages: Message  # The ring.
    capacity: int  # It has room for so many.
    payload: Address  # Their rows lie here.
    next: int  # The number of the next message that this end reads or writes.
    python: Code  # A reader sleeps in it until that is there. A writer calls it to tell a reader who sleeps.


class Neighbours(Struct):
    """All that only a lane among others has."""

    from_below: Channel  # The blocks of the level below.
    to_below: Channel  # The lowest level's ends.
    from_above: Channel  # The ends of the level above.
    to_above: Channel  # The highest level's blocks.
    results: Channel  # The top lane writes the step results, and the lowest reads them.
    delay: int  # The lowest lane reads each so many ticks after the top one wrote it.

    row_bytes: int  # Those of one block's row.
    base_rows: int  # So many of a point's last rows go down as a base.
    first_rows: int  # So many rows of a block's first point go up, from Y on.
    stage_rows: int  # So many of each other point's first rows do.

    epoch: int  # This lane knows of so many rejections.
    told_epoch: int  # It has passed on so many.
    accepted_number: int  # The last step that the top level accepted in this epoch, or -1.
    accepted_error: float  # Its error.
    last_number: int  # The last step that got through this lane.

    window_end: int  # The window's last try entered the lane at this tick.
    tries: int  # The lowest lane has made so many since.
    most_slots: int  # No lane has more. A window has so many tries at least, so that none has the ends of two.
    least_tries: int  # One that the clock ends has so many at least.
    kept_ends: Address  # Each level's end after that try, by unknown.
    kept_control: Floats  # The control's state after it.
    control_size: int  # That has so many numbers.

    is_stuck: bool  # Whether the top lane cannot retry the step that was given up. It pauses then.
    is_over: bool  # Whether Python has told it to take no more steps.
    has_ended: bool  # Whether this lane has heard of that from the lowest.
    cut_off: int  # The number of the failure by which Python said that a neighbour is lost; otherwise 0.
    explain: Code  # Python sends the lane above what was raised in the step that is given up.
    hear: Code  # Python receives that, and sets `heard`.
    heard: int  # The positive number by which it knows that.

    methods: Integers  # Those of functions that are called back, as functions/compiled/called.py has them; or null.

    clock: Code  # It is `clock_gettime`; 0 if there is none.
    time: Address  # It writes here.
    spin_seconds: float  # A reader spins for so long before it sleeps.
    spun: float  # The seconds of all spinning.
    seconds: Floats  # Those of each level's blocks, if they are timed.
    counted: Floats  # The iterations of each level's blocks that were timed.
    samples: Floats  # The rows of an `Effort`'s blocks.
    most_samples: int  # There is room for so many.
    n_samples: int  # There are so many.
