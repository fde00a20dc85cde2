"""Forecasts. Where times matter, the clock is one that only blocks advance, so that the truth is known exactly."""

import time
import types

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.forecast import forecast
from hbpc_dask.api.prepare import prepare
from hbpc_dask.planning import trial_run
from hbpc_dask.reference.kernel import ReferenceKernel
from hbpc_dask.stepping.route import KernelKind
from hbpc_dask.stepping.runners import whole_lane

DECAY = hb.Problem(implicit=lambda t, y: -y, y0=[1.0], t_span=(0, 1))


@pytest.fixture
def priced(clock, monkeypatch):
    """Call it with the seconds of a block, from its level and t, and of each kernel's first block.

    The reference computes all blocks one by one, so each can be charged.
    """

    def install(price, factorising=0.0):
        block = ReferenceKernel.block

        def charged(kernel, level, step, *inputs):
            clock.now += price(level, step.start) + vars(kernel).get("owes", factorising)
            kernel.owes = 0.0
            return block(kernel, level, step, *inputs)

        monkeypatch.setattr(ReferenceKernel, "block", charged)
        monkeypatch.setattr("hbpc_dask.api.route.FEW_STAGES", np.inf)

    return install


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    clock.time = clock.perf_counter = clock.process_time = lambda: clock.now
    monkeypatch.setattr("hbpc_dask.planning.costs.DRAG", 0.0)
    for module in ("planning.costs", "stepping.blocks", "stepping.lane"):
        monkeypatch.setattr(f"hbpc_dask.{module}.time", clock)
    return clock


@pytest.mark.parametrize(("block_seconds", "forecast_seconds"), [(0.4, 0.4), (1.0, 1.15 * 3 / 8), (0.1, 3 / 8)])
def test_one_process_is_timed_with_its_own_runner_and_lanes_with_theirs(
    block_seconds, forecast_seconds, clock, monkeypatch
):
    """Here a step of 8 blocks takes 3 s in the runner of one process. No lane is believed quicker, or far slower."""
    job = prepare(DECAY, hb.HBPC(), checked_steps(DECAY, 1000, None, {}), trial_run.NO_OUTPUT, "numpy")
    assert job.route.kernel is KernelKind.ROWS
    kind, runner = type(job.kernel()), type(whole_lane(job, job.start()))
    block, run = kind.block, runner.run

    def charged_block(*given):
        clock.now += block_seconds
        return block(*given)

    def charged_run(self, tries, seconds):
        clock.now += 3 * tries
        return run(self, tries)

    monkeypatch.setattr(kind, "block", charged_block)
    monkeypatch.setattr(runner, "run", charged_run)
    trial = trial_run.trial_run(job, 1000, lambda seconds: job)
    assert trial.alone.tries < 500
    assert trial.costs.serial == pytest.approx(3 * 1000)
    np.testing.assert_allclose(trial.costs.later, np.full(8, forecast_seconds))


def test_an_expensive_predictor_limits_the_speed_up(priced):
    priced(lambda level, t: 2.0 if level == 0 else 1.0)
    result = forecast(DECAY, hb.HBPC(4, k_max=71), n_steps=100_000, backend="numpy", seconds=500)
    assert result.trial_run.alone.tries < 50
    assert result.serial_seconds == pytest.approx(73 * 100_000)
    assert [outlook.workers for outlook in result.on_cluster] == [1, 2, 3, 5, 9, 18, 36]
    assert result.serial_seconds / result.on_cluster[-1].seconds == pytest.approx(73 / 3, rel=0.002)
    assert result.best.workers == 36
    assert result.cheaper == (2, 4, pytest.approx(4 * 100_000))


def test_workers_that_would_wait_for_the_predictor_are_not_advised(priced):
    priced(lambda level, t: 25.0 if level == 0 else 1.0)
    assert forecast(DECAY, hb.HBPC(4, k_max=15), n_steps=1000, backend="numpy").best.workers == 2


def test_factorisations_count_once_for_each_lane_and_not_for_each_step(priced):
    priced(lambda level, t: 1.0, factorising=500.0)
    result = forecast(DECAY, n_steps=1000, backend="numpy")
    assert result.serial_seconds == pytest.approx(500 + 8 * 1000)
    # One more for the blocks that solve times before it chooses.
    assert result.on_cluster[-1].seconds == pytest.approx(5 * 500 + 2 * 1000, rel=0.01)


def test_an_expensive_start_is_not_taken_for_the_whole_run(priced):
    priced(lambda level, t: 5.0 if t < 0.02 else 1.0)
    result = forecast(DECAY, n_steps=2000, backend="numpy", seconds=1000)
    assert result.trial_run.alone.progress.t < 0.02
    assert result.serial_seconds == pytest.approx(8 * 2000 * (0.02 * 5 + 0.98), rel=0.1)


def test_an_adaptive_run_that_fits_the_time_has_its_steps_counted():
    result = forecast(catalog.van_der_pol(), rtol=1e-6, backend="numpy", seconds=100)
    stats = hb.solve(catalog.van_der_pol(), rtol=1e-6, backend="numpy").stats
    assert result.trial_run.alone.progress.finished
    assert result.trial_run.costs.steps == stats.n_steps + stats.n_rejected


def slow(t, y):
    time.sleep(0.002)
    return -y


@pytest.mark.parametrize(
    ("implicit", "n_steps", "backend", "grain"),
    [(slow, 20, "numpy", "lane"), (DECAY.implicit, 1, "numpy", "fused"), (DECAY.implicit, 10_000, "compiled", "fused")],
)
def test_the_grain_named_is_the_grain_used(client, implicit, n_steps, backend, grain):
    problem, options = hb.Problem(implicit=implicit, y0=[1.0], t_span=(0, 1)), {"n_steps": n_steps, "backend": backend}
    (outlook,) = (o for o in forecast(problem, seconds=0.1, **options).on_cluster if o.workers == 2)
    solution = hb.solve(problem, client=client, **options)
    assert outlook.grain == solution.stats.grain == grain
    np.testing.assert_allclose(solution.y[0, -1], np.exp(-1), rtol=1e-3)


def test_needlessly_many_fixed_steps_are_set_against_adaptive_ones():
    result = forecast(catalog.van_der_pol(), n_steps=10**9, backend="compiled", seconds=2)
    assert result.best_serial_seconds == result.adaptive_seconds < result.cheaper.seconds
    assert forecast(catalog.van_der_pol(), rtol=1e-6, seconds=0.2).adaptive_seconds == np.inf


def test_adaptive_steps_are_forecast_from_the_pace_of_those_seen():
    problem = hb.Problem(implicit=lambda t, y: -y, y0=[1.0], t_span=(0, 17))
    options = {"rtol": 1e-3, "atol": 10, "max_step": 1.0}
    result = forecast(problem, backend="numpy", seconds=1e-9, **options)
    assert result.trial_run.alone.tries < 5
    assert result.trial_run.costs.steps == pytest.approx(hb.solve(problem, **options).stats.n_steps, rel=0.5)
