"""SciPy's linear maps, sparse matrices of the state, order and Numba's classes, against the libraries themselves."""

import itertools
import tracemalloc

import numba
import numpy as np
import pytest
from faithful import assert_faithful, described, traced_result
from numba.experimental import jitclass
from scipy import fft, fftpack, interpolate, linalg, sparse, special
from scipy.fft import dct
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import factorized, splu, spsolve, spsolve_triangular

import hbpc_dask as hb
from hbpc_dask.tracing.program import Untraceable
from hbpc_dask.tracing.recording.library.linear import MAPS
from hbpc_dask.tracing.trace import trace

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(2, 6))
DENSE = RANDOM.normal(size=(6, 6)) + 4 * np.eye(6)
POSITIVE, BANDS = DENSE @ DENSE.T, np.array([[1.0], [4], [-1]]) * RANDOM.uniform(1, 2, (3, 6))
SPARSE = sparse.csc_array(np.triu(DENSE, -1))
KNOTS = np.linspace(-1, 1, 9)


def assert_same(call, *args):
    assert assert_faithful(call, *args) == "same"


@pytest.mark.parametrize("home", [fft, fftpack], ids=["fft", "fftpack"])
@pytest.mark.parametrize("name", ["dct", "idct", "dst", "idst"])
def test_transforms_of_every_type_and_norm(home, name):
    one, many = getattr(home, name), getattr(home, f"{name}n")
    for kind, norm in itertools.product((1, 2, 3, 4), (None, "ortho", "forward")[: 2 + (home is fft)]):
        assert_same(lambda a: one(a.reshape(3, 2), kind, 4, 0, norm, True), A)  # noqa: B023
        assert_same(lambda a, b: many((a + 1j * b).reshape(2, 3), type=kind, norm=norm), A, B)  # noqa: B023
    assert_same(lambda a: (many(a.reshape(2, 3), 2, (3, -1)), many(a.reshape(2, 3), 3, [4, 2], axes=(1, 0))), A)


@pytest.mark.parametrize("name", [name.split(".")[-1] for name in MAPS if "fftpack" in name and "ct" not in name])
def test_the_rest_of_fftpack(name):
    function = getattr(fftpack, name)
    more = (0.3, 0.7) if "_diff" in name else (0.4,) if name in ("tilbert", "itilbert", "shift") else ()
    assert_same(lambda a, b: (function(a, *more), function(list(b[1:]), *more)), A, B)
    assert_faithful(lambda a, b: function(a + 1j * b, *more), A, B)


SOLVES = {
    "lu": lambda b: linalg.lu_solve(lu_and_piv=linalg.lu_factor(DENSE + 1j), b=b, trans=2, check_finite=False),
    "cholesky": lambda b: linalg.cho_solve(linalg.cho_factor(POSITIVE), b),
    "triangular": lambda b: linalg.solve_triangular(DENSE, b, "T", lower=True, unit_diagonal=True),
    "banded": lambda b: linalg.solve_banded((1, 1), np.ones((3, 6)) * BANDS, 1 * b, overwrite_b=True),
    "symmetric": lambda b: linalg.solveh_banded(BANDS[:2], b),
    "banded cholesky": lambda b: linalg.cho_solve_banded((linalg.cholesky_banded(BANDS[:2]), False), b),
    "spsolve": lambda b: spsolve(SPARSE, b),
    "sparse triangular": lambda b: spsolve_triangular(sparse.csr_array(np.tril(DENSE)), b),
    "splu": lambda b: splu(SPARSE.astype(b.dtype)).solve(b, trans="T"),
    "factorized": lambda b: factorized(SPARSE.astype(b.dtype))(b),
}


@pytest.mark.parametrize("name", SOLVES)
def test_solves_with_a_constant_matrix(name):
    solve = SOLVES[name]
    assert_same(lambda a, b: (solve(a), solve(a[:, None]), solve(np.c_[a, b]), solve(a + 1j * b)), A, B)


