"""Over random small problems, methods, windows and layouts, all routes give one answer."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hbpc_dask as hb
from hbpc_dask.cluster.lanes import block_tasks
from hbpc_dask.cluster.lanes import grain as lane_grain
from hbpc_dask.stepping import local
from hbpc_dask.stepping.route import KernelKind

pytestmark = pytest.mark.usefixtures("engine_for_short_runs")


def random_problem(seed, size, backwards):
    rng = np.random.default_rng(seed)
    stiff, mild = -np.diag(rng.uniform(0.5, 2 if backwards else 30, size)), rng.normal(size=(size, size)) / size
    return hb.Problem(
        implicit=lambda t, y: stiff @ y - 0.1 * y**3,
        explicit=lambda t, y: mild @ np.sin(y) + np.cos(t),
        y0=rng.uniform(-1, 1, size),
        t_span=(0, -0.2 if backwards else 0.5),
    )


@settings(max_examples=25)
@given(
    problem=st.builds(random_problem, st.integers(0, 1000), st.integers(1, 3), st.booleans()),
    method=st.builds(
        hb.HBPC,
        st.sampled_from([4, 6, 8]),
        st.integers(0, 9),
        st.sampled_from(["ho", "star", "original", "lo"]),
        predictor=st.sampled_from(["taylor", "chained"]),
    ),
    n_steps=st.integers(3, 9),
    window=st.integers(1, 4),
    split=st.integers(2, 10),
    backend=st.sampled_from(["numpy", "compiled"]),
    grain=st.sampled_from(["lane", "block"]),
)
@pytest.mark.filterwarnings("ignore:The top levels")
def test_all_routes_agree(client, problem, method, n_steps, window, split, backend, grain):
    options = {"n_steps": n_steps, "keep_levels": True}
    compiled = hb.solve(problem, method, backend="compiled", **options)
    expected = compiled.y_levels
    placement = [int(level >= split and method.coupling != "original") for level in range(method.k_max + 1)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(local, "WINDOW_SECONDS", 1e-3 * window)
        patch.setattr(block_tasks, "TRIES_A_GRAPH", 1)
        patch.setattr(block_tasks, "most_tries", lambda job, steps: window)
        patch.setattr(lane_grain, "most_tries", lambda job, steps: window)
        serial = plain.solve(problem, method, **options)
        with plain.only(KernelKind.ROWS if backend == "numpy" else KernelKind.SLOTS):
            parallel = hb.solve(
                problem, method, backend=backend, grain=grain, client=client, placement=placement, **options
            )
    assert [run.stats.backend for run in (compiled, serial, parallel)] == ["compiled", "numpy", backend]
    assert parallel.stats.grain == grain
    assert len(set(parallel.stats.placement)) == len(set(placement))
    np.testing.assert_allclose(serial.y_levels, expected, atol=1e-11, rtol=1e-11)
    np.testing.assert_allclose(parallel.y_levels, expected, atol=1e-11, rtol=1e-11)
