"""What Newton's iteration and every linear solver know of each other.

The Newton matrix of a stage is inverted through M − ρJ, where the two values of ρ have the sum α and the product β.
A *solver* makes *inverses* of it, which are kept for as long as reuse.py allows. As in SUNDIALS, it is an entry with
opaque content, and does a few tasks. To add one, give it a folder with a compiled entry and a subclass of
`Solver` (solver.py), and name that in `SOLVERS` (select.py).
"""

from __future__ import annotations

from typing import Self

from hbpc_dask.functions.compiled.state import Calls, Pair, Point, Stage
from hbpc_dask.jit.structs import Address, Code, Floats, Indices, Integers, Packs, Struct
from hbpc_dask.jit.threads.state import Crew

SETUP, QUEUE, FLUSH, PIVOTS = range(4)
"""A solver's tasks. It may return the negative number of a failure from each.

SETUP makes `matrix.inverse` from the `entries`, or returns DECLINED to leave that to the `fallback`.
QUEUE solves with it from `source` to `target`, at once or, if it counts that as `pending`, at the next FLUSH. shifts.py
turns the residuals into the right side of M − ρJ, and its solution into the updates.
PIVOTS is for direct solvers. It factorises M − τJ in `matrix.spare`, and returns how many pivots are not positive.
"""
DECLINED = 1

UNSCREENED = -1
"""It stands for the number of signs of growth where a stage cannot be screened for them."""

BATCH = 4
"""So many blocks are computed at once, and can share a solver's work."""


class Inverse(Struct):
    """The inverse of the Newton matrix for one α and β. Its solver keeps the numbers, by `number`."""

    number: int  # Its place among all inverses.
    solver: LinearSolver  # The one that made it.
    alpha: float  # The stage's α.
    beta: float  # The stage's β.
    t: float  # The Jacobian was taken at this time.
    entries: Floats  # Those of that Jacobian.
    stiffness: float  # About the largest entry of ρJ.
    drift: float  # It was last measured to be this.
    used: int  # When it last served, by the algebra's `clock`; 0 if it is empty.
    has_failed: bool  # Whether an iteration with it has given up.
    screened_for: float  # Its Jacobian was last screened for growing modes with this τ.
    suspects: int  # That found so many signs of growth.


class LinearSolver(Struct):
    entry: Code  # It is called with this struct.
    content: Address  # The solver's own memory.
    fallback: Self  # It gets the inverses that this one declines.
    is_direct: bool  # Whether it factorises, and so is exact but for rounding.
    keeps_totals: bool  # Whether a solve restores the linear invariants that a guess has changed.
    rounding_grows: bool  # Whether what it loses of those to rounding grows with the stiffness.
    least_rate: float  # Its solves leave this share of an error, unseen by the drift.
    most_drift: float  # Its inverses are to be renewed at this drift, at the latest.
    is_cheap: bool  # Whether PIVOTS costs little enough to screen another solver's inverses.
    pivots: Floats  # PIVOTS leaves that of each unknown here.
    n_pivots: int  # It leaves so many, since equal diagonal blocks share theirs.
    pending: int  # So many solves wait for FLUSH.
    task: int  # What it is asked to do.
    matrix: Matrix  # The block that asks.
    entries: Floats  # The Jacobian to invert.
    tau: float  # The τ of PIVOTS.
    source: Address  # The rows g₁ and g₂.
    target: Address  # The rows for δY and δW, which may be the same.
    largest: float  # About the largest number in g₁ and σ g₂.


class Algebra(Struct):
    """What all blocks of a kernel share: the solvers, the kept inverses and the Jacobian."""

    solver: LinearSolver  # The first to be asked; null if there is no implicit part.
    direct: LinearSolver  # The one that factorises, if any does.
    inverses: Inverse  # Those that are kept; null for a solver that needs none.
    n_inverses: int  # There are so many.
    by_level: bool  # Whether each level has one of its own.
    clock: int  # It counts their uses.
    most_drift: float  # An inverse is renewed at this drift.
    is_constant: bool  # Whether the matrix that is inverted never changes.
    is_linear_part: bool  # Whether it is only the Jacobian of the linear terms.
    probes: bool  # Whether the drift must be measured by a probe, since entries are costly or doubtful.
    has_supplied: bool  # Whether the user gave a Jacobian, a pattern or a solver, which may be wrong.
    misleads: Code  # Python hears that a new inverse has left the matrix's `expected_rate` poor.
    is_single: bool  # Whether solves are in float32. That holds only while ρJ is moderate.
    tried_stiffness: float  # Factors in float32 are known to be good up to this.
    may_overlap: bool  # Whether the kernel could compute several blocks at once.
    overlaps: bool  # Whether that pays with the last inverse.
    has_entries: bool  # Whether the entries are the Jacobian's, and not just a number by which Python knows it.
    rows: int  # The Jacobian's rows, with the auxiliary ones.
    starts: Integers  # Each row's first entry.
    columns: Indices  # Each entry's column.
    mirrored: Integers  # For each entry the one across the diagonal, or -1.
    mass: Floats  # The entries of M − 1; null without a mass matrix.
    is_constraint: Integers  # For each row whether it is one; null if none is.
    values: Floats  # The Jacobian's routine leaves its results here.
    places: Indices  # Each entry's place among them.
    present: Floats  # The entries as they were last taken.
    inverted: Floats  # The same, or those of the linear part in its own pattern.
    sizes: Floats  # Each unknown's size, by which the drift is weighed.
    floor: float  # With fixed steps, an unknown counts as at least this large.
    row_figures: Floats  # Two numbers of scratch for each row.
    scattered: Packs  # The error from which a probe starts.
    cleared_up_to: float  # A constant Jacobian has no growing mode up to this τ; -1 if one was suspected.
    jacobians: int  # So many were taken.
    factorizations: int  # So many inverses were made.


class Matrix(Struct):
    """The Newton matrix of one block's stage. The engine sets the fields up to `for_output`, and reads three more."""

    n: int  # The packs in a row.
    unknowns: int  # The numbers of a row that are in use.
    team: Crew  # The threads that share the rows.
    algebra: Algebra  # What the blocks share.
    calls: Calls  # They give J and products with it.
    stage: Stage  # It has t, α and β.
    negligible: Packs  # The steps' `atol`; infinite with fixed steps.
    level: int  # The block's.
    is_top: bool  # Whether that is k_max.
    is_checked: bool  # Whether the drift is to be measured at each stage.
    makes_totals: bool  # Whether the solution's linear invariants are made of this block's terms.
    for_output: bool  # Whether the stage is no step's. It must then change nothing that steps depend on.
    expected_rate: float  # The first iteration converges no faster than this.
    least_rate: float  # No iteration does.
    noise: float  # Rounding alone can cause an update of about this share of the state.
    point: Point  # The matrix stands for this point's.
    solver: LinearSolver  # The one that serves the stage.
    inverse: Inverse  # The one that serves the stage.
    spare: Inverse  # One of the block's own, for output and for screening.
    probe: Pair  # The residuals of a probe.
    leftover: Pair  # What the iteration leaves of a probe's error, and its unit for each unknown.
