from streamcal._ext.folds cimport Fold
from streamcal._ext.screen cimport Screen
from streamcal._ext.stencil cimport Sampling, Stencil


cdef class Design:
    cdef Sampling sampling
    cdef const double[:, :, ::1] table
    cdef const int[::1] bases
    cdef readonly int n_tiles

    cdef void fill(self, Stencil stencil, const double* record, double* rows_out) noexcept nogil
    cdef void mean_of(self, const double* rows, double* mean_out) noexcept nogil
    cdef void add(self, const double* rows, Screen screen, const double* record, double* work,
                  Fold fold) noexcept nogil
