"""When the Newton matrix is renewed. This is the engine's only rule for that.

An inverse serves for one α and β, and for as long as the Jacobian has not *drifted* from its own. A matrix that is far
stiffer than the problem makes updates tiny, which looks like convergence. So the drift is measured, as drift.py
describes, and Newton's iteration expects no better rate. The iteration calls in at three moments:

    begin_stage     before the first iteration
    reconsider      after each iteration that has not converged
    give_up         when the iteration fails

Two things are decided: whether the Jacobian is evaluated (`_is_jacobian_due`), and whether an inverse is made anew
(`_has_drifted`). They differ where a Jacobian is costly, since a new inverse then borrows that of an old one. Whatever
a rule must remember of an inverse is a field of `Inverse`.

A small system keeps nothing from stage to stage, and asks `is_due_in_slots`.
"""

from __future__ import annotations

import math

from hbpc_dask.functions.compiled.loops import call_python, note_failure, time_of
from hbpc_dask.functions.compiled.state import USE_WHOLE_JACOBIAN, Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import null_like
from hbpc_dask.jit.language.packs import slot_of
from hbpc_dask.linalg import drift, single
from hbpc_dask.linalg.interface import DECLINED, SETUP, Inverse, Matrix
from hbpc_dask.linalg.shifts import shift
from hbpc_dask.linalg.solving import ask
from hbpc_dask.method import newton_tuning as tuning
from hbpc_dask.method.stages.protocol import EPS


@inline
def is_due_in_slots(iteration: int, is_exact: bool) -> bool:
    """Whether a small system's factors are renewed in this iteration, having been made for the first."""
    return iteration >= (1 if is_exact else tuning.ITERATIONS_ON_FIRST_FACTORS)


@inline
def begin_stage(m: Matrix, point: Point) -> bool:
    """Returns False if the matrix would mislead the iteration."""
    is_checked = m.is_top if m.algebra.is_linear_part else m.is_checked
    return linearise(m, point, m.algebra.most_drift if is_checked else math.inf)


@inline
def reconsider(m: Matrix, point: Point, rate: float, iteration: int) -> bool:
    """Renew the matrix if that explains a slow `rate`. Returns False if the matrix would mislead the iteration."""
    algebra = m.algebra
    if algebra.is_constant or not rate > algebra.most_drift:
        return True
    if algebra.probes:
        return linearise(m, point, tuning.PROBED_SHARE_OF_SLOW_RATE * min(rate, 1.0))
    has_stalled = rate > tuning.SLOW and iteration > 1  # The entries can miss a slow mode, as near a bifurcation.
    return linearise(m, point, 0.0 if has_stalled else tuning.SHARE_OF_SLOW_RATE * min(rate, 1.0))


@inline
def give_up(m: Matrix) -> None:
    """An inverse that has failed does not serve again, whatever its drift."""
    algebra = m.algebra
    if algebra.is_linear_part:
        single.request(m, USE_WHOLE_JACOBIAN)
    elif algebra.inverses and not algebra.is_constant and not m.for_output:
        m.inverse.has_failed = True


@inline
def forget_own(m: Matrix) -> None:
    """Empty the level's own inverse."""
    if m.algebra.inverses:
        m.algebra.inverses[m.level].used = 0


@jit
def linearise(m: Matrix, point: Point, most_drift: float) -> bool:
    """Choose the inverse for the stage. Unless `most_drift` is infinite, the drift is measured.

    Returns False if the inverse would mislead the iteration, or a callback has failed.
    """
    algebra, is_measured = m.algebra, most_drift < math.inf
    m.point, m.expected_rate, m.noise = point, 0.0, m.calls.routines.noise
    if not algebra.inverses:
        m.solver = algebra.solver
        m.least_rate = m.solver.least_rate if m.solver else 0.0
        return True
    is_new = _choose(m, math.inf if algebra.probes else most_drift)
    if algebra.probes and (is_new or is_measured):
        return _is_sound_by_probe(m, min(most_drift, algebra.most_drift), is_new)
    if algebra.is_linear_part and is_measured:
        drift.take_jacobian(m)
        _note_drift(m, drift.of_entries(m, m.inverse))
        if m.expected_rate > algebra.most_drift:
            single.request(m, USE_WHOLE_JACOBIAN)
        if m.expected_rate > tuning.HIDING_RATE:
            return False
    if is_new:
        single.try_factors(m)
    return True


@jit
def renew_spare(m: Matrix, point: Point) -> None:
    """Have the block's own inverse serve the stage, with the Jacobian at this point. No kept one is touched."""
    algebra, spare = m.algebra, m.spare
    m.point, m.inverse, m.solver = point, spare, algebra.solver
    if not algebra.inverses:
        return
    if not algebra.is_constant:
        drift.take_jacobian(m)
    if not (algebra.is_constant and spare.used and _fits(m, spare)):
        _invert(m, time_of(m.calls))
    m.solver = spare.solver


@inline
def _note_drift(m: Matrix, value: float) -> None:
    m.expected_rate = value
    if not m.for_output:
        m.inverse.drift = value


