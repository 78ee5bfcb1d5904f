from streamcal._ext.monomials cimport Monomials


cdef class Fold:
    cdef Monomials monomials
    cdef int n_tiles

    cdef void add(self, double* tiles, int n_rows, const double* record) noexcept nogil
    cdef void flush(self) noexcept nogil
