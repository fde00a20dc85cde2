"""Difference quotients of order 4 by one parameter, with steps that suit any value of it. All constants are chosen."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.differences import CENTRAL, ONE_SIDED
from hbpc_dask.method.stages.protocol import EPS

STENCILS = {
    True: ((-2, -1, 0, 1, 2), CENTRAL, (0, -0.5, 0, 0.5, 0)),
    False: ((0, 1, 2, 3, 4), ONE_SIDED, (-1.5, 2, -0.5, 0, 0)),
}
"""By whether it is central: the multiples of the step, their weights, and the weights of order 2."""
CAUTION = 30.0
"""A smooth function's quotient errs by about the square of its gap to that of order 2. This is the margin on that."""
FORMULA_STEP, FORMULA_ERROR = 1e-3, 1e-9
"""A formula's quotient starts with this share of the parameter as its step, and must be so exact."""
MOST_ROUNDS, MOST_GROWTH, MOST_GAP = 7, 1e4, 0.05
"""A run's quotient is tried with so many steps, each at most so many times the last. A larger gap shows a jump."""
RUN_STEP = 0.3
"""Its first step is this share of the parameter, times the fourth root of the error that is wanted."""
WIDE_STEP, WIDE_MARGIN = 0.04, 3.0
"""A staircase shows in a step of this share. The quotient is then off by so many times what its curvature explains."""
TINY = 0.01
"""A smaller parameter may be added to something, so steps of 1's size are tried too."""


class NoValue(Exception):
    """The function has none that can be compared with the centre's."""


Function = Callable[[float], Array]


class Quotient(NamedTuple):
    value: Array
    gap: Array
    gain: float
    """It has so many times the noise of the function."""

    def truncation(self, size: Array | float) -> Array:
        return self.gap * np.minimum(CAUTION * self.gap / np.maximum(size, np.finfo(float).tiny), 1.0)


@np.errstate(all="ignore")
def quotient(f: Function, x: float, centre: Array, step: float) -> Quotient:
    """It is central if that leaves x its sign, and f has values there. Otherwise it leads away from 0, or upwards."""
    step, known = math.copysign(2.0 ** round(math.log2(step)), x or 1.0), {0: np.zeros_like(centre)}

    def by_stencil(is_central: bool, step_sign: int = 1) -> Quotient:
        multiples, *weights = STENCILS[is_central]
        for k in (step_sign * k for k in multiples if step_sign * k not in known):
            known[k] = f(x + k * step) - centre
        fine, coarse = np.array(weights) @ np.array([known[step_sign * k] for k in multiples]) / (step_sign * step)
        if not np.isfinite(fine).all():
            raise NoValue("the values are not finite")
        return Quotient(fine, np.abs(fine - coarse), float(np.abs(weights[0]).sum() / abs(step)))

    if 4 * abs(step) >= abs(x):
        return by_stencil(False)
    for arguments in ((True, 1), (False, 1)):
        try:
            return by_stencil(*arguments)
        except NoValue:
            continue
    return by_stencil(False, -1)


def of_formulas(f: Function, x: float, centre: Array) -> Array:
    """The derivatives of numbers that are exact but for rounding, each with the step that suits it. Or `NoValue`."""
    scales = [abs(x)] * bool(x) + [1.0] * (abs(x) < TINY)
    best, errors, allowed = np.zeros_like(centre), np.full_like(centre, np.inf), np.zeros_like(centre)
    reason = NoValue("they do not change smoothly")
    for share in (FORMULA_STEP, FORMULA_STEP**2):
        for scale in scales:
            try:
                found = quotient(f, x, centre, share * scale)
            except NoValue as failure:
                reason = failure
                continue
            error = found.truncation(np.abs(found.value)) + EPS * found.gain * np.abs(centre)
            is_better = error < errors
            best, errors = np.where(is_better, found.value, best), np.minimum(error, errors)
            allowed = np.where(is_better, FORMULA_ERROR * np.maximum(np.abs(best), np.abs(centre) / scale), allowed)
        if (errors <= allowed).all():
            return best
    raise reason


def of_runs(f: Function, x: float, centre: Array, noise: float, wanted: float) -> tuple[Quotient, float]:
    """The quotient of numbers of about 1 with this `noise`, and its error.

    The step moves until that error is the `wanted` one, or until it turns back. Raises `NoValue`.
    """
    share, best, least, way = RUN_STEP * wanted**0.25, None, math.inf, 0
    step = share * (abs(x) or 1.0)
    reason = NoValue("the solution jumps as it changes")
    for _ in range(MOST_ROUNDS):
        try:
            found = quotient(f, x, centre, step)
        except NoValue as failure:
            reason, factor = failure, 0.01
        else:
            size, rounding = float(np.abs(found.value).max()), noise * found.gain
            gap, truncation = found.gap.max(), float(found.truncation(size).max())
            if gap <= MOST_GAP * size + rounding and truncation + rounding < least:
                best, least = found, truncation + rounding
            if truncation + rounding <= wanted * size:
                break
            if truncation > rounding:
                factor = min(max(0.5 * (wanted * size / truncation) ** 0.25, 0.01), 0.25)
            elif size:
                factor = min(max(3 * rounding / (wanted * size), 4.0), MOST_GROWTH)
            else:  # Rounding may have swallowed the step.
                factor = max(share / step, MOST_GROWTH)
        if best is not None and way * math.log(factor) < 0:
            break
        step, way = step * factor, 1 if factor > 1 else -1
    if best is None:
        raise reason
    return best, least


def missed_by_stairs(f: Function, x: float, centre: Array, narrow: Quotient) -> float:
    """How far the `narrow` quotient is from the function's trend, if that rises in stairs; otherwise 0."""
    try:
        wide = quotient(f, x, centre, WIDE_STEP * (abs(x) or 1.0))
    except NoValue:
        return 0.0
    miss, ratio = float(np.abs(wide.value - narrow.value).max()), narrow.gain / wide.gain
    return miss if ratio > 1 and miss > WIDE_MARGIN * ratio * ratio * narrow.gap.max() else 0.0
