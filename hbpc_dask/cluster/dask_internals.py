"""Every use of what Dask does not document as public. A test for each function fails by name if Dask changes it."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import math
import sys
from collections.abc import Awaitable, Callable, Container, Iterator, Sequence
from typing import Any

import dask
from dask.utils import key_split
from distributed import Client, Scheduler, SchedulerPlugin, Worker
from distributed.comm import Comm
from distributed.core import Status
from distributed.protocol.serialize import ToPickle
from distributed.threadpoolexecutor import thread_state as pool_thread_state
from distributed.utils import format_dashboard_link, get_ip_interface
from distributed.worker import thread_state

PREFIX, SCATTERED = "hbpc", "hbpc-data"
"""How all our keys start, and those of scattered data."""
MOST_NAMES = 500


# The client


def event_loop(client: Client) -> asyncio.AbstractEventLoop:
    return client.loop.asyncio_loop  # type: ignore[union-attr]


async def call_scheduler(client: Client, handler: str, **arguments: Any) -> Any:
    if client.scheduler is None:
        raise ConnectionError("the client has no scheduler")
    return await getattr(client.scheduler, handler)(**arguments)


async def describe_workers(client: Client) -> dict[str, dict[str, Any]]:
    """Each worker's ``host``, ``name``, ``nthreads``, ``status`` and ``last_seen``, as of now."""
    return (await call_scheduler(client, "identity", n_workers=-1))["workers"]


def adaptive_maximum(client: Client) -> int:
    """The most workers that the client's cluster would start on demand; 0 if it is not known to adapt."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    if adaptive is None or adaptive.periodic_callback is None:
        return 0
    return sys.maxsize if math.isinf(adaptive.maximum) else int(adaptive.maximum)


def belongs_to_a_worker(client: Client) -> bool:
    """Whether `get_client` made it in a task, which also makes it the default of the worker's whole process."""
    return client in Worker._initialized_clients


def status_link(host: str, port: int) -> str:
    """The dashboard's status page, through the proxy that Dask's settings may name."""
    return format_dashboard_link(host, port)


# A worker


def run_worker_command(options: Sequence[str]) -> None:
    """`dask worker`, in this process."""
    from distributed.cli import dask_worker

    dask_worker.main(options)


def interface_address(name: str) -> str:
    return get_ip_interface(name)


def release_test(worker: Worker) -> Callable[[], bool]:
    """From within a task: a function that tells whether its result has been released."""
    key = thread_state.key

    def is_released() -> bool:
        task = worker.state.tasks.get(key)
        running = task is not None and task.state in ("executing", "long-running", "memory")
        return not running or worker.status.name.startswith("clos")

    return is_released


@contextlib.contextmanager
def profiler_paused(worker: Worker) -> Iterator[None]:
    """It samples every task's thread a hundred times a second, which costs a lane some 5 %.

    Each sample can also deadlock early releases of Python 3.11, if a thread starts or ends then (CPython's gh-106883).
    """
    sampler = worker.periodic_callbacks.get("profile")
    if sampler is None or not sampler.is_running():
        yield
        return

    def resume() -> None:
        if not sampler.is_running() and not worker.status.name.startswith("clos"):
            sampler.start()

    worker.loop.add_callback(sampler.stop)
    try:
        yield
    finally:
        with contextlib.suppress(RuntimeError):  # The worker's loop may have ended.
            worker.loop.add_callback(resume)


