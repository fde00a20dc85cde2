"""Warnings that name the user's line, and a filter for one thread."""

from __future__ import annotations

import contextlib
import itertools
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from typing import Any, Literal


def depth_of_caller() -> int:
    """The `stacklevel` at which a warning from the calling function names the user's line."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    is_ours = (frame.f_globals.get("__name__", "").startswith(("hbpc_dask.", "numpy.")) for frame in frames)
    return 1 + sum(itertools.takewhile(bool, is_ours))


@contextlib.contextmanager
def filtered_here(action: Literal["error", "ignore"], category: type[Warning] = Warning) -> Iterator[None]:
    """`warnings.catch_warnings` would change, and may corrupt, the filters of all threads."""
    threads = {threading.get_ident()}

    class Matching(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() in threads and issubclass(other, category)

    here: Any = Matching("InOneThread", (Warning,), {})
    filters: Any = warnings.filters
    warnings.simplefilter(action, here)
    try:
        yield
    finally:
        threads.clear()  # Another thread may have copied the list meanwhile.
        with contextlib.suppress(ValueError):
            filters.remove((action, None, here, None, 0))
