"""Lanes on four worker processes: what passes between them, by shared memory or by sockets, changes no answer."""

import contextlib
import dataclasses
import gc
import os
import stat
from pathlib import Path

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.cluster.clients import embedded
from hbpc_dask.cluster.lanes import grain
from hbpc_dask.cluster.lanes.opened import OpenedLanes
from hbpc_dask.cluster.lanes.shared_memory import offered_ring, opened_ring
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.output.recorder import Recorder
from hbpc_dask.stepping.rings import RingSize
from hbpc_dask.stepping.route import KernelKind

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="only Linux shares memory between lanes")

SHARED, SOCKETS = "shared memory", "sockets"
PAIRS = [0, 0, 1, 1, 2, 2, 3, 3]
OSCILLATOR = dataclasses.replace(catalog.van_der_pol(0.05), t_span=(0, 2))


@pytest.fixture(scope="module")
def four(cache_folder):
    with embedded(4) as client:
        yield client


@contextlib.contextmanager
def patched_on(client, numbers, target, make):
    """On those workers, `target` is what `make` returns for the original."""

    def start(dask_worker):
        import pkgutil
        from unittest import mock

        patch = vars(dask_worker)[target] = mock.patch(target, make(pkgutil.resolve_name(target)))
        patch.start()

    workers = [address for address, info in client.scheduler_info()["workers"].items() if int(info["name"]) in numbers]
    for worker in workers:
        client.run(start, workers=[worker])
    try:
        yield
    finally:
        for worker in workers:
            client.run(lambda dask_worker: vars(dask_worker).pop(target).stop() and None, workers=[worker])


def without_shared_memory(client, numbers):
    def refuse(*arguments):
        raise OSError("No space left on device")

    return patched_on(client, numbers, "os.posix_fallocate", lambda original: refuse)


@contextlib.contextmanager
def windows_of(tries):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grain, "most_tries", lambda job, steps: tries)
        yield


def placement_for(sizes):
    return [worker for worker, size in enumerate(sizes) for _ in range(size)]


def by_radau(problem):
    def rates(t, y):
        parts = (problem.implicit, problem.explicit)
        return sum(np.ravel(part(t, y.reshape(problem.y0.shape))) for part in parts if part)

    return solve_ivp(rates, problem.t_span, problem.y0.ravel(), "Radau", rtol=1e-10, atol=1e-12).y[:, -1]


@settings(max_examples=20)
@given(
    sizes=st.tuples(st.integers(2, 11), st.lists(st.integers(1, 11), min_size=1, max_size=3)),
    coupling=st.sampled_from(["star", "ho"]),
    tries=st.sampled_from([3, 7, 1000]),
    refusing=st.sets(st.integers(0, 3)),
)
def test_adaptive_steps_of_a_small_system_have_the_bits_of_one_process(four, sizes, coupling, tries, refusing):
    placement = placement_for([sizes[0], *sizes[1]])
    problem, method = OSCILLATOR, hb.HBPC(6, len(placement) - 1, coupling)
    options = {"rtol": 1e-3, "keep_levels": True, "first_step": 0.4}
    alone = hb.solve(problem, method, **options)
    with without_shared_memory(four, refusing), windows_of(tries):
        lanes = hb.solve(problem, method, client=four, placement=placement, **options)
    assert lanes.stats.n_rejected == alone.stats.n_rejected > 0
    np.testing.assert_array_equal(lanes.y_levels, alone.y_levels)
    np.testing.assert_array_equal(lanes.levels, alone.levels)
    shares = [{lane, lane + 1}.isdisjoint(refusing) for lane in range(len(sizes[1]))]
    assert lanes.stats.links == tuple(SHARED if each else SOCKETS for each in shares)


def test_a_tick_that_accepts_one_step_and_rejects_the_next_does_not_overrun_the_output(four):
    """The output has room for one step here, as it has for a large system."""

    def with_one_row(blueprint):
        from unittest import mock

        return mock.patch("hbpc_dask.engine.wavefront.state.BUFFER_BYTES", 0)(blueprint.__wrapped__)

    problem, options = dataclasses.replace(catalog.van_der_pol(1e-3), t_span=(0, 5)), {"rtol": 1e-2}
    with patched_on(four, range(4), "hbpc_dask.stepping.wavefront.levels.blueprint", with_one_row):
        lanes = hb.solve(problem, client=four, placement=placement_for((2, 6)), **options)
    assert not lanes.stats.recoveries
    np.testing.assert_array_equal(lanes.y, hb.solve(problem, **options).y)


