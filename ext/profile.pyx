"""The profile of a window in double precision, for known weights of the components.

    β_t = Σ_n amplitudes[n, t] G_n                      the components, summed first for each τ term t
    P_s = Σ_{tap, t} weights[tap, t] β_t[s + tap]       the stencil, slid to each sample s
"""

from streamcal._ext.record cimport AC_RATE, AL_RATE, N_FIELDS, SOURCE_AC, SOURCE_AL
from streamcal._ext.simd cimport LANES, kernels, require, tiles_for, zeros
from streamcal._ext.stencil cimport Sampling, Stencil

import numpy as np

cdef enum:
    PER_PIXEL = 2  # coefficients

# Vectors run past what is needed, so every table ends with this much spare.
cpdef enum:
    SPARE = 16  # two tiles


cdef class Profiles:
    """One thread's evaluator. It works β out only on the part of the table in use.

    table : (1 + n_components, plane + SPARE), the mean first.
    """

    cdef Sampling sampling
    cdef Stencil stencil
    cdef const double[:, ::1] table
    cdef double[::1] beta, blended
    cdef int[::1] bases, picks, steps, planes

    def __init__(self, Sampling sampling not None, const double[:, ::1] table):
        require(table.shape[0] > 0 and table.shape[1] == sampling.plane + SPARE, "table")
        self.sampling, self.table, self.stencil = sampling, table, Stencil(sampling)
        self.beta = zeros((sampling.n_tau * sampling.plane + SPARE,))
        longest = max(2 * sampling.reach_al, sampling.n_columns)
        self.steps = np.arange(0, longest + LANES, LANES, dtype=np.intc)
        self.planes = np.arange(table.shape[0], dtype=np.intc) * <int>table.shape[1]
        # Neighbouring samples lie a few coefficients apart, so that one vector serves several: vectors
        # start at `bases`, and sample s is lane `picks[s]` of them all.
        self.bases, self.picks = np.zeros((2, sampling.n_samples), np.intc)
        cdef int s, position, count = 0
        for s in range(sampling.n_samples):
            position = PER_PIXEL * (s // sampling.n_ac * sampling.bin_al * sampling.n_columns
                                    + s % sampling.n_ac * sampling.bin_ac)
            if count == 0 or position >= self.bases[count - 1] + LANES:
                self.bases[count] = position
                count += 1
            self.picks[s] = LANES * (count - 1) + position - self.bases[count - 1]
        self.bases = self.bases[:count]
        self.blended = zeros((LANES * count,))

    cdef void cover(self, const double* amplitudes) noexcept nogil:
        """Work β out wherever the stencil reaches, for amplitudes (1 + n_components, n_tau)."""
        cdef int n_columns = self.sampling.n_columns, first_al = self.stencil.first_al, row, start
        cdef int n_al = self.stencil.count_al + PER_PIXEL * self.sampling.bin_al * (self.sampling.n_al - 1)
        cdef int n_ac = self.stencil.count_ac + PER_PIXEL * self.sampling.bin_ac * (self.sampling.n_ac - 1)
        # An LSF's one column is contiguous, and is taken as a single row.
        cdef int n_vectors = tiles_for(n_ac if n_columns > 1 else n_al)
        for row in range(first_al, first_al + (n_al if n_columns > 1 else 1)):
            # The last vector must not run on into the next τ term's plane.
            start = min(row * n_columns + self.stencil.first_ac, self.sampling.plane - n_vectors * LANES)
            start = max(start, 0)
            kernels().blend(&self.table[0, start], &self.steps[0], n_vectors, &self.planes[0],
                            self.planes.shape[0], amplitudes, self.sampling.n_tau, &self.beta[start],
                            self.sampling.plane)

    def evaluate(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes):
        """(n_windows, n_samples), for records (n_windows, width) and amplitudes (n_windows, 1 + n, n_tau)."""
        require(records.shape[1] >= N_FIELDS, "records")
        expected = records.shape[0], self.table.shape[0], self.sampling.n_tau
        require(np.shape(amplitudes) == expected, "amplitudes")
        result = np.empty((records.shape[0], self.sampling.n_samples))
        cdef double[:, ::1] out = result
        cdef const double* record
        cdef Py_ssize_t index, s
        with nogil:
            for index in range(records.shape[0]):
                record = &records[index, 0]
                self.stencil.build(record[SOURCE_AL], record[SOURCE_AC], record[AL_RATE], record[AC_RATE], 1)
                self.cover(&amplitudes[index, 0, 0])
                self.stencil.list_taps(1, True)
                kernels().blend(&self.beta[0], &self.bases[0], self.bases.shape[0], &self.stencil.taps[0],
                                self.stencil.n_taps, &self.stencil.weights[0], 1, &self.blended[0], 0)
                for s in range(out.shape[1]):
                    out[index, s] = self.blended[self.picks[s]]
        return result
