"""A compilation ends with whatever asked for it, and leaves neither a process nor a file."""

import contextlib
import ctypes
import gc
import itertools
import os
import signal
import sys
import threading

import psutil
import pytest
from full_disk import space_for
from waiting import eventually

from hbpc_dask.core.signals import CalledOff, called_off_by, held_back
from hbpc_dask.jit import native
from hbpc_dask.jit.entry import Entry
from hbpc_dask.jit.process import PROGRAM
from hbpc_dask.jit.unit import Unit

PATIENCE = 30
"""The seconds that a process gets to end. The compilers here would never end by themselves."""
ENDLESS_IMPORT = "import time\ntime.sleep(3600)"

START = """
import signal, hbpc_dask as hb
signal.signal(signal.SIGINT, signal.default_int_handler)
"""
DRIVERS = {
    "small": ["-c", START + "hb.solve(hb.catalog.van_der_pol())"],
    "large": ["-c", START + "hb.solve(hb.catalog.brusselator(8))"],
    "callbacks": ["-c", START + "hb.solve(hb.catalog.van_der_pol(), backend='numpy')"],
    "ensemble": ["-c", START + "hb.solve_many(hb.catalog.van_der_pol(), y0=[[2, 0], [1, 0]])"],
    "command": ["-m", "hbpc_dask", "run", "van_der_pol"],
}


def compilers_of(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return [child for child in process.children() if PROGRAM in child.cmdline()]
    return []


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "send", "number"),
    [
        ("small", os.kill, signal.SIGINT),
        ("large", os.killpg, signal.SIGINT),
        ("callbacks", os.kill, signal.SIGTERM),
        ("ensemble", os.kill, signal.SIGKILL),
        ("command", os.killpg, signal.SIGINT),
    ],
)
def test_a_signal_ends_the_driver_and_its_compilers(name, send, number, tmp_path):
    (tmp_path / "numba.py").write_text(ENDLESS_IMPORT)
    (scratch := tmp_path / "scratch").mkdir()
    path = os.pathsep.join([str(tmp_path), os.environ["PYTHONPATH"]])
    environment = os.environ | {"PYTHONPATH": path, "TMPDIR": str(scratch), "HBPC_CACHE_DIR": str(scratch)}
    driver, compilers = psutil.Popen([sys.executable, *DRIVERS[name]], env=environment, start_new_session=True), []
    try:
        compilers = eventually(lambda: compilers_of(driver))
        send(driver.pid, number)
        assert driver.wait(PATIENCE) in (-number, 128 + number)
        eventually(lambda: all(map(has_ended, compilers)), PATIENCE)
    finally:
        for process in (driver, *compilers):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        driver.wait()  # A zombie would hide the compilers of later tests.
    assert [path for path in scratch.iterdir() if path.suffix != ".code"] == []


@pytest.fixture
def module(tmp_path, monkeypatch):
    """The file of a module called `doubling`. Importing it takes an hour."""
    (file := tmp_path / "doubling.py").write_text(ENDLESS_IMPORT)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("HBPC_CACHE_DIR", str(tmp_path / "cache"))
    return file


@contextlib.contextmanager
def once_it_compiles(action):
    def wait_and_act():
        eventually(lambda: compilers_of(psutil.Process()))
        action()

    (thread := threading.Thread(target=wait_and_act)).start()
    try:
        yield
    finally:
        thread.join()
    assert compilers_of(psutil.Process()) == []


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.timeout(PATIENCE)
def test_signals_that_are_held_back_still_end_a_compilation(module):
    with once_it_compiles(press_ctrl_c), pytest.raises(KeyboardInterrupt), held_back(), held_back():
        Entry(Unit("doubling", 4))


@pytest.mark.timeout(PATIENCE)
def test_a_thread_that_is_called_off_stops_compiling(module):
    stop = threading.Event()
    with once_it_compiles(stop.set), pytest.raises(CalledOff), called_off_by(stop):
        Entry(Unit("doubling", 4))


def test_after_an_interrupt_the_next_call_compiles_even_on_a_full_disk(module):
    with once_it_compiles(press_ctrl_c), pytest.raises(KeyboardInterrupt):
        Entry(Unit("doubling", 4))
    module.write_text("def entry(address, task):\n    return 2 * task")
    with space_for(0):
        doubling = Entry(Unit("doubling", 4))
    assert doubling.call(0, 21) == 42


@pytest.mark.parametrize("nth", range(3))
def test_ctrl_c_is_not_lost_while_llvm_frees_an_object(nth, tmp_path, monkeypatch):
    monkeypatch.setenv("HBPC_CACHE_DIR", str(tmp_path))
    dispose, count = native.llvm.TargetMachine._dispose, itertools.count()

    def interrupted(machine):
        dispose(machine)
        if next(count) == nth:
            signal.raise_signal(signal.SIGINT)

    gc.collect()
    monkeypatch.setattr(native.llvm.TargetMachine, "_dispose", interrupted)
    with pytest.raises(KeyboardInterrupt):
        native.Library(native.COMPILER, "short", lambda: "define i64 @answer() {\n  ret i64 42\n}")


def test_a_problems_long_code_can_be_interrupted_too(tmp_path, monkeypatch):
    monkeypatch.setenv("HBPC_CACHE_DIR", str(tmp_path))
    text = "define i64 @answer() {\n  ret i64 42\n}\n;" + "-" * native.LONGEST_TEXT_HERE
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        (tmp_path / "llvmlite.py").write_text(ENDLESS_IMPORT)
        with once_it_compiles(press_ctrl_c), pytest.raises(KeyboardInterrupt):
            native.Library(native.COMPILER, "long", lambda: text)
    monkeypatch.setattr(native.llvm.TargetMachine, "emit_object", None)  # Only another process can compile now.
    library = native.Library(native.COMPILER, "long", lambda: text)
    assert ctypes.CFUNCTYPE(ctypes.c_int64)(library.address("answer"))() == 42
