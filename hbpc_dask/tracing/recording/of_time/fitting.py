"""Cutting a function of t, known only by its samples, into polynomial pieces whose ends include its jumps and kinks.

A piece is a constant, a line or a polynomial of `DEGREE`, and agrees with every sample in it. Where none does, the
sample that departs most from its neighbours shows where to look for an *edge*: a jump or a kink. The piece is cut
there, or else in the middle.
"""

from __future__ import annotations

import bisect
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.stages.protocol import SAMPLING

ACCURACY = 1e-11
"""Of a piece's largest value. It leaves room for the microseconds to which Python rounds a date. A polynomial follows
an exponential over a few e-folds only, so a tail keeps most of these digits too."""
DEEPEST_TAIL = 1e-30
"""A tail keeps them down to this share of the function's largest value."""
DEGREE = 14
"""Powers of x in [−1, 1] are still well enough conditioned, and half a period of a sine is one piece."""
NODES, WIDEST_GAP = 32, 1 / 64
"""So many Chebyshev points are added before a fit, unless the samples leave no wider gap than this share."""
RESOLUTION = 1e-11
"""An edge is located within this share of t, or of the span if that is less. Round times are found exactly."""
LEAST_RESOLUTION, ROUNDINGS = 1e-20, 8
"""It is never finer than this share of the span, nor than so many roundings of t."""
KINK_WIDTH = 1e4
"""A kink shows over so many resolutions."""
SMOOTH_AFTER, SMOOTH_FALL = 5, 200
"""Five halvings divide a second difference by 1,024 where it is smooth, and by at most 64 at an edge."""
ISOLATED = 30
"""Beside an edge, a sample departs so many times more than those two places away."""
EARLY = np.geomspace(1e-12, SAMPLING, 18, endpoint=False)
"""These shares of the span are sampled too, since stiff runs often span many decades of time."""
JUST_AFTER = 1e-7
"""A time that the data name is sampled so much later, as a share of the span, or halfway to the next."""
MAX_PIECES, SPARE_PIECES = 100_000, 400
"""The pieces may outrun their share of the span by the spare ones. A singularity takes about 60, and noise all."""
MAX_SAMPLED_VALUES = 20_000_000

_CHEBYSHEV_POINTS = -np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)


class TooRough(Exception):
    """The pieces or the samples would be too many."""


class Piece(NamedTuple):
    start: float
    end: float
    coefficients: Array
    """A row for each rising power of x, which runs from −1 at the start to 1 at the end."""


def survey(span: tuple[float, float]) -> Array:
    """The times at which every function is sampled. They are uneven, against aliasing."""
    count = round(1 / SAMPLING) + 1
    k = np.arange(count)
    shares = (k + 0.5 + 0.1 * (k * k * (math.sqrt(5) - 1) % 1 - 0.5)) / count
    return np.unique(span[0] + np.append(EARLY, shares) * (span[1] - span[0]))


def just_after(named: Array, span: tuple[float, float]) -> Array:
    return named + np.minimum(np.diff(named, append=span[1]) / 2, JUST_AFTER * (span[1] - span[0]))


def resolution(t: float, span: float) -> float:
    """How near to t an edge is located."""
    return max(RESOLUTION * min(abs(t), span), LEAST_RESOLUTION * span, ROUNDINGS * math.ulp(t))


def are_too_many(pieces: int, share: float) -> bool:
    """For this share of the span."""
    return pieces > SPARE_PIECES + MAX_PIECES * share


def constant_pieces(sample: Callable[[list[float]], Array], edges: Sequence[float]) -> list[Piece]:
    """For a function that is known to be constant between its `edges`."""
    ends = list(zip(edges, edges[1:], strict=False))  # noqa: RUF007
    rows = sample([(a + b) / 2 for a, b in ends])
    return [Piece(a, b, row[None]) for (a, b), row in zip(ends, rows, strict=True)]


