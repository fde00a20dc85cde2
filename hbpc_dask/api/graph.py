"""`build_graph`: every block as a Dask task that can be inspected and computed."""

from __future__ import annotations

import contextlib
import functools
import gc
import itertools
import operator
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from hbpc_dask.api.arguments.steps import Adaptive, Fixed, checked_steps
from hbpc_dask.api.outcome import raise_failure, solution_of
from hbpc_dask.api.prepare import checked_method, checked_problem, prepare
from hbpc_dask.cluster.current import checked_client
from hbpc_dask.core import checks
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.solution import Solution
from hbpc_dask.method.options import HBPC, LimitRK
from hbpc_dask.output.events.triggers import triggers_of
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.layout import even_layout, placement_of
from hbpc_dask.stepping.local import HERE
from hbpc_dask.stepping.run_state import RunState
from hbpc_dask.stepping.windows import close_window

if TYPE_CHECKING:
    from hbpc_dask.cluster.blocks.graph import Delayed

MAX_BLOCKS = 1_000_000

Steps = Fixed | Adaptive


def build_graph(
    problem: Problem,
    method: HBPC | LimitRK | None = None,
    *,
    n_steps: int | None = None,
    dt: float | None = None,
    client: Any = None,
    backend: str = "auto",
) -> BlockGraph:
    """The Dask graph of a run with fixed steps. Nothing is computed yet.

    Parameters
    ----------
    problem, method, n_steps, dt
        As for `solve`. The problem's resets must be at given times. After each, all levels start from the top one.
    client : distributed.Client or str, optional
        Pin each block to its level's worker on this cluster.
    backend : {"auto", "numpy", "compiled"}
        As for `solve`, the functions are compiled by default if they can be traced. With "auto", a block at which
        machine code fails or differs from the functions is computed on the numpy backend, and so are all that
        depend on it. With "compiled", computing such a graph raises an exception.
    """
    problem = checked_problem(problem)
    if n_steps is None and dt is None:
        raise TypeError("build_graph needs n_steps or dt")
    for trigger in (trigger for trigger in triggers_of(problem, None) if trigger.when):
        raise ValueError(
            f"a graph needs to know its steps beforehand, but {trigger.title} occurs at the roots of its when. "
            "solve(..., grain='block') takes any reset."
        )
    steps = checked_steps(problem, n_steps, dt, {})
    assert isinstance(steps, Fixed)
    method = checked_method(method, problem, steps)
    if isinstance(method.k_max, str):
        raise ValueError("a graph needs to know its blocks beforehand, which k_max='auto' does not")
    if not steps[0]:
        raise ValueError("t_span has zero length, so there is no block")
    if (blocks := steps.total * (method.k_max + 1)) > MAX_BLOCKS:
        raise ValueError(
            f"n_steps and k_max make {blocks:,} blocks, and one graph holds at most {MAX_BLOCKS:,}. "
            "solve(..., grain='block') runs any number, a window at a time."
        )
    job = prepare(problem, method, steps, Request(), backend, adds_steps=False)
    workers = None if client is None else _workers_of(checked_client(client))
    return BlockGraph(job, job.route.reason, workers, steps if backend == "auto" and job.trace is not None else None)


def _workers_of(client: Any) -> list[str]:
    from hbpc_dask.cluster.clients import connected
    from hbpc_dask.cluster.supervisor import ClusterLost, Supervisor, WorkersLost

    with connected(client) if isinstance(client, str) else contextlib.nullcontext(client) as client:
        try:
            (supervisor := Supervisor(client)).check_scheduler()
            return supervisor.find_workers()
        except (ClusterLost, WorkersLost) as loss:
            raise ConnectionError(str(loss)) from None


