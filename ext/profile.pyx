"""The profile of a window and its derivatives, for known weights of the components."""

from streamcal._ext.record cimport AC_RATE, AL_RATE, N_FIELDS, SOURCE_AC, SOURCE_AL
from streamcal._ext.simd cimport kernels, require, zeros

import numpy as np

# Vectors run up to 7 lanes past what is needed, so every table ends with this much spare.
cpdef enum:
    SPARE = 16


cdef class Profiles:
    """One thread's evaluator. It sums the components first (the paper's β), on the part of the table in use.

    table : (1 + n_components, plane + SPARE), the mean first.
    """

    def __init__(self, Sampling sampling not None, const double[:, ::1] table):
        require(table.shape[0] > 0 and table.shape[1] == sampling.plane + SPARE, "table")
        self.sampling, self.table, self.stencil = sampling, table, Stencil(sampling)
        self.beta = zeros((sampling.n_tau * sampling.plane + SPARE,))
        self.steps = np.arange(0, max(2 * sampling.reach_al, sampling.n_columns) + 8, 8, dtype=np.intc)
        self.planes = np.arange(table.shape[0], dtype=np.intc) * <int>table.shape[1]
        # Neighbouring samples lie a few coefficients apart, so that one vector of 8 serves several.
        self.bases, self.picks = np.zeros((2, sampling.n_samples), np.intc)
        cdef int s, position, count = 0
        for s in range(sampling.n_samples):
            position = 2 * (s // sampling.n_ac * sampling.bin_al * sampling.n_columns
                            + s % sampling.n_ac * sampling.bin_ac)
            if count == 0 or position >= self.bases[count - 1] + 8:
                self.bases[count] = position
                count += 1
            self.picks[s] = 8 * (count - 1) + position - self.bases[count - 1]
        self.bases = self.bases[:count]
        self.blended, self.values = zeros((4, 8 * count)), np.zeros((4, sampling.n_samples))

    cdef int check(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes) except -1:
        require(records.shape[1] >= N_FIELDS, "records")
        return require(np.shape(amplitudes) == (records.shape[0], self.table.shape[0], self.sampling.n_tau),
                       "amplitudes")

    cdef void begin(self, const double* amplitudes) noexcept nogil:
        self.amplitudes = amplitudes
        self.filled[0] = self.filled[1] = 0

    cdef void cover(self, int margin) noexcept nogil:
        """Make sure that β is known wherever the stencil reaches."""
        cdef int n_columns = self.sampling.n_columns, row, start, length
        cdef int* box = self.filled
        cdef int end_al = self.stencil.first_al + self.stencil.count_al
        cdef int end_ac = self.stencil.first_ac + self.stencil.count_ac
        end_al += 2 * self.sampling.bin_al * (self.sampling.n_al - 1)
        end_ac += 2 * self.sampling.bin_ac * (self.sampling.n_ac - 1)
        if (box[0] <= self.stencil.first_al and end_al <= box[1]
                and box[2] <= self.stencil.first_ac and end_ac <= box[3]):
            return
        box[0] = max(self.stencil.first_al - margin, 0)
        box[1] = min(end_al + margin, 2 * self.sampling.reach_al)
        box[2], box[3] = max(self.stencil.first_ac - margin, 0), min(end_ac + margin, n_columns)
        length = box[3] - box[2] if n_columns > 1 else box[1] - box[0]
        for row in range(box[0], box[1] if n_columns > 1 else box[0] + 1):
            # The last vector must not run on into the next τ term's plane.
            start = min(row * n_columns + box[2], self.sampling.plane - (length + 7) // 8 * 8)
            kernels().blend(&self.table[0, max(start, 0)], &self.steps[0], (length + 7) // 8, &self.planes[0],
                            self.planes.shape[0], self.amplitudes, self.sampling.n_tau,
                            &self.beta[max(start, 0)], self.sampling.plane)

    cdef void sample(self, double al, double ac, double al_rate, double ac_rate, int n_out) noexcept nogil:
        """Fill values[:n_out]: the profile, then its derivatives by source_al, source_ac and ac_rate."""
        cdef int k, s
        self.stencil.build(al, ac, al_rate, ac_rate, n_out)
        self.cover(1 if n_out > 1 else 0)
        self.stencil.list_taps(1, True)
        kernels().blend(&self.beta[0], &self.bases[0], self.bases.shape[0], &self.stencil.taps[0],
                        self.stencil.n_taps, &self.stencil.weights[0], n_out, &self.blended[0, 0],
                        self.blended.shape[1])
        for k in range(n_out):
            for s in range(self.sampling.n_samples):
                self.values[k, s] = self.blended[k, self.picks[s]]

    def evaluate(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes):
        """(n_windows, n_samples), for amplitudes (n_windows, 1 + n_components, n_tau)."""
        self.check(records, amplitudes)
        result = np.empty((records.shape[0], self.sampling.n_samples))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t index, s
        with nogil:
            for index in range(records.shape[0]):
                self.begin(&amplitudes[index, 0, 0])
                self.sample(records[index, SOURCE_AL], records[index, SOURCE_AC], records[index, AL_RATE],
                            records[index, AC_RATE], 1)
                for s in range(out.shape[1]):
                    out[index, s] = self.values[0, s]
        return result
