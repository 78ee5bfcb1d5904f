"""Fold many 1D windows in the space of the splines' coefficients, where their rows are short.

The components are combinations of splines, and a sample touches only `n_taps` neighbouring splines, with the
stencil's weights w. So its row over the splines is factor × (w ⊗ y): 6 × 9 numbers for Gaia, where the row
over the components has 25 × 9. Each position in the table collects the samples whose stencil starts there,
and the caller turns those sums into the components' once, at the end.
"""

from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from streamcal._ext.monomials cimport Monomials
from streamcal._ext.record cimport AL_RATE, N_FIELDS, SOURCE_AL
from streamcal._ext.screen cimport ACCEPTED, N_RESULTS, Screen
from streamcal._ext.simd cimport LANES, kernels, require, tiles_for, zeros
from streamcal._ext.stencil cimport Sampling, Stencil

import numpy as np

cdef enum:
    HOUSEHOLDER_DEPTH = 128  # windows held back, so that one pass over a triangle serves many rows
    CONDENSED_DEPTH = 64  # likewise for the moments; few enough that they stay in the level 2 cache


def extents(Sampling sampling not None, const double[:, ::1] records):
    """(2, n_windows): the position at which each window's first sample starts, and its number of taps."""
    require(records.shape[1] >= N_FIELDS and sampling.n_ac == 1, "records and sampling")
    result = np.empty((2, records.shape[0]), np.intc)
    cdef int[:, ::1] out = result
    cdef Stencil stencil = Stencil(sampling)
    cdef Py_ssize_t index
    with nogil:
        for index in range(records.shape[0]):
            stencil.bound(stencil.place_nodes(records[index, SOURCE_AL], 0, records[index, AL_RATE], 0))
            out[0, index], out[1, index] = stencil.first_al, stencil.count_al
    return result