@np.errstate(all="ignore")
def fitted_pieces(
    sample: Callable[[list[float]], Array], edges: Sequence[float], times: Array, named: Array
) -> list[Piece]:
    """`sample` gives a row for each time, and is asked for these `times` first.

    The known `edges` rise from one end of the span to the other. Further ones are likely at the `named` times.
    """
    samples, pieces = _Samples(sample, edges[-1] - edges[0], times, named), list[Piece]()
    waiting = list(zip(edges, edges[1:], strict=False))[::-1]  # noqa: RUF007
    while waiting:
        start, end = waiting.pop()
        if are_too_many(len(pieces), (start - edges[0]) / samples.span):
            raise TooRough
        found = _piece_or_cut(samples, start, end)
        if isinstance(found, Piece):
            pieces.append(found)
        else:
            waiting += [(found, end), (start, found)]
    return pieces


class _Samples:
    def __init__(self, sample: Callable[[list[float]], Array], span: float, times: Array, named: Array) -> None:
        self._sample, self.span, self.named = sample, span, named
        self._times: list[float] = []
        self._rows: dict[float, Array] = {}
        self._least = np.maximum(DEEPEST_TAIL * _largest(self.at(times.tolist())), sys.float_info.min / ACCURACY)

    def add(self, times: Iterable[float]) -> None:
        if new := sorted({t for t in times if t not in self._rows}):
            rows = self._sample(new)
            self._rows.update(zip(new, rows, strict=True))
            if len(self._rows) * rows.shape[1] > MAX_SAMPLED_VALUES:
                raise TooRough
            for t in new:
                bisect.insort(self._times, t)

    def at(self, times: Sequence[float]) -> Array:
        self.add(times)
        return np.array([self._rows[t] for t in times])

    def within(self, first: float, last: float) -> tuple[Array, Array]:
        times = self._times[bisect.bisect_left(self._times, first) : bisect.bisect(self._times, last)]
        return np.array(times), np.array([self._rows[t] for t in times])

    def resolution(self, t: float) -> float:
        return resolution(t, self.span)

    def tolerance(self, t: Array, values: Array) -> Array:
        """For each column of a piece's values. In a very short piece, the rounding of t shows."""
        share = max(ACCURACY, ROUNDINGS * math.ulp(t[0]) / (t[-1] - t[0]))
        return share * np.maximum(_largest(values), self._least)


def _piece_or_cut(samples: _Samples, start: float, end: float) -> Piece | float:
    first, last, middle = start + samples.resolution(start), end - samples.resolution(end), (start + end) / 2
    if last - first <= 8 * samples.resolution(middle):
        return Piece(start, end, samples.at([middle]))
    samples.add([first, last])
    t, values = samples.within(first, last)
    if len(t) < 3 or np.diff(t).max() > 0.7 * (last - first):
        samples.add([first + share * (last - first) for share in (0.382, 0.707)])
        t, values = samples.within(first, last)
    tolerance = samples.tolerance(t, values)
    if not (varies := ~_are_same(values, values[0]).all(axis=0) & ~(np.abs(values) < tolerance).all(axis=0)).any():
        return Piece(start, end, values[:1])

    def fit(degree: int) -> Piece | None:
        t, values = samples.within(first, last)
        coefficients = _polynomial((t - middle) / (end - middle), values, degree, samples.tolerance(t, values))
        return None if coefficients is None else Piece(start, end, coefficients)

    gaps = np.diff(t)
    is_flat = _are_same(values[1:, varies], values[:-1, varies]).all(axis=1) & (gaps > WIDEST_GAP * gaps.max())
    is_dense = gaps.max() <= WIDEST_GAP * (last - first)
    if not is_flat.any() and (piece := fit(1) or (is_dense and fit(DEGREE))):
        return piece
    edge = _edge(samples, t, values, tolerance)
    if edge is not None and first < edge < last:
        return edge
    if is_dense and not is_flat.any():
        return middle
    samples.add((middle + _CHEBYSHEV_POINTS * (last - first) / 2).tolist())
    return fit(DEGREE) or middle


def _are_same(a: Array, b: Array) -> Array:
    return (a == b) | (np.isnan(a) & np.isnan(b))


def _largest(values: Array) -> Array:
    return np.abs(values).max(axis=0, where=np.isfinite(values), initial=0)


