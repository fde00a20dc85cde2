"""Sensitivities of smooth problems follow the tolerance: against formulas, and against differences of SciPy's runs."""

import numpy as np
import plain
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet
from scipy.special import erf

import hbpc_dask as hb


def exactly(problem, names, **options):
    solution = hb.solve(problem, sensitivities=names, **options)
    assert solution.stats.sensitivities == "exact", solution.stats.sensitivities_reason
    return solution


def assert_near(found, expected, share):
    """Each direction, on the last axis, is within this share of its largest sensitivity."""
    largest = np.abs(expected).max(axis=tuple(range(expected.ndim - 1)))
    np.testing.assert_allclose(found / largest, expected / largest, rtol=0, atol=share)


def by_scipy(rates, y0, values, times, step=1e-3, **options):
    """Central differences of order 4, with the directions on the last axis."""

    def run(moved):
        return solve_ivp(rates, (0, times[-1]), y0, t_eval=times, args=(moved,), **options).y

    def slope(move):
        near, far = (run(values + k * move) - run(values - k * move) for k in (1, 2))
        return (8 * near - far) / (12 * move.sum())

    return np.stack([slope(move) for move in step * np.diag(values)], axis=-1)


STATEMENTS = (
    lambda t, a, b, p: np.sin(a * p) + b,
    lambda t, a, b, p: a * b / (1 + p**2 + b**2),
    lambda t, a, b, p: np.tanh(np.roll(a, 1) - p * b),
    lambda t, a, b, p: np.exp(-p * a**2) * np.cos(p * t),
    lambda t, a, b, p: np.log1p(a**2) * np.mean(b * p),
    lambda t, a, b, p: (1 + a**2) ** (-p) - b[::-1],
    lambda t, a, b, p: np.cumsum(a) * p / len(a) + np.arctan(b),
    lambda t, a, b, p: np.sqrt(p + a**2) - b[0] * p,
    lambda t, a, b, p: np.cos(np.add.outer(np.arange(len(a)), np.arange(len(a)) ** 2)) @ (a * p) / len(a) + b,
)


@pytest.mark.parametrize(("seed", "size"), [(0, 2), (1, 3), (2, 5), (3, 37), (4, 41)])
def test_random_programs_agree_with_differences_of_scipy(seed, size):
    rng = np.random.default_rng(seed)
    chosen = [(STATEMENTS[k], *rng.integers(place + 1, size=2)) for place, k in enumerate(rng.permutation(9)[:5])]
    y0, values, times = rng.uniform(-1, 1, size), rng.uniform(0.5, 1.5, 6), np.array([0.3, 1.1, 2.0])

    def slow(t, y, p):
        made = [y]
        for place, (statement, first, second) in enumerate(chosen):
            made.append(statement(t, made[first], made[second], p[place]))
        return sum(made[1:])

    def fast(t, y, p):
        return -8 * p[5] * y

    def whole(t, y, p):
        return slow(t, y, p) + fast(t, y, p)

    parts = {"implicit": fast, "explicit": slow} if seed % 2 else {"implicit": whole}
    problem = hb.Problem(**parts, y0=y0, t_span=(0, 2), args=(values,))
    found = exactly(problem, ["p"], rtol=1e-9, atol=1e-11, t_eval=times).sensitivities["p"]
    assert_near(found, by_scipy(whole, y0, values, times, method="DOP853", rtol=1e-13, atol=1e-14), 3e-8)


def chain(size, with_mass=False):
    """Stiff and linear, with ten parameters. Also the sensitivities at t = 1, from the matrix exponential."""
    laplacian = 50.0 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    zones, sinks = np.arange(size) * 10 // size, np.linspace(0.5, 2, 10)
    y0 = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    mass = plain.mass(size) if with_mass else None

    def rates(t, y, sinks):
        wide = np.pad(y, 1)
        change = 50.0 * (wide[2:] + wide[:-2] - 2 * y) - sinks[zones] * y
        return mass @ change if with_mass else change

    matrix = laplacian - np.diag(sinks[zones])
    by_sinks = [expm_frechet(matrix, -np.diag(1.0 * (zones == k)), compute_expm=False) @ y0 for k in range(10)]
    problem = hb.Problem(implicit=rates, mass=mass, y0=y0, t_span=(0, 1), args=(sinks,))
    return problem, np.stack(by_sinks, axis=-1), expm(matrix)


