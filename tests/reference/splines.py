"""B-splines by the Cox–de Boor recursion."""

import numpy as np


def bspline(points, size):
    knots = np.arange(-3, size + 1) / (size - 3)
    x = np.asarray(points, dtype=float)[:, None]
    values = ((knots[:-1] <= x) & (x < knots[1:])).astype(float)
    for degree in (1, 2, 3):
        up = (x - knots[: -degree - 1]) / (knots[degree:-1] - knots[: -degree - 1])
        down = (knots[degree + 1 :] - x) / (knots[degree + 1 :] - knots[1:-degree])
        values = up * values[:, :-1] + down * values[:, 1:]
    return values


def second_differences(size):
    return np.array([[{0: 1, 1: -2, 2: 1}.get(b - a, 0) for b in range(size)] for a in range(size - 2)])
