"""HBPC as a method of `scipy.integrate.solve_ivp`."""

from __future__ import annotations

import collections
import dataclasses
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from hbpc_dask.api.arguments.breakpoints import NO_BREAKPOINTS, laid_out_for_one
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import checked_method, prepare
from hbpc_dask.api.thin_layer import explained
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.problem import Problem, altered, is_function
from hbpc_dask.functions.calls import CountedFunction
from hbpc_dask.functions.comparison import Mismatch, compare
from hbpc_dask.method import control
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.protocol import as_real, repeated
from hbpc_dask.output import dense
from hbpc_dask.output.chatter import Chattering
from hbpc_dask.output.pieces import pieces_of
from hbpc_dask.output.request import Progress, Request
from hbpc_dask.output.steps import Accepted
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.runners import whole_lane
from hbpc_dask.tracing.transforms.rolling import rolled

MOST_AHEAD, BYTES_AHEAD = 256, 1 << 26
FAR = 1e300
"""Stands for an endless span, which a terminal event is to end."""


class HBPCSolver(OdeSolver):
    """The adaptive HBPC method, for ``solve_ivp(fun, t_span, y0, method=HBPCSolver)``.

    It runs in this process. A function that can be traced is compiled, and is then called only to check each step.

    Parameters
    ----------
    fun, t0, y0, t_bound, max_step, rtol, atol, jac, jac_sparsity, vectorized, first_step
        As for SciPy's Radau. `fun` is taken implicitly, and `jac` is its Jacobian.
    explicit : callable ``explicit(t, y)``, optional
        A further, non-stiff part of the right side. `solve_ivp` does not hand `args` to it.
    hbpc : HBPC, optional
        The method; by default that of `solve`.
    breakpoints : array_like, optional
        Times at which the right side may jump, as for `solve`.

    Attributes
    ----------
    nfev, njev, nlu : int
        The calls of `fun`, those for derivatives included; the Jacobians evaluated; the LU factorisations. For a small
        compiled system, the last two count its Newton iterations. A linear one has one Jacobian.
    """

    y: Array
    njev: int
    t: float

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: Any,
        t_bound: float,
        max_step: float = math.inf,
        rtol: float = 1e-3,
        atol: Any = 1e-6,
        jac: Any = None,
        jac_sparsity: Any = None,
        vectorized: bool = False,
        first_step: float | None = None,
        explicit: Callable[..., Any] | None = None,
        hbpc: HBPC | None = None,
        breakpoints: Any = None,
        **extraneous: Any,
    ) -> None:
        if extraneous:
            warnings.warn(f"These arguments have no effect on HBPCSolver: {', '.join(extraneous)}.", stacklevel=3)
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        if self.n == 0 or t0 == t_bound:
            return

        # SciPy's own wrapper would drop a complex step's imaginary part.
        self._function = CountedFunction(fun, vectorized)
        self._jacobian = CountedFunction(jac) if is_function(jac) else None
        problem = Problem(
            implicit=self._function,
            explicit=explicit,
            y0=self.y,
            t_span=(t0, min(max(t_bound, -FAR), FAR)),
            jac=self._jacobian or jac,
            jac_sparsity=jac_sparsity,
        )
        if np.ndim(rtol):  # SciPy lets it differ by component.
            rtol = float(np.min(rtol))
        options = {"rtol": rtol, "atol": atol, "first_step": first_step, "max_step": None}
        options |= {"max_step": max_step} if math.isfinite(t_bound) else {}
        steps = checked_steps(problem, None, None, options, breakpoints)
        steps = steps._replace(max_step=float(max_step))  # type: ignore[call-arg]
        self._steps, self._method = steps, checked_method(hbpc, problem, steps)
        self._ahead: collections.deque[Accepted] = collections.deque()
        self._counted = np.zeros(2, int)
        """The Jacobians and the factorisations that the kernel at hand does not know of."""
        self._begin(problem, "auto")

    def _begin(self, problem: Problem, backend: str, like: Job | None = None) -> None:
        job = prepare(
            problem, self._method, self._steps, Request(t_eval=np.zeros(0)), backend, like=like, for_scipy=True
        )
        self._job = job
        self._lane = whole_lane(job, job.start())
        self._recorder = self._lane.recorder
        self._recorder.listener = self._note
        self._is_linear = job.trace is not None and rolled(job.trace.program).is_linear
        if job.trace is not None and not self._agrees(np.array([self.t]), as_real(self.y)[None]):
            self._begin(problem, "numpy", job)
        self._count()

    def _note(self, steps: Accepted) -> None:
        self._ahead += (Accepted(steps.times[[i]], steps.points[[i]], None) for i in range(len(steps.times)))

    def _step_impl(self) -> tuple[bool, str | None]:
        job, progress = self._job, self._recorder.progress
        while not self._ahead and not progress.over:
            # Machine code works ahead, so that the wavefront is full.
            tries = max(4, min(16 + progress.n_steps, MOST_AHEAD, BYTES_AHEAD // job.block_bytes)) if job.trace else 1
            stages = self._lane.run(tries).effort.iterations.sum()
            self._counted += stages * job.is_unrolled
        failure = None if self._ahead else progress.failure
        if job.trace is not None and not isinstance(failure and failure.error, Chattering) and not self._is_faithful():
            self._go_on_with_numpy()
            return self._step_impl()
        self._count()
        if failure:
            if failure.error and not isinstance(failure.error, Chattering):
                raise failure.error
            return False, str(failure.error or explained(failure, job, progress.y))
        self._last = self._ahead.popleft()
        self.t, self.y = float(self._last.times[0, 2]), self._last.points[0, -1, Y].copy().view(job.problem.y0.dtype)
        return (False, "No event ended the endless span.") if abs(self.t) == FAR else (True, None)

    def _is_faithful(self) -> bool:
        """Whether the next step is the function's own. Whoever calls `step` may change it between steps."""
        return bool(self._ahead) and self._agrees(self._ahead[0].times[:, 2], self._ahead[0].points[:, -1, Y])

    def _agrees(self, t: Array, y: Array) -> bool:
        try:
            compare(self._job.problem, self._lane.kernel, t, y)
        except Mismatch:
            return False
        return True

    def _go_on_with_numpy(self) -> None:
        self._counted += self._lane.kernel.counts
        self._ahead.clear()
        problem = dataclasses.replace(self._job.problem, y0=self.y, t_span=(self.t, self._job.problem.t_span[1]))
        self._steps = self._steps._replace(breakpoints=NO_BREAKPOINTS, first_step=self.step_size)  # type: ignore[call-arg]
        self._begin(problem, "numpy", self._job)

    def _count(self) -> None:
        jacobians, self.nlu = (self._counted + self._lane.kernel.counts).tolist()
        if self._is_linear:
            jacobians = 1
        self.nfev = self._function.calls
        self.njev = self._jacobian.calls if self._jacobian else jacobians * (self._job.problem.jac is None)

    def _dense_output_impl(self) -> DenseOutput:
        steps = self._last
        try:
            pieces = pieces_of(self._job, self._lane.kernel, steps.times, steps.points)
            ends, values = pieces.ends, pieces.values
        except StageFailure:
            ends, values = self._in_shorter_steps(steps.points[0, 0])
        self._count()
        edges = np.append(self.t_old, ends)
        return _StepOutput(
            self.t_old, self.t, dense.DenseOutput(edges, np.ascontiguousarray(values).view(self.y.dtype))
        )

    def _in_shorter_steps(self, base: Array) -> tuple[Array, Array]:
        """The ends and values of pieces for the last step. SciPy has accepted it, so it is integrated once more."""
        job, length = self._job, abs(self.t - self.t_old)
        problem = altered(job.problem, t_span=(self.t_old, self.t))
        order, lag, hold = job.control[[control.ORDER, control.LAG, control.HOLD]]
        state = control.adaptive_steps(problem.t_span, length / 4, length, int(order), int(lag), hold)
        breakpoints, _ = laid_out_for_one(job.breakpoints[1::2], (), problem.t_span, None)
        job = dataclasses.replace(job, problem=problem, breakpoints=breakpoints, request=Request(dense=True))
        restart = RestartState(repeated(base, job.k_max + 1), state, Progress(self.t_old, base[Y]))
        outcome = whole_lane(job, restart).run(sys.maxsize)
        if outcome.progress and (failure := outcome.progress.failure):
            raise failure.error or RuntimeError(f"No dense output from t={self.t_old:g} to {self.t:g}. {failure}")
        outcome.chunk["pieces"][-1, -1] = as_real(self.y)
        return outcome.chunk["piece_ends"], outcome.chunk["pieces"]


class _StepOutput(DenseOutput):
    def __init__(self, t_old: float, t: float, pieces: dense.DenseOutput) -> None:
        super().__init__(t_old, t)
        self._pieces = pieces

    def _call_impl(self, t: Array) -> Array:
        return self._pieces(t)
