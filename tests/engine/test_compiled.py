"""The compiled backend: what it traces, and its vector lanes."""

import os
import re

import numpy as np
import plain
import pytest
from scipy.linalg import expm

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.jit import native
from hbpc_dask.stepping.wavefront.lane import CompiledLane
from hbpc_dask.tracing.code.emit import llvm_module
from hbpc_dask.tracing.code.unrolled import routines
from hbpc_dask.tracing.trace import trace


def compiled(problem, method=None, **options):
    solution = hb.solve(problem, method, backend="compiled", **(options or {"n_steps": 40}))
    assert solution.stats.backend == "compiled", solution.stats.backend_reason
    return solution


@pytest.mark.parametrize("size", [6, 30])
def test_a_full_matrix_is_solved_unrolled_or_with_loops(size):
    matrix = np.random.default_rng(1).normal(size=(size, size)) / size - np.eye(size)
    problem = hb.Problem(implicit=lambda t, y: matrix @ y, y0=np.ones(size), t_span=(0, 1))
    np.testing.assert_allclose(compiled(problem).y[:, -1], expm(matrix).sum(axis=1), atol=1e-12)


def test_a_lane_that_needs_a_pivot_gets_one():
    matrix = np.array([[2.0, 5.0], [-5.0, -3.0]])  # With h = 1/2 and θ = (1, 0), the first pivot is 1 − 2h = 0.
    problem = hb.Problem(implicit=lambda t, y: matrix @ y, y0=[1, 0], t_span=(0, 1))
    method = hb.HBPC(4, 1, theta=(1, 0))
    expected = plain.solve(problem, method, n_steps=2).y
    np.testing.assert_allclose(compiled(problem, method, n_steps=2).y, expected, atol=1e-12)


RATE = 1.0


def test_changed_globals_and_closures_are_seen(monkeypatch):
    power = [1]
    problem = hb.Problem(implicit=lambda t, y: -RATE * y ** power[0], y0=1, t_span=(0, 1))
    assert compiled(problem).y[0, -1] == pytest.approx(np.exp(-1))
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert compiled(problem).y[0, -1] == pytest.approx(np.exp(-2))
    power[0] = 2
    assert compiled(problem).y[0, -1] == pytest.approx(1 / 3)


def test_other_numbers_in_args_compile_nothing(monkeypatch):
    def end(rate, power):
        return compiled(hb.Problem(implicit=lambda t, y, k, p: -k * y**p, args=(rate, power), y0=1, t_span=(0, 1))).y[
            0, -1
        ]

    assert end(1.0, 1.0) == pytest.approx(np.exp(-1))
    monkeypatch.setattr(native, "Library", None)
    assert [end(0.0, 2.0), end(3, 2), end(np.float64(1.5), 3.0)] == pytest.approx([1, 1 / 4, 1 / 2])


def test_the_printed_code_computes_the_right_side_and_its_time_derivative():
    problem = hb.Problem(
        implicit=lambda t, y: [-3 * y[0] * y[1], np.sin(y[0])],
        explicit=lambda t, y: [t**2, abs(y[1])],
        y0=[1.0, 2.0],
        t_span=(0, 1),
    )
    names, (t, a, b) = {}, (0.3, 0.7, -1.1)
    exec(hb.generated_code(problem), names)
    point = np.zeros((5, 2))
    point[2] = a, b
    names["terms"](point.reshape(-1), [t, 0, 0], names["numbers"], None)
    da, db = -3 * a * b + t**2, np.sin(a) + abs(b)
    stiff_dot = np.array([-3 * (da * b + a * db), np.cos(a) * da])
    expected = [[-3 * a * b, np.sin(a)], stiff_dot, [a, b], [da, db], stiff_dot + np.array([2 * t, -db])]
    np.testing.assert_allclose(point, expected, rtol=1e-14)


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="it reads x86 assembly")
def test_the_machine_code_is_all_vector_instructions():
    module = native.parse(llvm_module(routines(trace(catalog.arenstorf()).program), 4))
    arithmetic = re.findall(
        r"\bv?(?:add|sub|mul|div|sqrt|fn?m\w+?)([sp])d\b", native.target_machine().emit_assembly(module)
    )
    assert set(arithmetic) == {"p"} and len(arithmetic) > 100


@pytest.mark.parametrize("coupling", ["star", "ho", "lo"])
@pytest.mark.parametrize("k_max", [8, 17, 40])
def test_vector_lanes_give_what_blocks_give_one_by_one(coupling, k_max):
    problem, method = catalog.van_der_pol(0.1), hb.HBPC(6, k_max, coupling)
    np.testing.assert_array_equal(
        compiled(problem, method, n_steps=5).levels, compiled(problem, method, n_steps=5, grain="block").levels
    )


@pytest.mark.parametrize("coupling", ["star", "lo"])
def test_threads_give_the_same_bits_and_the_same_failure(coupling, monkeypatch):
    monkeypatch.setattr("hbpc_dask.stepping.wavefront.threads.FIRST_BLOCKS", 0)
    monkeypatch.setattr("hbpc_dask.stepping.wavefront.threads.LEAST_SECONDS", 0)
    monkeypatch.setattr("hbpc_dask.stepping.job.cores", lambda: 2)
    problem = hb.Problem(implicit=lambda t, y: -y, explicit=lambda t, y: np.log(0.9 - t) * y, y0=1, t_span=(0, 1))
    failures = []
    for threads in (1, 2):
        with pytest.raises(hb.IntegrationError) as caught:
            compiled(problem, hb.HBPC(4, 19, coupling), n_steps=301, threads=threads, keep_levels=True)
        failures.append(caught.value)
    assert failures[1].solution.stats.threads == 2 and str(failures[0]) == str(failures[1])
    np.testing.assert_array_equal(failures[0].solution.y_levels, failures[1].solution.y_levels)


@pytest.mark.parametrize("broken", [0, 1, 2])
def test_what_a_lane_raises_on_any_thread_reaches_the_caller(broken, monkeypatch):
    monkeypatch.setattr("hbpc_dask.stepping.wavefront.threads.FIRST_BLOCKS", 0)
    monkeypatch.setattr("hbpc_dask.stepping.wavefront.threads.LEAST_SECONDS", 0)
    monkeypatch.setattr("hbpc_dask.stepping.job.cores", lambda: 3)
    run = CompiledLane.run

    def out_of_memory(lane, *arguments):
        if lane.levels.start // 16 == broken:
            raise MemoryError(f"in lane {broken}")
        return run(lane, *arguments)

    monkeypatch.setattr(CompiledLane, "run", out_of_memory)
    with pytest.raises(MemoryError, match=f"in lane {broken}"):
        compiled(hb.Problem(implicit=lambda t, y: -y, y0=1, t_span=(0, 1)), hb.HBPC(4, 47), n_steps=301, threads=3)
