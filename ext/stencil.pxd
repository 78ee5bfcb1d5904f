# The columns of Stencil.nodes; a weight for each τ polynomial follows.
cdef enum:
    NODE_AL, NODE_AC, NODE_LAG, NODE_WEIGHT


cdef inline void quartic(double t, double* out) noexcept nogil:
    cdef double s = 1 - t
    out[0] = s * s * s * s * (1 / 24.)
    out[1] = ((((-4 * t + 12) * t - 6) * t - 12) * t + 11) * (1 / 24.)
    out[2] = ((((6 * t - 12) * t - 6) * t + 12) * t + 11) * (1 / 24.)
    out[3] = ((((-4 * t + 4) * t + 6) * t + 4) * t + 1) * (1 / 24.)
    out[4] = t * t * t * t * (1 / 24.)


cdef inline void quartic_slope(double t, double* out) noexcept nogil:
    """Derivatives by the pixel, which is two steps of t."""
    cdef double s = 1 - t
    out[0] = -s * s * s * (1 / 3.)
    out[1] = (((-4 * t + 9) * t - 3) * t - 3) * (1 / 3.)
    out[2] = (((6 * t - 9) * t - 3) * t + 3) * (1 / 3.)
    out[3] = (((-4 * t + 3) * t + 3) * t + 1) * (1 / 3.)
    out[4] = t * t * t * (1 / 3.)


cdef class Sampling:
    cdef readonly int n_al, n_ac, bin_al, bin_ac, n_tau, reach_al, reach_ac
    cdef readonly int n_samples, n_columns, plane
    cdef readonly double max_rate, seconds
    cdef double half_al, half_ac, least_lag, most_lag
    cdef const double[::1] lags
    cdef const double[:, ::1] node_weights


cdef class Stencil:
    cdef Sampling sampling
    cdef int n_taps, first_al, first_ac, count_al, count_ac
    cdef double[::1] weights
    cdef int[::1] taps
    cdef double[:, ::1] nodes

    cdef int place_nodes(self, double al, double ac, double al_rate, double ac_rate) noexcept nogil
    cdef void bound(self, int n_nodes) noexcept nogil
    cdef void build(self, double al, double ac, double al_rate, double ac_rate, int n_out) noexcept nogil
    cdef void list_taps(self, int stride, bint by_plane) noexcept nogil
