"""Code that depends on t alone, and takes no symbols, leaves the rest of a function compiled."""

import bisect
import datetime
import functools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, special, stats

import hbpc_dask as hb
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.jumps import jumps
from hbpc_dask.tracing.program import Untraceable
from hbpc_dask.tracing.trace import trace

STARTS, RATES = np.array([0.0, 1, 2]), np.array([1, 3, 0.5])
BY_DAY = {0: 1.0, 1: 3.0, 2: 0.5, 3: 0.5}
FIRST_DAY = pd.Timestamp("2020-03-01")
FRAME = pd.DataFrame({"date": pd.date_range(FIRST_DAY, periods=4, unit="ns"), "rate": list(BY_DAY.values())})
SERIES = FRAME.set_index("date").rate


def by_where(t, y):
    return -RATES[np.where(t >= STARTS)[0][-1]] * y


def by_mask(t, y):
    return -RATES[t >= STARTS][-1] * y


def by_argmin(t, y):
    return -BY_DAY[np.abs(STARTS + 0.5 - t).argmin()] * y


def by_set(t, y):
    return -(3 if int(t) in {1} else 1 if t < 1 else 0.5) * y


def by_get(t, y):
    rate = {1: 3, 2: 0.5}.get(int(t))
    if rate is None:
        rate = 1
    return -rate * y


def only_in_its_branch(t, y):
    change, extra = -0.5 * y, {0: 0.5, 1: 2.5}
    if int(t) in extra:
        change -= extra[int(t)] * y
    return change


def by_position(t, y):
    return -SERIES.iloc[int(t)] * y


def as_of_a_date(t, y):
    return -SERIES.asof(FIRST_DAY + pd.Timedelta(days=t)) * y


def by_filter(t, y):
    date = FIRST_DAY
    date += datetime.timedelta(days=t)
    row = FRAME[FRAME.date <= date].iloc[-1]
    return -row["rate"] * y


def by_numpys_dates(t, y):
    return -SERIES[np.datetime64("2020-03-01") + np.timedelta64(int(t), "D")] * y


def by_name_from_branches(t, y):
    date = datetime.datetime(2020, 3, 1) + datetime.timedelta(days=t)
    if date < datetime.datetime(2020, 3, 2):
        period = "open"
    elif date.weekday() == 0:
        period = "closed"
    else:
        period = "later"
    return -{"open": 1, "closed": 3, "later": 0.5}[period] * y


def by_text(t, y):
    return -{"day 0": 1, "day 1": 3}.get(f"day {int(t):d}", 0.5) * y


def by_loop_of_changing_length(t, y):
    changes = np.zeros(3)
    for k in np.flatnonzero(t >= STARTS):
        changes[k] = np.diff(RATES, prepend=0)[k]
    return -changes.sum() * y


