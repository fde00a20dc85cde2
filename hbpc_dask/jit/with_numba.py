"""Turning a unit into machine code with Numba, in a process of its own.

There Numba can leave optimising to one pass over the whole module, which takes a third of the time. Its settings and
our types stay out of the user's process, and Ctrl-C can end it at once.
"""

from __future__ import annotations

import functools
import importlib
import math
import sys
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm

from hbpc_dask.jit import native, unit

NEEDLESS_PASSES = {
    *("nopython_rewrites", "generic_rewrites", "inline_closure_likes", "inline_overloads", "inline_inlinables"),
    *("with_lifting", "make_function_op_code_to_jit_function", "literal_unroll"),
    *("rewrite_dynamic_raises", "rewrite_semantic_constants", "find_literally"),
}


def machine_code(target: unit.Unit, is_quick: bool) -> bytes:
    return native.machine_code(standalone_llvm(target, is_quick))


def standalone_llvm(target: unit.Unit, is_quick: bool) -> str:
    """Optimised LLVM code that calls nothing of Numba's or Python's."""
    import numba

    sys.setrecursionlimit(3000)  # Numba compiles a function from within the typing of its caller.
    unit.compiling = target
    function = importlib.import_module(target.module).entry
    compile_entry = functools.partial(numba.cfunc("int64(int64, int64)", error_model="numpy", _nrt=False), function)
    compiled, text = _link_at_the_end(compile_entry) if is_quick else (plain := compile_entry(), plain.inspect_llvm())
    module = native.parse(text)
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = "entry"
        elif not value.is_declaration:
            value.linkage = "internal"
    for function in module.functions:  # LLVM would merge long functions too, which only takes time to compile.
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
    JITCodeLibrary._optimize_functions = _only_lay_out
    _leave_out_what_arrays_need()
    _leave_out_bookkeeping()
    compiled = compile_entry()
    libraries = [compiled._library]
    for library in libraries:
        libraries += [other for other in dict.fromkeys(library._linking_libraries) if other not in libraries]
    for library in libraries[1:]:
        libraries[0]._final_module.link_in(library._final_module)
    return compiled, str(libraries[0]._final_module)


def _only_lay_out(library: Any, module: Any) -> None:
    module.data_layout = library._codegen._data_layout


def _leave_out_what_arrays_need() -> None:
    """The engine has no arrays, closures or containers. Looking for them takes a quarter of Numba's time."""
    from numba.core.compiler_machinery import PassManager
    from numba.core.typing import npydecl

    sys.modules.setdefault("scipy.linalg", None)  # type: ignore[arg-type]  # Numba would import it to look for BLAS.
    add_pass, registry = PassManager.add_pass, npydecl.registry
    PassManager.add_pass = lambda manager, step, *more: step._name in NEEDLESS_PASSES or add_pass(manager, step, *more)
    registry.globals[:] = [pair for pair in registry.globals if getattr(pair[0], "__module__", "") != "_operator"]


def _leave_out_bookkeeping() -> None:
    """Numba times each call of LLVM, and asks it for a type's size at each variable. Nothing here needs either."""
    from numba.core import event
    from numba.core.base import BaseContext

    event.start_event = event.end_event = lambda *arguments, **details: None
    BaseContext.get_abi_sizeof = functools.cache(BaseContext.get_abi_sizeof)
