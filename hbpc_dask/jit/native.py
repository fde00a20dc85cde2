"""Machine code for this CPU: made from LLVM code, and loaded without importing Numba."""

from __future__ import annotations

import collections
import contextlib
import ctypes
import functools
import hashlib
import importlib.metadata
import os
import re
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.signals import held_back
from hbpc_dask.jit import cache
from hbpc_dask.jit.process import Compiler, say
from hbpc_dask.jit.sources import sources_of
from hbpc_dask.jit.unit import SPECIAL

LONGEST_TEXT_HERE = 300_000
"""LLVM takes under a second for so many characters. It took 12 s for four times as many, of a dense 32 × 32 system."""
COMPILER = f"{__package__}.with_numba"
"""Its source, with all that it imports, decides how any code is compiled."""

_LOCK = threading.RLock()


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with contextlib.suppress(RuntimeError):
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_host_cpu_name(), features


@functools.cache
def vector_width() -> int:
    """How many slots a pack has."""
    if os.environ.get("NUMBA_LOOP_VECTORIZE") == "0":
        return 1
    if asked := os.environ.get("HBPC_VECTOR_WIDTH"):
        if asked not in ("1", "2", "4", "8", "16"):
            raise ValueError(f"HBPC_VECTOR_WIDTH must be 1, 2, 4, 8 or 16, not {asked!r}")
        return int(asked)
    return 8 if "+avx512f" in _host()[1].split(",") else 4


def target_machine() -> Any:
    cpu, features = _host()
    return llvm.Target.from_default_triple().create_target_machine(cpu, features, opt=3, jit=True)


@functools.cache
def _toolchain(module: str) -> bytes:
    """A hash of all but the problem that goes into the code which `module` makes, or is compiled to."""
    target = llvm.get_process_triple(), _host(), vector_width()
    digest = hashlib.sha256(repr((target, llvmlite.__version__, _numba_version())).encode())
    for source in (*sources_of(module), *sources_of(COMPILER)):
        digest.update(source)
    return digest.digest()


@functools.cache
def _numba_version() -> str:
    try:
        return importlib.metadata.version("numba")
    except importlib.metadata.PackageNotFoundError:
        return ""


def cache_path(module: str, key: str, is_shared: bool) -> Path:
    return cache.path_of(_toolchain(module) + key.encode(), is_shared)


def exported_function(capsule: Any) -> tuple[bytes, int]:
    """The C signature and the address of a function that a Cython module exports."""

    def from_python(name: str, result: Any, *arguments: Any) -> Any:
        return ctypes.PYFUNCTYPE(result, ctypes.py_object, *arguments)((name, ctypes.pythonapi))

    signature = from_python("PyCapsule_GetName", ctypes.c_char_p)(capsule)
    return signature, from_python("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.c_char_p)(capsule, signature)


@functools.cache
def _link_special_functions() -> None:
    """Those of SciPy's that take doubles. A function for several types has one export for each."""
    from scipy.special import cython_special

    for export, capsule in cython_special.__pyx_capi__.items():
        signature, address = exported_function(capsule)
        if re.fullmatch(rb"double \((double, )+int[^,]*\)", signature):
            llvm.add_symbol(SPECIAL + re.sub(r"^__pyx_fuse_[\d_]+", "", export), address)


_LOADED = collections.Counter[str]()


def libraries_loaded() -> int:
    """In this process so far. A timing in which that grows may include a compilation."""
    return _LOADED.total()


class Library:
    """Loaded machine code. It lives as long as this object does."""

    def __init__(self, module: str, key: str, make: Callable[[], str | bytes], *, is_shared: bool = False) -> None:
        """Unless the cache has the code, `make` returns it: as LLVM's text, or as machine code.

        It must follow from the `key`, and from the source of `module` with all that it imports.
        """
        path = cache_path(module, key, is_shared)
        code = cache.read(path)
        if code is None:
            made = make()
            code = _interruptibly(made) if isinstance(made, str) else made
            cache.write(path, code)
        with held_back(), _LOCK:  # Python would drop a Ctrl-C that strikes while llvmlite frees an object.
            if SPECIAL.encode() in code:
                _link_special_functions()
            self._engine = llvm.create_mcjit_compiler(parse(""), target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            _LOADED[module] += 1
            # Among cyclic garbage, LLVM's context could be freed before the engine that needs it. This holds both.
            weakref.finalize(self, self._engine.close).atexit = False

    def address(self, name: str) -> int:
        """Where a function starts, or 0 if there is none of that name."""
        return self._engine.get_function_address(name)


def machine_code(text: str) -> bytes:
    return target_machine().emit_object(parse(text))


def _interruptibly(text: str) -> bytes:
    """The `machine_code`. LLVM does not hear Ctrl-C, so a long text goes to another process if one can be had."""
    if len(text) > LONGEST_TEXT_HERE:
        say("Compiling this problem's long code, which takes some seconds.")
        with contextlib.suppress(CannotCompile), contextlib.ExitStack() as stack:
            with held_back():  # Until the stack knows of the process
                compiler = stack.enter_context(contextlib.closing(Compiler(machine_code, text)))
            while (code := compiler.poll()) is None:
                pass
            return code
    with held_back():
        return machine_code(text)


def parse(text: str) -> Any:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = llvm.get_process_triple()
    module.data_layout = str(target_machine().target_data)
    return module
