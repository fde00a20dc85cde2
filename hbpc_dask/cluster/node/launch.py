"""Starting a node's scheduler and workers, and keeping them running."""

from __future__ import annotations

import dataclasses
import ipaddress
import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from distributed import Client
from distributed.comm import get_address_host

from hbpc_dask.cluster import tls
from hbpc_dask.cluster.clients import COMPUTING, LESS_SELF_WATCHING, connected
from hbpc_dask.cluster.dask_internals import interface_address
from hbpc_dask.cluster.node.cores import allowed_cpus, groups, physical_cores
from hbpc_dask.cluster.node.processes import GRACE_SECONDS, Children
from hbpc_dask.core import machine
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.engine.ahead import fill_cache

START_SECONDS = 300
"""Dozens of Pythons starting from a network file system can take minutes."""

SETTINGS = LESS_SELF_WATCHING | {"DASK_LOGGING__DISTRIBUTED": "error"}
"""The user's environment overrides these."""


@dataclasses.dataclass
class Node:
    children: Children
    folder: Path
    protocol: str
    host: str | None
    """None leaves a worker to listen where it reaches the scheduler from."""
    cpus: list[list[int]]
    """Of each worker."""
    scheduler: subprocess.Popen | None = None
    workers: dict[str, tuple[list[int], subprocess.Popen]] = dataclasses.field(default_factory=dict)

    def spare_cpus(self) -> list[int]:
        """For the scheduler and the command: the cores without a worker, or else all."""
        free = [core for core in physical_cores(allowed_cpus()) if set(core).isdisjoint(itertools.chain(*self.cpus))]
        return [cpu for core in free for cpu in core] or allowed_cpus()

    def start_scheduler(self, port: int, dashboard: str) -> str:
        file = self.folder / "scheduler.json"
        options = {"port": port, "dashboard-address": dashboard, "scheduler-file": file}
        options |= {"preload": "hbpc_dask.dashboard"}
        self.scheduler = self._dask("scheduler", [], options, self.spare_cpus())
        return self._wait_for(lambda: _address_in(file))

    def start_workers(self, address: str, client: Client) -> None:
        # A run gives its levels to workers in the order of their names, which here is that of the cores.
        taken, stem = _worker_names(client), socket.gethostname().split(".")[0]
        names = (name for i in range(len(taken) + len(self.cpus)) if (name := f"{stem}-{i}") not in taken)
        for cpus, name in zip(self.cpus, names, strict=False):
            self._start_worker(address, name, cpus)
        self._wait_for(lambda: self.workers.keys() <= _worker_names(client))

    def watch(self, address: str, command: subprocess.Popen | None) -> int:
        """Replace workers that crash, until the command or the cluster ends. Returns the exit status."""
        while command is None or command.poll() is None:
            time.sleep(0.1)
            for name, (cpus, worker) in list(self.workers.items()):
                if worker.poll() is not None:
                    del self.workers[name]
                    if worker.returncode < 0:
                        _say(f"Worker {name} died of signal {-worker.returncode}. Starting it again.")
                        self._start_worker(address, name, cpus)
            if command is None and (ended := self._ended()):
                _say(ended)
                return int(bool(self.scheduler and self.scheduler.returncode))
        return command.returncode if command.returncode >= 0 else 128 - command.returncode

    def _ended(self) -> str:
        if self.scheduler is None:
            return "" if self.workers else "The workers have left the scheduler."
        return "" if self.scheduler.poll() is None else "The scheduler has ended."

    def _start_worker(self, address: str, name: str, cpus: list[int]) -> None:
        options = {"name": name, "nthreads": len(cpus), "memory-limit": 0, "local-directory": self.folder}
        options |= {"dashboard-address": "127.0.0.1:0", "death-timeout": 60}
        options |= {"preload": "hbpc_dask.cluster.lanes.session"}
        flags = [address, "--no-nanny", "--no-dashboard"]
        self.workers[name] = cpus, self._dask("worker", flags, options, cpus)

    def _dask(self, role: str, flags: list[str], options: dict[str, Any], cpus: list[int]) -> subprocess.Popen:
        options = options | {"protocol": self.protocol, "host": self.host}
        given = [f"--{name}={value}" for name, value in options.items() if value is not None]
        environment = SETTINGS | os.environ | COMPUTING | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)}
        command = [sys.executable, "-m", "dask", role, *given, *flags]
        return self.children.start(command, cpus, env=environment, stdin=subprocess.DEVNULL)

    def _wait_for(self, ready: Callable[[], Any]) -> Any:
        deadline = time.monotonic() + START_SECONDS
        while not (result := ready()):
            processes = [self.scheduler, *(worker for _, worker in self.workers.values())]
            if any(process and process.poll() is not None for process in processes):
                raise RuntimeError("A Dask process ended while starting; its messages are above.")
            if time.monotonic() > deadline:
                raise RuntimeError(f"The cluster was not ready after {START_SECONDS} s.")
            time.sleep(0.05)
        return result