class BlockGraph:
    """The blocks of one run. ``graph[n, k]`` is the `Delayed` of step n at level k; its value has ``stages``.

    Attributes
    ----------
    n_steps, k_max : int
    result : Delayed
        The `Solution`.
    placement : tuple of str, or None
        The worker that each level is pinned to.
    critical_path : int
        The number of blocks in the longest chain.
    best_speedup : float
        All blocks over the critical path.
    """

    def __init__(
        self, job: Job, backend_reason: str, workers: list[str] | None, fallback_steps: Steps | None = None
    ) -> None:
        """Given the job's steps as they were asked for, it falls back on the numpy backend where it has to."""
        from hbpc_dask.cluster.blocks import fallback, tasks
        from hbpc_dask.cluster.blocks.graph import WindowGraph

        assert job.n_steps is not None
        self._job, self.n_steps, self.k_max = job, job.n_steps, job.k_max
        self._layout = even_layout(job.coupling, job.k_max, len(workers) if workers else job.k_max + 1)
        self.placement = placement_of(self._layout, workers) if workers else None
        restart, layout = job.start(), self._layout if workers else (range(job.k_max + 1),)
        block: Callable[..., Any] = tasks.block
        worker_jobs = [tasks.WorkerJob(job, lenient=False) for _ in layout]
        result: Callable[..., Solution] = _Result(len(layout), self.placement, backend_reason)
        if fallback_steps is not None:
            block, on_numpy = fallback.block, functools.partial(_on_numpy, fallback_steps)
            worker_jobs = [fallback.JobWithFallback(job, on_numpy) for _ in layout]
            result = _ResultWithFallback(len(layout), self.placement, backend_reason, fallback_steps)
        with _no_collection():
            graph = WindowGraph(job, restart, self.n_steps, layout, self.placement, worker_jobs, block)
            summaries = graph.all_summaries(self.n_steps)
            key = graph.key("result", self.n_steps, self.k_max)
            graph.add(key, result, graph.worker_jobs[-1], *summaries)
        self._graph, self.result = graph, graph.delayed(key)
        segments = itertools.pairwise([*graph.afresh, self.n_steps])
        self.critical_path = sum(job.coupling.critical_path(last - first, self.k_max) for first, last in segments)
        self.best_speedup = self.n_steps * (self.k_max + 1) / self.critical_path

    def __getitem__(self, index: tuple[int, int]) -> Delayed:
        return self._graph.delayed(self._graph.key("block", *self._position(index)))

    def _position(self, index: Any) -> tuple[int, int]:
        try:
            n, k = map(operator.index, index)
        except (TypeError, ValueError):
            raise TypeError(f"a block is named by its step and its level, as in graph[3, 2], not {index!r}") from None
        if not (-self.n_steps <= n < self.n_steps and -self.k_max - 1 <= k <= self.k_max):
            raise IndexError(f"no block ({n}, {k}): steps run to {self.n_steps - 1} and levels to {self.k_max}")
        return n % self.n_steps, k % (self.k_max + 1)

    def inputs(self, n: int, k: int) -> list[tuple[int, int]]:
        """The blocks that block (n, k) needs, as the Dask graph has them."""
        key = self[n, k].key
        return sorted(other[1:] for other in self._graph.tasks[key].dependencies if other[0] == key[0])

    def draw(self, path: str | os.PathLike[str] | None = None, *, max_steps: int = 12) -> Any:
        """Draw the first steps as a step-by-level grid with its edges, coloured by worker. Needs Matplotlib.

        Returns the figure, and saves it to `path` if one is given.
        """
        from hbpc_dask.presenting.graph_plot import draw

        shown = min(self.n_steps, checks.integer("max_steps", max_steps, 1))
        title = (
            f"{self._job.method.coupling}: {self.n_steps} steps, k_max = {self.k_max}; "
            f"critical path {self.critical_path} blocks, best speed-up {self.best_speedup:.3g}"
        )
        return draw(self.inputs, shown, self._layout, self.placement, title, path)

    def _repr_html_(self) -> str:
        from hbpc_dask.presenting.notebook import card

        facts = {"critical path": f"{self.critical_path:,} blocks", "best speed-up": f"{self.best_speedup:.3g}"}
        return card(repr(self), facts, lambda path: self.draw(path, max_steps=8 if self.k_max < 16 else 3))

    def __repr__(self) -> str:
        return f"BlockGraph({self.n_steps} steps × {self.k_max + 1} levels, coupling={self._job.method.coupling!r})"


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """The garbage collector would walk the growing graph again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Result:
    """The task that builds the solution from every lane's summary of every step."""

    def __init__(self, lanes: int, placement: tuple[str, ...] | None, backend_reason: str) -> None:
        self.lanes, self.placement, self.backend_reason = lanes, placement, backend_reason

    def __call__(self, worker_job: Any, *summaries: Any) -> Solution:
        from hbpc_dask.cluster.blocks.tasks import lane_outcome

        run_state = RunState(worker_job.job)
        outcomes = [lane_outcome(summaries[lane :: self.lanes], worker_job.job.size) for lane in range(self.lanes)]
        run_state.place(self.placement or (HERE,) * (worker_job.job.k_max + 1))
        run_state.add(close_window(outcomes))
        seconds = max(outcome.effort.ended for outcome in outcomes) - outcomes[0].effort.started
        reasons = {"grain_reason": "build_graph", "backend_reason": self.backend_reason}
        solution = solution_of(run_state, None, wall_time=seconds, grain="block", **reasons)
        raise_failure(run_state, solution)
        return solution


def _on_numpy(steps: Steps, job: Job) -> Job:
    """The job on the numpy backend, with the same steps and breakpoints."""
    return prepare(job.problem, job.method, steps, Request(), "numpy", like=job, adds_steps=False)


class _ResultWithFallback(_Result):
    """The same for a graph whose later blocks may have fallen back on the numpy backend."""

    def __init__(self, lanes: int, placement: tuple[str, ...] | None, backend_reason: str, steps: Steps) -> None:
        super().__init__(lanes, placement, backend_reason)
        self.steps = steps

    def __call__(self, worker_job: Any, *summaries: Any) -> Solution:
        last = summaries[-1].blocks[-1]  # It depends on every other block.
        if not last.why_numpy:
            return super().__call__(worker_job, *summaries)
        if last.tested.progress.failure is None:
            return _Result(self.lanes, self.placement, last.why_numpy)(worker_job.fallback, *summaries)
        # The compiled steps may have led to a state from which no backend goes on, so the run is made without them.
        job = prepare(worker_job.job.problem, worker_job.job.method, self.steps, Request(), "numpy", adds_steps=False)
        job.cores = worker_job.job.cores
        again = BlockGraph(job, f"{last.why_numpy}; all steps were then made again", None)
        return again._graph.compute_here(again.result.key)
