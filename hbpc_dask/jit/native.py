"""Machine code for this CPU: made from LLVM code, kept on disk, and loaded without importing Numba.

A cache file is named by a hash of all that it was made from, and starts with a hash of its contents. It is written
whole and then renamed. So a file that is stale, damaged or half written is never run, and one that cannot be
written only costs time.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import importlib.metadata
import os
import re
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.signals import held_back
from hbpc_dask.jit.process import Compiler
from hbpc_dask.tracing.operations import SPECIAL

HEADER = b"hbpc-dask machine code, format 1\n"
MAX_PROBLEM_FILES, MAX_SHARED_FILES = 500, 100
"""The code that all problems share takes seconds to compile, so it has a quota of its own. The least lately used go."""
SHARED = "shared-"
LONGEST_TEXT_HERE = 300_000
"""LLVM takes under a second for so many characters. It took 12 s for four times as many, of a dense 32 × 32 system."""
PROBLEM_SOURCES = ("method/point.py", "tracing/*.py", "tracing/code/*.py")
SHARED_SOURCES = ("method/**/*.py", "jit/**/*.py", "functions/compiled/*.py", "linalg/**/*.py", "engine/**/*.py")
"""The files of this package that machine code is made from."""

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
def _toolchain(is_shared: bool = True) -> bytes:
    package, patterns = Path(__file__).parents[1], SHARED_SOURCES if is_shared else PROBLEM_SOURCES
    found = [list(package.glob(pattern)) for pattern in patterns]
    if not all(found):  # Stale machine code would load.
        raise RuntimeError(f"hbpc-dask is installed without some of its source files: {patterns}")
    sources = [path for paths in found for path in paths]
    target = llvm.get_process_triple(), _host(), vector_width()
    digest = hashlib.sha256(repr((target, llvmlite.__version__, _numba_version())).encode())
    for path in sorted(sources):
        digest.update(path.read_bytes())
    return digest.digest()


def _numba_version() -> str:
    try:
        return importlib.metadata.version("numba")
    except importlib.metadata.PackageNotFoundError:
        return ""


def _path(key: str, is_shared: bool) -> Path:
    folder = os.environ.get("HBPC_CACHE_DIR") or platformdirs.user_cache_dir("hbpc-dask")
    return (
        Path(folder)
        / f"{SHARED * is_shared}{hashlib.sha256(_toolchain(is_shared) + key.encode()).hexdigest()[:40]}.code"
    )


def is_cached(key: str) -> bool:
    """Whether the shared code of that name is."""
    return os.path.exists(_path(key, is_shared=True))


def _seal(path: Path, code: bytes) -> bytes:
    return HEADER + hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        code = content[len(HEADER) + 32 :]
        if content.startswith(_seal(path, code)):
            with contextlib.suppress(OSError):  # The folder may be read-only.
                os.utime(path)
            return code
    return None


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / "draft"
            draft.write_bytes(_seal(path, code) + code)
            draft.replace(path)
        is_shared = path.name.startswith(SHARED)
        alike = [file for file in path.parent.glob("*.code") if file.name.startswith(SHARED) == is_shared]
        for old in sorted(alike, key=os.path.getmtime)[: -(MAX_SHARED_FILES if is_shared else MAX_PROBLEM_FILES)]:
            old.unlink()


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


class Library:
    """Loaded machine code. It lives as long as this object does."""

    def __init__(self, key: str, make: Callable[[], str | bytes], *, is_shared: bool = False) -> None:
        """Unless the cache has the code, `make` returns it: as LLVM's text, or as machine code."""
        path = _path(key, is_shared)
        code = _read(path)
        if code is None:
            made = make()
            code = _interruptibly(made) if isinstance(made, str) else made
            _write(path, code)
        with _LOCK:
            if SPECIAL.encode() in code:
                _link_special_functions()
            self._engine = llvm.create_mcjit_compiler(parse(""), target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Where a function starts, or 0 if there is none of that name."""
        return self._engine.get_function_address(name)


def machine_code(text: str) -> bytes:
    return target_machine().emit_object(parse(text))


def _interruptibly(text: str) -> bytes:
    """The `machine_code`. LLVM does not hear Ctrl-C, so a long text goes to another process if one can be had."""
    if len(text) > LONGEST_TEXT_HERE:
        with contextlib.suppress(CannotCompile), contextlib.ExitStack() as stack:
            with held_back():  # Until the stack knows of the process
                compiler = stack.enter_context(contextlib.closing(Compiler(machine_code, text)))
            while (code := compiler.poll()) is None:
                pass
            return code
    return machine_code(text)


def parse(text: str) -> Any:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = llvm.get_process_triple()
    module.data_layout = str(target_machine().target_data)
    return module
