"""The memory that Python and the compiled loop over members share."""

from __future__ import annotations

from hbpc_dask.engine.events.state import Events
from hbpc_dask.engine.state import Between
from hbpc_dask.functions.compiled.state import Point
from hbpc_dask.jit.structs import Address, Code, Floats, Integers, Packs, Slots, Struct


class Result(Struct):
    """What has become of one member."""

    status: int  # UNDER_WAY, or one of the codes that follow it.
    steps: int  # So many were accepted.
    rejected: int  # So many were rejected.
    tries_before: int  # So many of both came before its last reset.
    outputs: int  # It has reached so many of the output times.
    t: float  # It has reached this time.
    level: int  # Its last try that failed did so at this level.
    failure: int  # That try failed for this reason.
    setbacks: int  # This grows while Newton's iteration keeps failing.
    examined: int  # So many of its tries were suspect of damping a growing mode, if the workspace has a `screen`.


class Members(Struct):
    n: int  # The unknowns of each.
    workspace: Address  # The kernel's.
    kernel: Code  # The entry of block.py.
    k_max: int  # The top level.
    sources: Integers  # For each level, the one from which it starts.
    has_switches: bool  # Whether the right side has any on the state.
    has_slack: bool  # Whether the low levels may leave errors to the next.
    control_size: int  # A state of method/control.py has so many numbers.
    first_step: float  # The size of the first adaptive step, or 0 to have it chosen.
    most_tries: int  # A member that needs more since its last reset is deferred.
    most_examined: int  # So is one with more tries than this `examined`.
    between: Between  # It gives the states within a step.
    events: Events  # Null if there is no trigger.

    count: int  # There are so many members.
    numbers: Floats  # Each one's numbers of the program.
    n_numbers: int  # Each has so many.
    trigger_numbers: Floats  # Each one's numbers of the triggers' program.
    n_trigger_numbers: int  # Each has so many.
    first_controls: Floats  # Each one's state of method/control.py at the start.
    controls_apart: int  # They are so far apart; 0 if all have the same.
    t_eval: Floats  # Each one's output times. NaN may fill them up.
    n_times: int  # Each has so many.
    times_apart: int  # They are so far apart; 0 if all have the same.
    starts: Floats  # Each one's first state. Its algebraic unknowns are mended.
    breakpoints: Integers  # The address of each one's.
    schedules: Integers  # The address of each one's.
    results: Result  # Each one's.
    outputs: Floats  # Each one's states at the output times.
    last_states: Floats  # The state from which each one that failed could not go on.

    ticks: int  # One call tries so many steps in every slot.
    next: int  # This member is the next to get a slot.
    active: Slots  # These have a member.
    backwards: Slots  # These have one whose time falls.
    members: Integers  # Each slot's.
    controls: Floats  # Each slot's state of method/control.py.
    tallies: Floats  # Each slot's.
    ends: Point  # Each level's last points.
    one_member: Packs  # One member's numbers, in all slots.