@inline
def _is_sound_by_probe(m: Matrix, most_drift: float, is_new: bool) -> bool:
    """An old inverse that has drifted is renewed. If a new one is poor too, what the user supplied is suspect."""
    algebra, calls, rate = m.algebra, m.calls, 0.0
    is_fresh = algebra.is_constant or (is_new and m.inverse.t == time_of(calls))
    while algebra.has_supplied or not is_fresh:
        rate = drift.by_probe(m, math.inf if is_fresh else most_drift)
        if is_fresh or calls.raised or not rate > most_drift:
            break
        is_fresh, rate = _choose(m, 0.0), 0.0
    if rate > tuning.POOR_RATE and not calls.raised:
        m.expected_rate = rate
        note_failure(calls, call_python(algebra.misleads, m))
    _note_drift(m, min(rate, 1.0) if rate > 0 else 0.0)
    return not calls.raised


@jit
def _choose(m: Matrix, most_drift: float) -> bool:
    """Set `m.inverse`, and return whether it is new. With a finite `most_drift` the Jacobian is evaluated."""
    algebra, t, alpha = m.algebra, time_of(m.calls), slot_of(m.stage.alpha, 0)
    fitting, nearest, oldest = _candidates(m, t)
    distance = abs(fitting.t - t) if fitting else math.inf
    may_borrow = algebra.probes and not algebra.is_constant and bool(nearest)
    m.expected_rate = (fitting or oldest).drift
    if _is_jacobian_due(m, most_drift, bool(fitting) or may_borrow):
        drift.take_jacobian(m)
        m.expected_rate = drift.of_entries(m, fitting) if bool(fitting) and not algebra.probes else math.inf
    elif may_borrow and abs(nearest.t - t) < tuning.NEARER * distance - tuning.NEARER_BY_STEPS * abs(alpha):
        fitting, t = null_like(fitting), nearest.t
        drift.copy_entries(m, algebra.present, nearest.entries)
    is_new = not fitting or _has_drifted(m, fitting, most_drift)
    m.inverse = fitting if not is_new or (distance == 0 and not m.for_output) else oldest
    if is_new:
        _invert(m, t)
    inverse = m.inverse
    m.solver, m.least_rate = inverse.solver, inverse.solver.least_rate
    m.noise = max(min(EPS * inverse.stiffness, tuning.MOST_ROUNDING), m.calls.routines.noise)
    if not m.for_output:
        algebra.clock += 1
        inverse.used, inverse.drift = algebra.clock, m.expected_rate
    return is_new


@inline
def _is_jacobian_due(m: Matrix, most_drift: float, has_one: bool) -> bool:
    """Whether to evaluate it. `has_one` tells that a kept inverse fits the stage, or can lend it its Jacobian."""
    return not m.algebra.is_constant and (most_drift < math.inf or not has_one)


@inline
def _has_drifted(m: Matrix, inverse: Inverse, most_drift: float) -> bool:
    """Whether this one is to be replaced, though it fits the stage."""
    return most_drift < math.inf and m.expected_rate > min(most_drift, inverse.solver.most_drift)


@inline
def _candidates(m: Matrix, t: float) -> tuple[Inverse, Inverse, Inverse]:
    """The nearest in time that fits the stage's α and β, the nearest of all, and the one to overwrite."""
    algebra = m.algebra
    first, count = (algebra.inverses[m.level], 1) if algebra.by_level else (algebra.inverses, algebra.n_inverses)
    fitting, nearest, oldest = null_like(first), null_like(first), first
    of_fitting = of_nearest = math.inf
    for k in range(count + m.for_output):
        each = first[k] if k < count else m.spare
        distance = abs(each.t - t) if each.used else math.inf
        if _fits(m, each) and not each.has_failed and distance < tuning.NEARER * of_fitting:
            fitting, of_fitting = each, distance
        if distance < tuning.NEARER * of_nearest:
            nearest, of_nearest = each, distance
        if each.used < oldest.used or k == count:
            oldest = each
    return fitting, nearest, oldest


@inline
def _fits(m: Matrix, inverse: Inverse) -> bool:
    """Whether it has the stage's α and β."""
    alpha, beta, same = slot_of(m.stage.alpha, 0), slot_of(m.stage.beta, 0), tuning.SAME_STEP
    return (abs(inverse.alpha - alpha) <= same * abs(alpha)) & (abs(inverse.beta - beta) <= same * beta)


@inline
def _invert(m: Matrix, t: float) -> None:
    """Make `m.inverse` from the present entries, which were taken at t, by the first solver that will."""
    algebra, inverse, solver = m.algebra, m.inverse, m.algebra.solver
    inverse.alpha, inverse.beta, inverse.t = slot_of(m.stage.alpha, 0), slot_of(m.stage.beta, 0), t
    inverse.drift = inverse.screened_for = m.expected_rate = 0.0
    inverse.used, inverse.has_failed = 1, False
    copy = null_like(inverse.entries) if algebra.is_constant else inverse.entries
    largest = drift.copy_entries(m, copy, algebra.present)
    inverse.stiffness = shift(inverse.alpha, inverse.beta)[1] * largest if algebra.has_entries else 0.0
    while True:
        solver.entries = algebra.inverted
        if ask(m, solver, SETUP) != DECLINED:
            break
        solver = solver.fallback
    inverse.solver = solver
    algebra.factorizations += 1
    single.check_stiffness(m)
    if not m.for_output:
        algebra.overlaps = solver.is_direct and algebra.may_overlap
