cdef extern from "simd.h" nogil:
    enum:
        LANES

    ctypedef struct Kernels:
        const char* name
        void (*blend)(const double*, const int*, int, const int*, int, const double*, int, double*,
                      ptrdiff_t) noexcept nogil
        void (*fold)(double*, int, double*, int, ptrdiff_t, int) noexcept nogil
        void (*gram)(const double*, int, int, double*) noexcept nogil
        void (*product)(const double*, int, int, const double*, double*) noexcept nogil
        void (*scale)(const double*, int, int, const double*, double*) noexcept nogil

    int usable_kernels(const Kernels** out)

cdef const Kernels* kernels() noexcept nogil
cpdef zeros(shape)
cdef int require(bint condition, str what) except -1
