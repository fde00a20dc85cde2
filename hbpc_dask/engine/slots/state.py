"""The workspace of a small system."""

from __future__ import annotations

from hbpc_dask.engine.state import Equation, Workspace
from hbpc_dask.functions.compiled.state import Pair, Point, Stage, Unrolled
from hbpc_dask.jit.structs import Code, Packs, Slots
from hbpc_dask.linalg.small.state import SmallMatrix
from hbpc_dask.method.point import ROWS


class SlotWorkspace(Workspace):
    calls: Unrolled  # The problem's routines.
    matrix: SmallMatrix  # The Newton matrices.
    screen: Code  # With a looped LU, that of tracing/code/looped_lu.py; else 0.
    suspects: Slots  # It has not cleared these, since a loop last reset this.
    keep: Code  # With a looped LU, a routine that does nothing.
    kept_factors: Packs  # A loop may give it room for the factors of each stage.
    factors_apart: int  # They are so many packs apart; 0 if there is no such room.
    keeping: int  # What the block does with those: one of the codes of keeping.py.
    first_guess: Point  # That of the stage at hand, while kept factors are tried.
    is_published: bool  # Whether to iterate as the paper does.
    most_published_iterations: int  # That iteration takes no more.
    hurried: Slots  # These had better shorten their steps than keep the others waiting.
    last_share: float  # They may stop at an update whose square is this share of their first one's.
    weights: Packs  # The inverses of Newton's tolerances.
    taken: Packs  # The last update of Y.
    simplified: Packs  # The next one, as the matrix of the last would give it.
    last_root: Pair  # A continuation's last solution.
    scaled_rest: Packs  # Its `rest` for the share at hand.
    equations: Equation  # The task EQUATIONS solves these.
    their_stages: Stage  # They have these t, α and β.
    n_equations: int  # There are so many packs of them.


ROW_COUNTS = {"weights": 1, "taken": 1, "simplified": 1, "last_root": 2, "scaled_rest": 1, "first_guess": ROWS}
