"""A process that makes machine code. Unlike a call of LLVM, it can be ended at any moment.

It writes no file. Its task comes through a pipe, which the system closes when the process that asked ends. So it
ends with that one, even after SIGKILL.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.signals import stop_if_asked

POLL_SECONDS = 0.02
"""One wait for a compiler lasts so long. Other compilers, and signals that are held back, are looked at in between."""
START_OF_CODE = b"\0hbpc-dask machine code\0"
"""The code follows this mark on standard output, to which anything may print while Python starts."""
PROGRAM = f"""
import gc, importlib.util, os, pickle, sys, threading
gc.disable()  # The process is short, and collecting takes a sixth of it.
task = pickle.load(sys.stdin.buffer)
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
package = importlib.util.find_spec({__name__.partition(".")[0]!r})  # It is not run, as it would import all its modules.
sys.modules[package.name] = importlib.util.module_from_spec(package)
function, arguments = pickle.loads(task)  # Its imports can take seconds, so the pipe is watched first.
code = function(*arguments)
with open(1, "wb") as output:
    output.write({START_OF_CODE!r} + code)
os._exit(0)  # Nothing may print after the code.
"""


class Compiler:
    """It calls ``function(*arguments)``, with these environment `variables`. Its methods raise `CannotCompile`."""

    def __init__(self, function: Callable[..., bytes], *arguments: Any, **variables: str) -> None:
        command = [sys.executable, "-P", "-c", PROGRAM, function.__module__]  # The last word is for lists of processes.
        try:
            with contextlib.ExitStack() as stack:
                reading, writing = os.pipe()  # `communicate` would close a pipe of Popen's own.
                stack.callback(os.close, writing)
                with open(reading, "rb") as standard_input:
                    self._process = subprocess.Popen(
                        command,
                        env=_environment() | variables,
                        stdin=standard_input,
                        stdout=subprocess.PIPE,
                        stderr=subprocess.PIPE,
                        start_new_session=True,  # The process that asks decides what the terminal's Ctrl-C means.
                    )
                stack.enter_context(self._process)
                stack.callback(self._process.wait)
                stack.callback(self._process.kill)
                task = memoryview(pickle.dumps(pickle.dumps((function, arguments))))
                with contextlib.suppress(BrokenPipeError):  # `poll` tells why it has ended.
                    while task:
                        task = task[os.write(writing, task) :]
                self.close = stack.pop_all().close
        except OSError as error:
            raise CannotCompile(str(error)) from None

    def poll(self) -> bytes | None:
        """Wait a moment, and return the machine code if it is ready."""
        stop_if_asked()
        try:
            output, errors = self._process.communicate(timeout=POLL_SECONDS)
        except subprocess.TimeoutExpired:
            return None
        if self._process.returncode == 0 and START_OF_CODE in output:
            return output.partition(START_OF_CODE)[2]
        said = errors.decode(errors="replace").strip().splitlines()
        raise CannotCompile(said[-1][:200] if said else f"exit status {self._process.returncode}")


def say(text: str) -> None:
    """Of a wait for a compiler. It goes to standard error, also where that is a batch job's log."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):  # It may be closed.
            print(f"hbpc-dask: {text}", file=sys.stderr, flush=True)


def _environment() -> dict[str, str]:
    """The compiler finds this copy of the package, and none of the user's settings for Numba."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    ours, path = str(Path(__file__).parents[2]), list(filter(os.path.isabs, sys.path))
    return environment | {"PYTHONPATH": os.pathsep.join(path if ours in path else [ours, *path])}
