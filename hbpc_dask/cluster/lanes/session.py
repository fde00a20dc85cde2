"""A lane's life on its worker: opened once, run window by window, and closed."""

from __future__ import annotations

import concurrent.futures
import contextlib
import os
import threading
from typing import NamedTuple

from distributed import get_worker, secede

from hbpc_dask.cluster.dask_internals import as_this_task, profiler_paused, release_test
from hbpc_dask.cluster.in_task import workers_threads
from hbpc_dask.cluster.lanes.links import CALLED_OFF, DaskLinks
from hbpc_dask.cluster.lanes.shared_memory import Offer, RingLinks, offered_ring, opened_ring
from hbpc_dask.cluster.lanes.wire import as_arrays
from hbpc_dask.core.checks import Array
from hbpc_dask.core.pickling import unpickle_job
from hbpc_dask.core.process_settings import bind_to_a_core, memory_kept, quick_thread_switches
from hbpc_dask.engine.kernel import EngineKernel
from hbpc_dask.reference import kernel as reference  # noqa: F401  Loaded here, an embedded worker has it before it is needed.
from hbpc_dask.stepping.blocks import computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import Lane, Runner, whole_lane
from hbpc_dask.stepping.layout import BASE, STAGES, Layout, receivers_of
from hbpc_dask.stepping.rings import Ring
from hbpc_dask.stepping.watch import SHARED_MEMORY, SOCKETS
from hbpc_dask.stepping.wavefront.lane import CompiledLane, Surroundings, ring_sizes
from hbpc_dask.stepping.windows import LaneOutcome

_SESSIONS: dict[tuple[str, int], Session] = {}


class Place(NamedTuple):
    """Where a lane stands among the others."""

    token: str
    """All lanes of one opening have it."""
    layout: Layout
    number: int
    on_host: tuple[int, int]
    """Its place among the lanes of its host, and their number."""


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


class Session:
    def __init__(self, place: Place, job: Job, restart: RestartState) -> None:
        self.key, self._place = (place.token, place.number), place
        self.wiring: Wiring | None = None
        self._start: tuple[Job, RestartState] | None = job, restart
        self.links = DaskLinks(get_worker(), place.token, job.block_bytes, has_neighbours=len(place.layout) > 1)
        self._runner: Runner | None = None
        self._offered: dict[str, Ring] = {}
        self._link, self._uses_only_sockets = "", False
        self.turn, self.next_window, self.is_closed = threading.Condition(), 0, False
        self.thread = concurrent.futures.ThreadPoolExecutor(1, "hbpc-lane")
        """Each window's task has a new one, which would start on any core, with memory that it has never touched."""
        self._settings = contextlib.ExitStack()
        self._offers = self._settings.enter_context(contextlib.ExitStack())
        self._settings.callback(self.thread.shutdown, wait=False)
        self._settings.enter_context(quick_thread_switches)
        self._settings.enter_context(memory_kept)
        self._settings.enter_context(profiler_paused(get_worker()))
        _SESSIONS[self.key] = self

    def open(self, job: Job, restart: RestartState) -> Contact:
        """Compile what is needed, and make the rings that this lane reads."""
        layout = self._place.layout
        if len(layout) == 1:
            self._runner, self._start = whole_lane(job, restart), None
            return Contact(self.key, self.links.address, {}, True)
        with computing(job):
            job.spare = [kernel := job.kernel_without_threads()]
        self._sizes, offers = ring_sizes(job, kernel, layout), {}
        for topic in self._topics_to_read():
            if offered := offered_ring(self._sizes[topic], self._offers):
                self._offered[topic], offers[topic] = offered
        return Contact(self.key, self.links.address, offers, isinstance(kernel, EngineKernel))

    def _topics_to_read(self) -> list[str]:
        count = len(self._place.layout)
        senders = (receivers_of(sender, count) for sender in range(count))
        return [topic for receivers in senders for topic, lane in receivers.items() if lane == self._place.number]

    def compute(self, tries: int, seconds: float) -> LaneOutcome:
        if (start := self._start) and self.wiring:
            self._runner, self._start = self._lane(*start, self.wiring), None
        if (runner := self._runner) is None or self.is_closed:
            raise ConnectionError(CALLED_OFF)
        with self.links.borrowed() if self._uses_only_sockets and not start else contextlib.nullcontext():
            outcome = runner.run(tries, seconds)
        outcome.effort = outcome.effort._replace(link=self._link)
        return outcome

    def _lane(self, job: Job, restart: RestartState, wiring: Wiring) -> Runner:
        _, layout, number, (_, on_host) = self._place
        receivers = {topic: wiring.contacts[lane] for topic, lane in receivers_of(number, len(layout)).items()}
        incoming, outgoing = self._connect(receivers)
        self._uses_only_sockets = not any(ring.bell for ring in (*incoming.values(), *outgoing.values()))
        if number:
            self._link = SHARED_MEMORY if incoming[STAGES].bell and outgoing[BASE].bell else SOCKETS
        if not wiring.is_compiled:
            links = RingLinks(self.links, incoming, outgoing)
            return Lane(job, restart, layout[number], links, len(layout), wiring.least_tries)
        has_own_core = on_host * min(job.threads_here(), job.useful_threads) <= (os.cpu_count() or 1)
        surroundings = Surroundings(self.links, incoming, outgoing, has_own_core, wiring.least_tries)
        return CompiledLane(job, restart, layout, number, surroundings)

    def _connect(self, receivers: dict[str, Contact]) -> tuple[dict[str, Ring], dict[str, Ring]]:
        """The rings to read and to write. Each writer first says over its link whether it shares the reader's."""
        self.links.connect({topic: contact.address for topic, contact in receivers.items()})
        incoming, outgoing = {}, {}
        for topic, contact in receivers.items():
            shared = opened_ring(contact.offers.get(topic))
            self.links.send(topic, shared is not None)
            outgoing[topic] = shared or Ring(self._sizes[topic], None)
        for topic in self._topics_to_read():
            incoming[topic] = self._offered[topic] if self.links.receive(topic) else Ring(self._sizes[topic], None)
        self._offered = {}
        self._offers.close()
        return incoming, outgoing

    def close(self) -> None:
        if _SESSIONS.pop(self.key, None):
            self.links.close()
            self._settings.close()
            self._runner, self._start, self.is_closed = None, None, True
            with self.turn:
                self.turn.notify_all()


