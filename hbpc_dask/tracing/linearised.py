"""The machine code that gives the sensitivity equations their coefficients at a stage, for a program of any size.

They are a sparse matrix. Its rows are those of transforms/linearising.py, and then those of the auxiliary unknowns.
The entries come in three runs, by what they multiply: a point, the auxiliary unknowns, and the numbers' rates.
"""

from __future__ import annotations

import functools

import numpy as np

from hbpc_dask.method.point import ROWS, I, Y
from hbpc_dask.tracing.code.jacobian import jacobian
from hbpc_dask.tracing.code.loops import Layout
from hbpc_dask.tracing.looped import LoopedCode
from hbpc_dask.tracing.program import ID, Program, Untraceable
from hbpc_dask.tracing.transforms.linearising import term_rows, terms_of_stage
from hbpc_dask.tracing.transforms.rolling import rolled

RUNS = ("of_point", "of_auxiliary", "of_numbers")


class LinearisedCode(LoopedCode):
    def __init__(self, program: Program, places: bytes) -> None:
        """The `places` are those of the numbers that have rates. Raises `Untraceable`."""
        n, (explicit_row, hidden_row, n_terms) = program.size, term_rows(program)
        self.layout = Layout(rolled(terms_of_stage(program, np.frombuffer(places, ID))))
        if (found := jacobian(self.layout)) is None:
            raise Untraceable("its second derivatives have too many entries")
        self._compile({"jacobian": found.steps})
        size, columns = self.layout.program.size, found.columns.astype(np.int64)
        rows = np.repeat(np.arange(len(found.starts) - 1), np.diff(found.starts))
        rows[rows >= size] -= size - n_terms
        n_rows = len(found.starts) - 1 - size + n_terms
        kinds = [columns < n, columns < 2 * n, columns < size]
        offsets = np.select(kinds, [(ROWS + Y) * n, (ROWS + I - 1) * n, -2 * n], -size)
        keys = np.select(kinds, [0, 0, 2], 1) * n_rows + rows
        order = np.argsort(keys, kind="stable")
        starts = keys[order].searchsorted(np.arange(len(RUNS) * n_rows + 1))
        self.matrix = {name: starts[k * n_rows :] for k, name in enumerate(RUNS)}
        self.matrix |= {"columns": (columns + offsets)[order].astype(ID), "rows": n_rows, "auxiliary_row": n_terms}
        self.matrix |= {"explicit_row": explicit_row, "hidden_row": hidden_row}
        self.places = np.ascontiguousarray(found.entries[order])
        self.is_of_slope = 1.0 * ((rows < hidden_row) & (rows // n % 2 == 1))[order]


linearised_code = functools.lru_cache(maxsize=8)(LinearisedCode)
