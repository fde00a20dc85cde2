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
ARRIVED, PAUSED, NO_STATE, LOST = range(4)
"""How that ends. Python must decide whether a guess may stand for a state. A lost run has no finite sensitivities."""
LOAD, BETWEEN, FACTOR, FACTOR_INSTANT, SOLVE = range(5)
"""The tasks of in_slots.py and along_rows.py, which are for a `StateKernel`. Each returns whether it has failed.

LOAD takes the step. BETWEEN gives the stage the state inside that step, or else a guess.
FACTOR makes the stage's Newton matrix ready for α and β, and FACTOR_INSTANT does so with the Jacobian at that very point.
SOLVE overwrites the residuals of a group with their updates.
"""


class StateStage(Struct):
    """The state at one stage of a part, with all that the groups share there."""

    t: float  # The functions are evaluated at this time.
    point: Floats  # Its rows Y and I are filled in.
    entries: Floats  # Those of the terms' derivatives.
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
    residuals: Floats  # Two rows of packs.
    width: int  # Each pack has so many slots.
    directions: int  # So many of them are in use.
    by_direction: Floats  # There is room for each direction's two rows here.
    needs_python: bool  # Whether the kernel has asked for a pause, or Python has raised.
    is_taken: int  # A thread sets this while it solves.


class DirectionMatrix(Struct):
    """The Newton matrix of the stage at hand, as one thread reaches it."""

    kernel: StateKernel  # It solves.
    at: StateStage  # The stage.
    directions: int  # The group has so many.
    is_shared: bool  # Whether other threads use the kernel too.


class DirectionWorkspace(Workspace):
    """Each thread has one. Its `points` are those of the group at hand, and the first of them is the base."""

    calls: Linearised  # They give the terms.
    matrix: DirectionMatrix  # The Newton matrix.
    stages: StateStage  # Those of the part, and then one for output.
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
    stages: StateStage  # Those of the part, and then one for output.

    jacobian: Code  # It computes the terms and their derivatives.
    index: Indices  # That routine's steps.
    values: Floats  # Its memory.
    tables: Floats  # It looks data up in them.
    time: int  # The place of t in the memory.
    state: int  # The place of Y, which W follows.
    places: Indices  # The place of each entry.
    n_entries: int  # There are so many.
    is_of_slope: Floats  # For each entry, 1 if it belongs to a term's time derivative.

    points: Point  # Each group's block.
    rates: Packs  # Each group's rates of the program's numbers.
    n_rates: int  # Each has so many.
    scales: Packs  # Each group's σ so far, as method/sensitivities.py defines it.
    new_scales: Packs  # The same with the part that is being tried.
    errors: Floats  # Each group's error in that part, in tolerances.
    first_failed: int  # No group after this one need be computed.
    rtol: float  # The relative tolerance.
    atol: Floats  # The state's absolute one.
    weights: Floats  # For each unknown, the inverse of its largest size so far plus atol / rtol.
    settled: float  # A correction whose square is below so many tolerances is the last.

    control: Floats  # The state of method/control.py.
    breakpoints: Floats  # As that reads them.
    times: Floats  # The start, size and end of each of the state's steps.
    ends: Floats  # Where each of them ends once roots have cut it.
    blocks: Floats  # Their points at the top level.
    state_stages: int  # Each has so many.
    step: int  # The one at hand.
    loaded: int  # The one that the kernel has.
    may_guess: int  # In this one a guess may stand for a state that cannot be solved for.
    t: float  # The sensitivities are at this time.
    h: float  # The part at hand has this size.
    is_shortest: bool  # Whether it cannot be shortened.
    stop: float  # The loop is to go this far.
    longest: float  # No part is to be longer.
    most_step: float  # Nor than this, which Python sets.
    is_afresh: bool  # Whether the sensitivities lack their terms.
    tries: int  # So many parts have been tried in the step at hand.
    forced: int  # So many parts in a row have had to be taken though they were too inexact.
    tries_left: int  # The loop pauses after so many more.
    sweeps: int  # The first group has had so many.
    parts: int  # X

    out_times: Floats  # The sensitivities are wanted at these.
    n_outputs: int  # There are so many.
    next_output: int  # So many have been written.
    outputs: Packs  # For each time and unknown, a pack for each group.