def with_matrices(a, b, make, constant):
    own, other, fixed = make([a[1:], b, 1.5], [-1, 0, 2]), make(a * 1j).tocsr(), constant(SPARSE)
    matrices = [
        own + other,
        fixed - own,
        own.T @ fixed,
        fixed @ own @ other,
        -2 * own / b[0],
        a[0] * fixed,
        fixed * b[1],
    ]
    matrices += [
        own * other,
        fixed * own,
        own.multiply(b),
        sparse.csc_matrix(own),
        sum([own, own]),
        own.tocsc().dot(own),
    ]
    products = [own @ b, b @ own, own.dot(B), B @ own, own @ np.c_[a, b], DENSE @ own, own.diagonal(-1)]
    return [*(x.toarray() for x in matrices), *products, (own * b).T.copy().sum() if make is sparse.diags else 0]


def diags_array(diagonals, offsets=0):
    return sparse.diags_array(diagonals, offsets=offsets)


def test_sparse_matrices_of_the_state():
    assert_same(lambda a, b: with_matrices(a, b, sparse.diags, sparse.csr_matrix), A, B)
    assert_same(lambda a, b: with_matrices(a, b, diags_array, sparse.csr_array), A, B)
    assert_same(lambda a, b: (sparse.spdiags([a, b], [0, 1], 5, 6) * b, sparse.spdiags(a, 0, 6, 6).toarray()), A, B)
    assert_same(lambda a: sparse.diags([1, a[0], 1], [-1, 0, 1], shape=(6, 6), format="csc") @ a, A)


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_splev_with_each_derivative_and_end(degree):
    spline = interpolate.splrep(KNOTS, np.cos(3 * KNOTS), k=degree)
    for der, ext in itertools.product(range(min(degree, 2) + 1), range(4)):
        found = assert_faithful(lambda a: interpolate.splev(a, spline, der, ext), A * 2)  # noqa: B023
        assert found == ("raises" if ext == 2 else "same")
    curve, b_spline = interpolate.splprep([KNOTS, KNOTS**2], s=0, k=degree)[0], interpolate.BSpline(*spline)
    assert_same(lambda a: (interpolate.splev(a, curve), interpolate.splev(x=a[0], tck=b_spline, der=1)), A)


def test_sums_of_exponentials_keep_their_digits_in_the_tails():
    for x in ([0.0, -40], [1e4, 1e4 - 3, -1e300], [-800.0, -800, -801], [-np.inf, -np.inf], [np.inf, 1]):
        for function in (special.softmax, special.log_softmax, special.logsumexp):
            with np.errstate(all="ignore"):
                assert_faithful(function, np.array(x))
    found = traced_result(lambda t, y, a: [special.logsumexp(a)], [np.array([0.0, -40])], [0], 1)
    np.testing.assert_allclose(found, np.exp(-40), rtol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 3, 5, 8, 13, 33, 100])
def test_order_with_ties_and_nan(n):
    values = np.round(RANDOM.normal(size=n), 1)
    for x in (values, np.where(RANDOM.random(n) < 0.3, np.nan, values)):
        assert_faithful(lambda a: (np.sort(a), a.argsort(kind="stable"), a.argmax(), a.argmin(), np.median(a)), x)
    assert_same(lambda a: (a[np.argmax(a)], a[np.argsort(a)]), values)


def test_comparisons_are_switches_and_the_shift_of_a_softmax_is_none():
    def switches(function):
        return trace(hb.Problem(implicit=lambda t, y: y * function(y), y0=A, t_span=(0, 1))).program.switches[1]

    assert all(map(switches, (np.argmax, np.sort, np.argsort, np.median)))
    assert not any(map(switches, (special.softmax, special.log_softmax, special.logsumexp)))