def open_lane(place: Place, pickled: bytes, restart: RestartState) -> Contact:
    """The lane closes itself when this task's result is released."""
    job = unpickle_job(pickled)
    job.cores = workers_threads()  # The other cores belong to other workers.
    session = Session(place, job, restart)
    try:
        session.links.close_when(release_test(get_worker()), session.close)
        contact = session.open(job, restart)
        if (job.threads or job.cores) == 1:
            session.thread.submit(bind_to_a_core, *place.on_host)
    except BaseException:
        session.close()
        raise
    return contact


def wire_lanes(token: str, wiring: Wiring) -> None:
    for session in _sessions_of(token):
        with session.turn:
            session.wiring = wiring
            session.turn.notify_all()


def run_window(contact: Contact, window: int, tries: int, seconds: float) -> list[Array] | str:
    """The lane's outcome, or why there is none: it lost a neighbour or was closed.

    Windows wait for their turn here. As dependencies of each other, they would all stay in the scheduler's memory.
    """
    # A lane that kept its thread while it waits could deadlock with another run's lanes.
    secede()
    if (session := _SESSIONS.get(contact.key)) is None:
        return CALLED_OFF
    with session.turn:
        session.turn.wait_for(lambda: (session.wiring and session.next_window == window) or session.is_closed)
    try:
        if session.is_closed:
            return session.links.why_closed
        outcome = session.thread.submit(as_this_task(session.compute), tries, seconds).result()
    except BaseException as error:
        cut_off = session.links.why_closed or (isinstance(error, OSError) and str(error))
        session.close()
        if cut_off:
            return cut_off
        raise
    with session.turn:
        session.next_window += 1
        session.turn.notify_all()
    return as_arrays(outcome)


def close_lanes(token: str) -> None:
    for session in _sessions_of(token):
        session.close()


def _sessions_of(token: str) -> list[Session]:
    return [session for key, session in list(_SESSIONS.items()) if key[0] == token]
