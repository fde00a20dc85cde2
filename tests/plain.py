"""Solving with the reference kernel, against which the engine is tested, and checking which of them ran."""

import contextlib
from unittest import mock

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


def solve(*arguments, **options):
    with mock.patch("hbpc_dask.api.route.kernel_for", lambda *_: KernelKind.REFERENCE), only(KernelKind.REFERENCE):
        return hb.solve(*arguments, **options | {"backend": "numpy"})
