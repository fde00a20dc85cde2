"""Settings of a worker's process that hold while it computes blocks."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
from threadpoolctl import ThreadpoolController

SWITCH_INTERVAL = 1e-4
"""Python's 5 ms would be added to every message, as the transport waits for the GIL."""

_lock = threading.Lock()
_turns: weakref.WeakKeyDictionary[Any, threading.Lock] = weakref.WeakKeyDictionary()
_users = 0
_restore = contextlib.ExitStack()
_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def tuned() -> Iterator[None]:
    """For one block. A worker's threads take turns, since a function written for SciPy may reuse a buffer."""
    with _turn(), tuned_process():
        yield


def _turn() -> contextlib.AbstractContextManager[Any]:
    if "distributed" in sys.modules:
        from distributed import get_worker

        with contextlib.suppress(ValueError), _lock:  # This thread may be no worker's.
            return _turns.setdefault(get_worker(), threading.Lock())
    return contextlib.nullcontext()


@contextlib.contextmanager
def tuned_process() -> Iterator[None]:
    """One BLAS thread, so that workers do not fight over cores, and quick turns for the transport."""
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_pools().limit(limits=1))
            _restore.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(SWITCH_INTERVAL)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
