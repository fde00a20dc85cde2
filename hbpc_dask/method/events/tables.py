"""The tables of floats in which Python and compiled code keep track of events and resets.

A *trigger* is an event or a reset. The events are numbered first, and the resets follow in their list's order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array

COUNT, HELD, LAST_TIME, GAP, CROWDED, SHRINKING, TALLY = range(7)
"""A trigger's *tally* has these numbers, and the last is how many they are.

COUNT      How often it has occurred.
HELD       A reset may leave a function on its root, but by rounding on the side that it is about to leave. Until it
           is seen to have left, it is held at this value, and others that are no larger do not count. Otherwise 0.
LAST_TIME  When a reset last occurred at a root.
GAP        How long that was after the time before.
CROWDED    So many gaps in a row were close.
SHRINKING  So many in a row were shorter than the one before.
"""

OWNER, KIND, TIME, STATE = range(4)
"""A row of the *log* has these columns, and the whole state from the last on. The owner is a step, or a member.

The kind is a trigger's number, with the state that the trigger saw, or one of the following.
"""
CUT, AFTER = -1, -2
"""The step ends here, with this state; and all levels start again here, from this one."""

STOP, GIVEN, TRIGGER, ENTRY = range(4)
"""A *schedule* lists the resets at given times: their count, and then so many numbers for each.

They are the breakpoint at which it applies, its own time, which is that but for rounding, and its place in the list
of resets. The entries are in the order in which they apply.
"""
NO_SCHEDULE = np.zeros(1)


class Tables(NamedTuple):
    """The schedules of several runs, or their breakpoints, end to end."""

    floats: Array
    starts: Array
