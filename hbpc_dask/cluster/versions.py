"""Finding out which version of the package another process has."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from hbpc_dask._version import __version__


def version_probe() -> Callable[..., str | None]:
    """A function for a worker or the scheduler to run. It also has that process forget our finished runs."""
    ours = __version__

    def version(dask_scheduler: Any = None) -> str | None:  # Nested: it is sent by value, and runs without the package.
        try:
            import hbpc_dask
        except ImportError:
            return None
        if (theirs := getattr(hbpc_dask, "__version__", None)) == ours:
            with contextlib.suppress(ImportError):
                from hbpc_dask.cluster.dask_internals import forget_finished_runs

                forget_finished_runs(dask_scheduler)
        return theirs

    return version


def check_version(who: str, version: str | None) -> None:
    if version != __version__:
        has = "does not have hbpc-dask installed" if version is None else f"has hbpc-dask {version}"
        raise RuntimeError(f"{who} {has}, but this program has version {__version__}. Install that version there.")