def mixed(t, y, k):
    spread = (sparse.diags(y) @ SPARSE).T @ special.softmax(k * y) + dct(y * y, norm="ortho") * special.logsumexp(k * y)
    return linalg.solve_triangular(DENSE, spread) - np.sort(y) / 9 - k * y + special.log_softmax(y)


def test_sensitivities_from_a_start_with_ties():
    def by_scipy(k):
        return solve_ivp(mixed, (0, 1), np.ones(6), "DOP853", args=(k,), rtol=1e-12, atol=1e-12).y[:, -1]

    problem = hb.Problem(implicit=mixed, y0=np.ones(6), t_span=(0, 1), args=(2.0,))
    solution = hb.solve(problem, rtol=1e-9, t_eval=[1], sensitivities=["k"])
    assert (solution.stats.backend, solution.stats.sensitivities) == ("compiled", "exact")
    np.testing.assert_allclose(solution.y[:, -1], by_scipy(2), atol=1e-7)
    np.testing.assert_allclose(
        solution.sensitivities["k"][:, -1], (by_scipy(2.001) - by_scipy(1.999)) / 2e-3, atol=1e-5
    )


REFUSED = {
    "on 20,000 values": [dct, fftpack.diff, lambda y: linalg.solve_banded((0, 0), np.ones((1, len(y))), y)],
    "sorts 20,000 values": [np.sort],
    "argument period that depends": [lambda y: fftpack.diff(y, period=y[0])],
    "argument A that depends": [lambda y: spsolve(sparse.diags(y, format="csc"), y)],
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_too_large_or_not_fixed_is_refused_in_little_memory(words):
    for function in REFUSED[words]:
        problem = hb.Problem(implicit=lambda t, y, f: f(y), y0=np.ones(20_000), t_span=(0, 1), args=(function,))
        tracemalloc.start()
        try:
            with pytest.raises(Untraceable, match=words):
                trace(problem)
            assert tracemalloc.get_traced_memory()[1] < 2e7
        finally:
            tracemalloc.stop()


@jitclass(
    [("heat", numba.float64), ("level", numba.int32), ("rate", numba.float32), ("work", numba.float64[:])],
)
class Gas:
    def __init__(self, heat, rate=0.1):
        self.heat = heat
        self.level = 3 * heat
        self.rate = rate
        self.work = np.zeros(2)

    @property
    def square(self):
        return self.heat**2

    @square.setter
    def square(self, value):
        self.heat = np.sqrt(value)

    def slopes(self, t, y):
        self.work[0] = self.rate * y[0] * self.level
        self.work[1] = self.square if y[1] > 0 else t
        return -self.work

    def __getitem__(self, x):
        return self.heat * x


@numba.njit
def heated(gas, heat):
    gas.heat = heat


@numba.njit
def made_in_numba(t, y):
    return Gas(y[0], 0.7).slopes(t, y)


def made_inside(t, y):
    gas = Gas(heat=2.5)
    if y[0] > 0:
        gas.square = 1 + y[1] ** 2
    return gas.slopes(t, y) + gas[y[0]]


def given(t, y, gas):
    heated(gas, 2.0)
    first = gas.heat
    gas.heat = y[1]
    return gas.slopes(t, y) * first + gas.square + gas.work[0]


def remembering(t, y, gas):
    before = gas.heat
    gas.heat = y[0]
    return before * y


def test_instances_of_a_jitclass(check):
    gas = Gas(1.5)
    for function, args in ((made_in_numba, ()), (made_inside, ()), (gas.slopes, ()), (given, (Gas(1.5),))):
        check(function, np.zeros(2), args)
    gas = Gas(1.5)
    trace(hb.Problem(implicit=given, y0=[1, 2], t_span=(0, 1), args=(gas,)))
    with pytest.raises(Untraceable, match="keeps values"):
        trace(hb.Problem(implicit=remembering, y0=[1, 2], t_span=(0, 1), args=(gas,)))
    assert described([gas.heat, gas.level, gas.work], False) == [1.5, 4, 0, 0]
