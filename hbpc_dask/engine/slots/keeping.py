"""Keeping each stage's factors from one level to the next, where they cost more than the rest of the stage.

The correctors of one step have the same t, α and β at a stage, and nearly the same state. So the first of them makes
the factors, and the others try those. The predictor makes its own, and does not renew them either. A slot that does not
converge on them soon starts again as if it had not tried. The top level takes new factors as usual, so the error test
sees whatever old ones have kept the others from correcting.
"""

from __future__ import annotations

from hbpc_dask.engine.newton import slots as newton
from hbpc_dask.engine.newton.masked import iterate
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import where
from hbpc_dask.jit.structs import Slots
from hbpc_dask.linalg.small import lu
from hbpc_dask.method.point import ROWS, F

IGNORES, MAKES, USES = range(3)
"""What a block does with the kept factors."""
MOST_ITERATIONS = 3
"""They get so many after the first update. Tuned: with 1 they saved nothing, and more than 3 gained no more."""
CHANGED_ROWS = ROWS + F
"""Newton's iteration changes those before F."""


@inline
def solve_stage(w: SlotWorkspace) -> None:
    """Overwrite `w.point`, the first guess, with the solution."""
    if w.keep:
        _with_looped_lu(w)
    else:
        newton.solve_stage(w)


@jit
def _with_looped_lu(w: SlotWorkspace) -> None:
    left = w.solved = w.active & ~w.failed
    if w.keeping != IGNORES:
        left = _on_kept_factors(w, left)
    if left:  # A continuation would take dense factors, so a fixed step that needs one is left to a `solve`.
        w.failed |= _iterate(w, left)


@jit
def _on_kept_factors(w: SlotWorkspace, slots: Slots) -> Slots:
    """Returns the slots that are left. Meanwhile the routine that would renew the factors does nothing."""
    matrix, calls, point, guess = w.matrix, w.calls, w.point, w.first_guess
    factors, factor, most_iterations = matrix.factors, calls.factor, w.most_iterations
    matrix.factors = w.kept_factors + (w.stage_number - 1) * w.factors_apart
    if w.keeping == MAKES:
        lu.factor(matrix, point, False)
    for i in range(CHANGED_ROWS * w.n):
        guess.packs[i] = point.packs[i]
    calls.factor, w.most_iterations = w.keep, min(most_iterations, MOST_ITERATIONS)
    left = _iterate(w, slots)
    matrix.factors, calls.factor, w.most_iterations = factors, factor, most_iterations
    for i in range(CHANGED_ROWS * w.n if left else 0):
        point.packs[i] = where(left, guess.packs[i], point.packs[i])
    return left


@jit
def _iterate(w: SlotWorkspace, slots: Slots) -> Slots:
    return iterate(w, w.rest, slots, False, True, True)
