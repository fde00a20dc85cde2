"""Every elementwise operation and its derivative, in each kind of code, against the library that it comes from."""

import functools
import itertools

import numpy as np
import pytest
from scipy import special

import hbpc_dask as hb
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.method.point import F_DOT, F
from hbpc_dask.method.stages.protocol import Accuracy
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.operations import ON_TABLES, OPERATIONS
from hbpc_dask.tracing.recording.formulas import COMPLEX, REAL
from hbpc_dask.tracing.recording.symbols import holds_symbols, record
from hbpc_dask.tracing.trace import trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

RNG = np.random.default_rng(0)
SIZES = [0.0, 1e-200, 1e-20, 1e-9, 0.3, 0.5, 1 - 1e-9, 1.0, 1.5, 2.0, 7.25, 26.0, 45.0, 170.0, 720.0, 1e5, 1e9, 1e200]
EDGES = np.array([*SIZES, np.inf, *np.negative(SIZES), -np.inf, np.nan])
PARTS = np.outer([1, -1], [0.0, 1e-170, 0.3, 1.0, 2.0, 30.0, 400.0, 1e170]).ravel()

OUR_OWN = {
    "guarded": (2, lambda a, b: np.where(a == 0, 0.0, a * b)),
    "times_zero": (1, lambda x: 0.0 * x),
    "single": (1, lambda x: x.astype(np.float32).astype(float)),
    "dominates": (2, lambda a, b: abs(a) >= abs(b)),
    "where": (3, lambda c, a, b: np.where(c, a, b)),
}
"""The operations that no library has by name: their number of operands, and what they stand for."""
ON_TRUTHS = {"invert", "bitwise_and", "bitwise_or", "bitwise_xor"}
WITH_ORDER = {"jv", "yv", "iv", "kv", "yn", "kn", "gammainc", "gammaincc"}
"""These have no derivative by their first operand."""
ANY_ZERO = {"maximum", "minimum", "fmax", "fmin", "clip", "xlogy", "xlog1py"}
"""The sign of their zeros depends on the library's build, or is always plus where ours is that of the product."""
RAPID = {"floor", "ceil", "trunc", "rint", "modf", "fmod", "remainder", "floor_divide", "divmod"}
RAPID |= {"sin", "cos", "tan", "sinh", "cosh", "tanh", "exp"}
"""With operands of extreme sizes, a difference quotient spans many of their steps or periods."""


def case(name):
    """The number of operands, and a function that takes both numbers and symbols."""
    if name in OUR_OWN:
        count, real = OUR_OWN[name]
        return count, lambda *x: (record(name, *x) if holds_symbols(x) else real(*x)) * 1.0
    if name == "clip":
        return 3, np._core.umath.clip
    ufunc = np.power if name == "pow" else getattr(np, name, None)
    ufunc = ufunc if isinstance(ufunc, np.ufunc) else getattr(special, name)
    if name in ON_TRUTHS:
        return ufunc.nin, lambda *x: ufunc(*(v > 1 for v in x))
    return ufunc.nin, ufunc


def parts(result):
    """The real arrays in a result."""
    results = result if isinstance(result, tuple) else [result]
    return [part * 1.0 for x in results for part in ([x.real, x.imag] if np.iscomplexobj(x) else [x])]


def real_points(count, has_order=False):
    edges = [EDGES] * count if count < 3 else [[*EDGES[k::4], np.nan] for k in range(3)]
    edges[0] = [0.0, 0.5, 1.0, 2.0, 2.5, 45.0, 170.0] if has_order else edges[0]
    grid = np.array(list(itertools.product(*edges)))
    drawn = RNG.normal(size=(100, count)) * 10 ** RNG.uniform(-2, 2, (100, count))
    drawn[:, 0] = abs(drawn[:, 0]) if has_order else drawn[:, 0]
    return np.vstack([grid, drawn]).T


