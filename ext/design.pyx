"""Design rows, and the loop that takes windows through screening into a fold."""

from streamcal._ext.monomials cimport Monomials, Polynomials
from streamcal._ext.record cimport AC_RATE, AL_RATE, N_FIELDS, SOURCE_AC, SOURCE_AL
from streamcal._ext.screen cimport ACCEPTED, N_RESULTS
from streamcal._ext.simd cimport LANES, LEAST_SLIDE, Slide, empty, kernels, require, zeros

import numpy as np


cdef class Design:
    """Evaluates all components at once, a tile at a time; simd.h shows the layout.

    table : (n_tiles, plane, LANES). Column n is component n + 1; the very last column is the mean.

    A window's rows B are (n_tau * n_tiles, n_samples, LANES): the same columns again for each τ term.
    """

    def __init__(self, Sampling sampling not None, const double[:, :, ::1] table):
        require(table.shape[0] > 0 and table.shape[1] == sampling.plane and table.shape[2] == LANES, "table")
        self.sampling, self.table, self.n_tiles = sampling, table, table.shape[0]
        al, ac = np.indices((sampling.n_al, sampling.n_ac)).reshape(2, -1)
        pixels = al * sampling.bin_al * sampling.n_columns + ac * sampling.bin_ac
        self.bases = (2 * LANES * pixels).astype(np.intc)  # two coefficients a pixel

    cdef void fill(self, Stencil stencil, const double* record, double* rows_out) noexcept nogil:
        """B[t, s, n] = Σ_k weights[k, t] table[base of s + tap k, n]"""
        cdef int tile_size = LANES * self.sampling.n_samples, tile
        stencil.build(record[SOURCE_AL], record[SOURCE_AC], record[AL_RATE], record[AC_RATE], 1)
        cdef int corner = stencil.first_al * self.sampling.n_columns + stencil.first_ac
        cdef Slide by
        if self.sampling.bin_ac == 1 and self.sampling.n_ac >= LEAST_SLIDE:
            by.n_al, by.n_ac, by.n_out = self.sampling.n_al, self.sampling.n_ac, self.sampling.n_tau
            by.count_al, by.count_ac, by.weights = stencil.count_al, stencil.count_ac, &stencil.weights[0]
            by.row_stride = LANES * self.sampling.n_columns
            by.sample_stride = 2 * self.sampling.bin_al * by.row_stride
            for tile in range(self.n_tiles):
                kernels().slide(&by, &self.table[tile, corner, 0], rows_out + tile_size * tile,
                                tile_size * self.n_tiles)
            return
        stencil.list_taps(LANES, False)
        for tile in range(self.n_tiles):
            kernels().blend(&self.table[tile, 0, 0], &self.bases[0], self.sampling.n_samples,
                            &stencil.taps[0], stencil.n_taps, &stencil.weights[0], self.sampling.n_tau,
                            rows_out + tile_size * tile, tile_size * self.n_tiles)

    cdef void mean_of(self, const double* rows, double* mean_out) noexcept nogil:
        cdef int n = self.sampling.n_samples, s
        for s in range(n):
            mean_out[s] = rows[LANES * ((self.n_tiles - 1) * n + s) + LANES - 1]

    cdef void add(self, const double* rows, Screen screen, const double* record, double* work,
                  Fold fold) noexcept nogil:
        """Fold [diag(factor) B | target] for the window that the screen has weighed. `work` is like B."""
        cdef int n = self.sampling.n_samples, term, s
        cdef double* column
        kernels().scale(rows, n, fold.n_tiles, screen.window.factor, work)
        # The mean has no parameters. Its columns are cleared, and the last takes the right-hand side.
        for term in range(1, self.sampling.n_tau + 1):
            column = work + LANES * n * (term * self.n_tiles - 1) + LANES - 1
            for s in range(n):
                column[LANES * s] = screen.window.target[s] if term == self.sampling.n_tau else 0
        fold.add(work, n, record)

    def tiles(self, const double[:, ::1] records):
        """(n_windows, n_tau * n_tiles, n_samples, LANES): each window's B."""
        require(records.shape[1] >= N_FIELDS, "records")
        shape = records.shape[0], self.sampling.n_tau * self.n_tiles, self.sampling.n_samples, LANES
        result = empty(shape)
        cdef double[:, :, :, ::1] out = result
        cdef Stencil stencil = Stencil(self.sampling)
        cdef Py_ssize_t index
        with nogil:
            for index in range(records.shape[0]):
                self.fill(stencil, &records[index, 0], &out[index, 0, 0, 0])
        return result

    def sweep(self, const double[:, ::1] records, const Py_ssize_t[::1] order, Screen screen not None,
              Monomials monomials not None, const double[:, ::1] pilot, Fold fold not None,
              const double[::1] weights=None):
        """Judge the windows records[order] against the pilot, and add the accepted ones to the fold.

        pilot : (monomials.size, LANES * n_tiles) each column's weight as a polynomial.
        weights : (n_records,) factors on each window's information.

        Returns (len(order), N_RESULTS).
        """
        cdef int n = self.sampling.n_samples
        cdef Py_ssize_t count = records.shape[0], at, index
        screen.check(records, n, max(monomials.n_dependences, fold.monomials.n_dependences))
        require(order.shape[0] == 0 or 0 <= np.min(order) <= np.max(order) < count, "order")
        require(pilot.shape[1] == LANES * self.n_tiles, "pilot")
        require(fold.n_tiles == self.sampling.n_tau * self.n_tiles, "fold")
        require(weights is None or weights.shape[0] == count, "weights")

        result = np.empty((order.shape[0], N_RESULTS))
        cdef double[:, ::1] out = result
        cdef Stencil stencil = Stencil(self.sampling)
        cdef Polynomials amplitudes = Polynomials(monomials, pilot)
        cdef double[:, :, ::1] work = zeros((fold.n_tiles, n, LANES))
        cdef double* rows = &work[0, 0, 0]
        cdef const double* record
        with nogil:
            for at in range(order.shape[0]):
                index = order[at]
                record = &records[index, 0]
                self.fill(stencil, record, rows)
                kernels().product(rows, n, self.n_tiles, amplitudes.at(record), screen.window.model)
                self.mean_of(rows, screen.window.mean)
                if screen.judge(record, records.shape[1], &out[at, 0]) == ACCEPTED:
                    screen.weigh(1 if weights is None else weights[index])
                    self.add(rows, screen, record, rows, fold)
            fold.flush()
        return result
