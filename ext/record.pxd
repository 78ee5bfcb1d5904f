# The float64 fields that start a window's record; see streamcal.model.windows.
cdef enum:
    SOURCE_AL = 2
    SOURCE_AC = 3
    AL_RATE = 4
    AC_RATE = 5
    FLUX = 6
    BACKGROUND = 7
    N_FIELDS = 8


cdef inline const float* samples_of(const double* record, int head) noexcept nogil:
    return <const float*>(record + head)


cdef inline const float* variance_of(const double* record, int head, int n_samples, int width) noexcept nogil:
    """NULL if the records hold none."""
    cdef int words = (n_samples + 1) // 2
    return <const float*>(record + head + words) if width >= head + 2 * words else NULL


cdef inline double larger(double value, double limit) noexcept nogil:
    """The limit, if the value is NaN."""
    return value if value > limit else limit


cdef inline double within(double value, double limit) noexcept nogil:
    """Clamped to ±limit, NaN included."""
    return larger(value, -limit) if value < limit else limit


cdef inline double noise_floor(const double* record, double read_variance) noexcept nogil:
    """The variance of an empty sample. One electron² at least, so that no weight is infinite."""
    return larger(record[BACKGROUND] + read_variance, 1)