def by_long_search(t, y):
    k, starts = 0, np.arange(1, 302) / 100
    while starts[k] <= t:
        k += 1
    return -RATES[min(k // 100, 2)] * y


def by_try(t, y):
    try:
        rate = {0: 1, 1: 3}[int(t)]
    except KeyError:
        rate = 0.5
    return -rate * y


def past_the_end(t, y):
    try:
        rate = RATES[:2][int(t)]
    except IndexError:
        rate = 0.5
    return -rate * y


def rate_or_default(t):
    try:
        return {"0": 1, "1": 3}[str(int(t))]
    except KeyError:
        return 0.5


def by_helper(t, y):
    return -rate_or_default(t) * y


def by_generator(t, y):
    return -next(rate for start, rate in zip(STARTS[::-1], RATES[::-1], strict=True) if start <= t) * y


def by_key(t, y):
    return -BY_DAY[min(BY_DAY, key=lambda day: abs(day + 0.5 - t))] * y


def unpacked(t, y):
    a, b = {0: (1, 0), 1: (1, 2)}.get(int(t), (0.25, 0.25))
    return [-(a + b) * y[0]]


def written_into(t, y):
    doubled, rates = FRAME.iloc[int(t)][["rate"]].to_numpy(float), np.zeros(1)
    doubled[0] *= 2
    rates[0] = BY_DAY[int(t)]
    rates -= doubled
    return rates * y


@functools.cache
def cached_rate(day):
    return BY_DAY[day]


def by_cache(t, y):
    return -cached_rate(int(t)) * y


def decay_on(date, y, options):
    return -SERIES.asof(date) * options["share"] * y


def handed_down(t, y):
    options = {"share": 2.0}
    options["share"] = BY_DAY[int(t)] / RATES[bisect.bisect(STARTS, t) - 1]
    return decay_on(FIRST_DAY + pd.Timedelta(days=t), y, options)


LAWS = [lambda y: -y, lambda y: -3 * y, lambda y: -y / 2, None]
MATRICES = {day: sparse.csr_array([[-rate]]) for day, rate in BY_DAY.items()}


def by_law(t, y):
    return LAWS[min(int(t), 2)](y)


def by_sparse_matrix(t, y):
    return MATRICES[int(t)] @ y


def by_rows_that_meet_the_state(t, y):
    change = -0.5 * y
    for _, row in FRAME[(FRAME.index <= t) & (t < FRAME.index + 1) & (FRAME.rate > 0.5)].iterrows():
        change -= (row.rate - 0.5) * y
    return change


SCHEDULES = [by_where, by_mask, by_argmin, by_set, by_get, only_in_its_branch, by_position, as_of_a_date, by_filter]
SCHEDULES += [by_numpys_dates, by_name_from_branches, by_text, by_loop_of_changing_length, by_long_search, by_try]
SCHEDULES += [past_the_end, by_helper, by_generator, by_key, unpacked, written_into, by_cache, handed_down]
SCHEDULES += [by_law, by_sparse_matrix, by_rows_that_meet_the_state]


def compiled(function, span=(0, 3), y0=1.0, args=(), **options):
    solution = hb.solve(hb.Problem(implicit=function, y0=y0, t_span=span, args=args), **options)
    assert solution.stats.backend == "compiled", solution.stats.backend_reason
    return solution


@pytest.mark.parametrize("function", SCHEDULES)
def test_a_schedule_is_compiled_and_steps_end_on_its_jumps(function):
    solution = compiled(function, rtol=1e-9)
    assert solution.y[0, -1] == pytest.approx(math.exp(-4.5), rel=1e-8)
    assert all(np.abs(solution.t - jump).min() < 1e-10 for jump in (1, 2))


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        (lambda t: stats.norm.pdf(t, 1, 0.2), special.ndtr(10) - special.ndtr(-5)),
        (lambda t: stats.gamma(3, scale=0.5).pdf(t), special.gammainc(3, 6)),
        (lambda t: stats.norm.pdf(t + 20) / stats.norm.sf(t + 20), special.log_ndtr(-20) - special.log_ndtr(-23)),
        (lambda t: stats.beta.pdf(t / 3, 1.2, 1.5), 3),
        (lambda t: integrate.quad(math.cos, 0, t)[0], 1 - math.cos(3)),
        (lambda t: (datetime.timedelta(days=t).total_seconds() / 86400) ** 2, 9),
        (lambda t: 1e6 * (int(t * 1e6) in {1_234_567}), 1),
    ],
)
def test_a_source_has_its_integral(source, integral):
    span = (1.23, 1.24) if integral == 1 else (0, 3)
    solution = compiled(lambda t, y: [source(t)], span, 0.0, rtol=1e-10)
    assert solution.y[0, -1] == pytest.approx(integral, rel=1e-8)


def test_one_day_in_thirty_years_is_not_missed():
    solution = compiled(lambda t, y: [{7777: 1.0}.get(int(t), 0.0)], (0, 11_000), 0.0)
    assert solution.y[0, -1] == pytest.approx(1, rel=1e-9) and solution.stats.n_steps < 100


def test_a_brief_window_between_two_thresholds_is_not_missed():
    infusions = pd.DataFrame({"start": [12.0, 500.3], "end": [12.01, 500.31], "rate": [100.0, 200.0]})

    def function(t, y):
        return [infusions.rate[(infusions.start <= t) & (t < infusions.end)].sum()]

    assert compiled(function, (0, 720), 0.0).y[0, -1] == pytest.approx(3, rel=1e-5)


NEW_YEAR = datetime.datetime(2025, 1, 1)
OPENS, CLOSES = datetime.datetime(2025, 5, 3, 8), datetime.datetime(2025, 5, 3, 9)
DOSES = pd.DataFrame({"start": [30.0, 140.3], "end": [30.01, 140.31], "rate": [100.0, 200.0]})
RAIN = pd.Series(0.0, pd.date_range(NEW_YEAR, periods=24 * 366, freq="h", unit="ns"))
RAIN.iloc[[100, 5001]] = 24.0


def now(t):
    return NEW_YEAR + datetime.timedelta(days=t)


def between_two_dates(t):
    date = now(t)
    return 24.0 if OPENS <= date < CLOSES else 0.0