def complex_points(count):
    grid = np.array(list(itertools.product(PARTS if count == 1 else PARTS[[0, 2, 3, 4, 8, 11]], repeat=2 * count)))
    scales = np.repeat(10.0 ** RNG.choice([-170, 0, 0, 170], (100, 1)), 2 * count, axis=1) if count > 1 else 1
    return np.vstack([grid, 3 * RNG.normal(size=(100, 2 * count)) * scales]).T


def on_parts(function, are_complex):
    """`function` of rows of real numbers. A complex operand takes two rows, and any other the first of its two."""

    def call(*rows):
        operands = []
        for real, imag, is_complex in zip(rows[::2], rows[1::2], are_complex, strict=False):
            operands.append(np.stack([real, imag], -1).view(complex)[..., 0] if is_complex else real)
        return function(*operands)

    return call


def quotients(function, points, row):
    """The slopes by one operand, where two steps and both sides agree on them, and the rounding error in them."""
    x, middle = points[row], np.array(parts(function(*points)))
    slopes, noise = np.full((2, *middle.shape), np.nan)
    for size in (np.abs(x), 1.0):
        found, h = [], 2.0 ** np.floor(np.log2(size * 1e-6))
        for step in (h, -h, 4 * h, -4 * h):
            moved = points.copy()
            moved[row] = x + step
            found.append((np.array(parts(function(*moved))) - middle) / step)
        fine, coarse = (found[0] + found[1]) / 2, (found[2] + found[3]) / 2
        rounding = (1e-13 * np.abs(middle).max(axis=0) + 1e-300) / h + np.zeros_like(middle)
        is_smooth = (abs(fine - coarse) <= 1e-6 * abs(fine)) & (abs(found[0] - found[1]) <= 1e-2 * abs(fine))
        is_known = is_smooth & (x + h != x) & ((size <= 1e6 * abs(x)) | (x == 0)) & np.isfinite(fine + rounding)
        is_known &= (fine != 0) | (h > 1e-100)  # The library may have underflowed.
        is_better = is_known & ~(noise < rounding)
        slopes, noise = np.where(is_better, fine, slopes), np.where(is_better, rounding, noise)
    return slopes, noise


