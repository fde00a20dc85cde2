"""Getting a Dask client: for a scheduler's address, or for an embedded cluster."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import dask
from distributed import Client, Scheduler, Security, SpecCluster
from distributed.comm import connect

from hbpc_dask.cluster.node.cores import groups, physical_cores
from hbpc_dask.cluster.tls import protocol, worker_options
from hbpc_dask.core.process_settings import MALLOC_THRESHOLDS
from hbpc_dask.core.signals import held_back
from hbpc_dask.storage.atomic import BLOCK_BYTES

CONNECT_SECONDS = 5
START_SECONDS = 120

LESS_SELF_WATCHING = {
    # At Dask's own rates, 36 idle workers take most of a core.
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
}
COMPUTING = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    **{name: str(value) for name, value in MALLOC_THRESHOLDS.items()},
    "MALLOC_ARENA_MAX": "1",
}
_WORKER_SETTINGS = {
    **LESS_SELF_WATCHING,
    **COMPUTING,
    "PYTHONUNBUFFERED": "1",  # They are killed in the end, which would lose what the user's functions printed.
    "DASK_LOGGING__DISTRIBUTED": "critical",
}


@contextlib.contextmanager
def connected(address: str) -> Iterator[Client]:
    try:
        with concurrent.futures.ThreadPoolExecutor(1) as pool:  # A notebook's thread has an event loop already.
            pool.submit(asyncio.run, _greet(address)).result()
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} (waited {CONNECT_SECONDS} s). Check the address, that "
            "`dask scheduler` runs there, and for TLS the certificates in Dask's configuration."
        ) from error
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)


async def _greet(address: str) -> None:
    """Dask's timeout leaves out the handshake, so a Client waits for ever for a peer that says nothing."""
    async with asyncio.timeout(CONNECT_SECONDS):
        comm = await connect(address, **Security().get_connection_args("client"))
        await comm.close()


@contextlib.contextmanager
def embedded(count: int, threads: int = 1) -> Iterator[Client]:
    """A scheduler in this process and `count` workers, on loopback. TLS follows Dask's settings."""
    stack = contextlib.ExitStack()
    try:
        with held_back() as deliver_signals:
            client = _start(count, threads, stack, deliver_signals)
        yield client
    finally:
        with held_back():
            stack.close()


def _start(count: int, threads: int, stack: contextlib.ExitStack, while_waiting: Callable[[], None]) -> Client:
    scheme = protocol(("scheduler", "worker", "client"))
    folder = _temporary_folder(stack)
    stack.enter_context(_quiet())
    workers = _Workers(folder, count, threads, worker_options() if scheme == "tls" else [])
    stack.callback(workers.stop)
    for _ in range(count):  # They start up while the scheduler does.
        workers.add()
        while_waiting()
    options = {"host": "127.0.0.1", "port": 0, "protocol": f"{scheme}://", "dashboard_address": "127.0.0.1:0"}
    options |= {"dashboard": True, "scheduler_file": str(folder / "scheduler.json")}
    with dask.config.set({"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}):
        cluster = stack.enter_context(
            SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=Security())
        )
    stack.callback(workers.stop)  # Before the scheduler closes, which would wait for busy ones.
    client = stack.enter_context(Client(cluster, set_as_default=False))
    deadline = time.monotonic() + START_SECONDS
    while len(client.nthreads()) < count:
        while_waiting()
        if workers.any_ended() or time.monotonic() > deadline:
            raise RuntimeError("The embedded Dask workers did not start; their messages are above.")
        time.sleep(0.02)
    workers.keep_alive()
    return client


def _temporary_folder(stack: contextlib.ExitStack) -> Path:
    try:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hbpc-", ignore_cleanup_errors=True)))
        (folder / "room").write_bytes(bytes(BLOCK_BYTES))
        (folder / "room").unlink()
    except OSError as error:
        raise ValueError(f"workers need a temporary folder: {error.strerror}. Make room, or set TMPDIR.") from None
    return folder


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The driver reports what matters; Dask would log every worker's coming and going.

    A filter for each cluster, since several may overlap, and some of Dask's loggers have levels of their own.
    """

    def is_critical(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.CRITICAL

    known = list(logging.root.manager.loggerDict)
    loggers = [logging.getLogger(name) for name in known if name.partition(".")[0] == "distributed"]
    handlers = list(logging.getLogger("distributed").handlers)  # For the modules that are yet to be imported.
    for place in (*loggers, *handlers):
        place.addFilter(is_critical)
    try:
        yield
    finally:
        for place in (*loggers, *handlers):
            place.removeFilter(is_critical)


class _Workers:
    """Workers as commands. Unlike multiprocessing, that does not run the user's script again in each of them."""

    def __init__(self, folder: Path, count: int, threads: int, options: list[str]) -> None:
        self._folder, self._options = folder, ["--nthreads", str(threads), *options]
        cpus = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        # With no core to spare, the system often wakes a lane on its neighbour's. With some, it knows best.
        self._cpus = groups(count, threads, physical_cores(cpus)) if len(cpus) == count * threads else []
        self._processes: list[subprocess.Popen[bytes]] = []
        self._stopping = threading.Event()
        self._restarter = threading.Thread(target=self._replace_the_dead, name="hbpc-keeper", daemon=True)

    def add(self) -> None:
        self._processes.append(self._start(len(self._processes)))

    def _start(self, name: int) -> subprocess.Popen[bytes]:
        command = [
            *(sys.executable, "-P", "-m", "hbpc_dask.cluster.embedded_worker", str(self._folder)),
            *("--scheduler-file", str(self._folder / "scheduler.json"), "--local-directory", str(self._folder)),
            *("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--name", str(name)),
            *("--memory-limit", "0", "--death-timeout", str(START_SECONDS)),
            *("--no-nanny", "--no-dashboard", "--preload", "hbpc_dask.cluster.lanes.session", *self._options),
        ]
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        environment = os.environ | _WORKER_SETTINGS | {"PYTHONPATH": path}
        # In a session of their own they do not get the terminal's Ctrl-C. They end when the pipe closes.
        process = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, start_new_session=True)
        if self._cpus:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(process.pid, self._cpus[name])
        return process

    def any_ended(self) -> bool:
        return any(process.poll() is not None for process in self._processes)

    def keep_alive(self) -> None:
        self._restarter.start()

    def _replace_the_dead(self) -> None:
        while not self._stopping.wait(0.5):
            for name, process in enumerate(self._processes):
                if process.poll() is not None:
                    _bury(process)
                    with contextlib.suppress(OSError):  # Memory may be short just now.
                        self._processes[name] = self._start(name)

    def stop(self) -> None:
        self._stopping.set()
        if self._restarter.is_alive():
            self._restarter.join()
        for process in self._processes:
            process.kill()  # They hold nothing worth a slow goodbye.
        for process in self._processes:
            _bury(process)


def _bury(process: subprocess.Popen[bytes]) -> None:
    process.wait()
    assert process.stdin is not None
    process.stdin.close()
