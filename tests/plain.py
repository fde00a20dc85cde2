"""Solving with the NumPy kernel, against which the engine is tested."""

from unittest import mock

import hbpc_dask as hb


def solve(*arguments, **options):
    with mock.patch("hbpc_dask.api.prepare.wants_engine", lambda *_: False):
        return hb.solve(*arguments, **options | {"backend": "numpy"})
