"""Models with resets, and their exact solutions. The functions take a state whose unknowns are rows, or numbers."""

import numpy as np

import hbpc_dask as hb

GRAVITY = 9.81


def decay(t, y):
    return -y


def dose(t, y):
    return y + 1


def dosed(t, times, start=0.0):
    """y' = −y from `start` at t = 0, with a dose of 1 at each of the times. At one of them, it is the state after."""
    since = np.subtract.outer(t, times)
    return start * np.exp(-np.asarray(t)) + (np.exp(-np.abs(since)) * (since >= 0)).sum(axis=-1)


def fall(t, y):
    return [y[1], 0 * y[0] - GRAVITY]


def first(y):
    """The first unknown, of the first copy if there are several."""
    return y.reshape(-1)[0]


def bounce(restitution, floor=0.0, direction=0):
    def rebound(t, y):
        y[1] = -restitution * y[1]
        return y

    return hb.Reset(to=rebound, when=lambda t, y: first(y) - floor, direction=direction)


def impacts(restitution, count):
    """Their times, for a ball that is dropped from a height of 1."""
    flights = 2 * restitution ** np.arange(count)
    return np.sqrt(2 / GRAVITY) * (flights.cumsum() - 1)


def height(t, restitution):
    times = impacts(restitution, 200)
    k = np.searchsorted(times, t, side="right")
    since = t - times[k - 1]
    return np.where(k, (np.sqrt(2 * GRAVITY) * restitution**k - GRAVITY / 2 * since) * since, 1 - GRAVITY / 2 * t**2)


def rest(restitution):
    """The time by which it has bounced infinitely often."""
    return np.sqrt(2 / GRAVITY) * (1 + restitution) / (1 - restitution)
