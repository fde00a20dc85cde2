"""Every level's end value, against a separate and literal program of the method."""

import json
from pathlib import Path

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask import catalog

pytestmark = pytest.mark.usefixtures("engine_for_short_runs")

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference_levels.json").read_text())


def routes(case):
    """The two long cases take over a minute each on the numpy backend or at the block grain, and skip those."""
    for backend in ("compiled", "numpy"):
        for grain in ("fused", "lane", "block"):
            if case["n_steps"] < 1000 or (backend == "compiled" and grain != "block"):
                name = f"{case['problem']}-{case['coupling']}-q{case['order']}-k{case['k_max']}-{backend}-{grain}"
                yield pytest.param(case, backend, grain, id=name)


@pytest.mark.parametrize(("case", "backend", "grain"), [route for case in CASES for route in routes(case)])
def test_every_level_matches_the_reference(case, backend, grain, request):
    problem = getattr(catalog, case["problem"])(**case["parameters"])
    method = hb.HBPC(case["order"], case["k_max"], case["coupling"], case["theta"], hb.Newton(rtol=1e-12))
    client = None if grain == "fused" else request.getfixturevalue("client")
    solution = hb.solve(problem, method, n_steps=case["n_steps"], backend=backend, grain=grain, client=client)
    assert (solution.stats.backend, solution.stats.grain) == (backend, grain)
    assert (solution.stats.placement[0] == "local") == (client is None)
    np.testing.assert_allclose(solution.levels, case["levels"], rtol=0, atol=case["tolerance"])
    np.testing.assert_array_equal(solution.y[:, -1], solution.levels[-1])


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("case", [CASES[1], CASES[7]], ids=["pareschi_russo", "van_der_pol"])
def test_the_published_newton_is_as_exact_as_its_residual_test(case, backend):
    problem = getattr(catalog, case["problem"])(**case["parameters"])
    method = hb.HBPC(case["order"], case["k_max"], case["coupling"], newton=hb.Newton.paper())
    solution = hb.solve(problem, method, n_steps=case["n_steps"], backend=backend)
    np.testing.assert_allclose(solution.levels, case["levels"], rtol=0, atol=1e-5)
    per_stage = solution.stats.newton_iterations / (case["n_steps"] * (case["order"] // 2 - 1))
    # Its damping never recovers, so one poor iteration of a stiff stage makes all later ones slow.
    least, most = (10, 50) if case["problem"] == "van_der_pol" else (1, 4)
    assert ((per_stage >= least) & (per_stage <= most)).all()


def test_the_papers_long_arenstorf_run_ends_at_the_exact_state():
    exact = [0.99399999999787994, -9.0893356089e-12, -1.4678728881e-9, -2.0015851067089797]
    solution = hb.solve(catalog.arenstorf(), hb.HBPC(8, 71), n_steps=100_000)
    assert np.linalg.norm(solution.y[:, -1] - exact) < 5e-9
