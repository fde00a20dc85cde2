import pytest

from hbpc_dask import HBPC


@pytest.mark.parametrize("coupling", ["star", "original"])
@pytest.mark.parametrize(("order", "theta"), [(4, (1 / 2, 1 / 6)), (6, (0.283, 0.0528)), (8, (0.395, 0.0375))])
def test_tuned_stands_for_the_weights_of_the_order(order, theta, coupling):
    assert HBPC(order=order, k_max=7, coupling=coupling, theta="tuned").theta == theta


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"order": 6, "k_max": 7, "coupling": "ho"}, "unstable"),
        ({"order": 10}, "not for 10"),
        ({"k_max": 2000}, "not known to be stable"),
    ],
)
def test_tuned_is_refused_where_it_is_not_known_to_be_stable(options, reason):
    with pytest.raises(ValueError, match=rf"{reason}.*theta=\(1, 1\)"):
        HBPC(theta="tuned", **options)
