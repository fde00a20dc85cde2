import pytest

from hbpc_dask.method.coupling import COUPLINGS


@pytest.mark.parametrize(
    ("name", "sources", "gauss_seidel", "workers"),
    [
        ("ho", [0, 2, 3, 4, 4], False, 3),
        ("star", [1, 2, 3, 4, 4], True, 3),
        ("original", [4, 4, 4, 4, 4], False, 1),
        ("lo", [0, 1, 2, 3, 4], False, 5),
    ],
)
def test_each_coupling_is_as_defined(name, sources, gauss_seidel, workers):
    coupling = COUPLINGS[name]
    assert [coupling.source(level, 4) for level in range(5)] == sources
    assert coupling.gauss_seidel is gauss_seidel
    assert coupling.useful_workers(4) == workers


@pytest.mark.parametrize(
    ("name", "order", "orders"),
    [
        ("ho", 8, [2, 3, 4, 5, 5]),
        ("ho", 4, [2, 3, 4, 4, 4]),
        ("star", 8, [3, 4, 5, 6, 6]),
        ("original", 8, [3, 4, 5, 6, 6]),
        ("lo", 8, [2, 2, 2, 2, 2]),
    ],
)
def test_each_correction_gains_an_order_up_to_the_quadratures(name, order, orders):
    assert [COUPLINGS[name].level_order(level, 4, order) for level in range(5)] == orders


@pytest.mark.parametrize("name", COUPLINGS)
def test_without_corrections_only_the_predictor_is_left(name):
    coupling = COUPLINGS[name]
    assert (coupling.source(0, 0), coupling.level_order(0, 0, 8), coupling.useful_workers(0)) == (0, 2, 1)


@pytest.mark.parametrize("name", COUPLINGS)
def test_the_critical_path_is_the_longest_chain_of_blocks(name):
    coupling = COUPLINGS[name]
    for k_max in range(10):
        chain = {}
        for n in range(12):
            for k in range(k_max + 1):
                inputs = [(n, k - 1), (n - 1, coupling.source(k, k_max))]
                chain[n, k] = 1 + max(chain.get(block, 0) for block in inputs)
            assert coupling.critical_path(n + 1, k_max) == max(chain.values()), (n + 1, k_max)


@pytest.mark.parametrize(("name", "limit"), [("ho", 36), ("star", 36), ("lo", 72), ("original", 1)])
def test_a_long_run_can_keep_every_useful_worker_busy(name, limit):
    assert COUPLINGS[name].best_speedup(10**9, 71) == pytest.approx(limit)
    assert COUPLINGS[name].useful_workers(71) == limit
