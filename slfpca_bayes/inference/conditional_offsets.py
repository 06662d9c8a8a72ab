"""A vector as an offset z from a normal law whose precision and pull depend on other coordinates.

The vector is Rᵀ(z + c), for the law's covariance RᵀR and its mean Rᵀc, with R lower triangular. If that law
is its posterior given the rest, z is standard normal whatever they are. Callable from compiled code only.
"""

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.compiling import helper


@helper
def place(precision: Floats, pull: Floats, z: Floats, root: Floats, c: Floats, vector: Floats) -> float:
    """Set ``root`` to R, ``c`` and the ``vector``, and give log det R. The ``precision`` is spoilt."""
    k = len(z)
    log_jacobian = 0.0
    for i in range(k):
        for j in range(i + 1):
            left = precision[i, j]
            for n in range(j):
                left -= precision[i, n] * precision[j, n]
            precision[i, j] = np.sqrt(left) if i == j else left / precision[j, j]
        c[i] = 0.0
        for j in range(i + 1):
            left = 1.0 * (i == j)
            for n in range(j, i):
                left -= precision[i, n] * root[n, j]
            root[i, j] = left / precision[i, i]
            c[i] += root[i, j] * pull[j]
        log_jacobian += np.log(root[i, i])
    for j in range(k):
        vector[j] = 0.0
        for i in range(j, k):
            vector[j] += root[i, j] * (z[i] + c[i])
    return log_jacobian


@helper
def pull_back(
    root: Floats, z: Floats, c: Floats, by_vector: Floats, by_z: Floats, by_pull: Floats, by_precision: Floats
) -> None:
    """Set the last three from the gradient ``by_vector``, with the Jacobian's part.

    By the precision it is −Rᵀ(Φ(z·by_zᵀ + I) + by_z·cᵀ)R. Φ keeps the lower part, and half the diagonal.
    """
    k = len(z)
    for i in range(k):
        by_z[i] = 0.0
        for j in range(i + 1):
            by_z[i] += root[i, j] * by_vector[j]
    for i in range(k):
        for j in range(k):
            by_precision[i, j] = 0.0
            for n in range(j, k):
                lower = (z[i] * by_z[n] + (i == n)) * (0.5 * (i == n) + (i > n))
                by_precision[i, j] += (lower + by_z[i] * c[n]) * root[n, j]
    for i in range(k):  # in place, since row i needs only itself and the rows below
        by_pull[i] = 0.0
        for n in range(i, k):
            by_pull[i] += root[n, i] * by_z[n]
        for j in range(k):
            total = 0.0
            for n in range(i, k):
                total -= root[n, i] * by_precision[n, j]
            by_precision[i, j] = total
