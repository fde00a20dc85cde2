"""graphs/paper.py repeats the paper's studies, and fails when a finding does."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask import catalog


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "graphs")
    return importlib.import_module


def test_all_nine_studies_hold_at_the_quick_size(script, tmp_path):
    script("paper.py", "--quick")
    files = sorted(tmp_path.glob("*.json"))
    assert len(files) == 9
    for path in files:
        data = json.loads(path.read_text())
        assert data["format_version"] == 1
        assert data["rows"]
        assert "agrees" in {finding["verdict"] for finding in data["findings"]}
        assert imread(path.with_suffix(".png")).std() > 0.05


def test_a_solver_of_too_low_an_order_fails_its_study(load, monkeypatch, tmp_path):
    solve = hb.solve
    monkeypatch.setattr(hb, "solve", lambda p, method, **rest: solve(p, hb.HBPC(4, method.k_max, "ho"), **rest))
    result = CliRunner().invoke(load("paper").main, ["orders", "--output", str(tmp_path)])
    assert result.exit_code == 1
    assert "FAILED  q = 6, k_max = 9" in result.output
    assert "FAILED  q = 4" not in result.output
    assert [path.name for path in tmp_path.glob("*.png")] == ["orders.png"]


@pytest.mark.parametrize(("name", "eps"), [("pareschi_russo", 1e-3), ("van_der_pol", 1e-5)])
def test_the_references_have_converged_and_agree_with_scipy(load, name, eps):
    reference, problem = getattr(load("studies.reference"), name), getattr(catalog, name)(eps)
    assert reference(eps) == pytest.approx(reference(eps, 64), abs=1e-15)

    def whole(t, y):
        return np.add(problem.implicit(t, y), problem.explicit(t, y))

    scipys = solve_ivp(whole, problem.t_span, problem.y0, "LSODA", rtol=1e-12, atol=1e-13).y[:, -1]
    assert reference(eps) == pytest.approx(scipys, abs=1e-9)
