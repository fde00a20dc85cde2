"""The memory through which a compiled loop has roots found and resets applied."""

from __future__ import annotations

from hbpc_dask.engine.state import Between
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.structs import Address, Code, Floats, Packs, Slots, Struct

SCREEN, SETTLE, BEGIN = range(3)
"""The tasks of the unit's entry. The first is for all active slots' accepted steps, and comes before the second for
each of them. The third is for one slot's start, which is in `point`."""

GOES_ON, RESTARTS, STOPS, UNDECIDED = range(4)
"""What the last two return."""

MOST_ROWS = 256
"""One task adds no more to the log."""


class TriggerState(Struct):
    direction: float  # That of the roots that count.
    terminal: float  # The run stops at this root; never if 0.
    has_roots: int  # Whether it has a function.
    to: Code  # A reset's routine; 0 for an event, or if Python is to call it.
    suspects: Slots  # Its function may have a root in these slots' steps.
    value: float  # Its function's, since the last reset. This and the next four are as in output/events/jump.py.
    way: float  # The direction of the jumps that count.
    side: float  # Its sign is the function's side.
    band: float  # The side that it came to at its root, times how near to zero it is still on it; or 0.
    has_occurred: int  # Whether it has at the time at hand.
    is_due: int  # Whether it is yet to apply in the round at hand.
    is_next: int  # Whether it applies in the next.


class Root(Struct):
    t: float  # A function has a root here.
    trigger: int  # Whose it is.
    side: float  # It changes to this sign.


class Events(Struct):
    n: int  # The unknowns.
    entry: Code  # That of this unit.
    workspace: Address  # The kernel's.
    kernel: Code  # The entry of block.py.
    between: Between  # It gives the states within a step.
    count: int  # There are so many triggers.
    first_reset: int  # The events come before this one.
    triggers: TriggerState  # Each one's.
    values: Code  # It gives all their functions' values for a state; 0 if there is no function.
    numbers: Packs  # The numbers of their program.
    nodes: Floats  # A function is sampled at these fractions of an interval.
    transform: Floats  # It turns the samples into Chebyshev coefficients.
    path: Floats  # For each node, the weights of the stages' Y and h F in their polynomial.
    scattered: Floats  # A state is moved by these shares of its rounding.

    slot: int  # The task is for this one.
    owner: int  # The log knows its step, or its member, by this number.
    control: Floats  # Its state of method/control.py.
    breakpoints: Floats  # As that reads them.
    schedule: Floats  # Its resets at given times.
    tallies: Floats  # Its triggers'.

    t: float  # The slot's step ends here.
    h: float  # The next one is to have this size.
    point: Point  # It starts from this, or the run ends with its state.
    has_jumped: bool  # Whether a reset has applied.
    out_log: Floats  # As in method/events/tables.py.
    rows: int  # It has room for so many.
    logged: int  # It has so many.

    last_row: int  # The task at hand must not go beyond this.
    is_undecided: bool  # Whether it has given up.
    is_over: bool  # Whether it has met a terminal event.
    step_size: float  # That of its step.
    roots: Root  # Those that it has found, in order.
    n_roots: int  # There are so many.
    seen_t: float  # The function at hand was last looked at here.
    seen: float  # It had this value.
    samples: Floats  # Its values at the nodes.
    series: Floats  # Their coefficients.
    time: Packs  # The routines' t.
    state: Packs  # A row for their state.
    results: Packs  # The functions' values, at each node.
    iterations: Packs  # Newton's are counted here, and not for any level.
