"""Compiling a module's ``entry(struct, task)`` with Numba, once for all problems.

Numba runs in a process of its own. There it can leave optimising to one pass over the whole module, which takes
a third of the time, and its settings and our types stay out of the user's process.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import llvmlite.binding as llvm

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.tracing import native


class Entry:
    """A compiled entry. Calling it releases the GIL."""

    def __init__(self, module: str, width: int = 0) -> None:
        """Packs have `width` slots, or as many as suits the CPU."""
        key = f"{module} {width}" if width else module
        make_llvm = functools.partial(_llvm_from_another_process, module, width or native.vector_width())
        self._library = native.Library(key, make_llvm, is_shared=True)
        self.address = self._library.address("entry")
        self.call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)(self.address)


entry = functools.cache(Entry)

FAILURES: dict[str, str] = {}
"""Why a module could not be compiled. A process tries each only once."""


def _llvm_from_another_process(module: str, width: int) -> str:
    if module in FAILURES:
        raise CannotCompile(FAILURES[module])
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    ours, path = str(Path(__file__).parents[2]), list(filter(os.path.isabs, sys.path))
    environment |= {
        "NUMBA_OPT": "0",
        "HBPC_VECTOR_WIDTH": str(width),
        "PYTHONPATH": os.pathsep.join(path if ours in path else [ours, *path]),
    }
    try:
        with tempfile.TemporaryDirectory(prefix="hbpc-") as folder:
            file = Path(folder) / "module.ll"  # Anything may print to standard output while Python starts.
            command = [sys.executable, "-P", "-m", __name__, module, str(file)]
            result = subprocess.run(command, env=environment, capture_output=True, stdin=subprocess.DEVNULL)
            if not result.returncode:
                return file.read_text("utf-8")
        said = result.stderr.decode(errors="replace").strip().splitlines()
        cause = said[-1][:200] if said else f"exit status {result.returncode}"
    except OSError as error:
        cause = str(error)
    FAILURES[module] = f"the process that runs Numba failed ({cause})"
    raise CannotCompile(FAILURES[module])


def standalone_llvm(module_name: str) -> str:
    """Optimised LLVM code that calls nothing of Numba's or Python's."""
    import numba

    function = importlib.import_module(module_name).entry
    compiled = numba.cfunc("int64(int64, int64)", error_model="numpy", _nrt=False)(function)
    module = native.parse(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = "entry"
        elif not value.is_declaration:
            value.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = False  # Loops are short, and already work on packs.
    builder = llvm.create_pass_builder(native.target_machine(), options)
    builder.getModulePassManager().run(module, builder)
    declared = [function.name for function in module.functions if function.is_declaration]
    if foreign := [name for name in declared if not (name.startswith("llvm.") or hasattr(math, name))]:
        raise RuntimeError(f"the compiled code depends on {', '.join(foreign)}")
    return str(module)


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(standalone_llvm(sys.argv[1]), "utf-8")
