"""Loading the machine code of units, and having those that the cache lacks compiled side by side."""

from __future__ import annotations

import collections
import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Generator, Iterable, Sequence
from pathlib import Path
from typing import NoReturn

from hbpc_dask.core import machine
from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.signals import held_back
from hbpc_dask.jit import cache, native
from hbpc_dask.jit.process import Compiler, say
from hbpc_dask.jit.unit import Unit
from hbpc_dask.jit.with_numba import machine_code

NUMBA_SETTINGS = {"NUMBA_OPT": "0", "NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING": "1"}
"""Numba words an error in colour for each overload that does not fit."""


class Entry:
    """A unit's compiled entry. Calling it releases the GIL."""

    def __init__(self, unit: Unit, code: bytes = b"") -> None:
        """Unless its machine `code` is given or in the cache, it is compiled now."""

        def make() -> bytes:
            return code or dict(_compiled([unit], "a further part of the solver"))[unit]

        self._library = native.Library(unit.module, repr(unit), make, is_shared=True)
        self.address = self._library.address("entry")
        self.call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)(self.address)


_ENTRIES: dict[Unit, Entry] = {}

FAILURES: dict[str, str] = {}
"""Why a module could not be compiled. A process tries each only once."""


def entry(unit: Unit) -> Entry:
    """The entry stays loaded for as long as this process lives."""
    return _ENTRIES.get(unit) or _ENTRIES.setdefault(unit, Entry(unit))


def _path(unit: Unit) -> Path:
    return native.cache_path(unit.module, repr(unit), is_shared=True)


def is_cached(unit: Unit) -> bool:
    return os.path.exists(_path(unit))


def compile_into_cache(units: Iterable[Unit]) -> int:
    """Returns how many were missing or damaged. Raises `CannotCompile`, or `OSError` if the cache cannot keep them."""
    if missing := [unit for unit in units if cache.read(_path(unit)) is None]:
        cache.check_writable()
    with contextlib.closing(_compiled(missing, "all of the solver", is_ahead=True)) as results:
        for unit, code in results:
            cache.write(_path(unit), code)
            if cache.read(_path(unit)) is None:
                raise cache.cannot_keep("a file could not be written, as on a full disk")
    return len(missing)


def load(units: Iterable[Unit], purpose: str, meanwhile: Callable[[], object] = lambda: None) -> None:
    """Call `meanwhile` while the missing ones compile. The slowest should come first. Raises `CannotCompile`.

    The user is told that the wait is for this `purpose`.
    """
    units = list(units)
    missing = [unit for unit in units if unit not in _ENTRIES and not is_cached(unit)]
    with contextlib.closing(_compiled(missing, f"the solver for {purpose}", meanwhile)) as results:
        for unit, code in results:
            _ENTRIES.setdefault(unit, Entry(unit, code))
    for unit in units:
        entry(unit)


@functools.cache
def _advise() -> None:
    try:
        cache.check_writable()
        say("That is needed once on a machine. `hbpc compile` does it ahead, for all kinds of problems.")
    except OSError as error:
        say(f"Each process will do that again. {error}")


def _compiled(
    units: Sequence[Unit], what: str, meanwhile: Callable[[], object] = lambda: None, *, is_ahead: bool = False
) -> Generator[tuple[Unit, bytes]]:
    """Yield each unit with its machine code as it gets ready. However this ends, no compiler is left running."""
    for unit in units:
        if unit.module in FAILURES:
            raise CannotCompile(FAILURES[unit.module])
    if units:
        say(f"Compiling {what}, which takes {'up to a minute' if is_ahead else 'some seconds'}.")
    if units and not is_ahead:
        _advise()
    waiting, running = collections.deque(units), list[_Compilation]()
    with contextlib.ExitStack() as stack:

        def use_free_cores() -> None:
            while waiting and len(running) < max(machine.cores(), 2):
                running.append(_Compilation(waiting.popleft(), stack))

        use_free_cores()
        meanwhile()
        while running:
            for compilation in list(running):
                if code := compilation.poll():
                    running.remove(compilation)
                    use_free_cores()
                    yield compilation.unit, code


class _Compilation:
    """It tries the quick way first. That reaches into Numba, and another version may only have the plain one."""

    def __init__(self, unit: Unit, stack: contextlib.ExitStack) -> None:
        """Closing the `stack` ends its compilers."""
        self.unit, self._stack = unit, stack
        self._start(is_quick=True)

    def _start(self, *, is_quick: bool) -> None:
        target = self.unit._replace(width=self.unit.width or native.vector_width())
        with held_back():  # Until the stack knows of the process
            try:
                self._compiler = Compiler(machine_code, target, is_quick, **NUMBA_SETTINGS)
            except CannotCompile as cause:
                self._give_up(cause)
            self._stack.callback(self._compiler.close)
        self._is_quick = is_quick

    def poll(self) -> bytes | None:
        try:
            return self._compiler.poll()
        except CannotCompile as cause:
            if not self._is_quick:
                self._give_up(cause)
        self._start(is_quick=False)
        return None

    def _give_up(self, cause: CannotCompile) -> NoReturn:
        reason = FAILURES[self.unit.module] = f"the process that runs Numba failed ({cause})"
        raise CannotCompile(reason) from None