def line(cells):
    """A front that steepens, so that steps are rejected."""
    x = np.linspace(0, 1, cells)

    def implicit(t, u):
        return 1e-3 * cells**2 * np.diff(np.concatenate([u[:1], u, u[-1:]]), 2) + 40 * u * u * (1 - u)

    return hb.Problem(implicit=implicit, y0=0.02 + 0.1 * np.exp(-50 * x * x), t_span=(0, 0.6))


@pytest.mark.parametrize(("cells", "backend"), [(60, "numpy"), (60, "compiled"), (2100, "compiled")])
@pytest.mark.parametrize("sizes", [(4, 4), (3, 4, 1), (2, 2, 2, 2)], ids=str)
def test_neither_links_nor_windows_change_a_bit_of_a_large_system(four, cells, backend, sizes):
    problem = line(cells)
    options = {"client": four, "placement": placement_for(sizes), "backend": backend, "first_step": 0.3}
    shared = hb.solve(problem, **options)
    with without_shared_memory(four, {1}), windows_of(3):
        mixed = hb.solve(problem, **options)
    assert set(shared.stats.links) == {SHARED} and mixed.stats.links[0] == SOCKETS and shared.stats.n_rejected
    np.testing.assert_array_equal(mixed.y, shared.y)
    exact = by_radau(problem) if cells < 100 else hb.solve(problem, rtol=1e-10).y[:, -1]
    np.testing.assert_allclose(shared.y[:, -1], exact, rtol=1e-5)


@pytest.mark.parametrize("tries", [1, 2, 5])
@pytest.mark.parametrize("sizes", [(4, 4), (2, 2, 2, 2), (2, 6)], ids=str)
def test_a_run_goes_on_from_the_end_of_any_window_as_if_it_had_not_stopped(four, sizes, tries, monkeypatch):
    """The lanes are started anew after every window, whatever was under way in them."""
    problem, options = OSCILLATOR, {"rtol": 1e-3, "first_step": 0.4}
    alone, windows = hb.solve(problem, **options), grain.lane_windows

    def one_by_one(job, restart, *others):
        while True:
            with contextlib.closing(windows(job, restart, *others)) as opened:
                window = next(opened)
            restart = window.restart
            yield window

    monkeypatch.setattr(grain, "lane_windows", one_by_one)
    with windows_of(tries):
        lanes = hb.solve(problem, client=four, placement=placement_for(sizes), **options)
    assert lanes.stats.n_rejected == alone.stats.n_rejected > 0
    np.testing.assert_array_equal(lanes.y, alone.y)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_a_step_whose_output_fails_is_taken_back_in_all_lanes(four, backend, monkeypatch):
    def failing(record):
        def unless_long(self, steps, *others):
            start, h, end = steps.times.T
            if ((start < 0.5) & (end > 0.5) & (h > 0.01)).any():
                raise StageFailure("no state between the stages")
            return record(self, steps, *others)

        return unless_long

    problem = hb.Problem(implicit=lambda t, y: -y, y0=[1.0], t_span=(0, 1))
    with patched_on(four, range(4), "hbpc_dask.output.recorder.Recorder.record", failing):
        lanes = hb.solve(problem, client=four, placement=PAIRS, backend=backend)
    monkeypatch.setattr(Recorder, "record", failing(Recorder.record))
    alone = hb.solve(problem, backend=backend)
    assert lanes.stats.n_rejected == alone.stats.n_rejected > 0
    np.testing.assert_array_equal(lanes.t, alone.t)
    np.testing.assert_allclose(lanes.y[0], np.exp(-lanes.t), rtol=1e-6)


@pytest.mark.parametrize("steps", [{"n_steps": 40}, {"max_step": 0.025}, {"n_steps": 400}], ids=str)
@pytest.mark.parametrize("worker", range(4))
def test_what_a_function_raises_in_any_lane_comes_through_whole(four, worker, steps):
    """It is larger than any ring."""

    def rates(t, y):
        from distributed import get_worker

        with contextlib.suppress(ValueError):
            if t > 0.51 and int(get_worker().name) == worker:
                raise KeyError(worker, np.ones(100_000))
        return -y

    problem = hb.Problem(implicit=rates, y0=[1.0], t_span=(0, 1))
    with pytest.raises(KeyError) as caught:
        hb.solve(problem, client=four, placement=PAIRS, backend="numpy", **steps)
    assert caught.value.args[0] == worker and caught.value.args[1].sum() == 100_000
    finished = caught.value.hbpc_solution
    assert 0.48 < finished.t[-1] <= 0.51 and set(finished.stats.links) == {SHARED}
    np.testing.assert_allclose(finished.y[0], np.exp(-finished.t), rtol=1e-6)


