"""BLAS threads, only where they pay.

Over the vector operations of a stage they gain nothing, and spin while they wait, which on a busy machine makes a run
several times as long. So blocks are computed with one, and only large dense factorisations get more.
"""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from threadpoolctl import ThreadpoolController

_this_thread = threading.local()


@contextlib.contextmanager
def blas_threads(asked: int | None, cores: int | None = None) -> Iterator[None]:
    """For computing blocks: at most `asked` threads throughout, or by default one outside `more_blas_threads`."""
    before, _this_thread.most = getattr(_this_thread, "most", None), asked or cores
    try:
        with _limit(asked or 1):
            yield
    finally:
        _this_thread.most = before


def more_blas_threads() -> contextlib.AbstractContextManager[None]:
    """For work that pays for them: as many as the process had, within what was asked for."""
    return _limit(getattr(_this_thread, "most", None) or sys.maxsize)


@contextlib.contextmanager
def _limit(count: int) -> Iterator[None]:
    shared, own = _libraries()
    if not hasattr(_this_thread, "own"):
        _this_thread.own = _Limit(own, is_shared=False)
    with shared.held(count), _this_thread.own.held(count):
        yield


@functools.cache
def _libraries() -> tuple[_Limit, list[Any]]:
    """The limit on those with one pool for the whole process, and the libraries in which each thread has its own."""
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.

    found = ThreadpoolController().lib_controllers
    own = [
        library
        for library in found
        if library.internal_api in ("mkl", "openmp")
        or (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]
    return _SHARED.of([library for library in found if library not in own]), own


class _Limit:
    """The least that any thread wants at the moment. After the last, the libraries get their own numbers back."""

    def __init__(self, libraries: Sequence[Any], *, is_shared: bool) -> None:
        self._libraries, self._is_shared = libraries, is_shared
        self._lock = threading.Lock()
        self._wanted: dict[int, int] = {}
        self._original: list[int] = []

    def of(self, libraries: Sequence[Any]) -> _Limit:
        self._libraries = self._libraries or libraries
        return self

    @contextlib.contextmanager
    def held(self, count: int) -> Iterator[None]:
        thread = threading.get_ident()
        before = self._wanted.get(thread)
        try:
            self._want(thread, count)
            yield
        finally:
            self._want(thread, before)

    def _want(self, thread: int, count: int | None) -> None:
        with self._lock:
            if not self._wanted:
                self._original = [library.num_threads or 1 for library in self._libraries]
            if count is None:
                self._wanted.pop(thread, None)
            else:
                self._wanted[thread] = count
            least = min(self._wanted.values(), default=sys.maxsize)
            counts = [min(original, least) for original in self._original]
            if self._is_shared and self._differing(counts):
                # threadpoolctl lets only the first thread that set such a limit change it, for as long as that lives.
                passing = threading.Thread(target=self._set, args=(counts,), name="hbpc-blas")
                passing.start()
                passing.join()
            self._set(counts)  # This thread may be that first one.

    def _differing(self, counts: list[int]) -> list[tuple[Any, int]]:
        return [(library, n) for library, n in zip(self._libraries, counts, strict=True) if library.num_threads != n]

    def _set(self, counts: list[int]) -> None:
        for library, count in self._differing(counts):
            library.set_num_threads(count)


_SHARED = _Limit((), is_shared=True)
