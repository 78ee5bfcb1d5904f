from streamcal._ext.stencil cimport Sampling, Stencil


cdef extern from "fit_simd.h" nogil:
    ctypedef struct FitKernels:
        int lanes
        void (*mix)(const float*, const int*, const int*, int, const int*, int, const float*, int, float*,
                    ptrdiff_t) noexcept nogil
        void (*mix_lines)(const float*, const int*, const int*, int, const int*, int, const float*, int,
                          float*, ptrdiff_t) noexcept nogil
        void (*moments)(const double*, int, const double*, int, double*, ptrdiff_t) noexcept nogil

    const FitKernels* fit_kernels(const char* name)

# What `Sampler.sample` gives: the profile, and its derivatives.
cdef enum:
    VALUE, BY_AL, BY_AC, BY_RATE, N_OUTPUTS


cdef class Table:
    cdef int n_rows, n_columns, n_phases, n_tiles, n_components, margin
    cdef const float[::1] values


cdef class Sampler:
    cdef Sampling sampling
    cdef Stencil stencil
    cdef Table table
    cdef const FitKernels* kernels
    cdef bint rough  # leave out the τ terms beyond the constant, which for Gaia hold about 1 % of the peak
    cdef bint by_lines
    cdef int length, n_lines, line_length, row_stride, tau_stride, n_vectors
    cdef float[::1] amplitudes, beta, weights
    cdef float[:, ::1] across, along
    cdef unsigned char[:, ::1] known
    cdef int[::1] components, columns, taps, sample_from, sample_to, cover_from, cover_to
    cdef int[::1] across_rows, steps, line_from, line_to

    cdef void begin(self, const double* amplitudes) noexcept nogil
    cdef void cover(self, int first_row, int n_rows, int first_column, int n_columns) noexcept nogil
    cdef void weigh(self, int n_nodes, int n_tau, int n_out) noexcept nogil
    cdef void sample(self, double al, double ac, double al_rate, double ac_rate, int n_out,
                     float* values_out) noexcept nogil
