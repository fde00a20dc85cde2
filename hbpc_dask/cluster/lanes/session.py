"""A lane's life on its worker: opened once, run window by window, and closed."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import os
import threading
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

from distributed import Worker, get_worker, secede

from hbpc_dask.cluster.dask_internals import as_this_task, profiler_paused, release_test
from hbpc_dask.cluster.in_task import workers_threads
from hbpc_dask.cluster.lanes.links import CALLED_OFF, DaskLinks, LinkLost
from hbpc_dask.cluster.lanes.shared_files import SharedFile, mapped
from hbpc_dask.cluster.lanes.shared_memory import LaneRings, Offer, RingLinks
from hbpc_dask.cluster.lanes.window_size import window_seconds
from hbpc_dask.cluster.lanes.wire import as_arrays
from hbpc_dask.core.checks import Array
from hbpc_dask.core.pickling import unpickle_job
from hbpc_dask.core.process_settings import bind_to_a_core, memory_kept, quick_thread_switches
from hbpc_dask.engine.kernel import EngineKernel
from hbpc_dask.jit.native import libraries_loaded
from hbpc_dask.reference import kernel as reference  # noqa: F401  Loaded here, an embedded worker has it before it is needed.
from hbpc_dask.stepping.blocks import computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import Lane, NoNeighbours, Runner
from hbpc_dask.stepping.layout import Layout, receivers_of
from hbpc_dask.stepping.runners import whole_lane
from hbpc_dask.stepping.wavefront.lane import CompiledLane, Surroundings, ring_sizes
from hbpc_dask.stepping.windows import LaneOutcome

T = TypeVar("T")

_SESSIONS: dict[tuple[str, int], Session] = {}


class Place(NamedTuple):
    """Where a lane stands among the others."""

    token: str
    """All lanes of one opening have it."""
    layout: Layout
    number: int
    on_host: tuple[int, int]
    """Its place among the lanes of its host, and their number."""
    by_blocks: bool
    """Whether each task is to compute one block."""


class Contact(NamedTuple):
    """What a lane that has been opened tells its neighbours."""

    key: tuple[str, int]
    """That of its session."""
    address: str
    offers: dict[str, Offer]
    has_engine: bool


class Wiring(NamedTuple):
    """What a lane needs to know for its first window."""

    contacts: list[Contact]
    is_compiled: bool
    """Whether all lanes run the compiled loop. Otherwise Python steps all of them."""
    least_tries: int


class Turn(NamedTuple):
    """A block task's place in its lane's work."""

    number: int
    may_wait: bool
    """Whether it needs a message for which it has no edge."""


class Session:
    def __init__(self, place: Place, job: Job) -> None:
        self.key, self._place = (place.token, place.number), place
        self._seconds = window_seconds(job, len(place.layout))
        self.links = DaskLinks(
            get_worker(),
            place.token,
            job.block_bytes,
            has_neighbours=len(place.layout) > 1,
            on_workers_port=place.by_blocks,
        )
        self._wiring: Wiring | None = None
        self._runner: concurrent.futures.Future[Runner] | None = None
        self._window: Generator[None, None, LaneOutcome] | None = None
        self.outcomes: collections.deque[LaneOutcome] = collections.deque()
        """At the block grain, those that the driver has yet to take."""
        self._has_ended = False
        self._turn, self._is_closed = threading.Condition(), False
        self.tasks_done = 0
        self.thread = concurrent.futures.ThreadPoolExecutor(1, "hbpc-lane")
        """Each task has a new one, which would start on any core, with memory that it has never touched."""
        self._settings = contextlib.ExitStack()
        self.rings = self._settings.enter_context(contextlib.closing(LaneRings(place.layout, place.number)))
        self._settings.callback(self.thread.shutdown, wait=False)
        self._settings.enter_context(quick_thread_switches)
        self._settings.enter_context(memory_kept)
        self._settings.enter_context(profiler_paused(get_worker()))
        _SESSIONS[self.key] = self

    def open(self, job: Job, restart: RestartState) -> Contact:
        """Compile what is needed, and make the rings that this lane reads. Its thread connects it once it is wired."""
        with computing(job):
            job.spare = [kernel := job.kernel_without_threads()]
        offers = self.rings.offer(ring_sizes(job, kernel, self._place.layout))
        self._runner = self.thread.submit(as_this_task(self._new_runner), job, restart)
        return Contact(self.key, self.links.address, offers, isinstance(kernel, EngineKernel))

    def wire(self, wiring: Wiring) -> None:
        with self._turn:
            self._wiring = wiring
            self._turn.notify_all()

    def wait_for(self, turn: int) -> None:
        """Until the lane has done so many tasks.

        As dependencies of each other, all of a run's would stay in the scheduler's memory.
        """
        with self._turn:
            self._turn.wait_for(lambda: self.tasks_done == turn or self._is_closed)

    def in_its_thread(self, method: Callable[[int], T], tries: int) -> T | str:
        """The method's result, or why there is none: the lane has lost a neighbour or was closed."""
        try:
            result = self.thread.submit(as_this_task(method), tries).result()
        except BaseException as error:
            cut_off = self.links.why_closed or (isinstance(error, OSError) and str(error))
            self.close()
            if cut_off:
                return cut_off
            raise
        with self._turn:
            self.tasks_done += 1
            self._turn.notify_all()
        return result

    def compute_window(self, tries: int) -> list[Array]:
        runner, loaded = self._started_runner(), libraries_loaded()
        is_worth_borrowing = self.tasks_done > 0 and self.rings.are_all_private
        with self.links.borrowed() if is_worth_borrowing else contextlib.nullcontext():
            outcome = runner.run(tries, next(self._seconds))
        outcome.effort = outcome.effort._replace(link=self.rings.link, has_compiled=libraries_loaded() != loaded)
        return as_arrays(outcome)

    def compute_block(self, tries: int) -> bool:
        """Returns whether it has ended a window, or an earlier block has ended the last."""
        if self._has_ended:
            return True
        runner = self._started_runner()
        assert isinstance(runner, Lane | CompiledLane)
        window = self._window = self._window or runner.window(tries, next(self._seconds))
        try:
            next(window)
        except StopIteration as end:
            outcome, self._window = end.value, None
            waited = max(outcome.effort.ended - outcome.effort.started - outcome.effort.seconds.sum(), 0.0)
            outcome.effort = outcome.effort._replace(link=self.rings.link, waited=waited)
            self._has_ended = outcome.has_ended
            self.outcomes.append(outcome)
        return self._window is None

    def _started_runner(self) -> Runner:
        if (runner := self._runner) is None:
            raise LinkLost(CALLED_OFF)
        return runner.result()

    def _new_runner(self, job: Job, restart: RestartState) -> Runner:
        with self._turn:
            self._turn.wait_for(lambda: self._wiring or self._is_closed)
        if (wiring := self._wiring) is None:
            raise LinkLost(CALLED_OFF)
        _, layout, number, (_, on_host), by_blocks = self._place
        if len(layout) == 1:
            return Lane(job, restart, layout[0], NoNeighbours()) if by_blocks else whole_lane(job, restart)
        receivers = {topic: wiring.contacts[lane] for topic, lane in receivers_of(number, len(layout)).items()}
        self.links.connect({topic: contact.address for topic, contact in receivers.items()})
        offers = {topic: contact.offers.get(topic) for topic, contact in receivers.items()}
        incoming, outgoing = self.rings.connect(self.links, offers)
        if not wiring.is_compiled:
            links = RingLinks(self.links, incoming, outgoing)
            return Lane(job, restart, layout[number], links, len(layout), wiring.least_tries)
        has_own_core = on_host * min(job.threads_here(), job.useful_threads) <= (os.cpu_count() or 1)
        surroundings = Surroundings(
            incoming, outgoing, self.links.between_blocks, has_own_core, self.links, wiring.least_tries, by_blocks
        )
        return CompiledLane(job, restart, layout, number, surroundings)

    def close(self) -> None:
        if _SESSIONS.pop(self.key, None):
            self.links.close()
            self._settings.close()
            self._runner = self._window = None
            with self._turn:
                self._is_closed = True
                self._turn.notify_all()


