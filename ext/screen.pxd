from streamcal._ext.simd cimport Samples

cpdef enum:
    ACCEPTED, OUTLIER, NO_FLUX, TOO_FEW_SAMPLES

# The columns of a window's result.
cpdef enum:
    VERDICT, FLUX_USED, CHI2_A_SAMPLE, SAMPLES_USED, N_RESULTS


cdef class Screen:
    cdef double read_variance, error_floor, clip2, chi2_limit, noise_slope
    cdef double[::1] scatter
    cdef int max_masked, head, n_samples
    cdef bint for_pilot, reweight
    cdef double[:, ::1] memory
    # The window in hand. The caller fills its `model` and `mean`.
    cdef Samples window
    cdef double flux, chi2, empty
    cdef bint estimate, has_variances

    cdef int check(self, const double[:, ::1] records, int n_samples, int n_dependences) except -1
    cdef int judge(self, const double* record, int width, double* result_out) noexcept nogil
    cdef bint load(self, const double* record, int width) noexcept nogil
    cdef void mask_spikes(self) noexcept nogil
    cdef int verdict(self) noexcept nogil
    cdef void weigh(self, double weight) noexcept nogil
