"""The state within steps, as accurate as the steps themselves.

Interpolating with raw derivatives would magnify a stiff mode's error by (hλ)². So the state at each of a piece's
Chebyshev nodes is the solution of one more stage equation, whose known terms are interpolated:

    Y − α I(Y) + β İ(Y) = b + Q(t) − α I*(t) + β İ*(t)

and only those states are interpolated. A very stiff component far below `atol` can make that equation unsolvable.
Then the step's own stages are interpolated, if that is exact enough.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.method.point import F_DOT, I_DOT, F, I, Y
from hbpc_dask.method.stages.protocol import Kernel, StageEquation
from hbpc_dask.method.tableau import chebyshev_nodes, chebyshev_transform, weights_at
from hbpc_dask.method.weights import corrector_coefficients
from hbpc_dask.output.request import JobLike

NO_STATE_BETWEEN = "the state between the step's ends could not be solved for"
MAX_HALVINGS = 14
ROUGH = 3.0
"""A piece whose last coefficients exceed so many tolerances is halved. A very stiff solution can be followed
exactly by steps that are far too long for one polynomial."""


class Pieces(NamedTuple):
    starts: Array
    ends: Array
    values: Array
    """The states at each piece's nodes."""


def pieces_of(job: JobLike, kernel: Kernel, times: Array, points: Array, cut: Array | None = None) -> Pieces:
    """Pieces that cover the steps with these `times` (start, h, end) and top-level `points`, in order.

    If any is `cut` short, that has each one's last state, and the `times` have where it ends.
    """
    count, middle = job.method.order + 1, job.method.order // 2
    step = np.arange(len(times))
    edges, states = times[:, ::2], points[:, [0, -1], Y]
    if cut is not None:
        states[:, 1] = cut
    done = []
    for halvings in range(MAX_HALVINGS + 1):
        t = edges[:, :1] + (edges[:, 1:] - edges[:, :1]) * chebyshev_nodes(count)[1:-1]
        if halvings or cut is not None:
            weights = weights_at((t - times[step, :1]) / times[step, 1:2], job.method.order)
        else:
            weights = _whole_step_weights(job.method.order)
        inner = _states(job, kernel, t, times[step, 1], points[step] if halvings else points, weights)
        values = np.concatenate([states[:, :1], inner, states[:, 1:]], axis=1)
        rough = _is_rough(job, values) & (halvings < MAX_HALVINGS) & (t[:, 0] != edges[:, 0])
        if not (halvings or rough.any()):
            return Pieces(edges[:, 0], edges[:, 1], values)
        done.append((edges[~rough], values[~rough]))
        if not rough.any():
            break
        step = np.tile(step[rough], 2)
        thirds = np.column_stack([edges[:, 0], t[:, middle - 1], edges[:, 1]])[rough]
        edges = np.concatenate([thirds[:, :2], thirds[:, 1:]])
        states = np.concatenate([values[rough][:, [0, middle]], values[rough][:, [middle, -1]]])
    edges, values = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(edges[:, 0] * np.sign(times[0, 1]), kind="stable")
    return Pieces(edges[order, 0], edges[order, 1], values[order])


@functools.cache
def _whole_step_weights(order: int) -> Array:
    return weights_at(chebyshev_nodes(order + 1)[None, 1:-1], order)


def _states(job: JobLike, kernel: Kernel, t: Array, h: Array, points: Array, weights: Array) -> Array:
    scale = h[:, None, None]
    whole = np.concatenate([points[:, :, F], scale * points[:, :, F_DOT]], axis=1)
    rest = scale * (weights[:, :, 0] @ whole)
    base = points[:, :1, Y]
    if job.problem.implicit is None:
        return base + rest
    alpha, beta = corrector_coefficients(job.method.theta, 1.0)
    stiff = np.concatenate([points[:, :, I], scale * points[:, :, I_DOT]], axis=1)
    rest += scale * ((beta * weights[:, :, 2] - alpha * weights[:, :, 1]) @ stiff)
    guesses = weights[:, :, 3, : points.shape[1]] @ points[:, :, Y]
    nodes, n = rest.shape[1:]
    coefficients = corrector_coefficients(job.method.theta, h.repeat(nodes))  # type: ignore[arg-type]
    equations = StageEquation(t.reshape(-1), *coefficients, base[:, 0].repeat(nodes, axis=0), rest.reshape(-1, n))
    with_slopes = np.stack([guesses, weights[:, :, 3, : points.shape[1]] @ points[:, :, I]], axis=2)
    states = kernel.stages(equations, with_slopes.reshape(-1, 2, n)).reshape(rest.shape)
    if (lost := ~np.isfinite(states).all(axis=(1, 2))).any():
        if not _is_plain(job, points[lost][:, :, Y]).all():
            raise StageFailure(NO_STATE_BETWEEN)
        states[lost] = guesses[lost]
    return states


def _is_plain(job: JobLike, stages: Array) -> Array:
    """Whether a polynomial through a step's stages is within the tolerance, judging by its highest term."""
    x = np.linspace(-1, 1, stages.shape[1])
    highest = np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))[-1] @ stages
    return job.tolerance.norm(highest, stages[:, 0], stages[:, -1]) <= 1


def _is_rough(job: JobLike, values: Array) -> Array:
    if not job.adaptive:
        return np.zeros(len(values), dtype=bool)
    tail = np.abs(chebyshev_transform(values.shape[1])[-2:] @ values)
    largest = np.abs(values).max(axis=1)
    return job.tolerance.norm(0.1 * tail[:, 0] + tail[:, 1], largest, largest) > ROUGH
