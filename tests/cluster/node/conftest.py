"""Starting the scripts in dashboards/ as a user would, and ending them whatever a test does."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from waiting import eventually

import hbpc_dask as hb
from hbpc_dask import catalog

DASHBOARDS = Path(__file__).parents[3] / "dashboards"


class Started:
    """A running script, with a temporary folder of its own."""

    def __init__(self, command, folder, environment):
        self.scratch, self._log = folder / "tmp", folder / "log"
        self.scratch.mkdir(parents=True)
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        environment = os.environ | {"PATH": path, "TMPDIR": str(self.scratch)} | environment
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, env=environment, cwd=folder
            )

    @property
    def text(self):
        return self._log.read_text()

    def row(self, label):
        """What the node prints after `label`, once it is ready."""
        eventually(lambda: "\nworkers " in self.text or self.process.poll() is not None)
        rows = [line for line in self.text.splitlines() if line.startswith(f"{label} ")]
        assert rows, self.text
        return rows[0].removeprefix(label).strip()

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def listening(self):
        """The (host, port) of every socket on which it or one of its children listens."""
        sockets = [socket for child in self.children() for socket in child.net_connections("tcp")]
        return {tuple(socket.laddr) for socket in sockets if socket.status == psutil.CONN_LISTEN}

    def status(self):
        return self.process.wait(120)


class Launcher(contextlib.ExitStack):
    dashboards = DASHBOARDS
    eventually = staticmethod(eventually)

    def __init__(self, folders):
        super().__init__()
        self._folders = folders

    def __call__(self, *command, **environment):
        started = Started(command, self._folders.mktemp("started"), environment)
        self.callback(started.process.wait)
        self.callback(started.process.kill)  # A worker that is closing can hang on SIGTERM.
        return started

    def node(self, *arguments, prefix=(), **environment):
        """The node command, on free ports."""
        script = DASHBOARDS / "node.py"
        return self(*prefix, sys.executable, script, "--port", 0, "--dashboard", 0, *arguments, **environment)

    def tls(self, folder):
        """A prefix that runs a command in a shell that has sourced tls.sh."""
        return "bash", "-c", 'source "$1" "$2" && shift 2 && exec "$@"', "bash", DASHBOARDS / "tls.sh", folder

    def all_end(self, processes):
        def has_ended(process):
            with contextlib.suppress(psutil.NoSuchProcess):
                return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
            return True

        return eventually(lambda: all(map(has_ended, processes)), 20)


@pytest.fixture
def start(tmp_path_factory):
    with Launcher(tmp_path_factory) as launcher:
        yield launcher


@pytest.fixture(scope="session")
def serial():
    """The answer of `hbpc run van_der_pol --steps 40`, computed in this process alone."""
    return hb.solve(catalog.van_der_pol(), hb.HBPC(), n_steps=40, grain="fused", backend="numpy")


@pytest.fixture
def lane_run(tmp_path):
    """The arguments of `hbpc run` for that solve in lanes, and the file that it writes."""
    output = tmp_path / "a run.npz"
    return ["van_der_pol", "--steps", 40, "--grain", "lane", "--backend", "numpy", "--output", output], output
