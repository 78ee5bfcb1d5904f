"""Powers of a window's dependences: between knots, they span the same space as the splines do."""

from streamcal._ext.record cimport N_FIELDS
from streamcal._ext.simd cimport require

import numpy as np


cdef class Monomials:
    """Π_d x_d ^ exponents[k, d], where x = (dependence - centre) / half_width.

    exponents : (size, n_dependences), in lexicographic order and with every lower power present, so that
    each monomial is an earlier one times one factor.
    """

    def __init__(self, exponents, centres, half_widths):
        self.size, self.n_dependences = exponents.shape
        require(self.size > 0 and len(centres) == len(half_widths) == self.n_dependences, "monomials")
        self.centres, self.inverse_widths = np.array(centres, float), 1 / np.array(half_widths, float)
        self.parents, self.factors = np.zeros(self.size, np.intc), np.zeros(self.size, np.intc)
        cdef int index
        known = {}
        for index, powers in enumerate(exponents.tolist()):
            known[tuple(powers)] = index
            if index:
                factor = powers.index(max(powers))
                powers[factor] -= 1
                self.parents[index], self.factors[index] = known[tuple(powers)], factor

    cdef void at(self, const double* record, double* out) noexcept nogil:
        cdef int k, d
        cdef double x
        out[0] = 1
        for k in range(1, self.size):
            d = self.factors[k]
            x = (record[N_FIELDS + d] - self.centres[d]) * self.inverse_widths[d]
            out[k] = out[self.parents[k]] * x

    def evaluate(self, const double[:, ::1] records):
        """(n_windows, size)"""
        require(records.shape[1] >= N_FIELDS + self.n_dependences, "records")
        result = np.empty((records.shape[0], self.size))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t index
        with nogil:
            for index in range(records.shape[0]):
                self.at(&records[index, 0], &out[index, 0])
        return result
