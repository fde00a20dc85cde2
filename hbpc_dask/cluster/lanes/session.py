"""A lane's life on its worker: opened once, run window by window, and closed."""

from __future__ import annotations

import concurrent.futures
import contextlib
import threading

from distributed import get_worker, secede

from hbpc_dask.cluster.dask_internals import as_this_task, profiler_paused, release_test
from hbpc_dask.cluster.in_task import workers_threads
from hbpc_dask.cluster.lanes.links import CALLED_OFF, DaskLinks
from hbpc_dask.core.pickling import unpickle_job
from hbpc_dask.core.process_settings import bind_to_a_core, memory_kept, quick_thread_switches
from hbpc_dask.reference import kernel as reference  # noqa: F401  Loaded here, an embedded worker has it before it is needed.
from hbpc_dask.stepping.job import RestartState
from hbpc_dask.stepping.lane import Lane, Runner, whole_lane
from hbpc_dask.stepping.windows import LaneOutcome

_SESSIONS: dict[tuple[str, int], Session] = {}


class Session:
    def __init__(self, token: str, index: int, count: int, block_bytes: int) -> None:
        self.key = token, index
        self.links = DaskLinks(get_worker(), token, block_bytes, has_neighbours=count > 1)
        self.runner: Runner | None = None
        self.turn, self.next_window = threading.Condition(), 0
        self.thread = concurrent.futures.ThreadPoolExecutor(1, "hbpc-lane")
        """Each window's task has a new one, which would start on any core, with memory that it has never touched."""
        self._settings = contextlib.ExitStack()
        self._settings.callback(self.thread.shutdown, wait=False)
        self._settings.enter_context(quick_thread_switches)
        self._settings.enter_context(memory_kept)
        self._settings.enter_context(profiler_paused(get_worker()))
        _SESSIONS[self.key] = self

    def compute(self, runner: Runner, window: int, tries: int) -> LaneOutcome:
        with self.links.borrowed() if window else contextlib.nullcontext():
            return runner.run(tries)

    def close(self) -> None:
        if _SESSIONS.pop(self.key, None):
            self.links.close()
            self._settings.close()
            self.runner = None
            with self.turn:
                self.turn.notify_all()


def open_lane(
    token: str, index: int, count: int, on_host: tuple[int, int], levels: range, pickled: bytes, restart: RestartState
) -> str:
    """Returns the address for its neighbours. The lane closes itself when this task's result is released.

    `on_host` is its place among the lanes of its host, and their number.
    """
    job = unpickle_job(pickled)
    job.cores = workers_threads()  # The other cores belong to other workers.
    session = Session(token, index, count, job.block_bytes)
    try:
        session.links.close_when(release_test(get_worker()), session.close)
        if (job.threads or job.cores) == 1:
            session.thread.submit(bind_to_a_core, *on_host)
        session.runner = whole_lane(job, restart) if count == 1 else Lane(job, restart, levels, session.links, count)
    except BaseException:
        session.close()
        raise
    return session.links.address


def run_window(token: str, index: int, window: int, tries: int, receivers: dict[str, str]) -> LaneOutcome | str:
    """The lane's outcome, or why there is none: it lost a neighbour or was closed.

    Windows wait for their turn here. As dependencies of each other, they would all stay in the scheduler's memory.
    """
    # A lane that kept its thread while it waits could deadlock with another run's lanes.
    secede()
    if (session := _SESSIONS.get((token, index))) is None:
        return CALLED_OFF
    with session.turn:
        session.turn.wait_for(lambda: session.next_window == window or session.runner is None)
    try:
        if (runner := session.runner) is None:
            return session.links.why_closed
        if window == 0:
            session.links.connect(receivers)
        outcome = session.thread.submit(as_this_task(session.compute), runner, window, tries).result()
    except BaseException as error:
        cut_off = session.links.why_closed or (isinstance(error, OSError) and str(error))
        session.close()
        if cut_off:
            return cut_off
        raise
    with session.turn:
        session.next_window += 1
        session.turn.notify_all()
    return outcome


def close_lanes(token: str) -> None:
    for key, session in list(_SESSIONS.items()):
        if key[0] == token:
            session.close()
