cdef class Sampling:
    cdef readonly int n_al, n_ac, bin_al, bin_ac, n_tau, reach_al, reach_ac
    cdef readonly int n_samples, n_columns, plane
    cdef readonly double max_rate, seconds
    cdef double half_al, half_ac, least_lag, most_lag
    cdef const double[::1] lags
    cdef const double[:, ::1] node_weights


cdef class Stencil:
    cdef Sampling sampling
    cdef int n_out, n_taps, first_al, first_ac, count_al, count_ac
    cdef double[::1] weights
    cdef int[::1] taps
    cdef double[:, ::1] nodes

    cdef int place_nodes(self, double al, double ac, double al_rate, double ac_rate) noexcept nogil
    cdef void build(self, double al, double ac, double al_rate, double ac_rate, int n_out) noexcept nogil
    cdef void list_taps(self, int stride, bint by_plane) noexcept nogil
