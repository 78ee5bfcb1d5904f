"""Two ways to accumulate rows of the form B ⊗ y without forming them.

B is a window's weighted (samples, q + 1) matrix, right-hand side last; y is its p monomials.
"""

from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from streamcal._ext.simd cimport LANES, kernels, require, tiles_for, zeros

import numpy as np

cdef enum:
    STACK = 96  # windows reduced before their rows are folded
    CHUNK = 96  # rows folded at a time: few enough for the level 2 cache, enough to pay for a pass
    CHUNK_STRIDE = LANES * (CHUNK + 1)  # the spare row keeps the tiles out of each other's cache sets
    L1_DOUBLES = 4096
    GRAM_STACK = 65536  # numbers in the Gram matrices that wait for dgemm; half of the level 2 cache


cdef class Fold:
    cdef void add(self, double* tiles, int n_rows, const double* record) noexcept nogil:
        """Take one window's tiled B (n_tiles, n_rows, LANES), which may be destroyed."""

    cdef void flush(self) noexcept nogil:
        """Finish with the windows held back."""


cdef class HouseholderFold(Fold):
    """Reduce each B to a triangle, then fold row i of many windows at once: they share i * p leading zeros.

    columns : (q + 1,) increasing; the columns of the tiled B that are in use.
    triangle : the result, for the q * p local parameters and the right-hand side.
    """

    cdef readonly object triangle
    cdef double[:, ::1] local, small, features
    cdef double[:, :, ::1] chunk
    cdef double[::1] line
    cdef double[:, ::1] stack
    cdef unsigned char[:, ::1] live
    cdef const int[::1] columns
    cdef int q, held

    def __init__(self, Monomials monomials not None, const int[::1] columns, int n_tiles):
        require(columns.shape[0] > 1 and 0 <= np.min(columns) and np.max(columns) < LANES * n_tiles,
                "columns")
        self.monomials, self.columns, self.n_tiles, self.q = monomials, columns, n_tiles, columns.shape[0] - 1
        cdef int size = LANES * tiles_for(self.q * monomials.size + 1)
        self.local = self.triangle = zeros((size, size))
        self.small = zeros((LANES * n_tiles, LANES * n_tiles))
        self.chunk = zeros((size // LANES, CHUNK + 1, LANES))
        self.line = zeros((size + LANES,))
        self.features = np.zeros((STACK, monomials.size + LANES))
        self.stack = np.empty((STACK, (self.q + 1) * (self.q + 2) // 2))
        self.live = np.empty((STACK, self.q + 1), np.uint8)

    cdef void add(self, double* tiles, int n_rows, const double* record) noexcept nogil:
        """B = Q S, and S ⊗ y has the same sums of products as B ⊗ y in fewer, shorter rows."""
        cdef int size = LANES * self.n_tiles, i, j
        cdef double value, norm, largest = 0
        cdef double* out = &self.stack[self.held, 0]
        cdef const double* row
        memset(&self.small[0, 0], 0, sizeof(double) * size * size)
        # In pieces that stay in the level 1 cache, as long as each is still much taller than a panel is wide.
        cdef int n_pieces = max(min(n_rows * size // L1_DOUBLES + 1, n_rows // CHUNK), 1), piece, start
        for piece in range(n_pieces):
            start = piece * n_rows // n_pieces
            kernels().fold(&self.small[0, 0], self.n_tiles, tiles + LANES * start,
                           (piece + 1) * n_rows // n_pieces - start, LANES * n_rows, 0)
        for i in range(self.q + 1):
            row, norm = &self.small[self.columns[i], 0], 0
            for j in range(i, self.q + 1):
                value = out[j - i] = row[self.columns[j]]
                norm += value * value
            out += self.q + 1 - i
            # With fewer samples than columns, the last rows hold rounding errors alone. Leaving them out
            # changes BᵀB by a part in 10²⁴.
            largest = max(largest, norm)
            self.live[self.held, i] = norm > 1e-24 * largest
        self.monomials.at(record, &self.features[self.held, 0])
        self.held += 1
        if self.held == STACK:
            self.flush()

    cdef void flush(self) noexcept nogil:
        cdef int p = self.monomials.size, n_tiles = self.chunk.shape[0], count = 0, first = 0, offset = 0
        cdef int i, window, tile
        cdef double* line = &self.line[0]
        cdef double* chunk = &self.chunk[0, 0, 0]
        cdef const double* row
        for i in range(self.q + 1):
            for window in range(self.held):
                if not self.live[window, i]:
                    continue
                if count == 0:
                    first = i * p
                # Row i of S ⊗ y: zeros, S[i, i:q] ⊗ y, and S[i, q].
                row, tile = &self.stack[window, offset], first // LANES
                kernels().outer(row, self.q - i, &self.features[window, 0], p, line + i * p)
                line[self.q * p] = row[self.q - i]
                kernels().place(line + LANES * tile, n_tiles - tile, &self.chunk[tile, count, 0],
                                CHUNK_STRIDE)
                count += 1
                if count == CHUNK:
                    kernels().fold(&self.local[0, 0], n_tiles, chunk, count, CHUNK_STRIDE, first)
                    count = 0
            offset += self.q + 1 - i
            memset(line + i * p, 0, sizeof(double) * (p if i < self.q else 1))
        if count:
            kernels().fold(&self.local[0, 0], n_tiles, chunk, count, CHUNK_STRIDE, first)
        self.held = 0


cdef class CondensedFold(Fold):
    """Sum BᵀB times each distinct product in y yᵀ, through dgemm. `monomials` are those products."""

    cdef double[:, ::1] moments, waiting, features
    cdef int held

    def __init__(self, Monomials monomials not None, int n_tiles):
        require(n_tiles > 0, "n_tiles")
        cdef int size = LANES * LANES * n_tiles * (n_tiles + 1) // 2
        cdef int depth = min(64, max(16, GRAM_STACK // size))
        self.monomials, self.n_tiles = monomials, n_tiles
        self.moments, self.waiting = zeros((monomials.size, size)), zeros((depth, size))
        self.features = np.empty((depth, monomials.size))

    cdef void add(self, double* tiles, int n_rows, const double* record) noexcept nogil:
        kernels().gram(tiles, n_rows, self.n_tiles, &self.waiting[self.held, 0])
        self.monomials.at(record, &self.features[self.held, 0])
        self.held += 1
        if self.held == self.waiting.shape[0]:
            self.flush()

    cdef void flush(self) noexcept nogil:
        """moments[k] += Σ_windows product_k BᵀB"""
        cdef int size = self.waiting.shape[1], count = self.monomials.size
        cdef double one = 1
        if self.held:
            dgemm("N", "T", &size, &count, &self.held, &one, &self.waiting[0, 0], &size,
                  &self.features[0, 0], &count, &one, &self.moments[0, 0], &size)
        self.held = 0

    def grams(self, const int[::1] columns):
        """(monomials.size, q + 1, q + 1): Σ product × BᵀB. columns : as for HouseholderFold."""
        cdef int size = columns.shape[0], k, i, j, tile, start
        require(size > 1 and 0 <= columns[0] and columns[size - 1] < LANES * self.n_tiles, "columns")
        require(np.all(np.diff(columns) > 0), "columns must increase")
        result = np.empty((self.monomials.size, size, size))
        cdef double[:, :, ::1] out = result
        with nogil:
            for k in range(self.monomials.size):
                for i in range(size):
                    # Where row columns[i] would have its column 0; see `gram` in simd.h.
                    tile = columns[i] // LANES
                    start = LANES * LANES * tile * (2 * self.n_tiles - tile + 1) // 2
                    start += LANES * (columns[i] % LANES * (self.n_tiles - tile) - tile)
                    for j in range(i, size):
                        out[k, i, j] = out[k, j, i] = self.moments[k, start + columns[j]]
        return result

    def normal_matrix(self, const int[::1] columns, const int[:, ::1] products):
        return normal_matrix(self.grams(columns), products)


def normal_matrix(const double[:, :, ::1] grams, const int[:, ::1] products):
    """The upper part of Σ (B ⊗ y)ᵀ (B ⊗ y), right-hand side last.

    grams : (n_products, q + 1, q + 1). products : (p, p); which product y_a y_b is.
    """
    cdef int q = grams.shape[1] - 1, p = products.shape[0], i, j, a, b
    require(q > 0 and grams.shape[2] == q + 1 and products.shape[1] == p, "grams and products")
    require(0 <= np.min(products) <= np.max(products) < grams.shape[0], "products")
    result = np.zeros((q * p + 1, q * p + 1))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(q + 1):
            for a in range(p if i < q else 1):
                for j in range(i, q + 1):
                    for b in range(p if j < q else 1):
                        out[i * p + a, j * p + b] = grams[products[a, b], i, j]
    return result
