"""Gray and Scott's two chemicals on a periodic grid: a shaped state, a stencil, and no Jacobian."""

import numpy as np

import hbpc_dask as hb


def laplacian(field, h):
    neighbours = sum(np.roll(field, shift, axis) for shift in (-1, 1) for axis in (0, 1))
    return (neighbours - 4 * field) / h**2


def problem(n=128, feed=0.04, kill=0.06, end=3000.0):
    """On n × n points. `feed` and `kill` decide between spots, stripes and mazes."""

    def diffusion(t, state):
        u, v = state
        return [2e-5 * laplacian(u, 1 / n), 1e-5 * laplacian(v, 1 / n)]

    def reaction(t, state):
        u, v = state
        return [feed * (1 - u) - u * v**2, u * v**2 - (feed + kill) * v]

    x = y = np.arange(n) / n
    seeds = sum(np.exp(-300 * ((x[:, None] - a) ** 2 + (y - b) ** 2)) for a, b in [(0.4, 0.45), (0.6, 0.57)])
    start = [1 - seeds / 2, seeds / 4]
    labels = {"names": ["u", "v"], "coords": {"x": x, "y": y}}
    return hb.Problem(implicit=diffusion, explicit=reaction, y0=start, t_span=(0, end), **labels)