def as_this_task(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread to call, so that `get_worker` and `get_client` work there as they do in the calling task."""
    state, context = dict(vars(thread_state)), contextvars.copy_context()

    def call(*args: Any) -> Any:
        vars(thread_state).update(state)
        return context.run(function, *args)

    return call


def holds_a_worker_thread() -> bool:
    """Whether the caller is a task that has not seceded."""
    return hasattr(thread_state, "start_time") and getattr(pool_thread_state, "proceed", False)


def is_forwarded(worker: Worker) -> bool:
    """Whether others reach it at another address than it listens on, as with ``--contact-address``."""
    return worker.listener is not None and worker.address != worker.listener.contact_address


def serve_on_workers_port(worker: Worker, name: str, read: Callable[[Comm], Awaitable[None]]) -> Callable[[], None]:
    """Hand `read` every connection that starts with ``opening(name)``. Returns the function that ends this."""

    async def handler(comm: Comm) -> Status:
        await read(comm)
        return Status.dont_reply

    def stop() -> None:
        worker.handlers.pop(name, None)

    worker.handlers[name] = handler
    return stop


def opening(name: str) -> dict[str, Any]:
    return {"op": name, "reply": False}


# Messages


def serialize_in_place(comm: Comm) -> None:
    """Dask would hand large messages to another thread."""
    comm.allow_offload = False


def to_be_pickled(value: Any) -> Any:
    """For a message: `value` goes by pickle, and its large arrays without a copy."""
    return ToPickle(value)


def unpickled(part: Any) -> Any:
    """Within one process, Dask hands the wrapper over as it is."""
    return part.data if isinstance(part, ToPickle) else part


# The scheduler


def connected_clients(scheduler: Scheduler) -> Container[str]:
    """Their names, at any time."""
    return scheduler.clients


def add_handler(scheduler: Scheduler, name: str, handler: Callable[..., Any]) -> bool:
    """For `call_scheduler`. False if there is one of that name already, which then stays."""
    return scheduler.handlers.setdefault(name, handler) is handler


def await_before_closing(scheduler: Scheduler, name: str, wait: Callable[[], Awaitable[None]]) -> None:
    """Its dashboard still answers meanwhile."""

    class Waiting(SchedulerPlugin):
        async def before_close(self) -> None:
            await wait()

    scheduler.add_plugin(Waiting(), name=name)


def dashboard_prefix(scheduler: Scheduler) -> str | None:
    """None if it runs without its dashboard."""
    return next((app.prefix for app in scheduler.http_application.applications if hasattr(app, "app_paths")), None)


def dashboard_listener(scheduler: Scheduler) -> tuple[str, int]:
    return scheduler.http_server.address, scheduler.http_server.port


def add_to_navigation(scheduler: Scheduler, page: str) -> dict[str, Any]:
    """Returns the variables of the navigation bar's template."""
    navigation = sys.modules["distributed.dashboard.scheduler"].template_variables(scheduler)
    navigation["pages"].append(page)  # All of Dask's pages share this list.
    return navigation


def add_routes(scheduler: Scheduler, routes: list[Any]) -> None:
    scheduler.http_application.add_handlers(".*$", routes)


class _Demand:
    """Stands in for the scheduler's `adaptive_target` while runs want workers.

    Dask would go by the seconds of waiting tasks. Lanes are too few for it, and blocks too many.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.original = scheduler, scheduler.adaptive_target
        self.wanted: dict[tuple[str, str], int] = {}
        """By client and run."""

    def adaptive_target(self, target_duration: Any = None) -> int:
        scheduler = self.scheduler
        ours = sum(count for (client, _), count in self.wanted.items() if client in scheduler.clients)
        others = any(not name.startswith(PREFIX) for name in scheduler.task_groups)
        return ours if ours and not others else max(ours, self.original(target_duration))


def set_demand(client: str, run: str, workers: int, dask_scheduler: Any) -> None:
    """On the scheduler: have an adaptive cluster keep so many workers for a run, until it says 0 or disconnects."""
    scheduler = dask_scheduler
    if not isinstance(demand := getattr(scheduler.adaptive_target, "__self__", None), _Demand):
        demand = _Demand(scheduler)
    wanted = demand.wanted | {(client, run): workers}
    demand.wanted = {key: count for key, count in wanted.items() if count and key[0] in scheduler.clients}
    target = demand.adaptive_target if demand.wanted else demand.original
    scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = target


def span_annotation() -> dict[str, Any]:
    """For a graph's layer: one span for all runs, unless the user has opened one.

    Dask opens a *span* whenever an idle cluster gets work. It keeps each for ever, with all its groups of tasks, and
    every worker keeps timings for each.
    """
    return {} if "span" in dask.get_annotations() else {"span": {"name": (PREFIX,), "ids": (PREFIX,)}}


def forget_finished_runs(scheduler: Any = None) -> None:
    """Clear out Dask's records of earlier runs in this process, which may be the scheduler's."""
    with contextlib.suppress(AttributeError, KeyError, TypeError):  # Nothing has run yet, or this is a worker.
        if key_split.cache_info().currsize > MOST_NAMES:
            key_split.cache_clear()
        records = scheduler.extensions["spans"]
        _drop_spans_of_scattered_data(records, scheduler.task_groups.get(SCATTERED))
        span = records.spans[PREFIX]
        finished = sorted((group for group in span.groups if group.done), key=lambda group: group.stop)
        span.groups.difference_update(finished[:-1])  # Dask's own pages need one.
        span.metadata["collections"].clear()


def _drop_spans_of_scattered_data(records: Any, alive: Any) -> None:
    """Data cannot be annotated, so it opens a span of its own. No task runs in that, and only `alive` refers to it."""
    by_name = records.spans_search_by_name["default",]
    for span in list(by_name):
        if span.groups and all(group.name == SCATTERED and group is not alive for group in span.groups):
            del records.spans[span.id]
            for index in (records.root_spans, by_name, records.spans_search_by_tag["default"]):
                index.remove(span)
