"""Loading the machine code of units, and having those that the cache lacks compiled side by side."""

from __future__ import annotations

import collections
import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import NoReturn

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.signals import held_back
from hbpc_dask.jit import native
from hbpc_dask.jit.process import Compiler
from hbpc_dask.jit.unit import Unit
from hbpc_dask.jit.with_numba import machine_code


class Entry:
    """A unit's compiled entry. Calling it releases the GIL."""

    def __init__(self, unit: Unit, code: bytes = b"") -> None:
        """Unless its machine `code` is given or in the cache, it is compiled now."""
        self._library = native.Library(
            unit.module, repr(unit), lambda: code or dict(_compiled([unit]))[unit], is_shared=True
        )
        self.address = self._library.address("entry")
        self.call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)(self.address)


_ENTRIES: dict[Unit, Entry] = {}

FAILURES: dict[str, str] = {}
"""Why a module could not be compiled. A process tries each only once."""


def entry(unit: Unit) -> Entry:
    """The entry stays loaded for as long as this process lives."""
    return _ENTRIES.get(unit) or _ENTRIES.setdefault(unit, Entry(unit))


def is_cached(unit: Unit) -> bool:
    return os.path.exists(native.cache_path(unit.module, repr(unit), is_shared=True))


def load(units: Iterable[Unit], meanwhile: Callable[[], object] = lambda: None) -> None:
    """Call `meanwhile` while the missing ones compile. The slowest should come first. Raises `CannotCompile`."""
    units = list(units)
    missing = [unit for unit in units if unit not in _ENTRIES and not is_cached(unit)]
    if missing and sys.stderr is not None and sys.stderr.isatty():
        _say_that_it_compiles()
    with contextlib.closing(_compiled(missing, meanwhile)) as results:
        for unit, code in results:
            _ENTRIES.setdefault(unit, Entry(unit, code))
    for unit in units:
        entry(unit)


@functools.cache
def _say_that_it_compiles() -> None:
    print("Compiling the solver, once for this machine. That takes some seconds.", file=sys.stderr)


def _compiled(units: Sequence[Unit], meanwhile: Callable[[], object] = lambda: None) -> Generator[tuple[Unit, bytes]]:
    """Yield each unit with its machine code as it gets ready. However this ends, no compiler is left running."""
    for unit in units:
        if unit.module in FAILURES:
            raise CannotCompile(FAILURES[unit.module])
    waiting, running = collections.deque(units), list[_Compilation]()
    with contextlib.ExitStack() as stack:

        def use_free_cores() -> None:
            while waiting and len(running) < max(os.cpu_count() or 1, 2):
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
                self._compiler = Compiler(machine_code, target, is_quick, NUMBA_OPT="0")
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