@pytest.mark.parametrize(("size", "with_mass"), [(10, False), (43, False), (43, True)])
@pytest.mark.parametrize("grain", ["fused", "lane", "block"])
@pytest.mark.parametrize("steps", [{"n_steps": 40}, {"rtol": 1e-7}], ids=str)
def test_each_size_at_each_grain(size, with_mass, grain, steps, request):
    problem, by_sinks, by_start = chain(size, with_mass)
    client = None if grain == "fused" else request.getfixturevalue("client")
    solution = exactly(problem, ["sinks", "y0"], **steps, grain=grain, client=client)
    assert solution.stats.grain == grain
    assert_near(solution.sensitivities["sinks"][:, -1], by_sinks, 3e-6)
    assert_near(solution.sensitivities["y0"][:, -1], by_start, 3e-6)


def test_the_state_is_what_it_is_without_them():
    problem = chain(43)[0]
    np.testing.assert_array_equal(exactly(problem, ["sinks"], rtol=1e-6).y, hb.solve(problem, rtol=1e-6).y)


def test_threads_share_the_directions_and_give_the_same_numbers(monkeypatch):
    monkeypatch.setattr("hbpc_dask.stepping.job.cores", lambda: 2)
    problem, _, by_start = chain(100)
    alone, shared = (exactly(problem, ["y0"], rtol=1e-6, t_eval=[0.5, 1], threads=count) for count in (1, 2))
    assert (alone.stats.threads, shared.stats.threads) == (1, 2)
    np.testing.assert_array_equal(shared.sensitivities["y0"], alone.sensitivities["y0"])
    assert_near(shared.sensitivities["y0"][:, -1], by_start, 3e-5)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_a_state_at_rest_whose_sensitivity_swings(rtol):
    t = np.linspace(0, 60, 25)
    problem = hb.Problem(implicit=lambda t, y, p: 1 - y + p * np.sin(3 * t), y0=[1.0], t_span=(0, 60), args=(0.0,))
    solution = exactly(problem, ["p"], rtol=rtol, t_eval=t)
    assert solution.stats.n_steps < 30  # The sensitivity has as many periods.
    expected = (np.sin(3 * t) - 3 * np.cos(3 * t) + 3 * np.exp(-t)) / 10
    assert_near(solution.sensitivities["p"][..., None], expected[None, :, None], 10 * rtol)


def test_a_state_that_rests_where_it_is_unstable():
    def outbreak(t, y, imported):
        return 0.2 * t * y * (1 - y) + imported

    t = np.array([3.0, 10.0, 20.0])
    problem = hb.Problem(implicit=outbreak, y0=[0.0], t_span=(0, 20), args=(0.0,))
    found = exactly(problem, ["y0", "imported"], rtol=1e-8, t_eval=t).sensitivities
    np.testing.assert_allclose(found["y0"][0, :, 0], np.exp(0.1 * t**2), rtol=1e-6)
    summed = np.sqrt(np.pi / 0.4) * erf(np.sqrt(0.1) * t)
    np.testing.assert_allclose(found["imported"][0], np.exp(0.1 * t**2) * summed, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 33])
def test_pulses_that_the_state_does_not_feel(size):
    def pulse(t):
        return np.exp(-(((t - 61.3) / 0.1) ** 2)) / (0.1 * np.sqrt(np.pi))

    def rates(t, y, dose, level):
        return dose * pulse(t + 20) - pulse(t) * (y - level)

    problem = hb.Problem(implicit=rates, y0=np.full(size, 2.0), t_span=(0, 100), args=(0.0, 2.0))
    for name, expected in {"dose": 1 / np.e, "level": 1 - 1 / np.e}.items():
        found = exactly(problem, [name], rtol=1e-7, t_eval=[100]).sensitivities[name]
        np.testing.assert_allclose(found, expected, rtol=2e-6)


@pytest.mark.parametrize(
    ("window", "area"), [(lambda x: abs(x) < 0.05, 0.1), (lambda x: np.maximum(0.05 - abs(x), 0), 0.0025)]
)
def test_windows_of_the_state_that_it_does_not_feel(window, area):
    problem = hb.Problem(implicit=lambda t, y, p: 1 + p * window(y - 5.3), y0=[0.0], t_span=(0, 10), args=(0.0,))
    np.testing.assert_allclose(exactly(problem, ["p"], rtol=1e-7, t_eval=[10]).sensitivities["p"], area, rtol=1e-5)


