"""Stiff problems for benchmarks and tests. Each set maps a name to a function that builds the `Case`.

The step control's constants are tuned on `TUNING` alone, and figures are reported on the others.
"""

import functools

from . import bifurcations, classics, daes, detest, varied


def _named(module, names):
    return {name: getattr(module, name) for name in names.split()}


TUNING = _named(classics, "hires van_der_pol_relaxation oregonator kaps brusselator_line arenstorf")
TUNING |= _named(detest, "a1 a4 b3 c3 d1 d3 d5 e2 f2 f5")

STANDARD = _named(classics, "pollution robertson")
STANDARD |= _named(varied, "robertson_floats robertson_70 hodgkin_huxley hh_pulse medakzo bruss1d")
STANDARD |= _named(varied, "beam ks allen_cahn_2d gri30")

DETEST = _named(detest, "a2 a3 b1 b5 c1 c5 d2 d4 d6 e1 e3 e5 f1 f3")

BIFURCATIONS = _named(
    bifurcations, "pitchfork epidemic laser ignition switch hidden_mode hot_spot turing absent_species"
)

DAES = _named(daes, "robertson_dae chemakzo transamp heat2d food_web")
DAES |= {f"pendulum{index}": functools.partial(daes.pendulum, index) for index in (1, 2, 3)} | {"andrews": daes.andrews}
"""These build a `DaeCase`."""
