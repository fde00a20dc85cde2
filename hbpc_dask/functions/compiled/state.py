"""The memory through which compiled code reaches the problem's functions."""

from __future__ import annotations

from hbpc_dask.jit.structs import Address, Code, Floats, Indices, Integers, Pack, Packs, Rows, Struct
from hbpc_dask.jit.threads.state import Crew

PACK = 4
"""A pack holds so many unknowns of a large system."""

NO_REQUEST, PAUSE, USE_DOUBLE, USE_WHOLE_JACOBIAN = range(4)
"""What Python is to do between two calls of the engine. Each request makes the lower ones needless."""

NO_SHORTCUT, UNVERIFIED, BY_COMPLEX_STEP, BY_DIFFERENCES = range(4)
"""How shortcuts.py gets a value with its derivative from a function that is called back."""


class Point(Rows):
    """The rows are those of method/point.py. A block is s points."""

    I: Packs  # The implicit part. While the point's stage is solved, this is the unknown W.
    I_dot: Packs  # Its total time derivative.
    Y: Packs  # The state.
    F: Packs  # The whole right side.
    F_dot: Packs  # Its total time derivative.


class Pair(Rows):
    """The residuals g₁ and g₂ of a stage equation, or the updates that answer them."""

    Y: Packs  # This belongs to the state.
    W: Packs  # This belongs to the value of I.


class Stage(Rows):
    """The equation at hand is Y − α I(t, Y) + β İ(t, Y) = base + rest, or its form with a mass matrix."""

    t: Pack  # The functions are evaluated at this time.
    alpha: Pack  # It is of the order of h.
    beta: Pack  # It is of the order of h².


class Unrolled(Struct):
    """The straight-line routines of a small problem, as tracing/code/unrolled.py makes them."""

    n: int  # The unknowns.
    stage: Stage  # Every routine reads it.
    numbers: Packs  # The program's numbers. The first holds the address of its tables.
    evaluated: Point  # Results go here that are not to change a point.
    raised: int  # It stays 0, since no Python is called.
    terms: Code  # It fills in a point from its state.
    implicit: Code  # It gives I(Y) and İ(Y, W).
    explicit: Code  # It fills in F and Ḟ from a point's other rows.
    jacobians: Code  # It gives J, and then ∂İ/∂Y at a fixed W.
    factor: Code  # It gives the factors of the Newton matrix; 0 if they are too full to be unrolled.
    solve: Code  # It solves with them.
    sides: Code  # It gives a number that changes whenever a switch on the state does.
    mass: Code  # It gives M by rows; 0 without a mass matrix.
    times_mass: Code  # It multiplies one row by M.
    hidden: Code  # It gives the two rows of the constraints that were differentiated; 0 if none was.


class Routine(Struct):
    """One function of a large problem. With neither `code` nor `callback`, it is zero."""

    has_changes: bool  # Whether it also gives the derivative in a direction.
    callback: Code  # Python computes it, from the `Calls` that it is given.
    shortcut: int  # NO_SHORTCUT, or one of the codes that follow it.
    nearby: Code  # Python calls the function at the shortcut's `shifted` states, and gives the `answers`.
    code: Code  # This does some pieces of one of the trace's steps.
    index: Indices  # The steps and their addresses, as tracing/code/emit_loops.py describes them.
    values: Floats  # The program's memory.
    changes: Floats  # The same for the derivatives.
    tables: Floats  # The program looks data up in them.
    time: int  # The place of t in the memory.
    state: int  # The place of the state.
    result: int  # The place of the result.
    copies_state: bool  # Whether the state must be copied to its place.


class Routines(Struct):
    """What all blocks of a large problem share."""

    implicit: Routine  # I.
    implicit_changes: Routine  # I with its derivative.
    explicit: Routine  # E.
    explicit_changes: Routine  # E with its derivative.
    jacobian: Routine  # It leaves J's entries where the linear algebra has been told.
    sides: Routine  # Its first number changes whenever a switch on the state does.
    hidden: Routine  # The constraints before they were last differentiated.
    deeper: Routine  # Those before that.
    has_mass: bool  # Whether a mass matrix stays in the stage equations.
    mass_diagonal: Packs  # It has this.
    mass_starts: Integers  # Each row's first entry beside the diagonal; null if there is none at all.
    mass_columns: Indices  # Each such entry's column.
    mass_entries: Floats  # Each one's value.
    velocity: Packs  # A row for W + E.
    scratch: Packs  # A row for results that are not needed.
    shifted: Floats  # Two rows for the states of a shortcut, or one of complex numbers.
    answers: Floats  # The same for the function's values there, and a row for that between them.
    floors: Floats  # Each unknown's `atol` over `rtol`, below which its size does not count.
    h: float  # The step size that Python has heard of last.
    noise: float  # Rounding alone can cause an update of about this share of the state.
    is_linear: bool  # Whether the whole right side is, so that the Newton matrix is exact at every state.
    request: int  # NO_REQUEST, or one of the codes that follow it.

    def ask_for(self, request: int) -> None:
        self.request = max(self.request, request)


class Calls(Struct):
    """One block's calls of a large problem's routines."""

    n: int  # The packs in a row.
    unknowns: int  # The numbers of a row that are in use. At least three follow, and are kept at zero.
    team: Crew  # The threads that share the rows.
    routines: Routines  # What is called.
    stage: Stage  # It has the time.
    evaluated: Point  # Results go here that are not to change a point.
    raised: int  # The number of the first failure in Python, or 0.
    h: float  # The step size, from which differences take their spacing; 0 leaves that as it is.
    spacing: float  # Two calls at this share of a step on either side give a value and its derivative; 0 forbids that.
    takes_value: bool  # Whether a third call gives the value.
    is_last_stage: bool  # Whether it is time to check the derivatives.
    is_predicting: bool  # Whether the level is the predictor.
    t: float  # A callback's time.
    dt: float  # The time's share in its direction.
    shift: float  # A shortcut moves so far in that direction.
    y: Address  # Its state.
    dy: Address  # The state's share in its direction.
    value: Address  # The row for its value.
    change: Address  # The row for its derivative.


class Linearised(Struct):
    """The terms' derivatives at one stage, as the sparse matrix of tracing/linearised.py, for a pack of directions."""

    n: int  # The unknowns.
    stage: Stage  # It has α and β.
    evaluated: Point  # Results go here that are not to change a point.
    raised: int  # It stays 0, since no Python is called.
    rows: int  # The matrix has so many.
    explicit_row: int  # Those of E and Ė begin here; 0 without an explicit part.
    hidden_row: int  # Those of the constraints that were differentiated begin here.
    auxiliary_row: int  # Those of the auxiliary unknowns begin here.
    of_point: Integers  # Each row's first entry in the columns of a point.
    of_auxiliary: Integers  # The same for the columns of the auxiliary unknowns.
    of_numbers: Integers  # The same for those of the program's numbers.
    columns: Indices  # Each entry's place among the packs that it multiplies.
    entries: Floats  # Those of the stage at hand.
    forcing: Packs  # What the numbers' rates add to each of its rows.
    auxiliary: Packs  # The auxiliary unknowns.
    mass_starts: Integers  # Each row's first entry of M.
    mass_columns: Indices  # Each such entry's column.
    mass_entries: Floats  # Each one's value.
