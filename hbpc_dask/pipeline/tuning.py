"""Settings of a worker's process that hold while it computes blocks."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
from threadpoolctl import ThreadpoolController

SWITCH_INTERVAL = 1e-4
"""Python's 5 ms would be added to every message, as the transport waits for the GIL."""

_lock = threading.Lock()
_users = 0
_restore = contextlib.ExitStack()
_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def tuned() -> Iterator[None]:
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
