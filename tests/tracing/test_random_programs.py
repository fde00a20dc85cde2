"""Programs drawn from the table of operations, against NumPy's values and difference quotients."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import fft, sparse, special

import hbpc_dask as hb
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.operations import ON_TABLES, OPERATIONS, with_numpy
from hbpc_dask.tracing.recording.symbols import holds_symbols, record
from hbpc_dask.tracing.trace import trace

ARITY = dict.fromkeys(OPERATIONS.keys() - {*ON_TABLES, "single"}, 1) | {"where": 3}
ARITY |= dict.fromkeys(("add", "subtract", "multiply", "divide", "guarded", "less", "less_equal", "equal", "pow"), 2)
ARITY |= dict.fromkeys(("fmod", "remainder", "maximum", "minimum", "arctan2", "hypot", "beta", "dominates"), 2)
WITH_ORDER = ("gammainc", "gammaincc", "jv", "yv", "yn", "iv", "kv")


def apply(name, *x):
    x = (2.0, *x) if name in WITH_ORDER else x
    return record(name, *x) * 1.0 if holds_symbols(x) else with_numpy(None)(name, *x)


def tamed(x):
    """Where it is not finite, the branch that is not taken is NaN."""
    return np.where(np.abs(x) < 10, x, 0.7)


def test_every_operation_has_its_value_and_derivative(check):
    names = sorted(ARITY)

    def function(t, y):
        each = y.reshape(len(names), 3, 9)
        return np.ravel(
            [[tamed(apply(name, *x[: ARITY[name]])), x[1], x[2]] for name, x in zip(names, each, strict=True)]
        )

    check(function, np.zeros(27 * len(names)))


def test_exp_is_within_an_ulp_over_its_whole_range():
    x = np.append(np.random.default_rng(0).uniform(-750, 715, 10_000), [0, 1e-300, -np.inf, np.inf, np.nan, 709.78])
    code = Looped(trace(hb.Problem(explicit=lambda t, y: np.exp(y), y0=np.zeros(x.size), t_span=(0, 1))))
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(code.value("explicit", 0, x), np.exp(x), rtol=2.3e-16, atol=5e-324)


def assign(a, b, k):
    a[k % 2 :: 2] = b[k % 2 :: 2][::-1]
    return a


def in_place(a, b, k):
    a[1:] += b[:-1]
    return b


def masked(a, b, k):
    a[b > 0] = np.sqrt(b[b > 0])
    return a


def by_cell(a, b, k):
    for i in range(len(a)):
        if a[i] > b[i - k]:
            a[i] = b[i - 1] if b[i] < 0 else np.sqrt(b[i] + 1)
    return b


MOVES = [
    *(assign, in_place, masked, by_cell),
    lambda a, b, k: a[::-1],
    lambda a, b, k: np.sort(a) - b[np.argmax(a)],
    lambda a, b, k: special.softmax(a) + special.logsumexp(b) - np.nanmean(a),
    lambda a, b, k: fft.dct(a, 4, norm="ortho") + sparse.diags(b[1:], 1).T @ a,
    lambda a, b, k: np.roll(a, k) - b,
    lambda a, b, k: a[np.arange(len(a)) ** 2 * k % len(a)],
    lambda a, b, k: np.concatenate([a[k:], [0.5], b[: k - 1]]),
    lambda a, b, k: a.reshape(2, -1).T.ravel(),
    lambda a, b, k: a * b.mean(),
    lambda a, b, k: np.cumsum(a) / len(a),
    lambda a, b, k: (a.reshape(2, -1) * b.reshape(2, -1).max(axis=0)).ravel(),
]
STEPS = st.tuples(st.sampled_from(sorted(ARITY)) | st.sampled_from(MOVES), *[st.integers(0, 9)] * 3)


@pytest.mark.parametrize("size", [4, 70])
@settings(max_examples=15, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(steps=st.lists(STEPS, min_size=3, max_size=8))
def test_random_programs(size, check, steps):
    def function(t, y):
        arrays = [y, np.sin(t * np.arange(1, size + 1)) + y[::-1]]
        for move, *picks in steps:
            x = [arrays[-1 - pick % len(arrays)] for pick in picks]
            arrays.append(move(*x[:2], 1 + picks[2] % 3) if callable(move) else tamed(apply(move, *x[: ARITY[move]])))
        return arrays[-1] + 0.5 * arrays[-2] + 0.25 * arrays[0]

    code = check(function, np.zeros(size), times=(0.3, 1.7))
    pattern = code.jacobian(0.0, np.zeros(size))
    if pattern.shape == (size, size):
        pattern.data[:] = 1
        y = np.random.default_rng(1).normal(size=size)
        with np.errstate(all="ignore"):
            changes = [function(1.0, y + 1e-9 * unit) != function(1.0, y.copy()) for unit in np.eye(size)]
        assert not (np.transpose(changes) & (pattern.toarray() == 0)).any()