def _polynomial(x: Array, values: Array, degree: int, tolerance: Array) -> Array | None:
    """The coefficients of the least squares fit, if it agrees with all values. Constant columns stay exact."""
    varies, coefficients = ~_are_same(values, values[0]).all(axis=0), np.zeros((degree + 1, values.shape[1]))
    if not np.isfinite(moving := values[:, varies]).all():
        return None
    powers, tolerance = np.vander(x, degree + 1, increasing=True), tolerance[varies]
    scaled = np.linalg.lstsq(powers, moving / tolerance)[0]
    if not np.abs(powers @ scaled - moving / tolerance).max() <= 1:
        return None
    coefficients[0], coefficients[:, varies] = values[0], scaled * tolerance
    return coefficients


def _departures(t: Array, values: Array, tolerance: Array) -> Array:
    """How far each inner sample lies from the line through its neighbours, in tolerances."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    share = ((t[1:-1] - t[:-2]) / (t[2:] - t[:-2]))[:, None]
    found = np.abs(here - before - share * (after - before)) / tolerance
    if not np.isfinite(found).all():
        is_constant = _are_same(before, here) & _are_same(here, after)
        found = np.where(np.isfinite(found), found, np.where(is_constant, 0, 1 / ACCURACY))
    return found.max(axis=1)


def _edge(samples: _Samples, t: Array, values: Array, tolerance: Array) -> float | None:
    """One near the middle if there is any, so that the cuts halve the work."""
    departures, quarter = _departures(t, values, tolerance), (len(t) - 2) // 4
    inner = quarter + int(departures[quarter : len(departures) - quarter].argmax())
    k = inner if departures[inner] > 0.01 * departures.max() else int(departures.argmax())
    low, high = float(t[k]), float(t[k + 2])
    named = samples.named[slice(*samples.named.searchsorted([low, high]))].tolist()
    for guess in (*named[:2], roundest(low, high)):
        if _is_edge(samples, guess, tolerance, high - low):
            return guess
    beside = [departures[j] for j in (k - 2, k + 2) if 0 <= j < len(departures)]
    return _narrowed(samples, low, high, tolerance) if departures[k] > ISOLATED * min(beside, default=0) else None


def roundest(low: float, high: float) -> float:
    """The number between these that has the fewest digits. Schedules mostly turn at such times."""
    coarsest = -math.ceil(math.log10(high - low))
    guesses = (round((low + high) / 2, digits) for digits in range(coarsest - 1, coarsest + 3))
    return next((guess for guess in guesses if low < guess < high), (low + high) / 2)


def _is_edge(samples: _Samples, t: float, tolerance: Array, width: float) -> bool:
    """Whether the function jumps at t, or has a kink there, by more than a smooth one could within this `width`."""
    near = samples.resolution(t)
    if 100 * near > width:
        return False
    before, after = samples.at([t - near, t + near])
    is_steady = np.abs(after - before) <= tolerance * (10 + 100 * near / width / ACCURACY)
    if not (is_steady | _are_same(before, after)).all():
        return True
    if 100 * (far := KINK_WIDTH * near) > width:
        return False
    times = [t - far, t + near, t + far]
    return bool(_departures(np.array(times), samples.at(times), tolerance)[0] > 10 + (far / width) ** 2 / ACCURACY)


def _narrowed(samples: _Samples, low: float, high: float, tolerance: Array) -> float | None:
    """The edge between these times, by bisection on second differences; None if they fall as a smooth function's do."""
    times, sizes = [low, (low + high) / 2, high], list[float]()
    while times[2] - times[0] > samples.resolution(times[1]):
        a, b, c = times
        times = [a, (a + b) / 2, b, (b + c) / 2, c]
        departures = _departures(np.array(times), samples.at(times), tolerance)
        k = int(departures.argmax())
        times = times[k : k + 3]
        sizes.append(departures[k])
        if len(sizes) == SMOOTH_AFTER + 1 and SMOOTH_FALL * sizes[-1] < sizes[0]:
            return None
        if sizes[-1] < 0.1:  # A kink is now located as well as it matters.
            return times[1] if len(sizes) > SMOOTH_AFTER else None
    return times[1]
