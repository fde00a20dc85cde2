"""Running inside a Dask task, where other tasks share the worker."""

from __future__ import annotations

import contextlib
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any

_TURNS: weakref.WeakKeyDictionary[Any, threading.Lock] = weakref.WeakKeyDictionary()


def current_worker() -> Any:
    """The worker whose task is calling, or None."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with contextlib.suppress(ValueError):
            return get_worker()
    return None


def workers_threads() -> int:
    """The `nthreads` of the worker whose task is calling, or 1."""
    return 1 if (worker := current_worker()) is None else worker.state.nthreads


def workers_turn() -> contextlib.AbstractContextManager[Any]:
    """A worker's threads take turns with blocks, since a function written for SciPy may reuse a buffer."""
    worker = current_worker()
    return contextlib.nullcontext() if worker is None else _TURNS.setdefault(worker, threading.Lock())


@contextlib.contextmanager
def seceded() -> Iterator[None]:
    """A task that waits for other tasks must let them have its thread."""
    from distributed import rejoin, secede

    from hbpc_dask.cluster.dask_internals import holds_a_worker_thread

    if current_worker() is None or not holds_a_worker_thread():
        yield
        return
    secede()
    try:
        yield
    finally:
        rejoin()
