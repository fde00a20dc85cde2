"""Solving with the reference kernel, against which the engine is tested, and checking which of them ran."""

import contextlib
import functools
from unittest import mock

from scipy import sparse

import hbpc_dask as hb
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.route import KernelKind


@contextlib.contextmanager
def only(kind):
    """It fails unless this process makes a kernel within it, and all on a route of this kind."""
    kinds, make = set(), Job.kernel_without_threads

    def noting(job):
        kernel = make(job)
        kinds.add(job.route.kernel)
        return kernel

    with mock.patch.object(Job, "kernel_without_threads", noting):
        yield
    assert kinds == {kind}


@functools.cache
def mass(size):
    """A matrix that stays in the stage equations, as a diagonal one would not."""
    return sparse.csr_array(2 * sparse.eye_array(size) + 0.5 * sparse.eye_array(size, k=1))


def solve(*arguments, **options):
    with mock.patch("hbpc_dask.api.route.kernel_for", lambda *_: KernelKind.REFERENCE), only(KernelKind.REFERENCE):
        return hb.solve(*arguments, **options | {"backend": "numpy"})
