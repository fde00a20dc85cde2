"""Finding a DAE's consistent start from the guess in `y0`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, altered, mass_of
from hbpc_dask.functions.calls import BUFFERS
from hbpc_dask.functions.differences import scattered_directions
from hbpc_dask.functions.mass.hidden import PROBES
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.protocol import EPS, as_real, is_bare
from hbpc_dask.stepping.job import Job

GUESSES = (1.0, -1.0, 0.0, 1e-3, -1e-3, 1e3, -1e3, 1e-8, 1e8)
"""Where the user's guess leads nowhere, all algebraic unknowns are given each of these. A small move goes first."""
FINE_ATOL, PROBE_SHARE, ROUNDINGS = 1e-13, 1e-6, 8
"""An `atol` below the first share of the state is compared with what the constraints' rounding leaves. That is found by
moving the state by the second share, and counts so many times."""


def _other_guesses(problem: Problem) -> Iterator[Array]:
    mass, y = mass_of(problem), as_real(problem.y0)
    given = y[mass.real_constraints]
    yield y + mass.real_null @ (1e-3 * (np.abs(given) + 1e-3))
    for guess in GUESSES:
        yield y + mass.real_null @ (guess - given) if not mass.is_diagonal else np.where(mass.free, guess, y)


@np.errstate(all="ignore")
def with_usable_guess(problem: Problem) -> Problem:
    """The problem with a guess at which its implicit part has a value, if there is such a guess."""
    t, function = np.float64(problem.t_span[0]), problem.implicit
    assert function is not None

    def is_usable(y: Array) -> bool:
        try:
            with BUFFERS:
                return bool(np.isfinite(function(t, y.copy(), *problem.args)).all())
        except Exception:  # If no guess is usable, it is raised again when the function is inspected.
            return False

    if is_usable(problem.y0):
        return problem
    guesses = (y.view(problem.y0.dtype) for y in _other_guesses(problem))
    return altered(problem, y0=next(filter(is_usable, guesses), problem.y0))


def consistent_point(job: Job) -> Array:
    """The start with its terms. If there is none, it is bare, and has what became of the user's guess."""
    first = job.point_at_start(as_real(job.problem.y0))
    if not is_bare(first):
        return first
    others = map(job.point_at_start, _other_guesses(job.problem))
    return next((point for point in others if not is_bare(point)), first)


def attainable_atol(job: Job, y: Array) -> Array | None:
    """The job's, raised where rounding alone moves an algebraic unknown by more; None if that is nowhere.

    No step could pass the error test there, as for c in 0 = a + b + c − 1 while a is near 1.
    """
    atol = job.tolerance.atol
    if not job.adaptive or atol.min() >= FINE_ATOL * abs(y).max():
        return None
    moved = [job.point_at_start(y * (1 + PROBE_SHARE * signs)) for signs in scattered_directions(y.size, PROBES)]
    changes = np.max([np.abs(point[Y] - y) * (not is_bare(point)) for point in moved], axis=0)
    noise = ROUNDINGS * EPS / PROBE_SHARE * changes * (mass_of(job.problem).free != 0)
    noise = np.ldexp(1.0 * (noise > 0), np.frexp(noise)[1])  # A power of two is the same on every machine.
    return np.maximum(atol, noise) if (noise > atol).any() else None
