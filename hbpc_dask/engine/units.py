"""Loading the engine's machine code, whose parts compile side by side the first time."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from hbpc_dask.core.errors import CannotCompile
from hbpc_dask.linalg.interface import ALONG_SPACE, PACK, SEGMENT

if TYPE_CHECKING:
    from hbpc_dask.jit.entry import Key

BLOCKS, LOOP = "hbpc_dask.engine.block", "hbpc_dask.engine.wavefront.loop"

SMALL: tuple[Key, ...] = (BLOCKS, 0, ""), (LOOP, 0, "")
LOOPED: tuple[Key, ...] = (BLOCKS, *ALONG_SPACE), (LOOP, *ALONG_SPACE)
MEMBERS_KEY: Key = "hbpc_dask.engine.members.loop", 0, ""
TEAM_KEY: Key = "hbpc_dask.jit.threads.chunks", *ALONG_SPACE


def solver_key(name: str, is_single: bool) -> Key:
    width = SEGMENT if name == "chebyshev" else 2 * PACK
    return (
        f"hbpc_dask.linalg.{'direct.panels' if name == 'panels' else 'chebyshev.iteration'}",
        width,
        "float32" if is_single else "float64",
    )


def load(keys: Iterable[Key], meanwhile: Callable[[], object] = lambda: None) -> None:
    """The slowest should come first. Raises `CannotCompile`."""
    from hbpc_dask.jit.entry import load_entries

    keys = list(keys)
    if sys.stderr is not None and sys.stderr.isatty() and not is_cached(keys):
        _say_that_it_compiles()
    load_entries(keys, meanwhile)


@functools.cache
def _say_that_it_compiles() -> None:
    print("Compiling the solver, once for this machine. That takes some seconds.", file=sys.stderr)


def is_cached(keys: Iterable[Key]) -> bool:
    from hbpc_dask.jit import entry, native

    return all(native.is_cached(entry.name_of(*key)) for key in keys)


@functools.cache
def why_no_engine() -> str:
    """For callbacks, in this process; empty once it is loaded."""
    try:
        load([*LOOPED, solver_key("panels", False)])
    except CannotCompile as failure:
        return str(failure)
    return ""
