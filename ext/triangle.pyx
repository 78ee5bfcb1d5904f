"""Upper triangles: row-major, square, and padded with zeros to a multiple of LANES columns."""

from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrmm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dtrcon, dtrtri

from streamcal._ext.simd cimport LANES, kernels, require, zeros

import numpy as np

cdef enum:
    CHUNK = 96  # rows folded at a time: few enough for the level 2 cache, enough to pay for a pass
    CHUNK_STRIDE = LANES * (CHUNK + 1)  # the spare row keeps the tiles out of each other's cache sets
    LEAST_SPLIT = 24  # smaller triangles are left to LAPACK to invert


def fold_rows(double[:, ::1] triangle, const double[:, ::1] rows):
    """Reduce rows (m, n <= size) into the triangle (size, size). Leading zeros cost nothing."""
    cdef int size = triangle.shape[0], n = rows.shape[1], first, column, tile, row, count
    cdef int n_whole = n // LANES, n_left = n % LANES
    cdef Py_ssize_t start = 0
    require(triangle.shape[1] == size and size % LANES == 0 and 0 < n <= size, "triangle and rows")
    cdef double[:, :, ::1] tiles = zeros((size // LANES, CHUNK + 1, LANES))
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
                for tile in range(first // LANES, n_whole):
                    memcpy(&tiles[tile, row, 0], &rows[start + row, LANES * tile], sizeof(double) * LANES)
                if n_left:
                    memset(&tiles[n_whole, row, 0], 0, sizeof(double) * LANES)
                    memcpy(&tiles[n_whole, row, 0], &rows[start + row, n - n_left], sizeof(double) * n_left)
            if first < n:
                kernels().fold(&triangle[0, 0], size // LANES, &tiles[0, 0, 0], count, CHUNK_STRIDE, first)
            start += count


def fold_diagonal(double[:, ::1] triangle, const double[::1] diagonal):
    """Reduce the rows of diag(diagonal), (n <= size,), into the triangle (size, size)."""
    cdef int size = triangle.shape[0], n = diagonal.shape[0], n_tiles = size // LANES, first = 0, row, count
    require(triangle.shape[1] == size and size % LANES == 0 and n <= size, "triangle and diagonal")
    cdef double[:, :, ::1] tiles = zeros((n_tiles, CHUNK + 1, LANES))
    with nogil:
        while first < n:
            count = min(CHUNK, n - first)
            memset(&tiles[0, 0, 0], 0, sizeof(double) * CHUNK_STRIDE * n_tiles)
            for row in range(count):
                tiles[(first + row) // LANES, row, (first + row) % LANES] = diagonal[first + row]
            kernels().fold(&triangle[0, 0], n_tiles, &tiles[0, 0, 0], count, CHUNK_STRIDE, first)
            first += count


def copy_upper(const double[:, ::1] triangle, double[:, ::1] triangle_out):
    """Copy the upper part of (size, size), and leave the lower part of the output as it is."""
    cdef Py_ssize_t size = triangle.shape[0], row
    require(size == triangle.shape[1] == triangle_out.shape[0] == triangle_out.shape[1], "the triangles")
    with nogil:
        for row in range(size):
            memcpy(&triangle_out[row, row], &triangle[row, row], sizeof(double) * (size - row))


def pack(const double[:, :] triangle, int n):
    """The upper part of the leading n rows, row after row."""
    require(0 < n <= min(triangle.shape[0], triangle.shape[1]), "triangle and n")
    require(n == 1 or triangle.strides[1] == sizeof(double), "rows must be contiguous")
    result = np.empty(<Py_ssize_t>n * (n + 1) // 2)
    cdef double[::1] packed = result
    cdef Py_ssize_t row, at = 0
    with nogil:
        for row in range(n):
            memcpy(&packed[at], &triangle[row, row], sizeof(double) * (n - row))
            at += n - row
    return result


def unpack(const double[::1] packed, int n, double[:, ::1] triangle_out):
    require(0 < n <= min(triangle_out.shape[0], triangle_out.shape[1]), "triangle and n")
    require(packed.shape[0] == <Py_ssize_t>n * (n + 1) // 2, "packed and n")
    cdef Py_ssize_t row, at = 0
    with nogil:
        for row in range(n):
            memcpy(&triangle_out[row, row], &packed[at], sizeof(double) * (n - row))
            at += n - row


# LAPACK is column-major, so it sees our upper triangles as lower ones.

def back_substitute(const double[:, ::1] triangle, double[::1] values):
    """Overwrite values (n,) with R⁻¹ values, where R is the triangle's leading n rows and columns."""
    cdef int n = values.shape[0], stride = triangle.shape[1], one = 1
    require(0 < n <= min(triangle.shape[0], stride), "triangle and values")
    with nogil:
        dtrsv("L", "T", "N", &n, <double*>&triangle[0, 0], &stride, &values[0], &one)


cdef void invert_block(double* a, int n, int stride) noexcept nogil:
    """[A B; 0 C]⁻¹ = [A⁻¹, −A⁻¹ B C⁻¹; 0, C⁻¹]. By halves nearly all is dtrmm, thrice as fast as dtrtri."""
    cdef int n_a = n // (2 * LANES) * LANES, n_c = n - n_a, info
    cdef double one = 1, minus_one = -1
    if n < LEAST_SPLIT:
        dtrtri("L", "N", &n, a, &stride, &info)
        return
    cdef double* b = a + n_a
    cdef double* c = b + <Py_ssize_t>n_a * stride
    invert_block(a, n_a, stride)
    invert_block(c, n_c, stride)
    dtrmm("L", "L", "N", "N", &n_c, &n_a, &minus_one, c, &stride, b, &stride)
    dtrmm("R", "L", "N", "N", &n_c, &n_a, &one, a, &stride, b, &stride)


def invert(double[:, ::1] triangle, int n):
    """Invert the leading n rows and columns in place. Their diagonal must hold no zero."""
    require(0 < n <= min(triangle.shape[0], triangle.shape[1]), "triangle and n")
    with nogil:
        invert_block(&triangle[0, 0], n, triangle.shape[1])


def cholesky(double[:, ::1] matrix):
    """Overwrite the upper part of a symmetric matrix with its factor, and zero the rest. False on failure."""
    cdef int n = matrix.shape[0], info, row
    require(0 < n == matrix.shape[1], "matrix")
    with nogil:
        dpotrf("L", &n, &matrix[0, 0], &n, &info)
        for row in range(n):
            memset(&matrix[row, 0], 0, sizeof(double) * row)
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
