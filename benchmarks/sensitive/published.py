"""Six stiff published models, with their rate constants in an array `k`. Every solver gets these same functions.

The first four are from the Test Set for IVP Solvers (Mazzia and Magherini, University of Bari).
"""

import dataclasses
from collections.abc import Callable

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    rates: Callable
    y0: np.ndarray
    k: np.ndarray
    times: np.ndarray
    """The output times. The run starts at zero."""
    floor: float
    """The ratio of atol to rtol that suits the state."""


def _model(rates, y0, k, times, floor):
    return Model(rates, np.array(y0, float), np.array(k, float), times, floor)


def _ten_times(end):
    return np.linspace(0, end, 11)[1:]


def robertson():
    """Three reactions, with the output times of the example of sensitivities that comes with CVODES."""

    def rates(t, y, k):
        slow, back, fast = k[0] * y[0], k[1] * y[1] * y[2], k[2] * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    return _model(rates, [1, 0, 0], [0.04, 1e4, 3e7], 0.4 * 10.0 ** np.arange(12), 1e-6)


def hires():
    """Eight substances in a plant's response to light."""

    def rates(t, y, k):
        k1, k2, k3, k4, k5, k6, binding, unbinding, release, source = k
        net = binding * y[5] * y[7] - (unbinding + release + k2) * y[6]
        return [
            -k1 * y[0] + k2 * y[1] + k6 * y[2] + source,
            k1 * y[0] - (k2 + k3) * y[1],
            -(k1 + k6) * y[2] + k2 * y[3] + k5 * y[4],
            k3 * y[1] + k1 * y[2] - (k2 + k4) * y[3],
            -(k1 + k5) * y[4] + k2 * (y[5] + y[6]),
            k4 * y[3] + k1 * y[4] - k2 * y[5] + unbinding * y[6] - binding * y[5] * y[7],
            net,
            -net,
        ]

    k = [1.71, 0.43, 8.32, 0.69, 0.035, 8.32, 280, 0.69, 0.69, 0.0007]
    return _model(rates, [1, 0, 0, 0, 0, 0, 0, 0.0057], k, _ten_times(321.8122), 1e-3)


def oregonator():
    """The Belousov-Zhabotinsky reaction."""

    def rates(t, y, k):
        s, q, w = k
        return [s * (y[1] + y[0] * (1 - q * y[0] - y[1])), (y[2] - (1 + y[0]) * y[1]) / s, w * (y[0] - y[2])]

    return _model(rates, [1, 2, 3], [77.27, 8.375e-6, 0.161], 30.0 * np.arange(1, 13), 1.0)


def pollution():
    """Twenty substances in air, and their 25 reactions."""

    def rates(t, y, k):
        r1, r2, r3, r4, r5 = k[0] * y[0], k[1] * y[1] * y[3], k[2] * y[4] * y[1], k[3] * y[6], k[4] * y[6]
        r6, r7, r8, r9 = k[5] * y[6] * y[5], k[6] * y[8], k[7] * y[8] * y[5], k[8] * y[10] * y[1]
        r10, r11, r12, r13 = k[9] * y[10] * y[0], k[10] * y[12], k[11] * y[9] * y[1], k[12] * y[13]
        r14, r15, r16, r17, r18 = k[13] * y[0] * y[5], k[14] * y[2], k[15] * y[3], k[16] * y[3], k[17] * y[15]
        r19, r20, r21, r22 = k[18] * y[15], k[19] * y[16] * y[5], k[20] * y[18], k[21] * y[18]
        r23, r24, r25 = k[22] * y[0] * y[3], k[23] * y[18] * y[0], k[24] * y[19]
        return [
            -r1 - r10 - r14 - r23 - r24 + r2 + r3 + r9 + r11 + r12 + r22 + r25,
            -r2 - r3 - r9 - r12 + r1 + r21,
            -r15 + r1 + r17 + r19 + r22,
            -r2 - r16 - r17 - r23 + r15,
            -r3 + 2 * r4 + r6 + r7 + r13 + r20,
            -r6 - r8 - r14 - r20 + r3 + 2 * r18,
            -r4 - r5 - r6 + r13,
            r4 + r5 + r6 + r7,
            -r7 - r8,
            -r12 + r7 + r9,
            -r9 - r10 + r8 + r11,
            r9,
            -r11 + r10,
            -r13 + r12,
            r14,
            -r18 - r19 + r16,
            -r20,
            r20,
            -r21 - r22 - r24 + r23 + r25,
            -r25 + r24,
        ]

    k = [0.35, 26.6, 1.23e4, 8.6e-4, 8.2e-4, 1.5e4, 1.3e-4, 2.4e4, 1.65e4, 9e3, 0.022, 1.2e4, 1.88, 1.63e4, 4.8e6]
    k += [3.5e-4, 0.0175, 1e8, 4.44e11, 1240, 2.1, 5.78, 0.0474, 1780, 3.12]
    y0 = np.zeros(20)
    y0[[1, 3, 6, 7, 8, 16]] = 0.2, 0.04, 0.1, 0.3, 0.01, 0.007
    return _model(rates, y0, k, _ten_times(60), 1e-4)


