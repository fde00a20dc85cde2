"""A crank and a rod move a slider: a mechanism, which is a DAE of index 3.

The masses sit at the crank's pin and at the slider. The two constraints say only that crank and rod keep their lengths,
and the solver differentiates them. Their multipliers are forces for each unit of length.

    hbpc run problems/slider_crank.py --rtol 1e-8 --plot crank.png
"""

import hbpc_dask as hb

CRANK, ROD = 0.1, 0.3
PIN_MASS, SLIDER_MASS = 0.5, 2.0


def motion(t, state, torque, friction):
    x, y, slider, vx, vy, speed, in_crank, in_rod = state
    along_rod, drive = x - slider, torque / CRANK**2
    return [
        vx,
        vy,
        speed,
        -drive * y - in_crank * x - in_rod * along_rod,
        drive * x - in_crank * y - in_rod * y,
        in_rod * along_rod - friction * speed,
        x**2 + y**2 - CRANK**2,
        along_rod**2 + y**2 - ROD**2,
    ]


def problem(torque=0.5, friction=5.0):
    return hb.Problem(
        implicit=motion,
        mass=[1, 1, 1, PIN_MASS, PIN_MASS, SLIDER_MASS, 0, 0],
        y0=[CRANK, 0, CRANK + ROD, 0, 0, 0, 0, 0],
        names=["x", "y", "slider", "vx", "vy", "speed", "in_crank", "in_rod"],
        args=(torque, friction),
        t_span=(0, 2),
    )
