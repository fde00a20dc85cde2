"""Problems after the stiff DETEST set of Enright, Hull and Lindberg (BIT 15, 1975), and Enright and Pryce (1987).

Class A is linear with real eigenvalues, and B with complex ones. C is coupled nonlinearly, D and E are nonlinear with
real and complex eigenvalues, and F is chemical kinetics. No published end value is used: SciPy computes each.
"""

import numpy as np

from .case import case


def _linear(name, matrix, y0, end, source=0.0):
    matrix = np.array(matrix, dtype=float)
    return case(name, lambda t, y: matrix @ y + source, y0, end, 1e-2)


def a1():
    return _linear("a1", np.diag([-0.5, -1, -100, -90]), np.ones(4), 20)


def a2():
    matrix = np.eye(9, k=1) + np.eye(9, k=-1) - 2 * np.eye(9)
    matrix[0] *= 900
    matrix[-1] *= 1000
    return _linear("a2", matrix, np.zeros(9), 120, 1000 * np.eye(9)[-1])


def a3():
    return _linear("a3", [[-1e4, 100, -10, 1], [0, -1e3, 10, -10], [0, 0, -1, 10], [0, 0, 0, -0.1]], np.ones(4), 20)


def a4():
    return _linear("a4", np.diag(-(np.arange(1, 11) ** 5)), np.ones(10), 1)


def b1():
    return _linear("b1", [[-1, 1, 0, 0], [-100, -1, 0, 0], [0, 0, -100, 1], [0, 0, -1e4, -100]], [1, 0, 1, 0], 20)


def _spiral(name, turn):
    matrix = np.diag([-10, -10, -4, -1, -0.5, -0.1])
    matrix[0, 1], matrix[1, 0] = turn, -turn
    return _linear(name, matrix, np.ones(6), 20)


def b3():
    return _spiral("b3", 8)


def b5():
    return _spiral("b5", 100)


def c1():
    def rates(t, y):
        _, b, c, d = y**2
        return [b + c + d - y[0], 10 * (c + d - y[1]), 40 * (d - y[2]), 2 - 100 * y[3]]

    return case("c1", rates, np.ones(4), 20, 1e-2)


def _cascade(name, coupling):
    def rates(t, y):
        a, b, c, _ = coupling * y**2
        return [2 - y[0], a - 10 * y[1], 4 * (a + b) - 40 * y[2], 10 * (a + b + c) - 100 * y[3]]

    return case(name, rates, np.ones(4), 20, 1e-2)


def c3():
    return _cascade("c3", 1.0)


def c5():
    return _cascade("c5", 20.0)


def d1():
    def rates(t, y):
        return [0.2 * (y[1] - y[0]), 10 * y[0] - (60 - 0.125 * y[2]) * y[1] + 0.125 * y[2], 1]

    return case("d1", rates, np.zeros(3), 400, 1e-2)


def d2():
    def rates(t, y):
        net, fast = 0.01 * y[1] * y[2] - 0.04 * y[0], 30 * y[1] ** 2
        return [net, -1e4 * net - 100 * fast, fast]

    return case("d2", rates, [1, 0, 0], 40, 1e-2)


def d3():
    def rates(t, y):
        first, second = y[2] - 100 * y[0] * y[1], y[3] - 1e4 * y[1] ** 2
        return [first, first + 2 * second, -first, -second]

    return case("d3", rates, [1, 1, 0, 0], 20, 1e-2)


def d4():
    def rates(t, y):
        first, second = -(0.013 + 1000 * y[2]) * y[0], -2500 * y[1] * y[2]
        return [first, second, first + second]

    return case("d4", rates, [1, 1, 0], 50, 1e-4)


def d5():
    def rates(t, y):
        total = 0.01 + y[0] + y[1]
        return [0.01 - (1 + (y[0] + 1000) * (y[0] + 1)) * total, 0.01 - (1 + y[1] ** 2) * total]

    return case("d5", rates, [0, 0], 100, 1e-2)


def d6():
    def rates(t, y):
        first, second = 1e8 * y[2] * (1 - y[0]) - y[0], 3e7 * y[2] * (1 - y[1]) - 10 * y[1]
        return [first, second, -first - second]

    return case("d6", rates, [1, 0, 0], 1, 1e-6)


def e1():
    def rates(t, y):
        a, b, c, d = y
        last = (a * a - np.sin(a) - 1e8) * a + (b * c / (a * a + 1) - 4e6) * b + (1 - 6e4) * c
        return [b, c, d, last + (10 * np.exp(-d * d) - 400) * d + 1]

    return case("e1", rates, np.zeros(4), 1, 1e-4, exact_by=("DOP853", 1e-13))


def e2():
    return case("e2", lambda t, y: [y[1], 5 * (1 - y[0] ** 2) * y[1] - y[0]], [2, 0], 1, 1e-2)


def e3():
    def rates(t, y):
        return [65 * y[1] - (55 + y[2]) * y[0], 0.0785 * (y[0] - y[1]), 0.1 * y[0]]

    return case("e3", rates, [1, 1, 0], 500, 1e-2)


def e5():
    def rates(t, y):
        a, b, c, d = 7.89e-10 * y[0], 1.1e7 * y[0] * y[2], 1.13e9 * y[1] * y[2], 1.13e3 * y[3]
        return [-a - b, a - c, a - b - c + d, b - d]

    return case("e5", rates, [1.76e-3, 0, 0, 0], 1000, 1e-12)


def f1():
    def rates(t, y):
        k = np.exp(20.7 - 1500 / y[0])
        return [
            1.3 * (y[2] - y[0]) + 10400 * k * y[1],
            1880 * (y[3] - y[1] * (1 + k)),
            1752 - 269 * y[2] + 267 * y[0],
            0.1 + 320 * y[1] - 321 * y[3],
        ]

    return case("f1", rates, [761, 0, 600, 0.1], 1000, 1e-6)


def f2():
    def rates(t, y):
        return [294 * y[1] - y[0] * (1 + y[1]), y[0] * (1 - y[1]) / 98 - 3 * y[1]]

    return case("f2", rates, [1, 0], 240, 1e-2)


def f3():
    def rates(t, y):
        first, second = 1e7 * y[1] * y[0] - 10 * y[2], 1e7 * y[1] * y[4] - 10 * y[3]
        turned = 1e4 * y[2] - 1e-3 * y[3]
        return [-first, -first - second, first - turned, second + turned, -second]

    return case("f3", rates, [4e-6, 1e-6, 0, 0, 0], 100, 1e-6)


def f5():
    def rates(t, y):
        first, second = 3e11 * y[0] * y[1] - 2e7 * y[3], 9e11 * y[0] * y[2] - 1e8 * y[3]
        return [-first - second, -first, -second, first + second]

    return case("f5", rates, [3.365e-7, 8.261e-3, 1.642e-3, 9.38e-6], 100, 1e-6)
