"""Operators and ufuncs on every type of number give the value and the type that they give without tracing."""

import itertools
import operator

import numpy as np
import pytest
from faithful import NUMPY_TYPES, assert_faithful, numbers_of
from scipy import special

from hbpc_dask.tracing.recording.formulas import REAL

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")

TYPES = [bool, int, float, *NUMPY_TYPES]
UNARY = [operator.neg, operator.pos, operator.invert, abs, round, lambda x: x**2, lambda x: x**-1, lambda x: x**0.5]
UNARY += [lambda x: round(x, 1), lambda x: round(x, -1), lambda x: x.conjugate(), lambda x: 1j * x, lambda x: 1 / x]
BINARY = [getattr(operator, name) for name in "add sub mul truediv floordiv mod pow lt ge eq ne".split()]  # noqa: SIM905
UFUNCS = {name: f for name in REAL if isinstance(f := getattr(np, name, getattr(special, name, None)), np.ufunc)}


@pytest.mark.parametrize("kind", TYPES)
def test_unary_operators(kind):
    for operation, value in itertools.product(UNARY, numbers_of(kind)):
        assert_faithful(operation, value)


@pytest.mark.slow
@pytest.mark.parametrize("operation", [*BINARY, divmod, min, max])
def test_binary_operators(operation):
    rng = np.random.default_rng(0)
    for kinds in itertools.product(TYPES, repeat=2):
        for _ in range(2):
            a, b = (values[rng.integers(len(values))] for values in map(numbers_of, kinds))
            values_decide_type = operation in (min, max) or (operation is operator.pow and kinds[1] is int)
            assert_faithful(operation, a, b, plain=[rng.integers(3)], is_typed=not values_decide_type)


@pytest.mark.slow
@pytest.mark.parametrize("name", UFUNCS)
def test_ufuncs_on_arrays(name):
    ufunc, rng = UFUNCS[name], np.random.default_rng(0)
    for kind in NUMPY_TYPES:
        for other in [kind, NUMPY_TYPES[rng.integers(len(NUMPY_TYPES))]][: ufunc.nin]:
            arrays = [rng.choice(numbers_of(each), 12) for each in (kind, other)[: ufunc.nin]]
            arrays[0] = arrays[0].clip(0, 100).astype(kind) if name == "yn" else arrays[0]  # Its time grows with n.
            assert_faithful(ufunc, *arrays, plain=[rng.integers(1, 4)])


STAIRCASES = {
    "not": lambda x, k: (not x < 1) + (not x < 2),
    "bool": lambda x, k: bool(x > 1) + bool(x > 2),
    "and": lambda x, k: (k > 1 and k < 9) + (k > 2),
    "any": lambda x, k: any([x > 1, x < 0]) + all([x > 1, x > 2]),
    "sum": lambda x, k: sum([k > 1, k > 2, x > 1]) - (k > 1) * (k > 2),
    "item": lambda x, k: (x.item() > 1) + (np.array([x]).item() > 2),
    "complex": lambda x, k: (abs(1j * x) > 1) + (complex(x, k).imag > 2),
    "list": lambda x, k: ([0.0, 3.0][int(x > 1)] > 1) + (k > 2),
    "numpy": lambda x, k: (np.sqrt(k) > 1) + (k > 2),
    "is": lambda x, k: ((x > 1) is True) + 2 * ((k > 1) is True),
}


@pytest.mark.parametrize("name", STAIRCASES)
def test_truth_values_add_as_their_types_do(name):
    assert assert_faithful(STAIRCASES[name], np.float64(3.0), 3.0) == "same"


def test_a_sum_whose_type_depends_on_a_branch_is_not_guessed():
    def steps(x):
        return (min(x, 3.0) > 1) + (min(x, 3.0) > 2)

    outcomes = [assert_faithful(steps, np.float64(x), is_typed=False) for x in (0.5, 1.5, 2.5, 4.0)]
    assert outcomes == ["same", "same", "unknown", "unknown"]


def test_narrow_types_in_machine_code(check):
    levels, gains = np.array([3, 200, 255], np.uint8), np.array([0.1, 0.7, 1.3], np.float32)

    def function(t, y):
        counts = np.where(y > 0, 1, 2)
        counts[0] = 2.5 * y[1]
        wrapped = (y > 0).astype(np.uint8) - levels[int(t)] * 2
        return counts + wrapped + counts // (counts - 1) + y * (gains[int(t)] / 3 + 0.1) + np.diff(y > 0).sum()

    for size in (3, 40):
        check(function, np.zeros(size))
