"""Compiling a module's ``entry(struct, task)`` with Numba, once for all problems.

Numba runs in a process of its own. There it can leave optimising to one pass over the whole module, which takes
a third of the time, and its settings and our types stay out of the user's process.
"""

from __future__ import annotations

import ctypes
import functools
import gc
import importlib
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.tracing import native

NEEDLESS_PASSES = {
    *("nopython_rewrites", "generic_rewrites", "inline_closure_likes", "inline_overloads", "inline_inlinables"),
    *("with_lifting", "make_function_op_code_to_jit_function", "literal_unroll"),
    *("rewrite_dynamic_raises", "rewrite_semantic_constants", "find_literally"),
}


def name_of(module: str, width: int, variant: str) -> str:
    return f"{module} {width} {variant}"


class Entry:
    """A compiled entry. Calling it releases the GIL."""

    def __init__(self, module: str, width: int, variant: str) -> None:
        """Packs have `width` slots; 0 is as many as suits the CPU. kernels/compiled/packs.py knows the variants."""
        make_llvm = functools.partial(_llvm_from_another_process, module, width or native.vector_width(), variant)
        self._library = native.Library(name_of(module, width, variant), make_llvm, is_shared=True)
        self.address = self._library.address("entry")
        self.call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)(self.address)


entry = functools.cache(Entry)

FAILURES: dict[str, str] = {}
"""Why a module could not be compiled. A process tries each only once."""


def _llvm_from_another_process(module: str, width: int, variant: str) -> str:
    if module in FAILURES:
        raise CannotCompile(FAILURES[module])
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    ours, path = str(Path(__file__).parents[2]), list(filter(os.path.isabs, sys.path))
    environment |= {
        "NUMBA_OPT": "0",
        "HBPC_VECTOR_WIDTH": str(width),
        "HBPC_VARIANT": variant,
        "PYTHONPATH": os.pathsep.join(path if ours in path else [ours, *path]),
    }
    try:
        with tempfile.TemporaryDirectory(prefix="hbpc-") as folder:
            file = Path(folder) / "module.ll"  # Anything may print to standard output while Python starts.
            for way in ("quickly", "plainly"):  # The first reaches into Numba, and another version may not have it.
                command = [sys.executable, "-P", "-m", __name__, module, str(file), way]
                result = subprocess.run(command, env=environment, capture_output=True, stdin=subprocess.DEVNULL)
                if not result.returncode:
                    return file.read_text("utf-8")
        said = result.stderr.decode(errors="replace").strip().splitlines()
        cause = said[-1][:200] if said else f"exit status {result.returncode}"
    except OSError as error:
        cause = str(error)
    FAILURES[module] = f"the process that runs Numba failed ({cause})"
    raise CannotCompile(FAILURES[module])


def standalone_llvm(module_name: str, is_quick: bool) -> str:
    """Optimised LLVM code that calls nothing of Numba's or Python's."""
    import numba

    function = importlib.import_module(module_name).entry
    compile_entry = functools.partial(numba.cfunc("int64(int64, int64)", error_model="numpy", _nrt=False), function)
    compiled, text = _link_at_the_end(compile_entry) if is_quick else (plain := compile_entry(), plain.inspect_llvm())
    module = native.parse(text)
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = "entry"
        elif not value.is_declaration:
            value.linkage = "internal"
    if os.environ.get("HBPC_VARIANT") == "space":  # Its functions are long, and copies of them only cost time here.
        for function in module.functions:
            if "hbpc_dask" in function.name and b"alwaysinline" not in b" ".join(function.attributes):
                function.add_function_attribute("noinline")
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = False  # Loops are short, and already work on packs.
    builder = llvm.create_pass_builder(native.target_machine(), options)
    builder.getModulePassManager().run(module, builder)
    declared = [function.name for function in module.functions if function.is_declaration]
    if foreign := [name for name in declared if not (name.startswith("llvm.") or hasattr(math, name))]:
        raise RuntimeError(f"the compiled code depends on {', '.join(foreign)}")
    return str(module)


def _link_at_the_end(compile_entry: Callable[[], Any]) -> tuple[Any, str]:
    """Numba would link, optimise and make machine code for each function with all that it calls, again and again."""
    from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

    JITCodeLibrary.finalize = lambda library: setattr(library, "_finalized", True)
    JITCodeLibrary.get_pointer_to_function = lambda library, name: 1
    JITCPUCodegen.set_env = lambda generator, name, environment: None
    _leave_out_what_arrays_need()
    compiled = compile_entry()
    libraries = [compiled._library]
    for library in libraries:
        libraries += [other for other in dict.fromkeys(library._linking_libraries) if other not in libraries]
    for library in libraries[1:]:
        libraries[0]._final_module.link_in(library._final_module)
    return compiled, str(libraries[0]._final_module)


def _leave_out_what_arrays_need() -> None:
    """The engine has no arrays, closures or containers. Looking for them takes a quarter of Numba's time."""
    from numba.core.compiler_machinery import PassManager
    from numba.core.typing import npydecl

    add_pass, registry = PassManager.add_pass, npydecl.registry
    PassManager.add_pass = lambda manager, step, *more: step._name in NEEDLESS_PASSES or add_pass(manager, step, *more)
    registry.globals[:] = [pair for pair in registry.globals if getattr(pair[0], "__module__", "") != "_operator"]


if __name__ == "__main__":
    gc.disable()  # The process is short, and collecting takes a sixth of it.
    Path(sys.argv[2]).write_text(standalone_llvm(sys.argv[1], sys.argv[3] == "quickly"), "utf-8")
