"""A warnings filter for one thread. `warnings.catch_warnings` would change, and may corrupt, those of all threads."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any, Literal


@contextlib.contextmanager
def filtered_here(action: Literal["error", "ignore"], category: type[Warning] = Warning) -> Iterator[None]:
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
