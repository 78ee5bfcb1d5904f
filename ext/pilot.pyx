"""The few windows that a pilot is fitted to, with their rows and models kept between its rounds."""

from libc.math cimport isfinite, isnan
from libc.string cimport memcpy

from streamcal._ext.design cimport Design
from streamcal._ext.folds cimport Fold
from streamcal._ext.monomials cimport Monomials, Polynomials
from streamcal._ext.record cimport samples_of
from streamcal._ext.screen cimport ACCEPTED, N_RESULTS, Screen
from streamcal._ext.simd cimport LANES, N_LEVELS, kernels, require, zeros

import numpy as np

# This share of a Gaussian lies within this many σ.
cdef double QUANTILE = 0.8, QUANTILE_SIGMA = 1.2815515655446004


cdef class PilotWindows:
    """design : without τ terms. records : (n_windows, width)"""

    cdef Design design
    cdef const double[:, ::1] records
    cdef const double[:, :, :, ::1] rows
    cdef double[:, ::1] models, means
    cdef int n_samples

    def __init__(self, Design design not None, const double[:, ::1] records):
        require(design.sampling.n_tau == 1, "design")
        self.design, self.records, self.n_samples = design, records, design.sampling.n_samples
        self.rows, self.means = design.tiles(records), np.empty((records.shape[0], self.n_samples))
        cdef Py_ssize_t index
        for index in range(records.shape[0]):
            design.mean_of(&self.rows[index, 0, 0, 0], &self.means[index, 0])
        self.models = np.array(self.means)

    def set_pilot(self, Monomials monomials not None, const double[:, ::1] pilot):
        """pilot : (monomials.size, LANES * n_tiles). Until it is set, the model is the mean."""
        require(pilot.shape[1] == LANES * self.design.n_tiles and monomials.fits(self.records), "pilot")
        cdef Polynomials amplitudes = Polynomials(monomials, pilot)
        cdef Py_ssize_t index
        with nogil:
            for index in range(self.records.shape[0]):
                kernels().product(&self.rows[index, 0, 0, 0], self.n_samples, self.design.n_tiles,
                                  amplitudes.at(&self.records[index, 0]), &self.models[index, 0])

    cdef int judge_one(self, Screen screen, Py_ssize_t index, double* result_out) noexcept nogil:
        memcpy(screen.window.model, &self.models[index, 0], self.n_samples * sizeof(double))
        memcpy(screen.window.mean, &self.means[index, 0], self.n_samples * sizeof(double))
        return screen.judge(&self.records[index, 0], self.records.shape[1], result_out)

    def sweep(self, Screen screen not None, Fold fold=None):
        """Judge every window, and add the accepted ones to any fold. Returns (n_windows, N_RESULTS)."""
        screen.check(self.records, self.n_samples, 0 if fold is None else fold.monomials.n_dependences)
        require(fold is None or fold.n_tiles == self.design.n_tiles, "fold")
        result = np.empty((self.records.shape[0], N_RESULTS))
        cdef double[:, ::1] out = result
        cdef double[:, :, ::1] work = zeros((self.design.n_tiles, self.n_samples, LANES))
        cdef Py_ssize_t index
        with nogil:
            for index in range(self.records.shape[0]):
                if self.judge_one(screen, index, &out[index, 0]) == ACCEPTED and fold is not None:
                    screen.weigh(1)
                    self.design.add(&self.rows[index, 0, 0, 0], screen, &self.records[index, 0],
                                    &work[0, 0, 0], fold)
            if fold is not None:
                fold.flush()
        return result

    def scatter(self, Screen screen not None, const Py_ssize_t[::1] chosen):
        """(N_LEVELS,) the squared relative error of the pilot at each level, among some windows.

        Each sample gives the error that would put it on the edge of the central 80 %,

            ((residual / 1.28)² − noise) / (flux × envelope)²,

        and the result is the value that 80 % of those stay under. Zero for a level without samples.
        """
        screen.check(self.records, self.n_samples, 0)
        require(chosen.shape[0] == 0 or 0 <= np.min(chosen) <= np.max(chosen) < len(self.records), "chosen")
        found = np.empty((N_LEVELS, chosen.shape[0] * self.n_samples))
        cdef double[:, ::1] values = found
        cdef Py_ssize_t[::1] counts = np.zeros(N_LEVELS, np.intp)
        cdef double[N_RESULTS] result
        cdef double value, residual
        cdef const float* samples
        cdef Py_ssize_t at
        cdef int s, level
        with nogil:
            for at in range(chosen.shape[0]):
                self.judge_one(screen, chosen[at], result)
                samples = samples_of(&self.records[chosen[at], 0], screen.head)
                for s in range(self.n_samples if screen.flux else 0):
                    residual = (samples[s] - screen.flux * screen.window.model[s]) * (1 / QUANTILE_SIGMA)
                    value = (residual ** 2 - screen.window.noise[s]) / (
                        screen.flux * screen.window.envelope[s]
                    ) ** 2
                    if isfinite(value) and not isnan(samples[s]):
                        level = <int>screen.window.level[s]
                        values[level, counts[level]] = value
                        counts[level] += 1
        quantiles = np.zeros(N_LEVELS)
        for level in range(N_LEVELS):
            if counts[level]:
                own, rank = found[level, :counts[level]], int(QUANTILE * counts[level])
                own.partition(rank)
                quantiles[level] = own[rank]
        return quantiles
