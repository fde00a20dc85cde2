"""Compiling a module's ``entry(struct, task)`` with Numba, once for all problems.

Numba runs in a process of its own. There it can leave optimising to one pass over the whole module, which takes
a third of the time, its settings and our types stay out of the user's process, and Ctrl-C can end it at once.
"""

from __future__ import annotations

import collections
import contextlib
import ctypes
import functools
import importlib
import math
import os
from collections.abc import Callable, Generator, Sequence
from typing import Any, NoReturn

import llvmlite.binding as llvm

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.core.signals import held_back
from hbpc_dask.jit import native
from hbpc_dask.jit.process import Compiler

Key = tuple[str, int, str]
"""A module, the width of its packs and its variant."""

NEEDLESS_PASSES = {
    *("nopython_rewrites", "generic_rewrites", "inline_closure_likes", "inline_overloads", "inline_inlinables"),
    *("with_lifting", "make_function_op_code_to_jit_function", "literal_unroll"),
    *("rewrite_dynamic_raises", "rewrite_semantic_constants", "find_literally"),
}


def name_of(module: str, width: int, variant: str) -> str:
    return f"{module} {width} {variant}"


class Entry:
    """A compiled entry. Calling it releases the GIL."""

    def __init__(self, module: str, width: int, variant: str, code: bytes = b"") -> None:
        """Packs have `width` slots; 0 is as many as suits the CPU. kernels/compiled/packs.py knows the variants.

        Unless its machine `code` is given or in the cache, it is compiled now.
        """
        key = module, width, variant
        self._library = native.Library(name_of(*key), lambda: code or dict(_compiled([key]))[key], is_shared=True)
        self.address = self._library.address("entry")
        self.call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)(self.address)


_ENTRIES: dict[Key, Entry] = {}

FAILURES: dict[str, str] = {}
"""Why a module could not be compiled. A process tries each only once."""


def entry(module: str, width: int, variant: str) -> Entry:
    """The entry stays loaded for as long as this process lives."""
    key = module, width, variant
    return _ENTRIES.get(key) or _ENTRIES.setdefault(key, Entry(*key))


def load_entries(keys: Sequence[Key], meanwhile: Callable[[], object]) -> None:
    """Call `meanwhile` while the entries that are missing compile side by side."""
    missing = [key for key in keys if key not in _ENTRIES and not native.is_cached(name_of(*key))]
    with contextlib.closing(_compiled(missing, meanwhile)) as results:
        for key, code in results:
            _ENTRIES.setdefault(key, Entry(*key, code))
    for key in keys:
        entry(*key)


def _compiled(keys: Sequence[Key], meanwhile: Callable[[], object] = lambda: None) -> Generator[tuple[Key, bytes]]:
    """Yield each key with its machine code as it gets ready. However this ends, no compiler is left running."""
    for module, _, _ in keys:
        if module in FAILURES:
            raise CannotCompile(FAILURES[module])
    waiting, running = collections.deque(keys), list[_Compilation]()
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
                    yield compilation.key, code


class _Compilation:
    """It tries the quick way first. That reaches into Numba, and another version may only have the plain one."""

    def __init__(self, key: Key, stack: contextlib.ExitStack) -> None:
        """Closing the `stack` ends its compilers."""
        self.key, self._stack = key, stack
        self._start(is_quick=True)

    def _start(self, *, is_quick: bool) -> None:
        module, width, variant = self.key
        variables = {"HBPC_VECTOR_WIDTH": str(width or native.vector_width()), "HBPC_VARIANT": variant}
        with held_back():  # Until the stack knows of the process
            try:
                self._compiler = Compiler(_machine_code, module, is_quick, NUMBA_OPT="0", **variables)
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
        reason = FAILURES[self.key[0]] = f"the process that runs Numba failed ({cause})"
        raise CannotCompile(reason) from None


def _machine_code(module_name: str, is_quick: bool) -> bytes:
    return native.machine_code(standalone_llvm(module_name, is_quick))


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
