cdef class Monomials:
    cdef readonly int size, n_dependences
    cdef const double[::1] centres, inverse_widths
    cdef int[::1] parents, factors

    cdef bint fits(self, const double[:, ::1] records) noexcept
    cdef void at(self, const double* record, double* out) noexcept nogil


cdef class Polynomials:
    cdef Monomials monomials
    cdef const double[:, ::1] coefficients
    cdef double[::1] y, values
    cdef int[::1] tiles, rows

    cdef const double* at(self, const double* record) noexcept nogil
