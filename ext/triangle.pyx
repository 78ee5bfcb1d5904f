"""Upper triangles: row-major, square, and padded with zeros to a multiple of 8 columns."""

from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dtrcon, dtrtri

from streamcal._ext.simd cimport kernels, require, zeros

import numpy as np

# Rows folded at a time: few enough to stay in the level 2 cache, enough to pay for a pass over the triangle.
cdef enum:
    CHUNK = 96


def fold_rows(double[:, ::1] triangle, const double[:, ::1] rows):
    """Reduce rows (m, n <= size) into the triangle (size, size). Leading zeros cost nothing."""
    cdef int size = triangle.shape[0], n = rows.shape[1], first, column, tile, row, count
    cdef Py_ssize_t start = 0
    require(triangle.shape[1] == size and size % 8 == 0 and 0 < n <= size, "triangle and rows")
    cdef double[:, :, ::1] tiles = zeros((size // 8, CHUNK + 1, 8))
    with nogil:
        while start < rows.shape[0]:
            count = min(CHUNK, rows.shape[0] - start)
            first = n
            for row in range(count):
                column = 0
                while column < first and rows[start + row, column] == 0:
                    column += 1
                first = column
            for row in range(count):
                for tile in range(first // 8, n // 8):
                    memcpy(&tiles[tile, row, 0], &rows[start + row, 8 * tile], 64)
                if n % 8:
                    memset(&tiles[n // 8, row, 0], 0, 64)
                    memcpy(&tiles[n // 8, row, 0], &rows[start + row, n - n % 8], 8 * (n % 8))
            if first < n:
                kernels().fold(&triangle[0, 0], size // 8, &tiles[0, 0, 0], count, 8 * (CHUNK + 1), first)
            start += count


def pack(const double[:, ::1] triangle, int n):
    """The upper part of the leading n rows, row after row."""
    require(0 < n <= min(triangle.shape[0], triangle.shape[1]), "triangle and n")
    result = np.empty(<Py_ssize_t>n * (n + 1) // 2)
    cdef double[::1] packed = result
    cdef Py_ssize_t row, at = 0
    with nogil:
        for row in range(n):
            memcpy(&packed[at], &triangle[row, row], 8 * (n - row))
            at += n - row
    return result


def unpack(const double[::1] packed, int n, double[:, ::1] triangle_out):
    require(0 < n <= min(triangle_out.shape[0], triangle_out.shape[1]), "triangle and n")
    require(packed.shape[0] == <Py_ssize_t>n * (n + 1) // 2, "packed and n")
    cdef Py_ssize_t row, at = 0
    with nogil:
        for row in range(n):
            memcpy(&triangle_out[row, row], &packed[at], 8 * (n - row))
            at += n - row


# LAPACK is column-major, so it sees our upper triangles as lower ones.

def back_substitute(const double[:, ::1] triangle, double[::1] values):
    """Overwrite values (n,) with R⁻¹ values, where R is the triangle's leading n rows and columns."""
    cdef int n = values.shape[0], stride = triangle.shape[1], one = 1
    require(0 < n <= min(triangle.shape[0], stride), "triangle and values")
    with nogil:
        dtrsv("L", "T", "N", &n, <double*>&triangle[0, 0], &stride, &values[0], &one)


def invert(double[:, ::1] triangle):
    """Invert in place. False if a diagonal element is zero."""
    cdef int n = triangle.shape[0], info
    require(0 < n == triangle.shape[1], "triangle")
    with nogil:
        dtrtri("L", "N", &n, &triangle[0, 0], &n, &info)
    return info == 0


def cholesky(double[:, ::1] matrix):
    """Overwrite the upper part of a symmetric matrix with its factor, and zero the rest. False on failure."""
    cdef int n = matrix.shape[0], info, row
    require(0 < n == matrix.shape[1], "matrix")
    with nogil:
        dpotrf("L", &n, &matrix[0, 0], &n, &info)
        for row in range(n):
            memset(&matrix[row, 0], 0, 8 * row)
    return info == 0


def reciprocal_condition(const double[:, ::1] triangle):
    """LAPACK's estimate, in the 1-norm."""
    cdef int n = triangle.shape[0], info
    require(0 < n == triangle.shape[1], "triangle")
    cdef double result
    cdef double[::1] work = np.empty(3 * n)
    cdef int[::1] indices = np.empty(n, np.intc)
    with nogil:
        dtrcon("I", "L", "N", &n, <double*>&triangle[0, 0], &n, &result, &work[0], &indices[0], &info)
    return result
