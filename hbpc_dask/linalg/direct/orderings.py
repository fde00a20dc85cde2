"""Orders in which to eliminate the unknowns. `links` is a symmetric pattern without its diagonal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hbpc_dask.core.checks import Array

FULL_ROW = 10
"""A row with more than so many times √n entries counts as full, as in the AMD of Amestoy, Davis and Duff."""


def banded(links: Any) -> Array:
    orders = np.arange(links.shape[0]), reverse_cuthill_mckee(links, symmetric_mode=True)
    return min(orders, key=lambda order: envelope(links, order))


def nested_dissection(links: Any) -> Array:
    import pymetis

    kind = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(links.indptr.astype(kind), links.indices.astype(kind))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def envelope(links: Any, order: Array) -> int:
    """The entries below the diagonal that elimination in this order can fill."""
    place = np.argsort(order)
    first = place.copy()
    np.minimum.at(first, np.repeat(np.arange(len(place)), np.diff(links.indptr)), place[links.indices])
    return int((place - first).sum())


def minimum_degree(links: Any) -> Array:
    """SuperLU's, with full rows last, as it takes quadratic time over them.

    SciPy gives the order only with factors, so it gets a matrix of this pattern whose incomplete ones stay empty.
    """
    from scipy.sparse.linalg import spilu

    is_full = np.diff(links.indptr) > FULL_ROW * math.sqrt(links.shape[0])
    if not (rest := np.flatnonzero(~is_full)).size:
        return np.arange(links.shape[0])
    own = links[rest][:, rest]
    nearly_diagonal = sparse.csc_array(sparse.eye_array(rest.size) - 1e-12 * own)
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    places = spilu(nearly_diagonal, fill_factor=1, **options).perm_c
    return np.append(rest[np.argsort(places)], np.flatnonzero(is_full))


def least_fill(links: Any) -> Array:
    """pymetis is installed only on platforms for which it has wheels."""
    try:
        return nested_dissection(links)
    except ImportError:
        return minimum_degree(links)
