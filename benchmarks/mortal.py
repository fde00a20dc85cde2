"""A Dask cluster on loopback whose scheduler and workers are processes that may be killed or frozen.

They are forked from one process that has imported everything, so a dead worker is replaced in a moment.
"""

import asyncio
import contextlib
import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from distributed import Client, Scheduler, Worker

SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",
    "DASK_LOGGING__DISTRIBUTED": "critical",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
}


class Nursery(contextlib.ExitStack):
    """Starts the processes, which all end when it closes."""

    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        command, pipe = [sys.executable, __file__, self.folder], subprocess.PIPE
        self._process = self.enter_context(
            subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | SETTINGS, process_group=0)
        )
        self.names = itertools.count()

    def start(self, *words):
        """The new process's id."""
        print(*words, file=self._process.stdin, flush=True)
        return int(self._process.stdout.readline())


class MortalCluster:
    def __init__(self, nursery, workers):
        self._nursery, self._file = nursery, f"scheduler-{next(nursery.names)}.json"
        self.scheduler_pid, self._pids = nursery.start("scheduler", self._file), {}
        self.client = Client(scheduler_file=nursery.folder / self._file, set_as_default=False)
        self.pids = {}
        """For each worker's address."""
        self.add(workers)

    def add(self, count=1, threads=1):
        """Start workers, and return their addresses when they have joined."""
        names = [str(next(self._nursery.names)) for _ in range(count)]
        self._pids |= {name: self._nursery.start("worker", self._file, name, threads) for name in names}
        deadline = time.monotonic() + 60
        while True:
            workers = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
            joined = {address: self._pids[info["name"]] for address, info in workers.items() if info["name"] in names}
            if len(joined) == count:
                self.pids |= joined
                return list(joined)
            if time.monotonic() > deadline:
                raise TimeoutError("the workers did not join")
            time.sleep(0.02)

    def send(self, worker, number):
        os.kill(self.pids[worker], number)

    def tasks(self):
        """The keys that the scheduler knows."""
        return self.client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))

    def close(self):
        os.kill(self.scheduler_pid, signal.SIGCONT)
        with contextlib.suppress(OSError):
            self.client.close(timeout=1)
        for pid in (*self._pids.values(), self.scheduler_pid):
            os.kill(pid, signal.SIGKILL)


async def _serve(folder, role, file, name=None, threads=1):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_file": str(folder / file)}
    if role == "scheduler":
        server = Scheduler(port=0, dashboard=False, **options)
    else:
        server = Worker(name=name, nthreads=int(threads), memory_limit=0, local_directory=str(folder), **options)
    async with server:
        await server.finished()


def _fork_on_request(folder):
    """The dead are never reaped, so no id that was handed out can come to mean another process."""

    try:
        for line in sys.stdin:
            if pid := os.fork():
                print(pid, flush=True)
                continue
            try:
                os.dup2(2, 1)
                asyncio.run(_serve(folder, *line.split()))
            finally:
                os._exit(0)
    finally:
        os.killpg(os.getpid(), signal.SIGKILL)  # It leads a group of its own, which holds just its children.


if __name__ == "__main__":
    _fork_on_request(Path(sys.argv[1]))
