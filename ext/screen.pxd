cdef class Screen:
    cdef double read_variance, error_floor, clip2, chi2_limit, noise_slope
    cdef double[::1] scatter
    cdef int max_masked, head, n_samples
    cdef bint for_pilot, reweight
    # Results for the window in hand.
    cdef double flux, chi2
    cdef int n_used
    cdef double[::1] factors, targets, envelope, noise, excess
    cdef unsigned char[::1] levels

    cdef void set_variances(self, const double* record, const float* variance) noexcept nogil
    cdef int judge(self, const double* record, int width, const double* model, const double* mean,
                   double weight) noexcept nogil
