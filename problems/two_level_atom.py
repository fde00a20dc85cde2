"""A complex state: the amplitudes of an atom that a laser drives into a short-lived level.

The decay is stiff, and the driving is not. A complex `y0` is all that a complex problem needs.

    hbpc run problems/two_level_atom.py --param detuning=5 --steps 200
"""

import hbpc_dask as hb


def problem(rabi=4.0, detuning=1.0, decay=50.0):
    return hb.Problem(
        implicit=lambda t, c: [0, (1j * detuning - decay / 2) * c[1]],
        explicit=lambda t, c: [-0.5j * rabi * c[1], -0.5j * rabi * c[0]],
        y0=[1 + 0j, 0],
        t_span=(0, 2),
    )
