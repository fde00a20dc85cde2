"""`steady_state`: run in ever longer stretches, until the state has come to rest.

Newton's iteration on F = 0 would lose conserved totals, and may end at an unstable root. The run itself does neither,
and once its fast modes have died out, its steps grow geometrically.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hbpc_dask.api.arguments.steps import Adaptive, checked_steps
from hbpc_dask.api.arguments.where import checked_where
from hbpc_dask.api.prepare import checked_method, checked_problem
from hbpc_dask.api.solve import solve
from hbpc_dask.api.steady import rest
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, altered, fields_of
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.functions.differences import scattered
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.stages.protocol import EPS, as_real

GROWTH, QUIET_GROWTH = 2 + math.sqrt(5), 64.0
"""A stretch is so many times as long as the last: the second, after a quiet one. No period divides two of the first."""
TOTALS_SHARE = 0.01
"""Rounding may move a conserved total by about so many tolerances in one stretch, unless it grows by `GROWTH` alone."""
FIRST_STEP_SHARE = 0.1
"""A later stretch begins with this share of the mean step before it."""
FURTHEST, BLOW_UP, SINGULAR = 1e40, 1e30, 1e3
"""The run lasts at most so many spans. It has blown up at the second multiple of the start, or fails at the third."""
MOST_KEPT, SAMPLES = 20_000_000, 48
"""A stretch keeps every step if that is likely to take fewer numbers than this, and otherwise so many states."""
MOST_WORK, MOST_STEPS, LEAST_STEPS = 200_000_000, 1_000_000, 20_000
"""An oscillation is given up once a stretch has this product of steps and unknowns, within the other two steps."""


def steady_state(
    problem: Problem,
    *,
    rtol: float | None = None,
    atol: ArrayLike | Mapping[str, float] | None = None,
    method: HBPC | None = None,
    breakpoints: ArrayLike | None = None,
    client: Any = None,
    workers: int | None = None,
    grain: str = "auto",
    backend: str = "auto",
    threads: int | None = None,
    **misspelt: object,
) -> Solution:
    """Find the state at which the run from ``y0`` comes to rest.

    The run covers ``t_span``, which should hold every pulse of the input, and goes on for as long as it takes. So it
    keeps conserved totals, and leaves an unstable root.

    Parameters
    ----------
    problem : Problem
        An ODE or a DAE.
    rtol, atol : float, optional
        The tolerances of the steps, as for `solve`. The state is at rest once it has less than that to go.
    method, breakpoints, client, workers, grain, backend, threads
        As for `solve`.

    Returns
    -------
    Solution
        Its one time is infinity, and its ``stats`` count the whole run.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, before any work.
    IntegrationError
        If the solution oscillates, blows up or keeps moving. Its ``solution`` holds the last stretch of the run.
    """
    started = time.perf_counter()
    checks.no_other_keywords("steady_state", misspelt, steady_state.__kwdefaults__ or ())
    problem = checked_problem(problem)
    steps = checked_steps(problem, None, None, {"rtol": rtol, "atol": atol, "first_step": None, "max_step": None})
    assert isinstance(steps, Adaptive)
    where = checked_where(checked_method(method, problem, steps), client, workers, grain, None)
    options = {"method": method, "rtol": steps.tolerance.rtol, "atol": atol, "breakpoints": breakpoints}
    options |= {"grain": grain, "backend": backend, "threads": threads}
    with contextlib.ExitStack() as stack:
        if where.workers:  # One cluster serves all stretches.
            from hbpc_dask.cluster.clients import embedded

            client = stack.enter_context(embedded(where.workers))
        run = _Run(problem, steps, options | {"client": client})
        last = run.to_rest()
    totals: dict[str, Any] = {
        name: sum(getattr(each, name) for each in run.stats) for name in ("n_steps", "n_rejected")
    }
    iterations = np.zeros(max(len(each.newton_iterations) for each in run.stats), int)
    for each in run.stats:
        iterations[: len(each.newton_iterations)] += each.newton_iterations
    stats = dataclasses.replace(
        last.stats, **totals, newton_iterations=iterations, wall_time=time.perf_counter() - started
    )
    end = np.array([math.copysign(math.inf, run.length)])
    provenance = (last.provenance or {}) | {"t_span": [problem.t_span[0], run.t]}
    return dataclasses.replace(last, t=end, y=last.y[..., -1:].copy(), stats=stats, provenance=provenance)


class _Run:
    def __init__(self, problem: Problem, steps: Adaptive, options: dict[str, Any]) -> None:
        self.problem, self.tolerance, self.options = problem, steps.tolerance, options
        self.t, self.y = problem.t_span[0], as_real(problem.y0)
        self.length = problem.t_span[1] - self.t or 1.0
        """That of the next stretch."""
        self.stats: list[Any] = []
        self._size = max(np.abs(self.y).max(), 1.0)

    def to_rest(self) -> Solution:
        """Return the last stretch. A quiet one is followed by a far longer one, in which a slow motion would show."""
        furthest, ratio, before, first_step = FURTHEST * abs(self.length), 1.0, None, None
        while True:
            stretch, states = self._stretch(ratio, first_step)
            self._check(stretch, states)
            change = np.abs(states - self.y).max(axis=0)
            allowed = self.tolerance.atol + self.tolerance.rtol * np.abs(self.y)
            is_quiet, is_last = (change <= rest.QUIET * allowed).all(), abs(self.length) > furthest
            self.t, self.y = float(stretch.t[-1]), states[-1]
            following, quiet = GROWTH, None
            if is_quiet:
                rates = rest.rates_at(self.problem, self.t, self.y, self.tolerance)
                quiet = rest.Quiet(self.length, change, rates)
                if is_last or (before and rates.is_final and not rest.is_creeping(quiet, before, self.y)):
                    return stretch
                drift = EPS * abs(self.length) * (rates.terms * ~rates.is_algebraic / allowed).max()
                following = min(max(TOTALS_SHARE / max(drift, EPS), GROWTH), QUIET_GROWTH)
            elif is_last:
                raise self._restless(
                    f"there is still a change in {self._names(change > rest.QUIET * allowed)}", stretch
                )
            first_step = FIRST_STEP_SHARE * abs(self.length) / stretch.stats.n_steps
            before, ratio, self.length = quiet, following, following * self.length

    def _stretch(self, ratio: float, first_step: float | None) -> tuple[Solution, Array]:
        """The next one, and its real states in rows."""
        span = self.t, self.t + self.length
        problem = altered(self.problem, y0=self.y.copy().view(self.problem.y0.dtype), t_span=span)
        expected, t_eval = ratio * self.stats[-1].n_steps if self.stats else 1000, None
        if expected * self.y.size > MOST_KEPT:
            shares = np.sort(np.append(2 * np.abs(scattered(SAMPLES)) - 1, 0))
            t_eval = np.append(self.t + self.length * shares, span[1])
        try:
            stretch = solve(problem, t_eval=t_eval, first_step=first_step, **self.options)
        except IntegrationError as error:
            reached = np.abs(error.solution.levels[-1]).max()
            what = "the solution blows up" if reached > SINGULAR * self._size else "the run fails on the way"
            raise IntegrationError(f"There is no steady state: {what}. {error}", error.solution) from None
        self.stats.append(stretch.stats)
        return stretch, as_real(stretch.y.reshape(problem.y0.size, -1).T)

    def _check(self, stretch: Solution, states: Array) -> None:
        if (is_huge := np.abs(states[-1]) > BLOW_UP * self._size).any():
            raise self._restless(f"the solution blows up, with {self._names(is_huge)} beyond all bounds", stretch)
        n_steps = stretch.stats.n_steps
        found = rest.oscillation_in(stretch.t, states, n_steps, self.tolerance)
        is_too_long = n_steps > np.clip(MOST_WORK // self.y.size, LEAST_STEPS, MOST_STEPS)
        if found.is_lasting or (found.places.size and is_too_long):
            names = self._names(np.isin(np.arange(self.y.size), found.places))
            how = "without dying down" if found.is_lasting else f"and has not died down in {n_steps:,} steps"
            raise self._restless(f"the solution oscillates in {names}, {how},", stretch)

    def _names(self, is_meant: Array) -> str:
        return fields_of(self.problem).unknowns(np.flatnonzero(is_meant.reshape(self.problem.y0.size, -1).any(axis=1)))

    def _restless(self, how: str, stretch: Solution) -> IntegrationError:
        return IntegrationError(f"There is no steady state: {how} at t={stretch.t[-1]:.3g}.", stretch)
