"""Solving with the NumPy kernel, against which the engine is tested."""

from unittest import mock

import hbpc_dask as hb
from hbpc_dask.stepping.route import KernelKind


def solve(*arguments, **options):
    with mock.patch("hbpc_dask.api.route.kernel_for", lambda *_: KernelKind.REFERENCE):
        return hb.solve(*arguments, **options | {"backend": "numpy"})