@pytest.mark.timeout(60)
def test_a_radical_far_below_atol_leaks_no_noise():
    """It is made slowly and lost at once, along two paths. Their rates so matter only by their ratio."""

    def rates(t, y, k):
        made = k[0] * y[0]
        return [-made, made - (k[1] + k[2]) * y[1], k[1] * y[1], k[2] * y[1]]

    t, k = np.array([1.0, 30.0, 60.0]), np.array([3.5e-4, 1e8, 4.44e11])
    problem = hb.Problem(implicit=rates, y0=[0.04, 0, 0, 0], t_span=(0, 60), args=(k,))
    found = exactly(problem, ["k"], rtol=1e-8, atol=1e-12, t_eval=t).sensitivities["k"]
    converted = -0.04 * np.expm1(-k[0] * t)
    np.testing.assert_allclose(found[2, :, 1:], np.outer(converted, [k[2], -k[1]]) / (k[1] + k[2]) ** 2, rtol=1e-6)


def test_a_stiff_nonlinear_problem_follows_the_tolerance():
    def oregonator(t, y, k):
        a, b, c = y
        return [k[0] * (b + a * (1 - k[1] * a - b)), (c - (1 + a) * b) / k[0], k[2] * (a - c)]

    y0, k, times = [1.0, 2.0, 3.0], np.array([77.27, 8.375e-6, 0.161]), np.array([10.0, 30.0, 60.0])
    expected = by_scipy(oregonator, y0, k, times, method="LSODA", rtol=1e-13, atol=1e-13)
    problem = hb.Problem(implicit=oregonator, y0=y0, t_span=(0, 60), args=(k,))
    for rtol in (1e-4, 1e-7):
        assert_near(exactly(problem, ["k"], rtol=rtol, atol=rtol, t_eval=times).sensitivities["k"], expected, 10 * rtol)


def test_errors_that_outlast_a_spike_get_a_warning():
    """The reference is from SciPy's Radau on the variational equations, at rtol 1e-8."""

    def van_der_pol(t, y, epsilon):
        return [y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / epsilon]

    problem = hb.Problem(implicit=van_der_pol, y0=[2, 0], t_span=(0, 2), args=(1e-6,))
    with pytest.warns(RuntimeWarning, match="sensitivities to epsilon are off by about .* Lower rtol"):
        exactly(problem, ["epsilon"], rtol=1e-6, t_eval=[2])
    found = exactly(problem, ["epsilon"], rtol=1e-10, t_eval=[2]).sensitivities["epsilon"]
    assert found[0, 0] == pytest.approx(412.892, rel=3e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("end", [12, 15, 18, 21, 24])
def test_sensitivities_that_have_decayed_get_none(end):
    problem = hb.Problem(implicit=lambda t, y, k: k * (1 - y), y0=[0], t_span=(0, end), args=(1.0,))
    found = exactly(problem, ["k"], rtol=1e-6, t_eval=[end]).sensitivities["k"]
    np.testing.assert_allclose(found, end * np.exp(-end), rtol=0, atol=1e-7)


@pytest.mark.parametrize("order", [4, 6])
def test_fixed_steps_give_them_the_order_of_the_method(order):
    problem = hb.Problem(implicit=lambda t, y, r: r * y * (1 - y), y0=[0.2], t_span=(0, 3), args=(1.0,))
    y = 1 / (1 + 4 * np.exp(-3))
    runs = (exactly(problem, ["r"], n_steps=count, method=hb.HBPC(order=order)) for count in (8, 16))
    coarse, fine = (abs(run.sensitivities["r"][0, -1] - 3 * y * (1 - y)) for run in runs)
    assert np.log2(coarse / fine) > order - 0.5


@pytest.mark.timeout(60)
@pytest.mark.parametrize("n_steps", [50, 100])
def test_fixed_steps_that_pass_over_a_stiff_start(n_steps):
    def enzyme(t, y, k):
        bound, made = 3e3 * y[0] * y[1] - 1e3 * y[2], k[0] * y[2]
        return [-bound, made - bound, bound - made, made]

    y0, k = [1, 0.05, 0, 0], np.array([2.0])
    problem = hb.Problem(implicit=enzyme, y0=y0, t_span=(0, 30), args=(k,))
    solution = hb.solve(problem, n_steps=n_steps, t_eval=[15], sensitivities=["k"])
    assert "do not resolve the state at t=0" in solution.stats.sensitivities_reason
    expected = by_scipy(enzyme, y0, k, [15], method="LSODA", rtol=1e-10, atol=1e-13)
    assert_near(solution.sensitivities["k"], expected, 0.05)  # The state is off by 2 % itself.


@pytest.mark.timeout(60)
def test_fixed_steps_are_not_cut_into_parts_without_end():
    problem = hb.Problem(implicit=lambda t, y, p: 1 - y + p * np.sin(1e7 * t), y0=[1.0], t_span=(0, 60), args=(0.0,))
    assert "too long" in hb.solve(problem, n_steps=10, sensitivities=["p"]).stats.sensitivities_reason
