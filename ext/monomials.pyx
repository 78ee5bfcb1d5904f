"""Powers of a window's dependences: between knots, they span the same space as the splines do."""

from streamcal._ext.record cimport N_FIELDS
from streamcal._ext.simd cimport LANES, kernels, require, zeros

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

    cdef bint fits(self, const double[:, ::1] records) noexcept:
        return records.shape[1] >= N_FIELDS + self.n_dependences

    cdef void at(self, const double* record, double* out) noexcept nogil:
        """out : (size,)"""
        cdef const int* parents = &self.parents[0]
        cdef const int* factors = &self.factors[0]
        cdef int k, d
        out[0] = 1
        for k in range(1, self.size):
            d = factors[k]
            out[k] = out[parents[k]] * ((record[N_FIELDS + d] - self.centres[d]) * self.inverse_widths[d])

    def evaluate(self, const double[:, ::1] records):
        """(n_windows, size)"""
        require(self.fits(records), "records")
        result = np.empty((records.shape[0], self.size))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t index
        with nogil:
            for index in range(records.shape[0]):
                self.at(&records[index, 0], &out[index, 0])
        return result


cdef class Polynomials:
    """One thread's evaluator of several polynomials. coefficients : (monomials.size, a multiple of LANES)"""

    def __init__(self, Monomials monomials not None, const double[:, ::1] coefficients):
        cdef int width = coefficients.shape[1]
        require(coefficients.shape[0] == monomials.size and width > 0 and width % LANES == 0, "coefficients")
        self.monomials, self.coefficients = monomials, coefficients
        self.y, self.values = np.empty(monomials.size), zeros((width,))
        self.tiles = np.arange(0, width, LANES, dtype=np.intc)
        self.rows = np.arange(0, width * monomials.size, width, dtype=np.intc)

    cdef const double* at(self, const double* record) noexcept nogil:
        """Σ_m y_m coefficients[m], until the next call."""
        self.monomials.at(record, &self.y[0])
        kernels().blend(&self.coefficients[0, 0], &self.tiles[0], self.tiles.shape[0], &self.rows[0],
                        self.rows.shape[0], &self.y[0], 1, &self.values[0], 0)
        return &self.values[0]
