"""Loops over stamps (n, side, side): cutting, shifting and masking them."""

from libc.math cimport M_PI, cos, sin
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport sgemm

from streamcal._ext.simd cimport require

import numpy as np

ctypedef fused pixel:
    float
    unsigned char


def cut(const pixel[:, :, ::1] planes, const long[:, ::1] corners, int side, pixel fill):
    """`corners` (n, 3) holds each stamp's plane, first row and first column. Beyond a plane lies `fill`."""
    require(corners.shape[1] == 3 and side > 0, "corners")
    result = np.full((corners.shape[0], side, side), fill, np.float32 if pixel is float else np.uint8)
    cdef pixel[:, :, ::1] out = result
    cdef Py_ssize_t k, i, plane, row, first, start, stop
    with nogil:
        for k in range(corners.shape[0]):
            plane, row, first = corners[k, 0], corners[k, 1], corners[k, 2]
            start, stop = max(-first, 0), min(planes.shape[2] - first, side)
            if 0 <= plane < planes.shape[0] and start < stop:
                for i in range(max(-row, 0), min(planes.shape[1] - row, side)):
                    memcpy(&out[k, i, start], &planes[plane, row + i, first + start],
                           (stop - start) * sizeof(pixel))
    return result


def shifted(const float[:, :, ::1] stamps, const double[:, ::1] offsets):
    """Each stamp moved by its `offsets` (n, 2) along y and x: D(y) × stamp × D(x)ᵀ. The side is odd.

    D(d)[i, j] = sin(π t) / (side × sin(π t / side)), with t = i − j − d, is the periodic sinc. It is
    orthogonal, so that the opposite offsets undo it, and white noise stays white.
    """
    cdef int side = stamps.shape[1]
    require(side % 2 == 1 and stamps.shape[2] == side, "stamps")
    require(offsets.shape[0] == stamps.shape[0] and offsets.shape[1] == 2, "offsets")
    result = np.empty((stamps.shape[0], side, side), np.float32)
    cdef float[:, :, ::1] out = result, work = np.empty((3, side, side), np.float32)
    cdef float[::1] taps = np.empty(2 * side, np.float32)
    angles = np.pi * np.arange(side) / side
    cdef const double[::1] sines = np.sin(angles), cosines = np.cos(angles)
    cdef float one = 1, zero = 0
    cdef double d, top, sine, cosine
    cdef Py_ssize_t k, axis, i, j
    with nogil:
        for k in range(stamps.shape[0]):
            for axis in range(2):
                d = offsets[k, axis] + 1e-7  # never a whole number, where the sinc is 0 / 0
                top, sine, cosine = sin(M_PI * d) / side, sin(M_PI * d / side), cos(M_PI * d / side)
                for i in range(side):  # t = -i - d
                    taps[i] = taps[side + i] = top / (sines[i] * cosine + cosines[i] * sine)
                    top = -top
                for i in range(side):
                    for j in range(side):
                        work[axis, i, j] = taps[side - i + j]
            # BLAS sees each of these arrays transposed.
            sgemm("T", "N", &side, &side, &side, &one, &work[1, 0, 0], &side, <float*>&stamps[k, 0, 0], &side,
                  &zero, &work[2, 0, 0], &side)
            sgemm("N", "N", &side, &side, &side, &one, &work[2, 0, 0], &side, &work[0, 0, 0], &side,
                  &zero, &out[k, 0, 0], &side)
    return result


def flooded(const float[:, :, ::1] stamps, float high, float low):
    """True where a pixel is above `low`, and is joined by others that are to one above `high`."""
    cdef Py_ssize_t n_rows = stamps.shape[1], n_columns = stamps.shape[2], k, row, column, i, j, y, x, n
    result = np.zeros((stamps.shape[0], n_rows, n_columns), np.uint8)
    cdef unsigned char[:, :, ::1] out = result
    cdef Py_ssize_t[:, ::1] waiting = np.empty((n_rows * n_columns + 1, 2), np.intp)
    with nogil:
        for k in range(stamps.shape[0]):
            for row in range(n_rows):
                for column in range(n_columns):
                    if not stamps[k, row, column] > high or out[k, row, column]:
                        continue
                    out[k, row, column], waiting[0, 0], waiting[0, 1], n = True, row, column, 1
                    while n:
                        n -= 1
                        y, x = waiting[n, 0], waiting[n, 1]
                        for i in range(max(y - 1, 0), min(y + 2, n_rows)):
                            for j in range(max(x - 1, 0), min(x + 2, n_columns)):
                                if stamps[k, i, j] > low and not out[k, i, j]:
                                    out[k, i, j], waiting[n, 0], waiting[n, 1] = True, i, j
                                    n += 1
    return result.view(bool)
