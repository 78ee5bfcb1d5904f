"""Make a triangle less sure of one direction in its parameters, in time proportional to its size."""

from libc.math cimport sqrt

from streamcal._ext.simd cimport require

import numpy as np


def loosen(double[:, :] triangle, const double[::1] direction, double mean):
    """Turn R x = z + noise into R (x − t direction) = z + noise, for an unknown t of this mean and σ = 1.

    triangle : (n + 1, n + 1), [R z; 0 ρ], with contiguous rows. direction : (n,)

    With w = R direction the rows' noise has covariance I + w wᵀ. From the bottom up, each row gives up what
    the rows below it predict of its noise, which keeps the triangle a triangle:

        row_j ← (row_j − w_j Σ_{i>j} w_i row_i / c_j) √(c_j / c_{j−1}),    c_j = 1 + Σ_{i>j} w_i²
    """
    cdef int n = direction.shape[0], j, k
    require(triangle.shape[0] == triangle.shape[1] == n + 1 and triangle.strides[1] == 8, "triangle")
    cdef double[::1] sums = np.zeros(n + 1)
    cdef double* below = &sums[0]
    cdef double* row
    cdef double c = 1, w, share, scale, old
    with nogil:
        for j in range(n - 1, -1, -1):
            row, w = &triangle[j, 0], 0
            for k in range(j, n):
                w += row[k] * direction[k]
            row[n] += w * mean
            share, scale = w / c, sqrt(c / (c + w * w))
            for k in range(j, n + 1):
                old = row[k]
                row[k] = (old - share * below[k]) * scale
                below[k] += w * old
            c += w * w