def test_fixed_steps_at_which_the_engine_gives_up_are_rescued(four, monkeypatch):
    def rates(t, u):
        return -(1 + 3000 * np.exp(-(((t - 0.3) / 0.03) ** 2))) * u**3

    problem = hb.Problem(implicit=rates, y0=np.linspace(1, 2, 60), t_span=(0, 1))
    opened, connect = [], OpenedLanes.connect

    def noting(lanes, *arguments, **options):
        opened.append(connect(lanes, *arguments, **options))
        return opened[-1]

    monkeypatch.setattr(OpenedLanes, "connect", noting)
    with windows_of(2), plain.only(KernelKind.ROWS):
        lanes = hb.solve(problem, n_steps=30, client=four, placement=PAIRS)
    assert opened == [True, False]
    np.testing.assert_allclose(lanes.levels, plain.solve(problem, n_steps=30).levels, rtol=1e-9)


def test_lanes_agree_to_do_without_the_engine_if_one_worker_lacks_it(four):
    problem = catalog.van_der_pol(0.1)
    with patched_on(four, {2}, "hbpc_dask.stepping.route.why_no_engine", lambda _: lambda: "it has no Numba"):
        lanes = hb.solve(problem, client=four, placement=PAIRS, backend="numpy", rtol=1e-8)
    assert lanes.stats.links == (SHARED,) * 3 and not lanes.stats.recoveries
    np.testing.assert_allclose(lanes.y[:, -1], by_radau(problem), rtol=1e-6)


def test_block_tasks_need_no_port_beside_their_workers_own(four):
    def refuse(*arguments, **options):
        raise OSError("a firewall allows no other port")

    alone = hb.solve(OSCILLATOR, rtol=1e-3)
    with (
        patched_on(four, range(4), "hbpc_dask.cluster.lanes.links.listen", lambda original: refuse),
        without_shared_memory(four, {0}),
    ):
        blocks = hb.solve(OSCILLATOR, rtol=1e-3, client=four, grain="block")
    assert blocks.stats.links == (SOCKETS, SHARED, SHARED) and not blocks.stats.recoveries
    np.testing.assert_array_equal(blocks.y, alone.y)


def test_the_report_says_how_the_lanes_are_linked(four, tmp_path):
    with without_shared_memory(four, {0}):
        solution = hb.solve(OSCILLATOR, client=four, placement=PAIRS, report=tmp_path / "run.html")
    assert "linked by shared memory and sockets" in (tmp_path / "run.html").read_text()
    solution.save(tmp_path / "run.npz")
    assert hb.Solution.load(tmp_path / "run.npz").stats.links == (SOCKETS, SHARED, SHARED)


def test_a_large_job_reaches_workers_with_and_without_the_drivers_memory(four):
    table = np.linspace(1, 2, 500_000)
    problem = hb.Problem(implicit=lambda t, y: -table[-1] * y, y0=[1.0], t_span=(0, 1))
    with patched_on(four, {1, 3}, "hbpc_dask.cluster.lanes.session.mapped", lambda original: lambda shared: None):
        solution = hb.solve(problem, client=four, placement=PAIRS)
    assert not solution.stats.recoveries
    np.testing.assert_allclose(solution.y[0], np.exp(-2 * solution.t), rtol=1e-5)


def test_a_ring_is_private_and_has_no_name_that_could_outlast_it():
    with contextlib.ExitStack() as offer_holds:
        ring, offer = offered_ring(RingSize(4, 1 << 16), offer_holds)
        found = os.stat(offer.file.path)
        assert (stat.S_IMODE(found.st_mode), found.st_nlink) == (0o600, 0)
        assert 512 * found.st_blocks >= ring.size.bytes
        assert opened_ring(offer._replace(file=offer.file._replace(name="hbpc-of-another-host"))) is None
        opened_ring(offer).payload[:] = 7
    assert (ring.payload == 7).all() and opened_ring(offer) is None


def test_no_ring_outlasts_its_run(four, eventually):
    def rings():
        maps = Path("/proc/self/maps").read_text()
        return maps.count("memfd:hbpc") + sum(
            "memfd:hbpc" in os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir()
        )

    eventually(lambda: four.run(gc.collect) and not any(four.run(rings).values()))
    four.run(gc.disable)
    try:
        assert hb.solve(line(60), client=four, placement=PAIRS).stats.links == (SHARED,) * 3
        eventually(lambda: not any(four.run(rings).values()))
    finally:
        four.run(gc.enable)
