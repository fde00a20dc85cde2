"""Mistakes get a quick error that names the argument, and limits hold before memory is taken."""

import subprocess
import sys

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask import catalog


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_steps": 0}, "n_steps must be at least 1"),
        ({"n_steps": 2.5}, "n_steps must be an integer"),
        ({"dt": -0.1}, "dt must be positive"),
        ({"dt": np.nan}, "dt must be finite"),
        ({"n_steps": 5, "dt": 0.1}, "n_steps.*dt contradicts"),
        ({"n_steps": 5, "rtol": 1e-6}, "n_steps.*rtol contradicts"),
        ({"dt": 0.1, "max_step": 1}, "dt.*max_step contradicts"),
        ({"rtol": -1}, "rtol must be"),
        ({"atol": [1e-6] * 3}, "atol must be one number or 2"),
        ({"first_step": 9}, "first_step.*longer"),
        ({"workers": 2, "client": "tcp://127.0.0.1:1"}, "workers.*client contradicts"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"client": 5}, "client must be"),
        ({"grain": "lanes"}, "Did you mean 'lane'"),
        ({"backend": "compile"}, "Did you mean 'compiled'"),
        ({"nsteps": 5}, "Did you mean 'n_steps'"),
        ({"method": "Radau"}, "method must be"),
        ({"method": hb.HBPC(coupling="lo")}, "cannot estimate its error"),
        ({"method": hb.HBPC(k_max="auto"), "grain": "block"}, "grain='block'"),
        ({"t_eval": [1, 6]}, "t_eval.*not within"),
        ({"t_eval": [2, 1]}, "t_eval must be sorted"),
        ({"t_eval": [[1, 2]]}, "t_eval must be one-dimensional"),
        ({"t_eval": [0.3], "n_steps": 5, "keep_levels": True}, "keep_levels"),
        ({"events": 3}, "events must be"),
        ({"checkpoint": "run", "report": "./run"}, "report would overwrite checkpoint"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"workers": 2, "placement": [0, 1] * 4}, "neighbouring levels"),
        ({"placement": [0] * 8}, "needs client or workers"),
    ],
)
def test_a_bad_argument_is_named_before_any_work(options, message):
    calls = []
    problem = hb.Problem(implicit=lambda t, y: calls.append(t) or -y, y0=[1, 2], t_span=(0, 5))
    with pytest.raises((ValueError, TypeError), match=message):
        hb.solve(problem, **options)
    assert not calls


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"implicit": lambda t, y: y / t}, "implicit is not finite"),
        ({"explicit": lambda t, y: y[:1]}, r"explicit returned shape \(1,\)"),
        ({"explicit": lambda t, y: y[:, None]}, r"explicit returned shape \(2, 1\)"),
        ({"explicit": lambda t, y: [y[0], y]}, "explicit returned a sequence"),
        ({"implicit": lambda t, y: None}, "implicit must return numbers"),
        ({"implicit": lambda y: y}, "implicit must take t, y"),
        ({"implicit": lambda t, y: 1j * y}, "complex values.*y0 is real"),
        ({"implicit": lambda t, y: 1j * t * y}, "complex values.*y0 is real"),
        ({"implicit": lambda t, y: y, "jac": lambda t, y: np.eye(3)}, r"jac has shape \(3, 3\)"),
    ],
)
def test_a_bad_function_is_named(parts, message, backend):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.solve(hb.Problem(y0=[1, 2], t_span=(0, 1), **parts), n_steps=5, backend=backend)


@pytest.mark.usefixtures("engine_for_short_runs")
def test_a_wrong_jacobian_gets_a_warning_but_not_a_wrong_answer():
    problem = hb.Problem(implicit=lambda t, y: -2 * y, jac=[[-1.5]], y0=1, t_span=(0, 1))
    with pytest.warns(UserWarning, match="jac disagrees") as caught:
        solution = hb.solve(problem, n_steps=40, backend="numpy")
    assert caught[0].filename == __file__
    assert solution.y[0, -1] == pytest.approx(np.exp(-2), abs=1e-11)


@pytest.mark.filterwarnings("error")
def test_right_derivatives_get_no_warning():
    hb.solve(catalog.brusselator(4), rtol=1e-3)
    dots = {"implicit_dot": lambda t, y: -(np.cos(t) - y), "explicit_dot": lambda t, y: -np.sin(t)}
    problem = hb.Problem(implicit=lambda t, y: -y, explicit=lambda t, y: np.cos(t), y0=0.5, t_span=(0, 1), **dots)
    assert hb.solve(problem, n_steps=20).y[0, -1] == pytest.approx((np.cos(1) + np.sin(1)) / 2, abs=1e-12)


LIMITS = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import numpy as np, pytest, hbpc_dask as hb
from hbpc_dask import catalog

small, large = catalog.power_law(), catalog.brusselator(64)
for message, call in [
    ("order must be at most", lambda: hb.HBPC(order=10**6)),
    ("k_max must be at most", lambda: hb.HBPC(k_max=10**9)),
    ("grain='block'", lambda: hb.build_graph(small, n_steps=10**9)),
    ("t_eval", lambda: hb.solve(small, n_steps=10**10)),
    ("t_eval", lambda: hb.solve(large, n_steps=10**5)),
    ("t_eval", lambda: hb.solve(large, n_steps=10**4, keep_levels=True)),
    ("Lower k_max", lambda: hb.solve(large, hb.HBPC(k_max=10_000), n_steps=1)),
    ("Take fewer", lambda: hb.solve(small, dt=1e-300)),
    ("workers must be at most", lambda: hb.solve(small, workers=10**6)),
]:
    with pytest.raises(ValueError, match=message):
        call()

def long(t, y):
    for _ in range(20_000):
        y = 1.0 * y
    return -y

stats = hb.solve(hb.Problem(explicit=long, y0=1, t_span=(0, 0.1)), hb.HBPC(4, 0), n_steps=1, backend="compiled").stats
assert stats.backend == "numpy" and "operations" in stats.backend_reason
assert abs(hb.solve(small, hb.HBPC(24, 1), n_steps=40, backend="numpy").y[0, -1] - 0.125 ** (2 / 7)) < 1e-3
assert abs(hb.solve(small, hb.HBPC(8, 10_000), n_steps=20, backend="compiled").y[0, -1] - 0.125 ** (2 / 7)) < 1e-7
"""


def test_each_limit_holds_under_a_cap_on_memory_and_time():
    result = subprocess.run([sys.executable, "-c", LIMITS], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