def stat5():
    """STAT5's dimers (Boehm and others, 2014), with the fitted constants of the PEtab benchmark collection."""
    ratio = 1.4 / 0.45  # The cytoplasm's volume over that of the nucleus.

    def rates(t, y, k):
        a, b, aa, ab, bb, inner_aa, inner_ab, inner_bb = y
        decay, export_mixed, export_like, import_mixed, import_like, phosphorylation = k
        drive = 1.25e-7 * np.exp(-decay * t) * phosphorylation
        made = drive * a * a, drive * a * b, drive * b * b
        entering = import_like * aa, import_mixed * ab, import_like * bb
        leaving = export_like * inner_aa, export_mixed * inner_ab, export_like * inner_bb
        return [
            (2 * leaving[0] + leaving[1]) / ratio - 2 * made[0] - made[1],
            (2 * leaving[2] + leaving[1]) / ratio - 2 * made[2] - made[1],
            *(made[i] - entering[i] for i in range(3)),
            *(ratio * entering[i] - leaving[i] for i in range(3)),
        ]

    k = [0.026982514033029, 1.00067973851508e-5, 0.006170228086381, 0.0163679184468, 97749.3794024716, 15766.5070195731]
    return _model(rates, [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0], k, _ten_times(240), 1e-2)


_MITOCHONDRIA = 0.07
"""Their share of the cell's volume."""

_APOPTOSIS = [
    # Each row has the reactants, what they form, the constants there and back, and maybe products and their constant.
    ("L R", "L:R", 4e-7, 1e-3, "DISC", 1e-5),
    ("DISC flip", "DISC:flip", 1e-6, 1e-3),
    ("DISC pC8", "DISC:pC8", 1e-6, 1e-3, "DISC C8", 1),
    ("C8 BAR", "C8:BAR", 1e-6, 1e-3),
    ("C8 pC3", "C8:pC3", 1e-7, 1e-3, "C8 C3", 1),
    ("C3 pC6", "C3:pC6", 1e-6, 1e-3, "C3 C6", 1),
    ("C6 pC8", "C6:pC8", 3e-8, 1e-3, "C6 C8", 1),
    ("XIAP C3", "XIAP:C3", 2e-6, 1e-3, "XIAP uC3", 0.1),
    ("C3 PARP", "C3:PARP", 1e-6, 1e-2, "C3 cPARP", 1),
    ("C8 Bid", "C8:Bid", 1e-7, 1e-3, "C8 tBid", 1),
    ("tBid cBcl2", "tBid:cBcl2", 1e-6, 1e-3),
    ("tBid Bax", "tBid:Bax", 1e-7, 1e-3, "tBid aBax", 1),
    ("aBax", "mBax", 0.01, 0.01),
    ("mBax Bcl2", "mBax:Bcl2", 1e-6 / _MITOCHONDRIA, 1e-3),
    ("mBax mBax", "Bax2", 1e-6 / _MITOCHONDRIA, 1e-3),
    ("Bax2 Bcl2", "Bax2:Bcl2", 1e-6 / _MITOCHONDRIA, 1e-3),
    ("Bax2 Bax2", "Bax4", 1e-6 / _MITOCHONDRIA, 1e-3),
    ("Bax4 Bcl2", "Bax4:Bcl2", 1e-6 / _MITOCHONDRIA, 1e-3),
    ("Bax4 site", "Bax4:site", 1e-6 / _MITOCHONDRIA, 1e-3, "pore", 1),
    ("pore mCytC", "pore:mCytC", 2e-6 / _MITOCHONDRIA, 1e-3, "pore aCytC", 10),
    ("pore mSmac", "pore:mSmac", 2e-6 / _MITOCHONDRIA, 1e-3, "pore aSmac", 10),
    ("aCytC", "CytC", 0.01, 0.01),
    ("CytC Apaf", "CytC:Apaf", 5e-7, 1e-3, "CytC aApaf", 1),
    ("aApaf pC9", "Apop", 5e-8, 1e-3),
    ("Apop pC3", "Apop:pC3", 5e-9, 1e-3, "Apop C3", 1),
    ("aSmac", "Smac", 0.01, 0.01),
    ("Apop XIAP", "Apop:XIAP", 2e-6, 1e-3),
    ("Smac XIAP", "Smac:XIAP", 7e-6, 1e-3),
]


def apoptosis():
    """EARM 1.0 (Albeck, Burke, Spencer, Lauffenburger and Sorger, 2008), with the numbers of PySB's example of it.

    It has 58 species and 70 reactions of mass action. The units are molecules per cell and seconds.
    """
    named = []
    for reactants, formed, there, back, *onward in _APOPTOSIS:
        named += [(reactants, formed, there), (formed, reactants, back), *([(formed, *onward)] if onward else [])]
    species = list(dict.fromkeys(name for used, made, _ in named for name in f"{used} {made}".split()))
    reactions = [[[species.index(name) for name in side.split()] for side in row[:2]] for row in named]

    def rates(t, y, k):
        change = [0.0] * len(species)
        for j, (used, made) in enumerate(reactions):
            flux = k[j]
            for i in used:
                flux = flux * y[i]
            for i in used:
                change[i] -= flux
            for i in made:
                change[i] += flux
        return change

    start = {"L": 3e3, "R": 200, "flip": 100, "pC8": 2e4, "BAR": 1e3, "pC3": 1e4, "pC6": 1e4, "XIAP": 1e5, "PARP": 1e6}
    start |= {"Bid": 4e4, "cBcl2": 2e4, "Bax": 1e5, "Bcl2": 2e4, "site": 5e5, "mCytC": 5e5, "mSmac": 1e5}
    start |= {"pC9": 1e5, "Apaf": 1e5}
    return _model(rates, [start.get(name, 0) for name in species], [row[2] for row in named], _ten_times(21_600), 1.0)


MODELS = {make.__name__: make for make in (robertson, hires, oregonator, pollution, stat5, apoptosis)}
