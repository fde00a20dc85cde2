"""The plain iteration by itself, and what the safeguards add to it."""

import numpy as np
import pytest
from scipy.optimize import brentq

import hbpc_dask as hb
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.functions.terms import Terms
from hbpc_dask.method.stages.protocol import Accuracy, Interval, StageEquation
from hbpc_dask.reference.matrices import Matrices
from hbpc_dask.reference.newton import SimplifiedNewton
from hbpc_dask.reference.rescue.iteration import SafeguardedNewton
from hbpc_dask.reference.stage import Stage


def error_of(kind, alpha):
    """The equation is Y + α arctan(Y) = 3, from the guess 3. Newton's iteration diverges on it if α is large."""
    problem = hb.Problem(implicit=lambda t, y: -np.arctan(y), y0=[3.0], t_span=(0, 1))
    terms = Terms(problem)
    accuracy = Accuracy(1e-10, np.zeros(1), 100, False)
    matrices = Matrices(problem, terms, accuracy, 1)
    matrices.begin(Interval(0.0, 1.0, 1.0, 0.0, 1.0))
    stage = Stage(StageEquation(1.0, alpha, 0.0, problem.y0, np.zeros(1)), terms)
    last = kind(matrices, accuracy).solve(stage, np.array([[3], [-np.arctan(3)]]), None)
    return abs((last.x - last.update)[0, 0] - brentq(lambda y: y + alpha * np.arctan(y) - 3, 0, 3))


def test_it_stops_within_its_tolerance():
    assert error_of(SimplifiedNewton, 1.0) < 3e-10


def test_it_gives_up_when_the_updates_grow_and_the_safeguards_do_not():
    with pytest.raises(StageFailure, match="did not converge"):
        error_of(SimplifiedNewton, 100.0)
    assert error_of(SafeguardedNewton, 100.0) < 3e-10
