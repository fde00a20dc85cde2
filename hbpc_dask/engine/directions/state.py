"""The memory of the loop that integrates the sensitivities, shared between Python and three units.

The directions of one pack are a *group*. A *part* is an accepted step of the state, or a piece of one.
"""

from __future__ import annotations

from hbpc_dask.engine.state import Between, Workspace
from hbpc_dask.functions.compiled.state import Linearised, Point
from hbpc_dask.jit.structs import Address, Code, Floats, Indices, Integers, Packs, Struct
from hbpc_dask.jit.threads.state import Crew

FOLLOW, BEGIN_AFRESH = range(2)
"""The tasks of loop.py: to go on through the steps, and to give the sensitivities their terms where they are."""
ARRIVED, PAUSED, LOST = range(3)
"""How that ends. A lost run has no finite sensitivities."""
LOAD, BETWEEN, FACTOR, FACTOR_INSTANT, SOLVE = range(5)
"""The tasks of in_slots.py and along_rows.py, which are for a `StateKernel`. Each returns whether it has failed.

LOAD takes the step. BETWEEN gives stages the states that path.py defines, or else its guesses.
FACTOR makes the stage's Newton matrix ready for α and β. FACTOR_INSTANT does so with the Jacobian at that very point.
SOLVE overwrites the residuals of a group with their updates.
"""


class StateStage(Struct):
    """The state at one stage of a part, with all that the groups share there."""

    t: float  # The functions are evaluated at this time.
    point: Floats  # Its rows Y and I are filled in.
    entries: Floats  # Those of the terms' derivatives.
    reach: float  # The σ of its Newton matrix.
    factors: Address  # A small system's factors; a large one's `Inverse`.
    pivoting: Address  # A small system's exchanges of rows; a large one's `LinearSolver`.


class StateKernel(Struct):
    """A kernel of the state's own layout. It gives states inside a step, and solves with their Newton matrix."""

    entry: Code  # That of in_slots.py or of along_rows.py.
    workspace: Address  # The kernel's first.
    between: Between  # It gives the states within a step.
    length: int  # A row of a stage's point has so many numbers.
    start: float  # The step begins here.
    h: float  # Its size.
    points: Floats  # Its top level's block.
    rows_apart: int  # The rows of that are so many numbers apart.
    stage: StateStage  # The one at hand.
    alpha: float  # Its α.
    beta: float  # Its β.
    n_stages: int  # BETWEEN is for so many, from that one on.
    residuals: Floats  # A small system's two rows of packs; a large one's two rows for each direction.
    directions: int  # There are so many.
    largest: Floats  # For each of them about the largest of those numbers, in the units of a state.
    needs_python: bool  # Whether the kernel has asked for a pause, or Python has raised.
    is_taken: int  # A thread sets this while it solves.


class DirectionMatrix(Struct):
    """The Newton matrix of the stage at hand, as one thread reaches it."""

    n: int  # The unknowns.
    kernel: StateKernel  # It solves.
    by_direction: Floats  # Room for a large system's `residuals`; null for a small one.
    largest: Packs  # Room for its `largest`.
    at: StateStage  # The stage.
    directions: int  # The group has so many.
    is_shared: bool  # Whether other threads use the kernel too.


class DirectionWorkspace(Workspace):
    """Each thread has one. Its `points` are those of the group at hand, and the first of them is the base."""

    calls: Linearised  # They give the terms.
    matrix: DirectionMatrix  # The Newton matrix.
    stages: StateStage  # Those of the loop.
    forcings: Packs  # The group's forcing at each of those.
    between: Between  # It gives the sensitivities within a part.


class Following(Struct):
    n: int  # The unknowns.
    s: int  # The stages of a part.
    directions: int  # There are so many.
    groups: int  # They make so many.
    team: Crew  # The threads that share the groups.
    threads: int  # There are so many.
    workspaces: Integers  # The address of each one's.
    kernel: StateKernel  # The state's.
    stages: StateStage  # Those of the part, and then a spare one.

    jacobian: Code  # It computes the terms and their derivatives.
    index: Indices  # That routine's steps.
    values: Floats  # Its memory.
    tables: Floats  # It looks data up in them.
    time: int  # The place of t in the memory.
    state: int  # The place of Y, which W follows.
    places: Indices  # The place of each entry.
    n_entries: int  # There are so many.
    is_of_slope: Floats  # For each entry, 1 if it belongs to a term's time derivative.
    sampling: float  # The entries are sampled at most so far apart in time; infinite if they hide no pulse.
    sampling_nodes: Floats  # Those of method/tableau.py.
    sums: Floats  # There is room for a number at each of those.
    sampled: Integers  # The entries that belong to no time derivative.
    n_sampled: int  # There are so many.
    sampled_signs: Floats  # A scattered number for each.
    sampled_weights: Floats  # Each one's weight in the part at hand.

    points: Point  # Each group's block.
    peaks: Packs  # Each group's largest sensitivities so far, in size.
    rates: Packs  # Each group's rates of the program's numbers.
    n_rates: int  # Each has so many.
    scales: Packs  # Each group's σ so far, as method/stages/sensitivities.py defines it.
    new_scales: Packs  # The same with the part that is being tried.
    least_scales: Packs  # What the state's own error makes of σ in that part.
    errors: Floats  # Each group's error in that part, as a share of the allowed one.
    first_failed: int  # No group after this one need be computed.
    rtol: float  # The relative tolerance.
    atol: Floats  # The state's absolute one.
    doubts: Floats  # That times scattered numbers of about 1.
    weights: Floats  # For each unknown, the inverse of its largest size so far plus atol / rtol.
    allowed: float  # A part's estimates may be so many tolerances.
    settled: float  # A correction whose square is below so many tolerances is the last.

    control: Floats  # The state of method/control.py.
    breakpoints: Floats  # As that reads them.
    times: Floats  # The start, size and end of each of the state's steps.
    ends: Floats  # Where each of them ends once roots have cut it.
    blocks: Floats  # Their points at the top level.
    state_stages: int  # Each has so many.
    step: int  # The one at hand.
    loaded: int  # The one that the kernel has.
    t: float  # The sensitivities are at this time.
    h: float  # The part at hand has this size.
    is_shortest: bool  # Whether it cannot be shortened.
    stop: float  # The loop is to go this far.
    longest: float  # No part is to be longer than this share of its step.
    is_afresh: bool  # Whether the sensitivities lack their terms.
    tries: int  # So many parts have been tried in the step at hand.
    forced: int  # So many parts in a row have had to be taken though they were too inexact.
    tries_left: int  # The loop pauses after so many more.

    out_times: Floats  # The sensitivities are wanted at these.
    n_outputs: int  # There are so many.
    next_output: int  # So many have been written.
    outputs: Packs  # For each time and unknown, a pack for each group.
