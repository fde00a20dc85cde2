"""Solving one batch of an ensemble, wherever it runs.

Members that share an unrolled program run side by side in SIMD slots. Their numbers come from one trace, in which the
arguments are symbols, or else from a trace of each. Any other member gets a `solve` of its own.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import time
from collections.abc import Container
from typing import Any

import numpy as np

from hbpc_dask.api.arguments.breakpoints import stops_of_resets
from hbpc_dask.api.arguments.steps import Adaptive, Fixed
from hbpc_dask.api.ensemble import programs, slot_checks
from hbpc_dask.api.ensemble.members import Members
from hbpc_dask.api.ensemble.sensitivities import add_sensitivities
from hbpc_dask.api.ensemble.times import jumps_of_members, times_in_slots
from hbpc_dask.api.prepare import IN_PYTHON, prepare
from hbpc_dask.api.provenance import provenance_of
from hbpc_dask.api.sensitivities.result import ZeroSensitivities
from hbpc_dask.api.solve import solve
from hbpc_dask.api.thin_layer import explained
from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import CannotCompile, is_refusal
from hbpc_dask.core.fields import Shapes, count_of
from hbpc_dask.core.problem import Problem, altered
from hbpc_dask.core.signals import CalledOff
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.engine.state import FINISHED
from hbpc_dask.engine.units import MEMBERS
from hbpc_dask.functions.comparison import spread_over
from hbpc_dask.jit.entry import load
from hbpc_dask.jit.threads.turns import in_turn
from hbpc_dask.method import control
from hbpc_dask.method.options import HBPC, CoupledStep, PaperNewton
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.output.events.triggers import value_of
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.ensemble.batches import Assignment, Batch, joined, unsolved
from hbpc_dask.stepping.ensemble.roots import Roots
from hbpc_dask.stepping.ensemble.slots import Inputs, Solved, Times, failure_of, solve_in_slots
from hbpc_dask.stepping.job import Job
from hbpc_dask.tracing.paths import may_turn_on_numbers
from hbpc_dask.tracing.program import RESET

CHECKED_MEMBERS, TEMPLATES = 4, 8
"""Of a batch, about so many are compared with their functions. So many may stand for an ensemble."""
LONGEST_SECONDS = 2.0
"""Members that are solved one by one are handed in after this time, and the rest of their batch is put back."""


@dataclasses.dataclass(eq=False)
class Solver:
    """It travels to each worker once."""

    common: Problem
    method: HBPC
    steps: Fixed | Adaptive
    request: Request
    options: dict[str, Any]
    """Of `solve`, for one member."""
    shapes: Shapes | None = None
    """Those of the parameters that sensitivities are asked for. Only `solve` finds these."""
    template: Job | None = None
    """That of a member whose trace stands for all that differ from it only in numbers."""
    has_slots: bool = False
    has_long_solves: bool = False
    """Whether a member's own `solve` spends much of its time in machine code, and is too small to fill the cores."""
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
                    _try_triggers(job)
                except Exception as raised:
                    error = raised
                    continue
                self._take_route(job)
                if (self.is_traced and programs.has_all_triggers(job)) or not self.takes_symbols:
                    self.template = job if self.has_slots and self.takes_symbols and members.are_alike() else None
                    return
        if error and is_refusal(error):
            raise error

    def _take_route(self, job: Job) -> None:
        self.reason, self.is_traced = job.route.reason, job.trace is not None
        self.checks_all = job.trace is not None and may_turn_on_numbers(job.trace.codes)
        self.has_slots = self._suits_slots and programs.shares_program(job) and job.n_steps != 0 and _loop_compiles()
        self.has_long_solves = (
            sizes.MOST_UNROLLED < job.size < sizes.LEAST_SURELY_PARALLEL and not job.route.calls_python
        )
        if self.is_traced:
            self.reason = "members run side by side" if self.has_slots else "members run one by one"
            self.reason += "".join(job.route.reason.partition(IN_PYTHON)[1:])

    @property
    def _suits_slots(self) -> bool:
        return not self.shapes and self.method.k_max != "auto" and self.common.t_span[0] != self.common.t_span[1]

    @property
    def _suits_looped_lu(self) -> bool:
        """With a mass matrix, or the paper's iteration, slots would work on dense matrices at every stage."""
        return self._suits_slots and self.common.mass is None and not isinstance(self.method.newton, PaperNewton)

    @property
    def is_concurrent(self) -> bool:
        """Whether several threads of a process gain by taking batches."""
        return self.template is not None or self.has_long_solves

    def t_eval_of(self, members: Members) -> Array:
        """Their output times: a row for each if they have their own, and else those of all."""
        return np.asarray(members.times.t_eval if members.times else self.options["t_eval"])

    def provenance(self, varied: Container[str]) -> dict[str, Any]:
        facts = provenance_of(self.common, self.method, self.steps)
        return facts | {"parameters": {name: x for name, x in facts["parameters"].items() if name not in varied}}

    def _prepared(self, members: Members, k: int) -> Job:
        if self._backend == "numpy" or isinstance(self.method, CoupledStep):
            self.takes_symbols = False
        problem = altered(members.problem(self.common, k, as_symbols=self.takes_symbols), t_span=self.common.t_span)
        if self.takes_symbols and self._suits_looped_lu and members.are_alike():
            problem.args.most_unrolled = sizes.MOST_IN_SLOTS  # type: ignore[attr-defined]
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
            with in_turn() if self.is_concurrent else contextlib.nullcontext():
                parts = self._one_by_one(members, started + LONGEST_SECONDS, where)
        elif job := self.template:
            numbers, starts = members.numbers(self.common)
            inputs = programs.inputs_like(job, numbers, starts)
            parts = self._in_slots(job, members, np.arange(len(members)), inputs, numbers.shape[1])
        else:
            parts = self._by_program(members)
        return _joined(parts, assignment.members, time.perf_counter() - started)

    def _by_program(self, members: Members) -> list[Batch]:
        parts, problem_of = [], functools.partial(members.problem, self.common, as_symbols=self.takes_symbols)
        for kind, chosen, inputs in programs.by_kind(problem_of, len(members), self.request.events):
            job = None
            for k in chosen[:TEMPLATES].tolist() if kind else ():
                with contextlib.suppress(Exception):
                    job = self._prepared(members, k)
                    break
            if inputs and job and job.trace and programs.shares_program(job) and programs.has_programs(job, kind):
                parts += self._in_slots(job, members, chosen, inputs, None)
            else:
                parts.append(self._deferred(members, chosen))
        return parts

    def _in_slots(self, job: Job, members: Members, chosen: Array, inputs: Inputs, varying: int | None) -> list[Batch]:
        """The first so many parameters are `varying`; with None, any number may."""
        own = members.times and members.times.some(chosen)
        if (found := jumps_of_members(job, own, inputs.numbers, varying)) is None:
            return [self._deferred(members, chosen)]
        try:
            with in_turn():
                times = times_in_slots(job, self.options, own, self._with_own_resets(members, chosen, varying), found)
        except (CalledOff, MemoryError):
            raise
        except Exception:  # Some member's times are wrong. Its own `solve` will say why.
            if len(chosen) == 1:
                return [self._deferred(members, chosen)]
            halves = np.array_split(np.arange(len(chosen)), 2)
            return [part for k in halves for part in self._in_slots(job, members, chosen[k], inputs.some(k), varying)]
        first_step = self.steps.first_step if isinstance(self.steps, Adaptive) else None
        solved = solve_in_slots(job, inputs, times, first_step or 0.0)
        status, is_kept = solved.results["status"], self._is_kept(job, members, chosen, inputs, times, solved)
        failed = np.flatnonzero(is_kept & (status != FINISHED)).tolist()
        messages = {int(chosen[k]): self._message(job, members, chosen, inputs.numbers, solved, k) for k in failed}
        counts = np.column_stack([solved.results["steps"], solved.results["rejected"]])
        kept = slice(None) if is_kept.all() else is_kept
        roots = Roots.of_log(solved.log, len(self.request.events or ())).renumbered(np.where(is_kept, chosen, -1))
        return [Batch(chosen[kept], solved.y[kept], counts[kept], messages, deferred=chosen[~is_kept], roots=roots)]

    def _with_own_resets(self, members: Members, chosen: Array, varying: int | None) -> list[Problem]:
        """Each member's problem, or one for all if their resets have the same times."""
        given = [reset.at for reset in self.common.resets if reset.at is not None]
        if not (any(map(callable, given)) or (given and varying is None)):
            return [self.common]
        return [members.problem(self.common, k) for k in chosen.tolist()]

    def _message(self, job: Job, members: Members, chosen: Array, numbers: Array, solved: Solved, k: int) -> str:
        """What `solve` would say of the failure of the batch's member k."""
        assert job.trace is not None
        failure = failure_of(job, solved.results[k])
        if not failure.hopeless and not job.index:
            return str(failure)
        with in_turn():
            problem = members.problem(self.common, chosen[k])
            own_job = dataclasses.replace(job, problem=problem, trace=job.trace._replace(numbers=numbers[k]))
            return str(explained(failure, own_job, solved.last_states[k]))

    def _is_kept(
        self, job: Job, members: Members, chosen: Array, inputs: Inputs, times: Times, solved: Solved
    ) -> Array:
        """For each member, whether its slot's result stands. The others get a `solve` of their own."""
        assert job.trace is not None
        t0 = np.broadcast_to(times.controls[:, control.T_START], len(chosen))

        def agrees(k: int) -> bool:
            return slot_checks.agrees(job, members.problem(self.common, chosen[k]), k, inputs, times, solved)

        is_kept = slot_checks.is_final(job.trace, solved)
        if job.trace.reduction:
            first = t0 if members.times else np.full(len(chosen), job.first_time)
            is_kept &= ~slot_checks.starting_off_hidden(job, inputs.numbers, first, solved.starts)
        if not job.adaptive:
            is_kept[slot_checks.starting_on_corners(job, inputs, t0)] = False
        with in_turn():
            if not all(map(agrees, np.arange(len(chosen))[spread_over(len(chosen), CHECKED_MEMBERS)])):
                return np.zeros(len(chosen), bool)
            if self.checks_all or may_turn_on_numbers(job.trace.codes):
                problems = (members.problem(self.common, k) for k in chosen.tolist())
                for k in slot_checks.differing_at_start(job, problems, inputs, t0):
                    is_kept[k] = is_kept[k] and agrees(k)
        return is_kept

    def _deferred(self, members: Members, chosen: Array) -> Batch:
        like = self._unsolved(members, 0)
        return Batch(chosen[:0], like.y[:0], like.counts[:0], {}, deferred=chosen)

    def _unsolved(self, members: Members, k: int) -> Batch:
        return unsolved(k, self.t_eval_of(members).shape[-1], as_real(self.common.y0).size, count_of(self.shapes))

    def _one_by_one(self, members: Members, deadline: float, where: dict[str, Any]) -> list[Batch]:
        parts: list[Batch] = []
        options: dict[str, Any] = self.options | where | {"backend": self._backend}
        for k in range(len(members)):
            part = self._unsolved(members, k)
            if members.times:
                options["t_eval"] = (row := members.times.t_eval[k])[~np.isnan(row)]
            try:
                problem = members.problem(self.common, k)
                with filtered_here("ignore", ZeroSensitivities) if self.shapes else contextlib.nullcontext():
                    solution: Solution | None = solve(altered(problem, args=tuple(problem.args)), **options)
            except (CalledOff, MemoryError):
                raise
            except IntegrationError as error:
                part.messages[k], solution = str(error), error.solution
            except Exception as error:
                if is_refusal(error) and str(error).startswith(RESET):  # It could not be tried beforehand.
                    raise
                part.messages[k], solution = f"{type(error).__name__}: {error}", getattr(error, "hbpc_solution", None)
            if solution is not None:
                stats = solution.stats
                states = solution.y.reshape(self.common.y0.size, -1).T
                part.y[0, : solution.t.size], part.counts[0] = as_real(states), (stats.n_steps, stats.n_rejected)
                part.is_compiled, part.threads = stats.backend == "compiled" or bool(part.messages), stats.threads
                part.roots = Roots.of_solution(k, solution)
                if self.shapes:
                    add_sensitivities(part, solution, self.shapes)
            parts.append(part)
            if time.perf_counter() >= deadline:
                break
        return parts


def _try_triggers(job: Job) -> None:
    """Raise what their functions do at the start."""
    stops_of_resets([job.problem])
    for trigger in (trigger for trigger in job.triggers if trigger.when):
        value_of(job.problem, trigger, job.problem.t_span[0], job.y0)


def _loop_compiles() -> bool:
    with contextlib.suppress(CannotCompile):
        load([MEMBERS], "ensembles")
        return True
    return False


def _joined(parts: list[Batch], members: Array, seconds: float) -> Batch:
    """With the ensemble's numbers for the members in place of the batch's."""
    batch = joined(parts)
    batch.members, batch.deferred, batch.seconds = members[batch.members], members[batch.deferred], seconds
    batch.messages = {int(members[k]): message for k, message in batch.messages.items()}
    batch.roots = batch.roots.renumbered(members)
    return batch
