"""``--sensitivities`` of ``hbpc run`` and ``hbpc sweep``."""

import re
import shlex
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pandas
import pytest
import xarray
from click.testing import CliRunner
from numpy.testing import assert_allclose

import hbpc_dask as hb
from hbpc_dask.cli import main
from hbpc_dask.cli.problems.loader import loaded_problem

CLOSE = {"rtol": 1e-6, "atol": 1e-8}
MODEL = """
import threading
import hbpc_dask as hb

UNSENDABLE = threading.Lock()

def problem(root=2.0, level=0.5, n=1):
    with UNSENDABLE:
        rate = root**2
    return hb.Problem(implicit=lambda t, y, feed: feed - rate * y, y0=[1] * n, t_span=(0, 1), args=(level * rate,))
"""


def exact(t, root=2.0):
    """Those of y = level + (1 − level) exp(−root² t)."""
    fall = np.exp(-(root**2) * t)
    return {"root": -root * t * fall, "level": 1 - fall, "feed": (1 - fall) / root**2, "y0": fall}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(MODEL)


def hbpc(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.parametrize(("backend", "way"), [("auto", "exact"), ("numpy", "differences")])
def test_a_run_has_those_of_a_files_parameters_of_args_and_of_the_start(backend, way):
    asked = "--sensitivities root,level --sensitivities 'feed, y0'"
    summary = hbpc(f"run model.py {asked} --backend {backend} --rtol 1e-8 --output run.npz")
    assert f"sensitivities to root, level, feed, y0: {way} (" in summary
    assert float(re.search(r"dy_droot\(1\) \[(.*)\]", summary)[1]) == pytest.approx(exact(1.0)["root"], rel=1e-6)
    solution = hb.Solution.load("run.npz")
    for name, values in exact(solution.t).items():
        assert_allclose(solution.sensitivities[name].ravel(), values, **CLOSE)


def test_a_file_may_keep_a_parameter_in_a_global():
    Path("model.py").write_text(
        "import hbpc_dask as hb\n"
        "def problem(rate=1):\n"
        "    global RATE\n"
        "    RATE = rate\n"
        "    return hb.Problem(implicit=lambda t, y: -RATE * y, y0=[1], t_span=(0, 1))\n"
    )
    assert "rate: exact" in hbpc("run model.py --sensitivities rate --rtol 1e-8 --output run.npz")
    solution = hb.Solution.load("run.npz")
    assert_allclose([solution.y[0, -1], -solution.sensitivities["rate"][0, -1]], np.exp(-1), **CLOSE)


def test_a_table_has_a_column_for_each():
    hbpc("run model.py --param root=3 --sensitivities root,y0,0 --rtol 1e-8 --outputs 4 --output run.csv")
    table = pandas.read_csv("run.csv")
    assert list(table) == ["t", "y0", "dy0_droot", "dy0_dy0[0]", "dy0_darg0"]
    wanted = exact(table.t, 3.0)
    assert_allclose(table.values.T[2:], [wanted["root"], wanted["y0"], wanted["feed"]], **CLOSE)


def test_a_store_is_drawn_and_resumed(monkeypatch):
    drawn = []
    monkeypatch.setattr(hb.Solution, "plot_sensitivities", lambda solution, path: drawn.append(solution))
    line = "run model.py --sensitivities root --rtol 1e-8 --checkpoint run.hbpc --output run.zarr --plot run.png"
    assert "resumed" not in hbpc(line)
    assert re.search(r"resumed(.|\n)*root: exact", hbpc(line))
    data = xarray.open_zarr("run.zarr")
    assert_allclose(data.dy_droot[:, 0], exact(data.t)["root"], **CLOSE)
    assert_allclose(drawn[-1].sensitivities["root"][0], exact(data.t)["root"], **CLOSE)


def test_a_catalog_problem_is_drawn():
    """The share of its right side that is explicit changes nothing, and y^(7/2) falls at a constant rate."""
    summary = hbpc("run power_law --sensitivities alpha,y0 --rtol 1e-9 --plot run.svg")
    found = [float(x) for x in re.findall(r"dy_d\w+\(0.25\) \[(.*)\]", summary)]
    assert_allclose(found, [0, 0.125 ** (-5 / 7)], **CLOSE)
    assert "y0[0]" in Path("run.svg").read_text()


def test_a_steady_state_has_them():
    hbpc("run model.py --steady --sensitivities level,feed --rtol 1e-8 --output rest.npz --plot rest.png")
    found = hb.Solution.load("rest.npz").sensitivities
    assert_allclose([found["level"].item(), found["feed"].item()], [1, 0.25], **CLOSE)


def test_a_sweep_has_those_of_each_members_own_values():
    line = "sweep model.py --vary root=1,3 --sensitivities root,level --rtol 1e-8 --outputs 2 --output"
    assert "sensitivities to root, level: exact" in hbpc(f"{line} sweep.nc")
    data = xarray.open_dataset("sweep.nc")
    wanted = exact(data.t.values, np.array([[1.0], [3.0]]))
    assert_allclose([data.dy_droot[..., 0], data.dy_dlevel[..., 0]], [wanted["root"], wanted["level"]], **CLOSE)
    hbpc(f"{line} sweep.csv")
    assert_allclose(pandas.read_csv("sweep.csv").dy0_droot, wanted["root"].ravel(), **CLOSE)


@pytest.mark.parametrize("command", ["run model.py", "sweep model.py --vary level=1,2"])
@pytest.mark.parametrize(
    ("names", "status", "message"),
    [("rot", 1, "no parameter.*'root'"), ("n", 1, "decides a shape.*root, level"), ("root,", 2, "name is missing")],
)
def test_a_bad_name_gets_one_message(command, names, status, message):
    assert re.search(message, output := hbpc(f"{command} --sensitivities {names}", status))
    assert "Traceback" not in output


def test_what_only_makes_the_problem_is_not_sent_with_it():
    with loaded_problem("model.py") as problem:
        sent = cloudpickle.loads(cloudpickle.dumps(problem))
    assert sent.implicit(0, 1.0, *sent.args) == -2