def open_lane(place: Place, pickled: bytes | SharedFile, restart: RestartState) -> Contact:
    """The lane closes itself when this task's result is released."""
    if (content := mapped(pickled) if isinstance(pickled, SharedFile) else pickled) is None:
        raise LinkLost(CALLED_OFF)
    job = unpickle_job(content)
    job.cores = workers_threads()  # The other cores belong to other workers.
    session = Session(place, job)
    try:
        session.links.close_when(release_test(get_worker()), session.close)
        if (job.threads or job.cores) == 1:
            session.thread.submit(bind_to_a_core, *place.on_host)
        return session.open(job, restart)
    except BaseException:
        session.close()
        raise


def run_window(contact: Contact, window: int, tries: int) -> list[Array] | str:
    """The lane's outcome, or why there is none."""
    secede()  # A lane that kept its thread while it waits could deadlock with another run's lanes.
    if (session := _SESSIONS.get(contact.key)) is None:
        return CALLED_OFF
    session.wait_for(window)
    return session.in_its_thread(session.compute_window, tries)


def run_block(turn: Turn, tries: int, contact: Contact, *inputs: bool | str) -> bool | str:
    """Whether the lane's next block has ended a window of at most so many tries, or why there is no block."""
    if cut_off := next((each for each in inputs if isinstance(each, str)), ""):
        return cut_off
    if (session := _SESSIONS.get(contact.key)) is None:
        return CALLED_OFF
    if turn.may_wait or session.tasks_done != turn.number:
        secede()
    session.wait_for(turn.number)
    return session.in_its_thread(session.compute_block, tries)


def can_reach(token: str, shared: SharedFile) -> bool:
    return mapped(shared) is not None


def wire_lanes(token: str, wiring: Wiring) -> None:
    for session in _sessions_of(token):
        session.wire(wiring)


def take_outcome(token: str, workers: Sequence[str], dask_worker: Worker) -> list[Array] | str:
    """That of the oldest window of this worker's lane, or why there is none. Workers may share a process."""
    session = _SESSIONS.get((token, workers.index(dask_worker.address)))
    return CALLED_OFF if session is None else as_arrays(session.outcomes.popleft())


def close_lanes(token: str) -> None:
    for session in _sessions_of(token):
        session.close()


def _sessions_of(token: str) -> list[Session]:
    return [session for key, session in list(_SESSIONS.items()) if key[0] == token]
