"""A function that prints or logs is compiled, and its user is told once that most messages will not appear."""

import logging
import sys
import warnings

import numpy as np
import pytest

import hbpc_dask as hb

LOG = logging.getLogger("model")


def printing(t, y):
    print(
        f"t = {t:.3f}",
        "y = %g" % y[0],  # noqa: UP031
    )
    return -y


def logging_in_a_branch(t, y):
    if y[0] < 0.5 and LOG.isEnabledFor(logging.ERROR):
        logging.getLogger("model").error("low: %s", y)
    return -y


def with_text_made_before(t, y):
    if t > 0.5:
        t = t + 1
    text = f"{y[0]:.2f} at {t:.2f}"
    sys.stdout.write(text)
    return -y


def report(t, y):
    LOG.debug("at " + str(t) + str(y))


def through_a_helper(t, y):
    report(t, y)
    return -y


class NowAndThen:
    last, has_said = 0.0, False

    def __call__(self, t, y):
        if t - self.last > 0.1:
            print("t =", t)
            self.last = t
        if y[0] < 0.5 and not self.has_said:
            print("half is gone")
            self.has_said = True
        return -y


@pytest.mark.parametrize(
    "function", [printing, logging_in_a_branch, with_text_made_before, through_a_helper, NowAndThen()]
)
def test_it_is_compiled_with_one_warning(function, capsys):
    problem = hb.Problem(implicit=function, y0=1, t_span=(0, 2))
    with pytest.warns(UserWarning, match=r"test_messages.py, line \d+.*now and then") as caught:
        solutions = [hb.solve(problem, rtol=1e-9) for _ in range(2)]
    assert len(caught) == 1 and caught[0].filename == __file__
    assert [solution.stats.backend for solution in solutions] == ["compiled"] * 2
    assert solutions[1].y[0, -1] == pytest.approx(np.exp(-2), rel=1e-8)
    assert "?" not in capsys.readouterr().out


def test_the_numpy_backend_prints_every_call(capsys):
    solution = hb.solve(hb.Problem(implicit=printing, y0=1, t_span=(0, 2)), backend="numpy")
    assert capsys.readouterr().out.count("t = ") > 3 * solution.stats.n_steps


def test_a_warning_in_a_branch_is_given_if_the_run_gets_there():
    def function(t, y):
        if y[0] < 0.1:
            warnings.warn("the tank is nearly empty", stacklevel=1)
        return -y

    assert hb.solve(hb.Problem(implicit=function, y0=1, t_span=(0, 1))).stats.backend == "compiled"
    with pytest.warns(UserWarning, match="nearly empty"):
        assert hb.solve(hb.Problem(implicit=function, y0=1, t_span=(0, 3))).y[0, -1] == pytest.approx(np.exp(-3), 1e-4)
