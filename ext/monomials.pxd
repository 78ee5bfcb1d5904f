cdef class Monomials:
    cdef readonly int size, n_dependences
    cdef const double[::1] centres, inverse_widths
    cdef int[::1] parents, factors

    cdef void at(self, const double* record, double* out) noexcept nogil
