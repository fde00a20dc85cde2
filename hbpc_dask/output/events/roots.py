"""Finding the roots of the triggers' functions, several within one step if need be."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.comparison import spread_over
from hbpc_dask.functions.noise import REPEATS
from hbpc_dask.method.events import rules
from hbpc_dask.method.events.rules import MOST_HALVINGS, RESOLVED, SAMPLES
from hbpc_dask.method.stages.protocol import EPS
from hbpc_dask.method.tableau import chebyshev_nodes, chebyshev_transform
from hbpc_dask.output.dense import interpolation_weights
from hbpc_dask.output.events.triggers import checked_value, compare_trace, value_of
from hbpc_dask.output.pieces import Pieces
from hbpc_dask.output.request import JobLike
from hbpc_dask.tracing.evaluate import Values


class Root(NamedTuple):
    t: float
    trigger: int
    side: float
    """The sign that the function changes to."""
    y: Array
    beyond: Array
    """The state that a reset gets."""
    window: float
    """Others coincide with it within this time."""


def roots_in(job: JobLike, pieces: Pieces, held: Array, stop: float) -> Iterator[list[Root]]:
    """Each piece's, in order. They are found only as they are asked for. Functions that leave are no longer `held`.

    A reset's root counts too if it coincides with the piece's end but lies past it. At the `stop`, so does an event's.
    """
    suspects = _suspects(job, pieces)
    for p, is_suspect in enumerate(np.ravel(suspects.any(axis=0))):
        if is_suspect or held.any():
            piece = Pieces(*(part[p] for part in pieces))
            searched = np.flatnonzero(suspects[:, p] | (held != 0)).tolist()
            found = [(t, i, side) for i in searched for t, side in _roots(job, i, piece, held, stop)]
            roots = [_with_states(piece, *root) for root in found]
            yield sorted(roots, key=lambda root: abs(root.t - piece.starts))


def _with_states(piece: Pieces, t: float, trigger: int, side: float) -> Root:
    h = float(piece.ends - piece.starts)
    return Root(t, trigger, side, _state(piece, t), _state(piece, t + rules.OVERSHOOT * h), rules.coincidence(t, h))


def _suspects(job: JobLike, pieces: Pieces) -> Array:
    """For each trigger and piece, whether there may be a root."""
    x = chebyshev_nodes(SAMPLES)
    t = pieces.starts[:, None] + (pieces.ends - pieces.starts)[:, None] * x
    t[:, -1] = pieces.ends
    y = interpolation_weights(x, pieces.values.shape[1]) @ pieces.values
    traced, suspects = job.trigger_trace, np.zeros((len(job.triggers), len(t)), bool)
    values = traced and Values(traced, t.reshape(-1), y.reshape(t.size, -1))
    for i in (i for i, trigger in enumerate(job.triggers) if trigger.when):
        if traced and values:
            middles = spread_over(len(t), job.comparisons), SAMPLES // 2
            compare_trace(job.problem, job.triggers, traced, i, t[middles], y[middles])
        samples = values[traced.program.outputs[i]].reshape(t.shape) if traced and values else _called(job, i, t, y)
        suspects[i] = _may_cross(samples)
    return suspects


def _called(job: JobLike, i: int, t: Array, y: Array) -> Array:
    trigger, flat = job.triggers[i], zip(t.reshape(-1).tolist(), y.reshape(t.size, -1), strict=True)
    values = np.reshape([value_of(job.problem, trigger, *sample) for sample in flat], t.shape)
    if abs(value_of(job.problem, trigger, float(t[0, 0]), y[0, 0]) - values[0, 0]) > REPEATS * np.abs(values).max():
        name = f"when of {trigger.title}" if trigger.to else trigger.name
        raise ValueError(f"{name} does not repeat its values. It must depend on t, y and args alone.")
    return values


def _roots(job: JobLike, i: int, piece: Pieces, held: Array, stop: float) -> Iterator[tuple[float, float]]:
    """Trigger i's, each with the side that it leads to."""
    trigger, start, end = job.triggers[i], float(piece.starts), float(piece.ends)
    low, high = sorted(job.problem.t_span)

    def g(t: float) -> float:
        return checked_value(job.problem, trigger, min(max(t, low), high), _state(piece, t))

    samples = [(start, float(held[i]) or g(start)), *_resolve(g, start, end, MOST_HALVINGS)]
    if trigger.to or end == stop:
        past = end + math.copysign(rules.coincidence(end, end - start), end - start)
        samples.append((past, g(past)))
    is_first = start == job.problem.t_span[0] and not trigger.to
    if is_first and samples[0][1] == 0 and samples[1][1] * trigger.direction >= 0:
        yield start, samples[1][1]
    for (a, before), (b, after) in itertools.pairwise(samples):
        if rules.is_still_held(after, held[i]):
            continue
        kept, held[i] = float(held[i]), 0.0
        if rules.crosses(kept or before, after, trigger.direction):
            side = -math.copysign(1, kept or before)
            yield _root(g, a, b, side, kept) if after else b, side
            if trigger.to:  # The step ends there, and up to there the function was as held as before.
                held[i] = kept
                return


