from streamcal._ext.stencil cimport Sampling, Stencil

# A part of a table, in coefficients.
cdef struct Box:
    int first_al, end_al, first_ac, end_ac


cdef class Profiles:
    cdef Sampling sampling
    cdef Stencil stencil
    cdef const double[:, ::1] table
    cdef const double* amplitudes
    cdef double[::1] beta
    cdef double[:, ::1] blended, values
    cdef int[::1] bases, picks, steps, planes
    cdef Box known

    cdef int check(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes) except -1
    cdef void begin(self, const double* amplitudes) noexcept nogil
    cdef void cover(self, int margin) noexcept nogil
    cdef void sample(self, double al, double ac, double al_rate, double ac_rate, int n_out) noexcept nogil