def first_of_the_doses(t):
    found = np.flatnonzero((DOSES.start.to_numpy() <= t) & (t < DOSES.end.to_numpy()))
    return DOSES.rate[found[0]] if len(found) else 0


def unless_empty(t):
    rows = DOSES[(DOSES.start <= t) & (t < DOSES.end)]
    return 0.0 if rows.empty else rows.rate.iloc[0]


@pytest.mark.parametrize(
    ("source", "end", "integral"),
    [
        (lambda t: 24.0 * (now(t).hour == 8), 100, 100),
        (lambda t: 1.0 * (now(t).date() in {datetime.date(2030, 7, 1)}), 3650, 1),
        (between_two_dates, 365, 1),
        (lambda t: 1.0 * (now(t / 24).weekday() < 5 and 8 <= now(t / 24).hour < 18), 336, 100),
        (lambda t: RAIN.asof(pd.Timestamp(now(t))), 365, 2),
        (lambda t: DOSES.rate[DOSES.start.between(t - 0.01, t)].sum(), 365, 3),
        (first_of_the_doses, 365, 3),
        (unless_empty, 365, 3),
        (lambda t: stats.uniform.pdf(t, 40.3, 0.01), 365, 1),
    ],
)
def test_a_pulse_between_the_samples_is_found_from_the_calendar_or_the_data(source, end, integral):
    assert compiled(lambda t, y: [source(t)], (0, end), 0.0).y[0, -1] == pytest.approx(integral, rel=1e-5)


def test_an_iteration_on_t_is_compiled():
    def function(t, y):
        anomaly = t
        while abs(anomaly - 0.5 * np.sin(anomaly) - t) > 1e-13:
            anomaly -= (anomaly - 0.5 * np.sin(anomaly) - t) / (1 - 0.5 * np.cos(anomaly))
        return [np.cos(anomaly)]

    assert compiled(function, (0, np.pi), 0.0, rtol=1e-9).y[0, -1] == pytest.approx(-np.pi / 4, rel=1e-8)


def test_steps_do_not_end_on_the_many_pieces_of_a_tail():
    solution = compiled(lambda t, y: [stats.lognorm.pdf(t, 0.5)], (0, 50), 0.0)
    assert solution.y[0, -1] == pytest.approx(1, rel=1e-6) and solution.stats.n_steps < 70


def test_a_query_finds_its_variables():
    def function(t, y):
        day = int(t)  # noqa: F841
        return [FRAME.query("index == @day").rate.sum()]

    assert compiled(function, y0=0.0).y[0, -1] == pytest.approx(4.5)


@pytest.mark.parametrize("seed", range(6))
def test_a_table_follows_random_pieces_and_has_their_edges(seed):
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.uniform(0, 10, 8)).round(1 if seed % 2 else 16)
    heights, slopes, waves = rng.normal(size=(3, 9, 2)) * (rng.random((3, 9, 1)) < 0.6)

    def foreign(t):
        k = bisect.bisect(edges, float.__float__(t))
        return heights[k] + slopes[k] * np.abs(t - np.pi) + waves[k] * np.sin(3 * t)

    traced = trace(hb.Problem(implicit=lambda t, y: foreign(t), y0=[0, 0], t_span=(0, 10)))
    times = rng.uniform(0, 10, 500)
    found = Values(traced, times, np.zeros((500, 2)))[traced.program.outputs[0]]
    np.testing.assert_allclose(found.T, [foreign(t) for t in times], rtol=0, atol=1e-9)
    knots = jumps(traced, (0, 10)).times
    assert len(knots) < 60
    for edge in (t for t in edges if np.abs(foreign(t + 1e-9) - foreign(t - 1e-9)).max() > 1e-3):
        assert np.abs(knots - edge).min() < 1e-9


def test_foreign_code_is_called_once_for_each_value_that_it_gets():
    class Calendar(dict):
        def __missing__(self, day):
            asked.append(day)
            return day % 7

    asked, calendar = [], Calendar()
    trace(hb.Problem(implicit=lambda t, y: -calendar[int(t)] * y, y0=1, t_span=(0, 30)))
    assert set(asked) == set(range(30)) and len(asked) <= 33


def test_a_way_of_tracing_that_served_one_partial_does_not_bar_others():
    def with_iterator(t, y):
        rates = iter([1.0, 2.0])
        return -y * (3.0 if t > 5 else sum(rate for rate in rates) - 2)

    for function in (by_position, with_iterator):
        compiled(functools.partial(function))


def test_an_empty_span():
    assert hb.solve(hb.Problem(implicit=as_of_a_date, y0=2, t_span=(1, 1))).y[0, -1] == 2


