"""Finding the roots of event functions, several within one step if need be."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import chebyshev

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.functions.comparison import Mismatch, differences, nearby, real_values, spread_over
from hbpc_dask.functions.noise import REPEATS
from hbpc_dask.method.stages.protocol import EPS
from hbpc_dask.output.dense import chebyshev_nodes, chebyshev_transform, interpolation_weights
from hbpc_dask.output.pieces import Pieces
from hbpc_dask.output.request import Event, JobLike

SAMPLES = 9
MAX_HALVINGS = 10

Root = tuple[float, int, Array]
"""A time, which event, and the state."""


class EventFailure(StageFailure):
    """An event function has no value on the solution, which no shorter step can mend."""


class RootFinder:
    def __init__(self, job: JobLike) -> None:
        self.problem, self.events = job.problem, job.request.events or ()
        self._comparisons = job.comparisons
        self._at_once = job.traced_events or [None] * len(self.events)

    def __call__(self, pieces: Pieces) -> Iterator[Root]:
        """The roots in order. They are found only as they are asked for, so none past a terminal one is."""
        t, y = _sampled(pieces)
        suspects = np.array([_may_cross(self._values(i, t, y)) for i in range(len(self.events))])
        for p in np.flatnonzero(suspects.any(axis=0)):
            piece = Pieces(*(part[p] for part in pieces))
            roots = [(t, int(i)) for i in np.flatnonzero(suspects[:, p]) for t in self._roots(self.events[i], piece)]
            for time, i in sorted(roots, key=lambda root: abs(root[0] - piece.starts)):
                yield time, i, _state(piece, time)

    def _values(self, i: int, t: Array, y: Array) -> Array:
        if at_once := self._at_once[i]:
            values = at_once(t, y)
            self._compare(i, at_once, t, y, values)
            return values
        flat = zip(t.reshape(-1).tolist(), y.reshape(t.size, -1), strict=True)
        values = np.reshape([self._value(self.events[i], *sample) for sample in flat], t.shape)
        if abs(self._value(self.events[i], float(t[0, 0]), y[0, 0]) - values[0, 0]) > REPEATS * np.abs(values).max():
            raise ValueError(f"event {i} does not repeat its values. It must depend on t, y and args alone.")
        return values

    def _compare(self, i: int, at_once: Callable[[Array, Array], Array], t: Array, y: Array, values: Array) -> None:
        """Check a traced event in the middle of some pieces."""
        some = spread_over(len(t), self._comparisons), SAMPLES // 2
        t, y, values = t[some], y[some], values[some][:, None]
        real = real_values(self.problem, self.events[i].function, t, y, 1, float)
        with np.errstate(all="ignore"):
            differing = differences(real, values, at_once(t, nearby(y))[:, None], 0.0, True)
        if differing.any():
            raise Mismatch.at(f"event {i}", self.events[i].function, float(t[differing.argmax()]))

    def _value(self, event: Event, t: float, y: Array) -> float:
        value = np.asarray(event.function(t, y.copy().view(self.problem.y0.dtype), *self.problem.args))
        if value.size != 1 or value.dtype.kind not in "fiub":
            raise TypeError(f"each of events must return one real number, not {value!r:.80}")
        return float(value.item())

    def _roots(self, event: Event, piece: Pieces) -> Iterator[float]:
        from scipy.optimize import brentq

        def g(t: float) -> float:
            value = self._value(event, t, _state(piece, t))
            if math.isnan(value):
                raise EventFailure(f"an event function is NaN at t={t:g}")
            return value

        start, end = float(piece.starts), float(piece.ends)
        samples = [(start, g(start)), *_resolve(g, start, end, MAX_HALVINGS)]
        if start == self.problem.t_span[0] and samples[0][1] == 0 and samples[1][1] * event.direction >= 0:
            yield start
        # A root belongs to the interval that reaches it, not to the one that leaves it, so it is found once.
        for (a, before), (b, after) in itertools.pairwise(samples):
            if before and np.sign(before) != np.sign(after) and before * event.direction <= 0:
                yield (brentq(g, a, b, xtol=EPS * abs(b - a) or 1e-300, rtol=4 * EPS, maxiter=500) if after else b)


def _sampled(pieces: Pieces) -> tuple[Array, Array]:
    x = chebyshev_nodes(SAMPLES)
    t = pieces.starts[:, None] + (pieces.ends - pieces.starts)[:, None] * x
    t[:, -1] = pieces.ends
    return t, interpolation_weights(x, pieces.values.shape[1]) @ pieces.values


def _state(piece: Pieces, t: float) -> Array:
    fraction = np.array([(t - piece.starts) / (piece.ends - piece.starts)])
    return interpolation_weights(fraction, len(piece.values))[0] @ piece.values


def _may_cross(samples: Array) -> Array:
    """Whether a function with these samples might reach zero, allowing for what they do not resolve."""
    series = np.abs(samples @ chebyshev_transform(SAMPLES).T)
    return ~(series[..., 0] > 1.01 * series[..., 1:].sum(axis=-1) + 10 * series[..., -2:].sum(axis=-1))


def _resolve(g: Callable[[float], float], start: float, end: float, halvings: int) -> list[tuple[float, float]]:
    """Samples of g after `start` and up to `end`, with at most one root between neighbours."""
    times = [*(start + (end - start) * chebyshev_nodes(SAMPLES)[:-1]).tolist(), end]
    values = np.array([g(t) for t in times])
    if not _may_cross(values):
        return [(end, values[-1])]
    samples = dict(zip(times, values.tolist(), strict=True))
    series = chebyshev_transform(SAMPLES) @ values
    if np.isfinite(series).all():
        if halvings and np.abs(series[-2:]).sum() > 1e-4 * np.abs(series).sum():
            middle = times[SAMPLES // 2]
            return _resolve(g, start, middle, halvings - 1) + _resolve(g, middle, end, halvings - 1)
        for x in chebyshev.chebroots(chebyshev.chebtrim(chebyshev.chebder(series), 1e-12 * np.abs(series).max())):
            if x.imag == 0 and abs(x.real) < 1 - 1e-9:  # Two close roots have a turning point between them.
                t = float(start + (end - start) * (x.real + 1) / 2)
                samples[t] = g(t)
    return sorted(samples.items(), key=lambda sample: abs(sample[0] - start))[1:]
