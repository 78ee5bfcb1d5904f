# simd.h defines the tiled layout, and gives each loop's equation and shapes.
cdef extern from "simd.h" nogil:
    enum:
        LANES
        N_LEVELS
        LEAST_SLIDE

    double table_variance(double given, double shortfall, double noise_slope)

    ctypedef struct Samples:
        int count, padded
        double* model
        double* mean
        double* data
        double* live
        double* given
        double* envelope
        double* level
        double* spread
        double* noise
        double* score
        double* factor
        double* target
        double n_live, data_sum, model_sum, mean_sum, power, worst

    ctypedef struct Slide:
        int n_al, n_ac, count_al, count_ac, n_out
        ptrdiff_t row_stride, sample_stride
        const double* weights

    ctypedef struct Kernels:
        const char* name
        void (*blend)(const double*, const int*, int, const int*, int, const double*, int, double*,
                      ptrdiff_t) noexcept nogil
        void (*slide)(const Slide*, const double*, double*, ptrdiff_t) noexcept nogil
        void (*fold)(double*, int, double*, int, ptrdiff_t, int) noexcept nogil
        void (*gram)(const double*, int, int, double*) noexcept nogil
        void (*product)(const double*, int, int, const double*, double*) noexcept nogil
        void (*scale)(const double*, int, int, const double*, double*) noexcept nogil
        void (*outer)(const double*, int, const double*, int, double*) noexcept nogil
        void (*place)(const double*, int, double*, ptrdiff_t) noexcept nogil
        void (*eliminate)(double*, int) noexcept nogil
        void (*load)(Samples*, const float*, const float*, const double*) noexcept nogil
        void (*expect)(Samples*, double, double, double) noexcept nogil
        double (*best_flux)(Samples*) noexcept nogil
        double (*compare)(Samples*, double, double) noexcept nogil
        void (*weigh)(Samples*, double, double, double, double, double) noexcept nogil


cdef inline int tiles_for(int n_columns) noexcept nogil:
    return (n_columns + LANES - 1) // LANES


cdef const Kernels* kernels() noexcept nogil
cpdef zeros(shape)
cdef empty(shape)
cdef int require(bint condition, str what) except -1
