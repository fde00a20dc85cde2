"""Models of 3 to 5,000 unknowns. Each takes a count, and has an array `c` of so many parameters that all matter.

The small ones have a rate that is a cosine series in time, and the large ones a feed that differs from zone to zone.
Both are cheap to evaluate, since a costly expansion would slow the plain solve and flatter the sensitivities.
"""

import functools

import numpy as np

import hbpc_dask as hb

from . import published


def _series(c, phase):
    """One plus the sum of c[j] cos((j + 1) π phase), by Clenshaw's recurrence."""
    x, last, before = np.cos(np.pi * phase), 0.0, 0.0
    for j in reversed(range(len(c))):
        last, before = c[j] + 2 * x * last - before, last
    return 1 + x * last - before


def _coefficients(count):
    return 0.2 * np.random.default_rng(0).choice([-1, 1], 64)[:count] / np.arange(1, count + 1)


def _modulated(model, place, end, count):
    """A published model whose constant at `place` varies in time."""
    k = model.k.tolist()

    def rates(t, y, c):
        return model.rates(t, y, [*k[:place], k[place] * _series(c, t / end), *k[place + 1 :]])

    return hb.Problem(implicit=rates, y0=model.y0, t_span=(0, end), args=(_coefficients(count),))


def _laplacian(u):
    """On the unit line or square, with closed walls."""
    wide = np.pad(u, 1, mode="edge")
    if u.ndim == 1:
        return (wide[2:] + wide[:-2] - 2 * u) * len(u) ** 2
    return (wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2] - 4 * u) * len(u) ** 2


def _brusselator(shape, feed, c):
    def rates(t, y, c):
        u, v = y
        gain = u * (u * v - 3)
        return np.stack([feed(t, c) + gain - u + 0.02 * _laplacian(u), 0.02 * _laplacian(v) - gain])

    bump = np.prod([np.sin(np.pi * (x + 0.5) / shape[0]) ** 2 for x in np.indices(shape)], axis=0)
    return hb.Problem(implicit=rates, y0=np.stack([1 + bump, np.full(shape, 3.0)]), t_span=(0, 10), args=(c,))


def _fed_in_time(shape, count):
    return _brusselator(shape, lambda t, c: _series(c, t / 10), _coefficients(count))


def _fed_by_zone(shape, count):
    cells = np.prod(shape)
    zones = (np.arange(cells) * count // cells).reshape(shape)
    return _brusselator(shape, lambda t, c: c[zones], 1 + 0.2 * np.sin(2 * np.pi * (np.arange(count) + 0.5) / count))


MODELS = {
    "Robertson, 3": functools.partial(_modulated, published.robertson(), 0, 40.0),
    "HIRES, 8": functools.partial(_modulated, published.hires(), 9, 321.8122),
    "Brusselator on a line, 30": functools.partial(_fed_in_time, (15,)),
    "Brusselator on a line, 200": functools.partial(_fed_by_zone, (100,)),
    "Brusselator on a line, 1,000": functools.partial(_fed_by_zone, (500,)),
    "Brusselator on a line, 5,000": functools.partial(_fed_by_zone, (2500,)),
    "Brusselator on a square, 5,000": functools.partial(_fed_by_zone, (50, 50)),
}
"""Each name ends in the number of unknowns."""
