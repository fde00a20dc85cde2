"""Rescuing a small system's fixed step, by following the curve of roots of method/stages/roots.py."""

from __future__ import annotations

from hbpc_dask.engine.newton.masked import iterate
from hbpc_dask.engine.slots.state import SlotWorkspace
from hbpc_dask.functions.compiled.unrolled import explicit, implicit
from hbpc_dask.jit.language.basics import WIDTH, inline, jit
from hbpc_dask.jit.language.packs import slot_of, spread, where
from hbpc_dask.jit.structs import Pack, Slots
from hbpc_dask.linalg.growth.small import damping_points
from hbpc_dask.method.stages import roots

SLOW_RATIO = 1.05
"""A continuation whose shares lie this close goes over to the exact matrix. Chosen."""

next_share, is_stuck = inline(roots.next_share), inline(roots.is_stuck)


@jit
def by_continuation(w: SlotWorkspace, slots: Slots) -> Slots:
    """Returns the slots that failed.

    The matrix that leaves out the change of J repels the iteration from the roots at which J vanishes, so it goes
    first. The exact one goes on from where that converges too slowly.
    """
    point, base, root, reached, share = w.point, w.point_base, w.last_root, spread(0.0), spread(roots.FIRST_SHARE)
    for i in range(w.n):
        point.Y[i] = where(slots, base[i], point.Y[i])
    terms = implicit(w.calls, point)
    for i in range(w.n):
        root.Y[i], root.W[i] = base[i], terms.I[i]
    for turn in range(2):
        going, is_exact = slots & (reached < 1.0), turn == 1
        for _ in range(roots.MOST_TRIES):
            if not going:
                break
            solved = _try_share(w, going, share, is_exact, True)
            for slot in range(WIDTH):
                if going >> slot & 1:
                    known, tried, is_solved = slot_of(reached, slot), slot_of(share, slot), solved >> slot & 1 != 0
                    following = next_share(known, tried, is_solved)
                    share = where(1 << slot, following, share)
                    if not is_solved and is_stuck(known, following, roots.LEAST_RATIO if is_exact else SLOW_RATIO):
                        going &= ~(1 << slot)
                    reached = where(solved & 1 << slot, tried, reached)
            going &= reached < 1.0
    return _across_a_fold(w, slots & (reached < 1.0))


@inline
def _across_a_fold(w: SlotWorkspace, slots: Slots) -> Slots:
    """The curve may turn back, as at a kink. Let the iteration wander then, and take a root that damps no growth."""
    for turn in range(2):
        if slots:
            solved = _try_share(w, slots, spread(1.0), turn == 1, False)
            explicit(w.calls, w.point)
            slots &= ~solved | damping_points(w.matrix, w.point, w.point_base, w.stage.alpha, w.rtol, solved)
    return slots


@jit
def _try_share(w: SlotWorkspace, slots: Slots, share: Pack, is_exact: bool, is_guarded: bool) -> Slots:
    """Iterate from the last root. Returns the slots that have found the next."""
    point, root, stage, alpha, beta = w.point, w.last_root, w.stage, w.stage.alpha, w.stage.beta
    for i in range(w.n):
        w.scaled_rest[i] = share * share * w.rest[i]
        point.I[i] = where(slots, root.W[i], point.I[i])
        point.Y[i] = where(slots, root.Y[i], point.Y[i])
    terms = implicit(w.calls, point)
    for i in range(w.n):
        point.I_dot[i] = where(slots, terms.I_dot[i], point.I_dot[i])
    w.infinite &= ~slots
    stage.alpha, stage.beta = share * alpha, share * share * beta
    solved = slots & ~iterate(w, w.scaled_rest, slots, is_exact, is_guarded, False)
    stage.alpha, stage.beta = alpha, beta
    for i in range(w.n if is_guarded else 0):
        root.W[i] = where(solved, point.I[i], root.W[i])
        root.Y[i] = where(solved, point.Y[i], root.Y[i])
    return solved
