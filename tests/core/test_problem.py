import dataclasses

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from hbpc_dask import Problem


def decay(t, y):
    return -y


def make(**changes):
    return Problem(**{"implicit": decay, "y0": [1, 2], "t_span": (0, 1)} | changes)


@pytest.mark.parametrize(
    ("y0", "expected"),
    [(3, [3.0]), ((1, 2), [1.0, 2.0]), (np.float32([0.5]), [0.5]), (np.complex64([1j]), [1j])],
)
def test_the_start_becomes_a_vector_of_double_precision(y0, expected):
    assert_array_equal(make(y0=y0).y0, np.array(expected), strict=True)


def test_a_problem_cannot_change():
    start = np.ones(2)
    problem = make(y0=start)
    start[0] = 5
    assert problem.y0.tolist() == [1, 1]
    with pytest.raises(ValueError, match="read-only"):
        problem.y0[0] = 5
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.t_span = (0, 2)


def test_a_changed_copy_is_checked_again():
    problem = make(jac=-np.eye(2))
    assert dataclasses.replace(problem, t_span=[2, 1]).t_span == (2, 1)
    with pytest.raises(ValueError, match="jac has shape"):
        dataclasses.replace(problem, y0=[1])


def test_a_problem_can_be_sent_to_a_worker():
    sent = cloudpickle.loads(cloudpickle.dumps(make(implicit=lambda t, y, a: a * y, args=[3])))
    assert sent.implicit(0, sent.y0, *sent.args).tolist() == [3, 6]


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.array, sparse.coo_array, aslinearoperator])
def test_a_constant_jacobian_may_take_any_form(form):
    jac = make(jac=form(np.array([[1, 2], [3, 4]]))).jac
    assert (jac @ np.array([1, 0.5])).tolist() == [2, 5]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"implicit": None}, ValueError, "implicit, explicit or both"),
        ({"explicit": [0, 0]}, TypeError, "explicit must be a function"),
        ({"y0": None}, TypeError, "y0"),
        ({"y0": "12"}, TypeError, "y0"),
        ({"y0": []}, ValueError, "y0 is empty"),
        ({"y0": [1, np.nan]}, ValueError, r"y0\[1\] is nan"),
        ({"y0": [[1, 2], [np.inf, 3]]}, ValueError, r"y0\[1, 0\] is inf"),
        ({"t_span": 1}, TypeError, "t_span must be two numbers"),
        ({"t_span": (0, 1, 2)}, ValueError, "t_span must be two numbers"),
        ({"t_span": (0, "1")}, TypeError, r"t_span\[1\]"),
        ({"t_span": (0, np.inf)}, ValueError, r"t_span\[1\] must be finite"),
        ({"args": 3}, TypeError, r"args=\(3,\)"),
        ({"name": 3}, TypeError, "name"),
        ({"jac": np.eye(3)}, ValueError, r"jac has shape \(3, 3\)"),
        ({"jac": 1j * np.eye(2)}, ValueError, "jac is complex"),
        ({"jac_sparsity": sparse.eye_array(3)}, ValueError, "jac_sparsity has shape"),
        ({"mass": np.full((2, 2), np.inf)}, ValueError, "mass must be finite"),
        ({"explicit_dot": decay}, ValueError, "explicit is not given"),
        ({"linear_solver": decay, "preconditioner": decay}, ValueError, "give one of them"),
        ({"tspan": (0, 1)}, TypeError, "Did you mean 't_span'"),
    ],
)
def test_a_bad_argument_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        make(**changes)