def _address_in(file: Path) -> str | None:
    try:
        return json.loads(file.read_text())["address"]
    except (OSError, ValueError):  # Not written yet.
        return None


def _worker_names(client: Client) -> set[str]:
    return {str(worker["name"]) for worker in client.scheduler_info(n_workers=-1)["workers"].values()}


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _protocol(join: str | None) -> str:
    protocol = tls.protocol(("worker", "client") if join else tls.ROLES)
    if join and protocol == "tcp" and join.startswith("tls://"):
        raise ValueError("A tls:// scheduler needs certificates. Give --tls FOLDER.")
    if join and protocol == "tls" and not join.startswith("tls://"):
        raise ValueError("Dask's configuration requires encryption, so --join needs a tls:// address.")
    return protocol


def _host(host: str | None, interface: str | None, join: str | None, port: int) -> str | None:
    if host and interface:
        raise ValueError("--host and --interface contradict each other: give one of them")
    host = interface_address(interface) if interface else host or (None if join else "127.0.0.1")
    if host:
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            socket.create_server((host, 0 if join else port), family=family).close()
        except OSError as error:
            raise ValueError(f"Cannot listen on {host}, port {port}: {error}. See --host and --port.") from None
    return f"[{host}]" if host and ":" in host else host


def usable_cores() -> int:
    return min(len(physical_cores(allowed_cpus())), machine.cores())


def _cpus(workers: int | None, threads: int) -> list[list[int]]:
    usable = usable_cores()
    workers = workers or max(usable // threads, 1)
    if workers * threads > usable:
        who = f"{workers * threads} threads" if threads > 1 else f"{workers} workers"
        _say(f"Warning: {who} share {usable} physical cores, and the slowest sets the pace.")
    return groups(workers, threads, physical_cores(allowed_cpus()))


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _announce(node: Node, address: str, client: Client, dashboard: str) -> None:
    if node.protocol == "tcp" and not _is_loopback(get_address_host(address)):
        _say(f"Warning: without TLS, whoever reaches {address} can run code as you. See --tls.")
    rows = {"scheduler": address}
    if node.scheduler:
        host, port = dashboard.rpartition(":")[0], client.scheduler_info()["services"]["dashboard"]
        rows["dashboard"] = f"http://{host}:{port}/status"
        rows["live page"] = f"http://{host}:{port}/hbpc"
        rows["tunnel"] = f"ssh -N -L {port}:{host}:{port} {socket.gethostname()}"
    cpus, threads = " ".join(",".join(map(str, own)) for own in node.cpus), len(node.cpus[0])
    bound = f"on CPUs {cpus}" if sys.platform == "linux" else "not bound to cores"
    rows["workers"] = f"{len(node.cpus)}{f' of {threads} threads' * (threads > 1)}, {bound}"
    print("\n".join(f"{label:<10} {text}" for label, text in rows.items()), flush=True)


def _compile_for_workers() -> None:
    """Otherwise each would compile the same code for itself, during its first run."""
    try:
        fill_cache()
    except (CannotCompile, OSError) as error:
        _say(f"Warning: the solver could not be compiled ahead: {error}")


def serve(command: tuple[str, ...], join: str | None, port: int, dashboard: str, **flags: Any) -> int:
    """Run the node that the options of ``hbpc node`` describe. Returns the exit status."""
    if command and not shutil.which(command[0]):
        raise ValueError(f"There is no command {command[0]!r}.")
    protocol, host = _protocol(join), _host(flags["host"], flags["interface"], join, port)
    with Children() as children:
        folder = Path(children.enter_context(tempfile.TemporaryDirectory(prefix="hbpc-node-")))
        node = Node(children, folder, protocol, host, _cpus(flags["workers"], flags["threads"]))
        address = join or node.start_scheduler(port, dashboard)
        with connected(address) as client:
            _compile_for_workers()
            node.start_workers(address, client)
            _announce(node, address, client, dashboard)
        if not command:
            return node.watch(address, None)
        words = [word.replace("{scheduler}", address) for word in command]
        environment = os.environ | {"DASK_SCHEDULER_ADDRESS": address}
        return node.watch(address, children.start(words, node.spare_cpus(), grace=GRACE_SECONDS, env=environment))