cdef class BandFold:
    """Holds windows that start at the same position, and takes them in together."""

    cdef Sampling sampling
    cdef Monomials monomials
    cdef int n_taps, step, first, held

    def __init__(self, Sampling sampling not None, Monomials monomials not None, int n_taps):
        require(sampling.n_ac == 1 and 0 < n_taps <= sampling.plane, "sampling and n_taps")
        self.sampling, self.monomials, self.n_taps = sampling, monomials, n_taps
        self.step = 2 * sampling.bin_al  # positions from one sample to the next

    cdef void add(self, const double* taps, Screen screen, const double* record) noexcept nogil:
        """Take the window that the screen has weighed. taps : (n_taps + LANES,)"""

    cdef void flush(self) noexcept nogil:
        """Finish with the windows that start at `first`."""

    def sweep(self, const double[:, ::1] records, const Py_ssize_t[::1] order, Screen screen not None,
              Monomials monomials not None, const double[:, ::1] pilot, const double[::1] weights=None):
        """As Design.sweep. It is fast if `order` keeps together the windows that start at one position.

        pilot : (1 + monomials.size, plane) the splines' coefficients in the mean, then in each of the
            pilot's monomials.
        """
        cdef int n = self.sampling.n_samples, n_vectors = tiles_for(n), step = self.step, k, s
        cdef Py_ssize_t count = records.shape[0], at, index
        screen.check(records, n, max(monomials.n_dependences, self.monomials.n_dependences))
        require(order.shape[0] == 0 or 0 <= np.min(order) <= np.max(order) < count, "order")
        require(pilot.shape[0] == 1 + monomials.size and pilot.shape[1] == self.sampling.plane, "pilot")
        require(weights is None or weights.shape[0] == count, "weights")

        # Position p is kept at [p % step, p // step], so that the samples of one tap are neighbours.
        cdef int length = self.sampling.plane // step + 1 + LANES * (n_vectors + 1) + self.n_taps
        padded = np.zeros((pilot.shape[0], length * step))
        padded[:, :pilot.shape[1]] = pilot
        cdef double[:, :, ::1] table = padded.reshape(-1, length, step).transpose(0, 2, 1).copy()
        # Enough vectors of each phase for every sample and tap, counted from the window's start.
        cdef int span = tiles_for(n + (self.n_taps + 2 * step - 2) // step), n_phases = step
        cdef double[::1] blended = zeros((LANES * (n_phases * span + n_vectors + 1),))
        cdef int[::1] phase_bases = np.add.outer(length * np.arange(step), LANES * np.arange(span)).astype(
            np.intc).ravel()
        cdef int[::1] monomial_taps = np.arange(monomials.size, dtype=np.intc) * <int>(step * length)
        cdef int[::1] sample_bases = np.arange(0, LANES * n_vectors, LANES, dtype=np.intc)
        cdef int[::1] in_blended = np.empty(self.n_taps, np.intc), in_table = np.empty(self.n_taps, np.intc)
        cdef double[::1] y = np.empty(monomials.size), taps = np.zeros(self.n_taps + LANES)

        result = np.empty((order.shape[0], N_RESULTS))
        cdef double[:, ::1] out = result
        cdef Stencil stencil = Stencil(self.sampling)
        cdef const double* record
        cdef bint fits = True
        self.first = -1
        with nogil:
            for at in range(order.shape[0]):
                index = order[at]
                record = &records[index, 0]
                stencil.build(record[SOURCE_AL], 0, record[AL_RATE], 0, 1)
                if stencil.count_al > self.n_taps:
                    fits = False
                    break
                if stencil.first_al != self.first:
                    self.flush()
                    self.first = stencil.first_al
                    for k in range(self.n_taps):
                        s = self.first % step + k
                        in_blended[k] = s % step * LANES * span + s // step
                        in_table[k] = s % step * length + s // step + self.first // step
                for k in range(self.n_taps):
                    taps[k] = stencil.weights[k] if k < stencil.count_al else 0

                # β = Σ_m y_m pilot[1 + m];  model[s] = Σ_k w_k β[first + step s + k], and likewise the mean.
                monomials.at(record, &y[0])
                kernels().blend(&table[1, 0, self.first // step], &phase_bases[0], n_phases * span,
                                &monomial_taps[0], monomials.size, &y[0], 1, &blended[0], 0)
                kernels().blend(&table[0, 0, 0], &sample_bases[0], n_vectors, &in_table[0], self.n_taps,
                                &taps[0], 1, screen.window.mean, 0)
                kernels().blend(&blended[0], &sample_bases[0], n_vectors, &in_blended[0], self.n_taps,
                                &taps[0], 1, screen.window.model, 0)
                for s in range(n, LANES * n_vectors):
                    screen.window.model[s] = screen.window.mean[s] = 0

                if screen.judge(record, records.shape[1], &out[at, 0]) == ACCEPTED:
                    screen.weigh(1 if weights is None else weights[index])
                    self.add(&taps[0], screen, record)
            self.flush()
        require(fits, "n_taps")
        return result


cdef class HouseholderBandFold(BandFold):
    """triangles : (plane, size, size), the result: for each position, n_taps * p columns and then the
    right-hand side."""

    cdef readonly object triangles
    cdef double[:, :, ::1] local, lines, chunk
    cdef double[:, ::1] factors, targets
    cdef double[::1] y, line

    def __init__(self, Sampling sampling not None, Monomials monomials not None, int n_taps):
        super().__init__(sampling, monomials, n_taps)
        cdef int n_tiles = tiles_for(n_taps * monomials.size + 1)
        self.local = self.triangles = zeros((sampling.plane, LANES * n_tiles, LANES * n_tiles))
        self.lines = zeros((n_tiles, HOUSEHOLDER_DEPTH + 1, LANES))
        self.chunk = zeros((n_tiles, HOUSEHOLDER_DEPTH + 1, LANES))
        self.factors, self.targets = np.zeros((2, sampling.n_samples, HOUSEHOLDER_DEPTH + 1))
        self.y, self.line = np.zeros(monomials.size + LANES), zeros((LANES * (n_tiles + 2),))

    cdef void add(self, const double* taps, Screen screen, const double* record) noexcept nogil:
        cdef int p = self.monomials.size, s
        self.monomials.at(record, &self.y[0])
        kernels().outer(taps, self.n_taps, &self.y[0], p, &self.line[0])  # the zeros after y end the line
        kernels().place(&self.line[0], self.lines.shape[0], &self.lines[0, self.held, 0],
                        LANES * (HOUSEHOLDER_DEPTH + 1))
        for s in range(self.sampling.n_samples):
            self.factors[s, self.held] = screen.window.factor[s]
            self.targets[s, self.held] = screen.window.target[s]
        self.held += 1
        if self.held == HOUSEHOLDER_DEPTH:
            self.flush()

    cdef void flush(self) noexcept nogil:
        cdef int n_tiles = self.lines.shape[0], last = self.n_taps * self.monomials.size, s, tile, row
        cdef double* right_side = &self.chunk[last // LANES, 0, last % LANES]
        for s in range(self.sampling.n_samples if self.held else 0):
            for tile in range(n_tiles):
                kernels().scale(&self.lines[tile, 0, 0], self.held, 1, &self.factors[s, 0],
                                &self.chunk[tile, 0, 0])
            for row in range(self.held):
                right_side[LANES * row] = self.targets[s, row]
            kernels().fold(&self.local[self.first + self.step * s, 0, 0], n_tiles, &self.chunk[0, 0, 0],
                           self.held, LANES * (HOUSEHOLDER_DEPTH + 1), 0)
        self.held = 0


cdef class CondensedBandFold(BandFold):
    """`monomials` are the distinct products in y yᵀ.

    moments : (monomials.size, n_pairs, plane), the result: for each position, the sum of a monomial times
        v_a v_b, with v = (factor × w, target). The pairs a <= b < n_taps come first, then (a, target), and
        last (target, target).
    """

    cdef readonly object moments
    cdef double[:, :, ::1] total
    cdef double[:, ::1] pending, products, features
    cdef double[::1] pairs, squares, crosses
    cdef int n_pairs

    def __init__(self, Sampling sampling not None, Monomials monomials not None, int n_taps):
        super().__init__(sampling, monomials, n_taps)
        cdef int n = sampling.n_samples
        self.n_pairs = (n_taps + 1) * (n_taps + 2) // 2
        self.total = self.moments = np.zeros((monomials.size, self.n_pairs, sampling.plane))
        self.pending = zeros((monomials.size, self.n_pairs * n))
        self.products = zeros((CONDENSED_DEPTH, LANES * (tiles_for(self.n_pairs * n) + 1)))
        self.features, self.pairs = np.empty((CONDENSED_DEPTH, monomials.size)), np.empty(self.n_pairs)
        self.squares, self.crosses = np.zeros((2, n + LANES))

    cdef void add(self, const double* taps, Screen screen, const double* record) noexcept nogil:
        cdef int n = self.sampling.n_samples, count = 0, a, b, s
        cdef const double* factor = screen.window.factor
        cdef const double* target = screen.window.target
        cdef double* out = &self.products[self.held, 0]
        cdef double* pairs = &self.pairs[0]
        cdef double* squares = &self.squares[0]
        cdef double* crosses = &self.crosses[0]
        for s in range(n):
            squares[s], crosses[s] = factor[s] * factor[s], factor[s] * target[s]
        for a in range(self.n_taps):
            for b in range(a, self.n_taps):
                pairs[count] = taps[a] * taps[b]
                count += 1
        self.monomials.at(record, &self.features[self.held, 0])
        kernels().outer(pairs, count, squares, n, out)
        kernels().outer(taps, self.n_taps, crosses, n, out + count * n)
        for s in range(n):
            out[(self.n_pairs - 1) * n + s] = target[s] * target[s]
        self.held += 1
        if self.held == CONDENSED_DEPTH:
            self.multiply()

    cdef void multiply(self) noexcept nogil:
        """pending += featuresᵀ products"""
        cdef int size = self.pending.shape[1], count = self.monomials.size, stride = self.products.shape[1]
        cdef double one = 1
        if self.held:
            dgemm("N", "T", &size, &count, &self.held, &one, &self.products[0, 0], &stride,
                  &self.features[0, 0], &count, &one, &self.pending[0, 0], &size)
        self.held = 0

    cdef void flush(self) noexcept nogil:
        cdef int n = self.sampling.n_samples, k, pair, s
        if self.first < 0:
            return
        self.multiply()
        for k in range(self.monomials.size):
            for pair in range(self.n_pairs):
                for s in range(n):
                    self.total[k, pair, self.first + self.step * s] += self.pending[k, pair * n + s]
        memset(&self.pending[0, 0], 0, self.pending.shape[0] * self.pending.shape[1] * sizeof(double))
