from streamcal._ext.sampler cimport Sampler
from streamcal._ext.stencil cimport Sampling

# The columns of a result: the parameters, their errors in the same order, then the rest. CHI2_RAY,
# which only a `PairFitter` finds, is the χ² of one source if the worst samples are put down to a cosmic ray.
cpdef enum:
    AL, AC, FLUX, AL_2, AC_2, FLUX_2, BACKGROUND, RATE, N_PARAMETERS
    CHI2 = 2 * N_PARAMETERS
    DOF, CHI2_RAY, OUTCOME, N_COLUMNS

cpdef enum:
    CONVERGED, NOT_CONVERGED, NO_SOURCE

cdef enum:
    PER_SOURCE = AL_2 - AL

# The normal equations of the free parameters at one point.
cdef struct Normal:
    double[N_PARAMETERS][N_PARAMETERS] information
    double[N_PARAMETERS] gradient
    double chi2

# A source's location and its AC rate.
cdef struct Placement:
    double al, ac, rate


cdef class Fitter:
    cdef Sampler sampler
    cdef Sampling sampling
    cdef int head, n_samples, n_outputs, n_sources, n_free, n_used
    cdef int[N_PARAMETERS] free
    cdef bint fit_background, fit_rate
    cdef double read_variance, empty_variance, al_rate
    cdef double[N_PARAMETERS] limits, strides
    cdef float[:, :, ::1] profiles
    cdef Placement[2] sampled, placed  # where each profile was last evaluated, and where it now stands
    cdef double[::1] samples, present, given_variance, weights
    cdef double[:, ::1] rows

    cdef int check(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes) except -1
    cdef void load(self, const double* record, int width, const double* amplitudes) noexcept nogil
    cdef void set_sources(self, int n_sources) noexcept nogil
    cdef void guess_background(self, double* x) noexcept nogil
    cdef void guess_location(self, double* x) noexcept nogil
    cdef void guess_flux(self, double* x) noexcept nogil
    cdef double starting_rate(self, double given) noexcept nogil
    cdef void forget(self, int source) noexcept nogil
    cdef void place(self, const double* x) noexcept nogil
    cdef void score(self, const double* x, Normal* normal_out) noexcept nogil
    cdef double solve(self, const Normal* normal, double* step_out, double* errors_out) noexcept nogil
    cdef double longest(self, const double* step) noexcept nogil
    cdef int fit_one(self, double ac_rate, double* x) noexcept nogil