def test_changed_data_are_seen():
    daily = pd.Series([1.0, 1.0, 1.0, 1.0])
    problem = hb.Problem(implicit=lambda t, y: [daily.iloc[int(t)]], y0=0, t_span=(0, 3))
    assert hb.solve(problem).y[0, -1] == pytest.approx(3)
    daily.iloc[1] = 5.0
    assert hb.solve(problem).y[0, -1] == pytest.approx(7)


def test_an_exception_at_a_time_that_the_run_reaches_comes_through():
    with pytest.raises(KeyError):
        hb.solve(hb.Problem(implicit=lambda t, y: -min(1.0, {0: 1, 2: 1, 3: 1}[int(t)]) * y, y0=1, t_span=(0, 3)))


class Pointer:
    k = 0

    def rate(self, t):
        while t >= self.k + 1:
            self.k += 1
        return BY_DAY[self.k]


POINTER = Pointer()


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda t: stats.randint.rvs(int(t), 2**50), "keeps values"),
        (lambda t: np.random.default_rng(int(t * 1e15)).random(), "too noisy"),
        (POINTER.rate, "keeps values"),
        (lambda t: {"a": 1}[int(t)], "raises KeyError at every time"),
        (lambda t: FIRST_DAY + pd.Timedelta(days=t), "with a Timestamp"),
    ],
)
def test_what_no_table_can_stand_for_is_refused(rate, words):
    with pytest.raises(Untraceable, match=rf"{words}.*test_code_of_time.py"):
        trace(hb.Problem(implicit=lambda t, y: -y * rate(t), y0=1, t_span=(0, 3)))
    assert POINTER.k == 0


def scaled(t, y, k):
    return -k * BY_DAY[min(int(t), 3)] * y


def test_backwards_with_fixed_steps_and_on_a_grid():
    solution = compiled(scaled, (3, 0), np.ones((6, 7)), (1.0,), n_steps=50, backend="compiled")
    np.testing.assert_allclose(solution.y[..., -1], math.exp(4.5), rtol=1e-7)


def test_complex_values():
    phases = {0: np.array([1j, 2j]), 1: np.array([-1.0, 0j])}
    solution = compiled(lambda t, y: phases[min(int(t), 1)] * y, (0, 2), [1 + 0j, 1], rtol=1e-9)
    np.testing.assert_allclose(solution.y[:, -1], np.exp([1j - 1, 2j]), rtol=1e-8)


def test_sensitivities_are_exact_beside_a_table_and_differences_within_one():
    problem = hb.Problem(implicit=scaled, y0=1, t_span=(0, 3), args=(1.0,))
    beside = hb.solve(problem, rtol=1e-9, sensitivities=["k"])
    assert beside.stats.sensitivities != "differences"
    assert beside.sensitivities["k"][0, -1] == pytest.approx(-4.5 * math.exp(-4.5), rel=1e-7)
    problem = hb.Problem(implicit=lambda t, y, mean: [stats.norm.pdf(t, mean)], y0=0, t_span=(0, 1), args=(1.0,))
    within = hb.solve(problem, rtol=1e-9, sensitivities=["mean"]).sensitivities["mean"][0, -1]
    assert within == pytest.approx(stats.norm.pdf(1) - stats.norm.pdf(0), rel=1e-5)


def test_members_with_spans_of_their_own():
    problem, ends = hb.Problem(implicit=scaled, y0=1, t_span=(0, 1), args=(1.0,)), np.array([1.0, 2, 3, 5])
    ensemble = hb.solve_many(problem, args=[(0.5,)] * 4, t_span=np.outer(ends, [0, 1]), rtol=1e-9)
    np.testing.assert_allclose(ensemble.y[:, 0, -1], np.exp(-0.5 * np.array([1, 4, 4.5, 5.5])), rtol=1e-7)


def test_a_constraint():
    def function(t, y):
        return [-y[1], y[1] - BY_DAY[int(t)] * y[0]]

    solution = hb.solve(hb.Problem(implicit=function, y0=[1, 0], t_span=(0, 3), mass=[1, 0]), rtol=1e-9)
    assert solution.stats.backend == "compiled" and solution.y[0, -1] == pytest.approx(math.exp(-4.5), rel=1e-7)


@pytest.mark.slow
def test_on_workers():
    solution = compiled(as_of_a_date, rtol=1e-9, workers=2, grain="lane")
    assert solution.y[0, -1] == pytest.approx(math.exp(-4.5), rel=1e-8)
