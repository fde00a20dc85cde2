"""Unlike battery cells in parallel, under a pulse of load: a DAE of index 1, with a diagonal `mass`.

Each cell has a state of charge, and a voltage across its diffusion layer. Its current follows from Butler and Volmer's
law, and Kirchhoff's laws tie the cells together. The currents in `y0` are only a guess, and jump with the load.

    hbpc run problems/battery_pack.py --plot pack.png
    hbpc run problems/battery_pack.py --steady
"""

import numpy as np

import hbpc_dask as hb

THERMAL_VOLTAGE, EXCHANGE_CURRENT = 0.0257, 1.5
LAYER_OHMS, LAYER_FARADS = 0.015, 2000.0


def open_circuit(charge):
    return 3.4 + 0.7 * charge - 0.4 * np.exp(-20 * charge)


def problem(cells=4, amperes=12.0):
    coulombs, ohms = 3600 * np.linspace(2.0, 3.0, cells), np.linspace(0.04, 0.02, cells)

    def pack(t, state):
        charge, layer, current = state
        activation = 2 * THERMAL_VOLTAGE * np.arcsinh(current / (2 * EXCHANGE_CURRENT))
        terminal = open_circuit(charge) - layer - ohms * current - activation
        load = amperes if 60 < t < 1260 else 0.0
        kirchhoff = np.append(np.diff(terminal), current.sum() - load)
        return [-current, current - layer / LAYER_OHMS, kirchhoff]

    return hb.Problem(
        implicit=pack,
        mass=[coulombs, np.full(cells, LAYER_FARADS), np.zeros(cells)],
        y0=[np.linspace(0.95, 0.85, cells), np.zeros(cells), np.zeros(cells)],
        names=["charge", "layer", "current"],
        t_span=(0, 3600),
    )
