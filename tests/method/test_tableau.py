from fractions import Fraction

import numpy as np
import pytest

from hbpc_dask.method.tableau import exact_tableau, tableau

PUBLISHED_ROWS = [
    (4, 1, "1/2 1/2", "1/12 -1/12"),
    (6, 1, "101/480 4/15 11/480", "13/960 -1/24 -1/320"),
    (6, 2, "7/30 8/15 7/30", "1/60 0 -1/60"),
    (8, 1, "6893/54432 313/2016 89/2016 397/54432", "1283/272160 -851/30240 -269/30240 -163/272160"),
    (8, 2, "223/1701 20/63 13/63 20/1701", "43/8505 -16/945 -19/945 -8/8505"),
    (8, 3, "31/224 81/224 81/224 31/224", "19/3360 -9/1120 9/1120 -19/3360"),
]


@pytest.mark.parametrize(("order", "stage", "values", "slopes"), PUBLISHED_ROWS)
def test_rows_are_the_published_ones(order, stage, values, slopes):
    for exact, rounded, row in zip(exact_tableau(order), tableau(order)[1:], (values, slopes), strict=True):
        published = [Fraction(entry) for entry in row.split()]
        assert exact[stage] == published
        assert rounded[stage].tolist() == [float(entry) for entry in published]


@pytest.mark.parametrize("order", range(4, 17, 2))
def test_polynomials_are_integrated_exactly_up_to_the_order_and_no_further(order):
    nodes = np.array([Fraction(l, order // 2 - 1) for l in range(order // 2)])
    B1, B2 = map(np.array, exact_tableau(order))

    def errors(degree):
        slopes = degree * nodes ** max(degree - 1, 0)
        return B1 @ nodes**degree + B2 @ slopes - nodes ** (degree + 1) / (degree + 1)

    assert not any(error for degree in range(order) for error in errors(degree))
    assert errors(order)[-1] != 0
    assert tableau(order).c.tolist() == [float(node) for node in nodes]
