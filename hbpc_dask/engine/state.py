"""The workspace of a block, which both layouts extend, and the codes that pass in and out of the engine."""

from __future__ import annotations

from typing import Self

from hbpc_dask.functions.compiled.state import Pair, Point, Stage
from hbpc_dask.jit.structs import Code, Floats, Pack, Packs, Rows, Slots, Struct
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, NOT_FINITE, TOO_INEXACT

POINT, START, BLOCK, EQUATIONS, ERROR, GROWTH, CONDENSE = range(7)
"""The tasks of block.py's entry. POINT only evaluates the functions, and START makes a consistent point."""

UNDER_WAY, FINISHED, DEFERRED, DIVERGED, INFINITE, INEXACT, RAISED, MOOT, RESET, HALTED = range(10)
"""What has become of a run, or of a member. One that is deferred needs the care of a `solve` of its own.

A lane's steps are moot while the lanes above it deal with a failure. The steps after a reset are given up too, as are
those after a step that halts the loop, by a terminal event or to have Python decide on it.
"""
REASONS = {DIVERGED: NO_CONVERGENCE, INFINITE: NOT_FINITE, INEXACT: TOO_INEXACT}

NO_SWITCHES, UNKNOWN_SWITCHES, KINKS, JUMPS = range(4)
"""What is known of the switches on the state. With the last two, `sides` tells when one of them turns."""
ALL_MEMBERS = -1
"""It stands for a slot where each holds a member of an ensemble."""


class Step(Rows):
    """The first five are those of an `Interval`."""

    start: Pack  # The step begins here.
    h: Pack  # Its size.
    end: Pack  # The next one begins here.
    first: Pack  # The first stage is evaluated at this time.
    last: Pack  # The last stage is evaluated at this time.
    number: Pack  # So many steps went before it.


STEP_PACKS = len(Step.kinds)


class Slopes(Rows):
    F: Packs  # The right side.
    F_dot: Packs  # Its total time derivative.


class Departures(Rows):
    """How far F on the path is from its polynomial, for each component."""

    largest: Packs  # The largest so far.
    recent: Packs  # The size of the largest since the last stage.
    least: Packs  # The least such size between any two stages.


class Prediction(Struct):
    """It is that of method/predictor.py, for a step size of 1."""

    origin: float  # The stage P from which the prediction is made.
    tau: float  # Its distance from there.
    alpha: float  # The equation's α.
    beta: float  # The equation's β.
    first: float  # The share of I(P) that is taken off F(P).
    second: float  # The share of İ(P) that is taken off Ḟ(P).


class Weights(Struct):
    of_value: float  # A stage's value is multiplied by this.
    of_slope: float  # Its slope is multiplied by this.


class Hermite(Struct):
    """A stage's two polynomials of Hermite's basis are (1 − slope x) and x, times scale and a square."""

    scale: float  # It makes the first 1 at the stage.
    slope: float  # It makes the first level there.


class Equation(Rows):
    """The known terms of a stage equation that belongs to no block, with a guess."""

    base: Packs  # The equation's base.
    rest: Packs  # Its other known terms.
    Y: Packs  # A guess of the state, which the solution replaces.
    I: Packs  # A guess of its I.


class Between(Struct):
    """What it takes to solve for the states inside the workspace's steps."""

    n: int  # The unknowns.
    kernel: Code  # The entry of block.py.
    has_implicit: bool  # Whether the right side has an implicit part.
    series: Floats  # The `weight_series` of method/tableau.py.
    equation: Equation  # Each slot's.
    its_stage: Stage  # Their t, α and β.
    weights: Packs  # Those of the stages for such a time.


