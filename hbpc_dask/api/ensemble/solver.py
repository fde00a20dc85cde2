"""Solving one batch of an ensemble, wherever it runs.

Members that share an unrolled program run side by side in SIMD slots. Their numbers come from one trace, in which the
arguments are symbols, or else from a trace of each. Any other member gets a `solve` of its own.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import threading
import time
from collections.abc import Container
from typing import Any

import numpy as np

from hbpc_dask.api.arguments.steps import Adaptive, Fixed, with_jumps
from hbpc_dask.api.ensemble import slot_checks
from hbpc_dask.api.ensemble.members import Members
from hbpc_dask.api.prepare import prepare
from hbpc_dask.api.provenance import provenance_of
from hbpc_dask.api.solve import solve
from hbpc_dask.api.thin_layer import explained
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import CannotCompile, is_refusal
from hbpc_dask.core.problem import Problem, altered, brings_linear_algebra
from hbpc_dask.core.signals import CalledOff
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.engine.state import FINISHED
from hbpc_dask.engine.units import MEMBERS
from hbpc_dask.functions.comparison import spread_over
from hbpc_dask.jit.entry import load
from hbpc_dask.method.options import HBPC, CoupledStep
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.ensemble.batches import Assignment, Batch
from hbpc_dask.stepping.ensemble.slots import Solved, failure_of, solve_in_slots
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing import parameters
from hbpc_dask.tracing.jumps import Jumps, jumps
from hbpc_dask.tracing.paths import check_paths, is_plain, may_turn_on_numbers
from hbpc_dask.tracing.program import PARTS, Trace
from hbpc_dask.tracing.trace import trace

CHECKED_MEMBERS, TEMPLATES = 4, 8
"""Of a batch, about so many are compared with their functions. So many may stand for an ensemble."""
LONGEST_SECONDS = 2.0
"""Members that are solved one by one are handed in after this time, and the rest of their batch is put back."""

_USERS_CODE = threading.RLock()
"""Threads take turns to call the functions, which may share arrays to work in."""


@dataclasses.dataclass(eq=False)
class Solver:
    """It travels to each worker once."""

    common: Problem
    method: HBPC
    steps: Fixed | Adaptive
    request: Request
    options: dict[str, Any]
    """Of `solve`, for one member."""
    template: Job | None = None
    """That of a member whose trace stands for all that differ from it only in numbers."""
    has_slots: bool = False
    is_traced: bool = False
    takes_symbols: bool = True
    checks_all: bool = False
    """Whether every member is compared with its functions. A worker cannot tell from the template."""
    reason: str = ""

    def look_at(self, members: Members) -> None:
        """Find the quickest way for these. What is wrong with every member that it tries is raised."""
        error: Exception | None = None
        for k in np.unique(np.linspace(0, len(members) - 1, TEMPLATES).astype(int)).tolist():
            for self.takes_symbols in (True, False):
                try:
                    job = self._prepared(members, k)
                except Exception as raised:
                    error = raised
                    continue
                self.reason = job.route.reason
                self.is_traced = job.trace is not None
                self.checks_all = job.trace is not None and may_turn_on_numbers(job.trace.codes)
                self.has_slots = _shares_program(job) and self.method.k_max != "auto" and job.n_steps != 0
                self.has_slots = self.has_slots and self.common.t_span[0] != self.common.t_span[1] and _loop_compiles()
                if self.is_traced:
                    self.reason = "members run side by side" if self.has_slots else "members run one by one"
                if self.is_traced or not self.takes_symbols:
                    self.template = job if self.has_slots and self.takes_symbols and members.are_alike() else None
                    return
        if error and is_refusal(error):
            raise error

    def provenance(self, varied: Container[str]) -> dict[str, Any]:
        facts = provenance_of(self.common, self.method, self.steps)
        return facts | {"parameters": {name: x for name, x in facts["parameters"].items() if name not in varied}}

    def _prepared(self, members: Members, k: int) -> Job:
        if self._backend == "numpy" or isinstance(self.method, CoupledStep):
            self.takes_symbols = False
        problem = members.problem(self.common, k, as_symbols=self.takes_symbols)
        with filtered_here("ignore") if self.takes_symbols and problem.args else contextlib.nullcontext():
            return prepare(problem, self.method, self.steps, self.request, self._backend)

    @property
    def _backend(self) -> str:
        """Many short runs are worth compiling for, and no member's bits may depend on when that was decided."""
        return "numpy" if self.options["backend"] == "numpy" else "compiled"

    def __call__(self, assignment: Assignment, members: Members, **where: Any) -> Batch:
        """`members` are those of the assignment. `where` goes to `solve`."""
        started = time.perf_counter()
        if assignment.is_deferred or not self.has_slots:
            with _USERS_CODE if self.template else contextlib.nullcontext():
                parts = self._one_by_one(members, started + LONGEST_SECONDS, where)
        elif self.template and self.template.trace:
            (numbers, starts), chosen = members.numbers(self.common), np.arange(len(members))
            rows = np.tile(self.template.trace.numbers, (len(members), 1))
            rows[:, parameters.FIRST : parameters.FIRST + numbers.shape[1]] = numbers
            parts = [self._in_slots(self.template, members, chosen, rows, starts, numbers.shape[1])]
        else:
            parts = self._by_program(members)
        return _joined(parts, assignment.members, time.perf_counter() - started)

    def _by_program(self, members: Members) -> list[Batch]:
        groups: dict[Any, list[tuple[int, Array, Array]]] = collections.defaultdict(list)
        for k in range(len(members)):
            try:
                problem = members.problem(self.common, k, as_symbols=self.takes_symbols)
                traced = _checked_trace(problem)
            except Exception:
                groups[None].append((k, np.zeros(0), np.zeros(0)))
            else:
                key = traced.program, traced.tables.tobytes(), traced.codes, traced.forms
                groups[key].append((k, traced.numbers, as_real(problem.y0)))
        parts = []
        for key, group in groups.items():
            chosen, job = np.array([k for k, _, _ in group]), None
            for k in chosen[:TEMPLATES].tolist() if key else ():
                with contextlib.suppress(Exception):
                    job = self._prepared(members, k)
                    break
            if job and job.trace and _shares_program(job) and job.trace.written.program is key[0]:
                _, numbers, starts = map(np.array, zip(*group, strict=True))
                parts.append(self._in_slots(job, members, chosen, numbers, starts, None))
            else:
                parts.append(self._deferred(chosen))
        return parts

    def _in_slots(
        self, job: Job, members: Members, chosen: Array, numbers: Array, starts: Array, varying: int | None
    ) -> Batch:
        """The first so many parameters are `varying`; with None, any number may."""
        assert job.trace is not None
        breakpoints = self._breakpoints(job, job.trace.written, numbers, varying)
        if breakpoints is None:
            return self._deferred(chosen)
        first_step = self.steps.first_step if isinstance(self.steps, Adaptive) else None
        solved = solve_in_slots(job, numbers, starts, breakpoints, first_step or 0.0)
        status, is_kept = solved.results["status"], self._is_kept(job, members, chosen, numbers, starts, solved)
        failed = np.flatnonzero(is_kept & (status != FINISHED))
        messages = {int(chosen[k]): self._message(job, members, chosen, numbers, solved, k) for k in failed.tolist()}
        counts = np.column_stack([solved.results["steps"], solved.results["rejected"]])
        kept = slice(None) if is_kept.all() else is_kept
        return Batch(chosen[kept], solved.y[kept], counts[kept], messages, deferred=chosen[~is_kept])

    def _message(self, job: Job, members: Members, chosen: Array, numbers: Array, solved: Solved, k: int) -> str:
        """What `solve` would say of the failure of the batch's member k."""
        assert job.trace is not None
        failure = failure_of(job, solved.results[k])
        if not failure.hopeless and not job.index:
            return str(failure)
        with _USERS_CODE:
            problem = members.problem(self.common, chosen[k])
            own_job = dataclasses.replace(job, problem=problem, trace=job.trace._replace(numbers=numbers[k]))
            return str(explained(failure, own_job, solved.last_states[k]))

    def _breakpoints(self, job: Job, traced: Trace, numbers: Array, varying: int | None) -> list[Array] | None:
        """Each member's, or one array for all; None if some cannot be found."""
        program, span = traced.program, self.common.t_span
        moving = program.switches[0] if varying is None else parameters.timed_by_parameters(program, varying)
        if not moving:
            return [job.breakpoints]
        times = parameters.thresholds(traced, moving, numbers)
        if times is not None:
            fixed = jumps(traced, span, [k for k in program.switches[0] if k not in moving])
            found = [Jumps(np.append(fixed.times, own), fixed.are_all) for own in times]
        else:
            found = [jumps(traced._replace(numbers=row), span) for row in numbers]
        if not all(each.are_all for each in found):
            return None
        return [with_jumps(self.steps, span, each, adds_steps=True)[0].breakpoints for each in found]

    def _is_kept(
        self, job: Job, members: Members, chosen: Array, numbers: Array, starts: Array, solved: Solved
    ) -> Array:
        """For each member, whether its slot's result stands. The others get a `solve` of their own."""
        assert job.trace is not None

        def agrees(k: int) -> bool:
            outputs = solved.y[k, : solved.results["outputs"][k]]
            return slot_checks.agrees(job, members.problem(self.common, chosen[k]), numbers[k], starts[k], outputs)

        is_kept = slot_checks.is_final(job.trace, solved)
        if job.trace.reduction:
            is_kept &= ~slot_checks.starting_off_hidden(job, numbers, solved.starts)
        if not job.adaptive:
            is_kept[slot_checks.starting_on_corners(job, numbers, starts)] = False
        with _USERS_CODE:
            if not all(map(agrees, np.arange(len(chosen))[spread_over(len(chosen), CHECKED_MEMBERS)])):
                return np.zeros(len(chosen), bool)
            if self.checks_all or may_turn_on_numbers(job.trace.codes):
                problems = (members.problem(self.common, k) for k in chosen.tolist())
                for k in slot_checks.differing_at_start(job, problems, numbers, starts):
                    is_kept[k] = is_kept[k] and agrees(k)
        return is_kept

    def _deferred(self, chosen: Array) -> Batch:
        return Batch(chosen[:0], self._no_states(0), np.zeros((0, 2), np.int64), {}, deferred=chosen)

    def _no_states(self, count: int) -> Array:
        assert self.request.t_eval is not None
        return np.full((count, self.request.t_eval.size, as_real(self.common.y0).size), np.nan)

    def _one_by_one(self, members: Members, deadline: float, where: dict[str, Any]) -> list[Batch]:
        parts: list[Batch] = []
        options: dict[str, Any] = self.options | where | {"backend": self._backend}
        for k in range(len(members)):
            part = Batch(np.array([k]), self._no_states(1), np.zeros((1, 2), np.int64), {})
            try:
                problem = members.problem(self.common, k)
                solution: Solution | None = solve(altered(problem, args=tuple(problem.args)), **options)
            except (CalledOff, MemoryError):
                raise
            except IntegrationError as error:
                part.messages[k], solution = str(error), error.solution
            except Exception as error:
                part.messages[k], solution = f"{type(error).__name__}: {error}", getattr(error, "hbpc_solution", None)
            if solution is not None:
                stats = solution.stats
                states = solution.y.reshape(self.common.y0.size, -1).T
                part.y[0, : solution.t.size], part.counts[0] = as_real(states), (stats.n_steps, stats.n_rejected)
                part.is_compiled, part.threads = stats.backend == "compiled" or bool(part.messages), stats.threads
            parts.append(part)
            if time.perf_counter() >= deadline:
                break
        return parts


def _shares_program(job: Job) -> bool:
    """Whether its straight-line code is right for other numbers too. A lowered index may have depended on them."""
    reduction = job.trace and job.trace.reduction
    return job.is_unrolled and (not reduction or reduction.is_general)


def _checked_trace(problem: Problem) -> Trace:
    """Code that catches, or asks for a type, may treat symbols otherwise with each member's data."""
    traced = trace(problem, unrolled=not brings_linear_algebra(problem))
    if not is_plain(traced.codes):
        for name in (name for name in PARTS if getattr(problem, name)):
            check_paths(problem, name, getattr(problem, name))
    return traced


def _loop_compiles() -> bool:
    with contextlib.suppress(CannotCompile):
        load([MEMBERS])
        return True
    return False


def _joined(parts: list[Batch], members: Array, seconds: float) -> Batch:
    """With the ensemble's numbers for the members in place of the batch's."""
    own, y, counts, deferred = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("members", "y", "counts", "deferred")
    )
    messages = {int(members[k]): message for part in parts for k, message in part.messages.items()}
    is_compiled, threads = all(part.is_compiled for part in parts), max(part.threads for part in parts)
    return Batch(members[own], y, counts, messages, is_compiled, members[deferred], seconds, threads)
