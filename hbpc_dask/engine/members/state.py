"""The memory that Python and the compiled loop over members share."""

from __future__ import annotations

from hbpc_dask.engine.slots.state import Equation
from hbpc_dask.functions.compiled.state import Point, Stage
from hbpc_dask.jit.structs import Address, Code, Floats, Integers, Packs, Slots, Struct


class Result(Struct):
    """What has become of one member."""

    status: int  # UNDER_WAY, or one of the codes that follow it.
    steps: int  # So many were accepted.
    rejected: int  # So many were rejected.
    outputs: int  # It has reached so many of the output times.
    t: float  # It has reached this time.
    level: int  # Its last try that failed did so at this level.
    failure: int  # That try failed for this reason.
    setbacks: int  # This grows while Newton's iteration keeps failing.


class Members(Struct):
    n: int  # The unknowns of each.
    workspace: Address  # The kernel's.
    kernel: Code  # The entry of block.py.
    k_max: int  # The top level.
    sources: Integers  # For each level, the one from which it starts.
    has_switches: bool  # Whether the right side has any on the state.
    has_implicit: bool  # Whether it has an implicit part.
    has_slack: bool  # Whether the low levels may leave errors to the next.
    first_control: Floats  # The state of method/control.py at the start.
    control_size: int  # It has so many numbers.
    first_step: float  # The size of the first adaptive step, or 0 to have it chosen.
    most_tries: int  # A member that needs more is deferred.
    t_eval: Floats  # The output times.
    n_times: int  # There are so many.
    series: Floats  # The `weight_series` of method/tableau.py.

    count: int  # There are so many members.
    numbers: Floats  # Each one's numbers of the program.
    n_numbers: int  # Each has so many.
    starts: Floats  # Each one's first state. Its algebraic unknowns are mended.
    breakpoints: Integers  # The address of each one's.
    results: Result  # Each one's.
    outputs: Floats  # Each one's states at the output times.
    last_states: Floats  # The state from which each one that failed could not go on.

    ticks: int  # One call tries so many steps in every slot.
    next: int  # This member is the next to get a slot.
    active: Slots  # These have a member.
    members: Integers  # Each slot's.
    controls: Floats  # Each slot's state of method/control.py.
    ends: Point  # Each level's last points.
    one_member: Packs  # One member's numbers, in all slots.
    between: Equation  # The equations of the states between the steps.
    its_stage: Stage  # Their t, α and β.
    weights: Packs  # Those of the stages for such a time.