class Workspace(Struct):
    n: int  # The packs in a row.
    unknowns: int  # The real unknowns of one block.

    s: int  # The stages.
    c: Floats  # Their places in the step.
    B1: Floats  # The quadrature's weights of F, by rows.
    B2: Floats  # Those of Ḟ.
    theta1: float  # The corrector's θ₁.
    theta2: float  # Its θ₂.
    gauss_seidel: bool  # Whether the quadrature takes the stages of this level that are known.
    predictions: Prediction  # There is one for each stage after the base.
    error_weights: Weights  # Each of the three estimates has one for each stage.
    curvature_weights: Weights  # They give the curvature at the step's end.
    hermite: Hermite  # There is one for each stage.
    sampling_nodes: Floats  # The forcing is interpolated at these fractions of a step.

    is_adaptive: bool  # Whether the steps are.
    rtol: float  # Newton's relative tolerance.
    atol: Packs  # Its absolute one.
    most_iterations: int  # It takes no more from one guess.
    error_rtol: float  # The relative tolerance of the steps, or of k_max="auto".
    error_atol: Packs  # Their absolute one.
    negligible: Packs  # The same with adaptive steps, and otherwise infinite.
    damps_ends: bool  # Whether a last Ḟ that has run away is replaced.
    followed: float  # A step follows a growing mode up to this |hλ|.
    sampling: float  # The right side is looked at this often in time.
    spacing: Packs  # This pack has how often the path is looked at for switches.
    switches: int  # NO_SWITCHES, or one of the codes that follow it.
    may_turn_back: bool  # Whether one may turn twice while the state moves in a straight line.

    has_mass: bool  # Whether a mass matrix stays in the stage equations.
    has_constraints: bool  # Whether it has rows of zeros.
    differential: Packs  # Its diagonal, which is 0 in those rows and 1 in the others.
    free: Packs  # A change of the state that it does not see.
    zeros: Point  # Two rows that stay zero.
    projects: bool  # Whether some constraints have been differentiated.
    drift: Packs  # This pack gets the mean square of the block's distance from them, in tolerances.
    watches_index: bool  # Whether a switch may keep the constraints from determining the algebraic unknowns.

    next: Self  # The next workspace whose block is computed in the same call, or null.
    sibling: Self  # The kernel's next workspace, if it has several.
    level: int  # That of the first slot's block.
    step: Step  # The blocks' times.
    base: Point  # They start from this.
    points: Point  # They are the level below, and become this level.
    is_condensed: bool  # Whether the level below is condensed, as block.py describes.
    needs_base_terms: bool  # Whether the base's I and İ are to be copied into the first point.
    active: Slots  # These have a block.
    predictors: Slots  # These have one of level 0.
    failed: Slots  # These have failed.
    infinite: Slots  # These have failed by a number that is not finite.
    iterations: Packs  # Newton's are added to this pack.
    measures_change: bool  # Whether to measure by how much the block changes the step's result.
    rise: Packs  # The state's rise over the step, and then that change.
    change: Packs  # This pack gets the change's mean square, in tolerances.

    stage_number: int  # The stage at hand.
    stage: Stage  # Its t, α and β.
    point: Point  # It is the first guess, and becomes the solution.
    point_base: Packs  # The equation's base.
    rest: Packs  # Its other known terms.
    solved: Slots  # These have been solved, and still lack F and Ḟ.
    rests: Packs  # There is room for each stage's `rest` here.
    predicted_base: Packs  # There is room for a predictor's `point_base` here.
    residual: Pair  # Newton's last.
    update: Pair  # The answer to it.

    slot: int  # The error test is of this one's block, or of ALL_MEMBERS.
    errors: Packs  # This pack gets the errors, in tolerances.
    crossing: Slots  # After ALL_MEMBERS, these have crossed a switch, and need a test of their own.
    estimates: Pair  # The four that the error is made of.
    sample: Point  # The functions are looked at here, between the stages.
    compared: Slopes  # What a sample is compared with.
    departures: Departures  # What the samples have shown.
    table: Packs  # The weights of the path, or the divided differences of the forcing.


def row_counts(s: int) -> dict[str, int]:
    """The rows of each of a workspace's arrays, and of its functions' results, for s stages."""
    counts = dict.fromkeys(("atol", "error_atol", "negligible", "rise", "predicted_base", "differential", "free"), 1)
    counts |= dict.fromkeys(("evaluated", "residual", "update", "compared", "zeros"), 2)
    counts |= {"rests": s, "base": ROWS, "points": ROWS * s}
    return counts | {"estimates": 8, "sample": ROWS, "departures": 3, "table": 2 * s}


SINGLE_PACKS = dict.fromkeys(("iterations", "change", "errors", "drift", "spacing"), 1)
SINGLE_PACKS |= {"stage": len(Stage.kinds), "step": STEP_PACKS}
"""The packs of its other arrays."""
