"""Reference solutions, computed once and kept in the user's cache folder."""

import functools
import hashlib
import re
import sys

import numpy as np
from platformdirs import user_cache_path

from hbpc_dask.storage.atomic import atomic_write

CACHE = user_cache_path("hbpc-dask-benchmarks")
PROBES, NUDGE = 7, 0.01


def kept(name, marks, compute):
    """The array that `compute` returns. The `marks` are numbers that change if the problem is edited."""
    # Single precision keeps the key the same across mathematical libraries.
    key = hashlib.sha256(np.concatenate([np.ravel(mark) for mark in marks]).astype(np.float32)).hexdigest()[:8]
    path = CACHE / f"{'-'.join(re.findall(r'[A-Za-z0-9_]+', name))}-{key}.npy"
    if not path.exists():
        print(f"Computing the reference for {name}, once", file=sys.stderr)
        state = compute()
        CACHE.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            np.save(file, state)
    return np.load(path)


def marks_of(problem):
    """Its span, its start, and its right side at some times. The state is nudged, as zeros would hide terms."""
    y = problem.y0 + NUDGE * np.linspace(0.5, 1, problem.y0.size).reshape(problem.y0.shape)
    parts = [part for part in (problem.implicit, problem.explicit) if part]
    rates = [part(t, y, *problem.args) for part in parts for t in np.linspace(*problem.t_span, PROBES)]
    return [problem.t_span, problem.y0, *rates]


def error_of(case):
    """A `Case`'s measure of error, with a reference that is kept."""
    method, rtol = case.exact_by
    marks = [*marks_of(case.problem), case.jumps, case.floor, rtol]
    return functools.partial(case.distance, right=kept(f"{case.problem.name} {method}", marks, lambda: case.reference))