def assert_none(is_wrong, points, found, expected, what):
    columns = np.flatnonzero(is_wrong.any(axis=0))
    shown = [f"at {points[:, k]}: {found[:, k]}, not {expected[:, k]}" for k in columns[:: 1 + len(columns) // 6]]
    assert not shown, "\n".join([f"{what}, at {len(columns)} points", *shown])


def assert_values(name, found, expected, points, is_complex):
    """A complex result is judged as a whole, and may be lost where NumPy's overflows."""
    size = np.abs(expected).max(axis=0) if is_complex else np.abs(expected)
    is_same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    is_same |= np.isfinite(size) & (abs(found - expected) <= 1e-12 * size + 1e-305)
    if name not in ANY_ZERO and not (is_complex and name == "power"):
        may_underflow = is_complex & ((abs(points) < 1e-100) & (points != 0)).all(axis=0)
        is_same &= (expected != 0) | (found != 0) | (np.signbit(found) == np.signbit(expected)) | may_underflow
    if is_complex:
        is_same |= ~np.isfinite(size) & ~np.isfinite(found).all(axis=0)
    assert_none(~is_same, points, found, expected, f"the value of {name}")


def assert_slopes(name, found, function, points, row):
    expected, noise = quotients(function, points, row)
    is_wrong = abs(found - expected) > 1e-5 * np.fmax.reduce(abs(expected)) + noise
    is_ordinary = ((abs(points) >= 1e-2) & (abs(points) <= 170)).all(axis=0)
    is_wrong |= np.isnan(found) & is_ordinary & (abs(expected) < 1e100)  # Elsewhere, NaN makes the run fall back.
    if name in RAPID:
        is_wrong &= (abs(points) <= 720).all(axis=0) & ((abs(points[-1]) >= 1e-2) | (points[-1] == 0))
    if name == "beta":  # SciPy's has values at some poles, and too few digits for a quotient far out.
        is_wrong &= (points > 0).all(axis=0) & (expected != 0)
    assert_none(is_wrong, points, found, expected, f"slope {row} of {name}")


def check_in_loops(name, function, points, is_complex=False):
    expected = np.array(parts(function(*points)))
    rows, length = max(len(points), len(expected)), points.shape[1]

    def padded(t, y):
        results = parts(function(*y.reshape(rows, length)[: len(points)]))
        return np.concatenate([*results, np.zeros((rows - len(results)) * length)])

    y = np.resize(points, rows * length)
    traced = trace(hb.Problem(explicit=padded, y0=np.zeros(y.size), t_span=(0, 1)))
    code = Looped(traced)
    for found in (code.value("explicit", 0, y), Values(traced, np.zeros(1), y[None])[traced.program.outputs[1]]):
        assert_values(name, found.reshape(rows, length)[: len(expected)], expected, points, is_complex)
    for row in range(name in WITH_ORDER, len(points) * (name != "single")):
        change = code.value_and_change("explicit", 0, y, 0, np.repeat(np.arange(rows) == row, length))[1]
        assert_slopes(name, change.reshape(rows, length)[: len(expected)], function, points, row)


NAMES = sorted((OPERATIONS.keys() | REAL.keys()) - set(ON_TABLES))


@pytest.mark.parametrize("name", NAMES)
def test_real_operations_in_loops(name):
    count, function = case(name)
    check_in_loops(name, function, real_points(count, name in WITH_ORDER))


@pytest.mark.parametrize("name", sorted(COMPLEX))
def test_complex_operations_in_loops(name):
    count, function = case(name)
    for are_complex in list(itertools.product([True, False], repeat=count))[:-1]:
        check_in_loops(name, on_parts(function, are_complex), complex_points(count), is_complex=True)


@pytest.mark.parametrize("names", np.array_split(NAMES, 12), ids=lambda names: names[0])
def test_real_operations_unrolled(names):
    """Three unknowns are the operands. The last moves at unit speed, so the others' derivatives are slopes by it."""
    cases = [(1, functools.partial(case(name)[1], 2.0)) if name in WITH_ORDER else case(name) for name in names]

    def function(t, y):
        return [0, 0, 1, *(parts(f(*y[3 - count : 3]))[0] for count, f in cases)]

    size = 3 + len(names)
    problem = hb.Problem(explicit=function, y0=np.zeros(size), t_span=(0, 1))
    kernel = SlotKernel(problem, trace(problem), hb.HBPC(), Accuracy(1e-9, np.zeros(size), 9, False))
    for k, (name, (count, f)) in enumerate(zip(names, cases, strict=True)):
        points = real_points(count)
        states = np.ones((points.shape[1], size))
        states[:, 3 - count : 3] = points.T
        found = kernel.points(np.zeros(len(states)), states)[..., 3 + k]

        def first(*x, f=f):
            return parts(f(*x))[0]

        assert_values(name, found[None, :, F], first(*points)[None], points, False)
        if name != "single":
            assert_slopes(name, found[None, :, F_DOT], first, points, count - 1)


def test_slopes_far_out_where_their_formulas_cancel():
    def function(t, y):
        return [special.beta(2, y[0]), special.erfcx(y[1]), special.dawsn(y[2])]

    x, code = 1e12, Looped(trace(hb.Problem(explicit=function, y0=np.ones(3), t_span=(0, 1)), unrolled=False))
    slopes = code.value_and_change("explicit", 0, np.full(3, x), 0, np.ones(3))[1]
    np.testing.assert_allclose(slopes, [-2 / x**3, -1 / np.sqrt(np.pi) / x**2, -0.5 / x**2], rtol=1e-9)
