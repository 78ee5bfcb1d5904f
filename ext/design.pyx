"""Design rows, and the loop that takes windows through screening into a fold."""

from libc.math cimport NAN, isnan

from streamcal._ext.folds cimport Fold
from streamcal._ext.monomials cimport Monomials
from streamcal._ext.record cimport AC_RATE, AL_RATE, N_FIELDS, SOURCE_AC, SOURCE_AL, samples_of
from streamcal._ext.screen cimport Screen
from streamcal._ext.simd cimport kernels, require, zeros
from streamcal._ext.stencil cimport Sampling, Stencil

import numpy as np

# 80 % of a Gaussian lies within this many σ. streamcal.calibrate.pilot takes the matching quantile.
cdef double GAUSSIAN_80 = 1.2815515655446004


cdef class Design:
    """Evaluates all components at once, eight to a tile.

    table : (n_tiles, plane, 8). Lane n is component n + 1; the very last lane is the mean.

    A window's rows are tiled (n_tau * n_tiles, n_samples, 8).
    """

    cdef Sampling sampling
    cdef const double[:, :, ::1] table
    cdef const int[::1] bases
    cdef readonly int n_tiles

    def __init__(self, Sampling sampling not None, const double[:, :, ::1] table):
        require(table.shape[0] > 0 and table.shape[1] == sampling.plane and table.shape[2] == 8, "table")
        self.sampling, self.table, self.n_tiles = sampling, table, table.shape[0]
        al, ac = np.indices((sampling.n_al, sampling.n_ac)).reshape(2, -1)
        self.bases = (16 * (al * sampling.bin_al * sampling.n_columns + ac * sampling.bin_ac)).astype(np.intc)

    cdef void fill(self, Stencil stencil, const double* record, double* out) noexcept nogil:
        cdef int n = self.sampling.n_samples, tile
        stencil.build(record[SOURCE_AL], record[SOURCE_AC], record[AL_RATE], record[AC_RATE], 1)
        stencil.list_taps(8, False)
        for tile in range(self.n_tiles):
            kernels().blend(&self.table[tile, 0, 0], &self.bases[0], n, &stencil.taps[0], stencil.n_taps,
                            &stencil.weights[0], self.sampling.n_tau, out + 8 * n * tile,
                            8 * n * self.n_tiles)

    def tiles(self, const double[:, ::1] records):
        """The unweighted rows of each window."""
        require(records.shape[1] >= N_FIELDS, "records")
        result = zeros((records.shape[0], self.sampling.n_tau * self.n_tiles, self.sampling.n_samples, 8))
        cdef double[:, :, :, ::1] out = result
        cdef Stencil stencil = Stencil(self.sampling)
        cdef Py_ssize_t index
        with nogil:
            for index in range(records.shape[0]):
                self.fill(stencil, &records[index, 0], &out[index, 0, 0, 0])
        return result

    def sweep(self, const double[:, ::1] records, const Py_ssize_t[::1] order, Screen screen not None,
              Monomials monomials not None, const double[:, ::1] pilot, Fold fold=None,
              const double[::1] weights=None, const double[:, :, :, ::1] tiles=None,
              double[:, ::1] misfit_out=None, unsigned char[:, ::1] levels_out=None):
        """Judge the windows records[order] against the pilot, and add the accepted ones to the fold.

        pilot : (monomials.size, 8 * n_tiles) each lane's weight as a polynomial.
        weights : (n_records,) factors on each window's information.
        tiles : the result of `tiles(records)`, to save computing it again.
        misfit_out : (n_records, n_samples) the squared scatter that would put each sample on the edge of
            the central 80 %; NaN where masked. levels_out : each sample's level.

        Returns (len(order), 4): the verdict, the flux, χ² a sample, and the samples used.
        """
        cdef int n = self.sampling.n_samples, width = records.shape[1], n_lanes = 8 * self.n_tiles
        cdef int all_tiles = self.sampling.n_tau * self.n_tiles, s, k, verdict
        cdef Py_ssize_t count = records.shape[0], at, index
        require(screen.n_samples == n and N_FIELDS + monomials.n_dependences <= screen.head, "screen")
        require(width >= screen.head + (n + 1) // 2, "records")
        require(order.shape[0] == 0 or 0 <= np.min(order) <= np.max(order) < count, "order")
        require(pilot.shape[0] == monomials.size and pilot.shape[1] == n_lanes, "pilot")
        require(fold is None or fold.n_tiles == all_tiles
                and N_FIELDS + fold.monomials.n_dependences <= screen.head, "fold")
        require(weights is None or weights.shape[0] == count, "weights")
        require(tiles is None or np.shape(tiles) == (count, all_tiles, n, 8), "tiles")
        require(misfit_out is None or np.shape(misfit_out) == np.shape(levels_out) == (count, n), "outputs")

        result = np.empty((order.shape[0], 4))
        cdef double[:, ::1] out = result
        cdef Stencil stencil = Stencil(self.sampling)
        cdef double[:, :, ::1] work = zeros((all_tiles, n, 8))
        cdef double[::1] model = np.empty(n), mean = np.empty(n), lanes = zeros((n_lanes,))
        cdef double[::1] y = np.empty(monomials.size)
        cdef int[::1] lane_bases = np.arange(0, n_lanes, 8, dtype=np.intc)
        cdef int[::1] pilot_rows = np.arange(0, n_lanes * monomials.size, n_lanes, dtype=np.intc)
        cdef const double* record
        cdef const double* rows
        cdef const float* samples
        with nogil:
            for at in range(order.shape[0]):
                index = order[at]
                record = &records[index, 0]
                if tiles is None:
                    rows = &work[0, 0, 0]
                    self.fill(stencil, record, &work[0, 0, 0])
                else:
                    rows = &tiles[index, 0, 0, 0]
                monomials.at(record, &y[0])
                kernels().blend(&pilot[0, 0], &lane_bases[0], self.n_tiles, &pilot_rows[0], monomials.size,
                                &y[0], 1, &lanes[0], 0)
                kernels().product(rows, n, self.n_tiles, &lanes[0], &model[0])
                for s in range(n):
                    mean[s] = rows[8 * ((self.n_tiles - 1) * n + s) + 7]

                verdict = screen.judge(record, width, &model[0], &mean[0],
                                       1 if weights is None else weights[index])
                out[at, 0], out[at, 1] = verdict, screen.flux
                out[at, 2], out[at, 3] = screen.chi2, screen.n_used
                if misfit_out is not None:
                    samples = samples_of(record, screen.head)
                    for s in range(n):
                        levels_out[index, s] = screen.levels[s]
                        misfit_out[index, s] = NAN if screen.flux == 0 or isnan(samples[s]) else (
                            ((samples[s] - screen.flux * model[s]) / GAUSSIAN_80) ** 2 - screen.noise[s]
                        ) / (screen.flux * screen.envelope[s]) ** 2
                if fold is None or verdict:
                    continue
                kernels().scale(rows, n, all_tiles, &screen.factors[0], &work[0, 0, 0])
                # The mean has no parameters. Its lanes are cleared, and the last takes the right-hand side.
                for s in range(n):
                    for k in range(1, self.sampling.n_tau):
                        work[k * self.n_tiles - 1, s, 7] = 0
                    work[all_tiles - 1, s, 7] = screen.targets[s]
                fold.add(&work[0, 0, 0], n, record)
            if fold is not None:
                fold.flush()
        return result
