"""The profile of a window and its derivatives, for known weights of the components.

    β_t = Σ_n amplitudes[n, t] G_n                      the components, summed first for each τ term t
    P_s = Σ_{tap, t} weights[tap, t] β_t[s + tap]       the stencil, slid to each sample s
"""

from streamcal._ext.record cimport AC_RATE, AL_RATE, N_FIELDS, SOURCE_AC, SOURCE_AL
from streamcal._ext.simd cimport LANES, kernels, require, tiles_for, zeros

import numpy as np

cdef enum:
    PER_PIXEL = 2  # coefficients
    N_OUTPUTS = 4  # the profile, then its derivatives by source_al, source_ac and ac_rate

# Vectors run past what is needed, so every table ends with this much spare.
cpdef enum:
    SPARE = 16  # two tiles


cdef class Profiles:
    """One thread's evaluator. It works β out only on the part of the table in use.

    table : (1 + n_components, plane + SPARE), the mean first.
    """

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
        self.blended = zeros((N_OUTPUTS, LANES * count))
        self.values = np.zeros((N_OUTPUTS, sampling.n_samples))

    cdef int check(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes) except -1:
        require(records.shape[1] >= N_FIELDS, "records")
        return require(np.shape(amplitudes) == (records.shape[0], self.table.shape[0], self.sampling.n_tau),
                       "amplitudes")

    cdef void begin(self, const double* amplitudes) noexcept nogil:
        """Turn to a window with these amplitudes (1 + n_components, n_tau), which must outlive its use."""
        self.amplitudes = amplitudes
        self.known.first_al = self.known.end_al = 0

    cdef void cover(self, int margin) noexcept nogil:
        """Make sure that β is known wherever the stencil reaches; if it was not, `margin` further too."""
        cdef int n_columns = self.sampling.n_columns, row, start, n_vectors
        cdef int first_al = self.stencil.first_al, end_al = first_al + self.stencil.count_al
        cdef int first_ac = self.stencil.first_ac, end_ac = first_ac + self.stencil.count_ac
        cdef Box* box = &self.known
        end_al += PER_PIXEL * self.sampling.bin_al * (self.sampling.n_al - 1)
        end_ac += PER_PIXEL * self.sampling.bin_ac * (self.sampling.n_ac - 1)
        if (box.first_al <= first_al and end_al <= box.end_al
                and box.first_ac <= first_ac and end_ac <= box.end_ac):
            return
        box.first_al, box.end_al = max(first_al - margin, 0), min(end_al + margin, 2 * self.sampling.reach_al)
        box.first_ac, box.end_ac = max(first_ac - margin, 0), min(end_ac + margin, n_columns)
        # An LSF's one column is contiguous, and is taken as a single row.
        n_vectors = tiles_for(box.end_ac - box.first_ac if n_columns > 1 else box.end_al - box.first_al)
        for row in range(box.first_al, box.end_al if n_columns > 1 else box.first_al + 1):
            # The last vector must not run on into the next τ term's plane.
            start = max(min(row * n_columns + box.first_ac, self.sampling.plane - n_vectors * LANES), 0)
            kernels().blend(&self.table[0, start], &self.steps[0], n_vectors, &self.planes[0],
                            self.planes.shape[0], self.amplitudes, self.sampling.n_tau, &self.beta[start],
                            self.sampling.plane)

    cdef void sample(self, double al, double ac, double al_rate, double ac_rate, int n_out) noexcept nogil:
        """Fill the first n_out rows of values (N_OUTPUTS, n_samples). Pixels, and pixel/s."""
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
        """(n_windows, n_samples), for records (n_windows, width) and amplitudes (n_windows, 1 + n, n_tau)."""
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