def _root(g: Callable[[float], float], a: float, b: float, side: float, held: float) -> float:
    """A time between a and b at which g has just reached that `side`. It may be `held` at a."""
    from scipy.optimize import brentq

    def with_hold(t: float) -> float:
        nonlocal held
        value = held if t == a and held else g(t)
        if t != a and held and value * side < 0:  # It has left, and its root is its own.
            held = math.copysign(rules.LEAST_BAND, held)
        return held if rules.is_still_held(value, held) else value

    xtol = EPS * abs(b - a) or 1e-300
    t = brentq(with_hold, a, b, xtol=xtol, rtol=4 * EPS, maxiter=500)
    shift = math.copysign(max(xtol, math.ulp(t)), b - a)
    while t == a or with_hold(t) * side < 0:
        t, shift = t + shift if abs(shift) < abs(b - t) else b, 2 * shift
    return float(t)


def _state(piece: Pieces, t: float) -> Array:
    """A constant stays exact, as do the piece's ends."""
    fraction = np.array([(t - piece.starts) / (piece.ends - piece.starts)])
    nearer = piece.values[-1 if fraction[0] > 0.5 else 0]
    return nearer + interpolation_weights(fraction, len(piece.values))[0] @ (piece.values - nearer)


def _may_cross(samples: Array) -> Array:
    series = np.abs(samples @ chebyshev_transform(SAMPLES).T)
    return rules.may_cross(series[..., 0], series[..., 1:].sum(axis=-1), series[..., -2:].sum(axis=-1))


def _resolve(g: Callable[[float], float], start: float, end: float, halvings: int) -> list[tuple[float, float]]:
    """Samples of g after `start` and up to `end`, with at most one root between neighbours."""
    times = [*(start + (end - start) * chebyshev_nodes(SAMPLES)[:-1]).tolist(), end]
    values = np.array([g(t) for t in times])
    if not _may_cross(values):
        return [(end, float(values[-1]))]
    samples = dict(zip(times, values.tolist(), strict=True))
    series = chebyshev_transform(SAMPLES) @ values
    if np.isfinite(series).all():
        if halvings and np.abs(series[-2:]).sum() > RESOLVED * np.abs(series).sum():
            middle = times[SAMPLES // 2]
            return _resolve(g, start, middle, halvings - 1) + _resolve(g, middle, end, halvings - 1)
        for x in chebyshev.chebroots(chebyshev.chebtrim(chebyshev.chebder(series), 1e-12 * np.abs(series).max())):
            if x.imag == 0 and abs(x.real) < 1 - 1e-9:  # Two close roots have a turning point between them.
                t = float(start + (end - start) * (x.real + 1) / 2)
                samples[t] = g(t)
    return sorted(samples.items(), key=lambda sample: abs(sample[0] - start))[1:]
