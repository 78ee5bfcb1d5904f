"""A checksum of 32-bit words that can be carried on from batch to batch: h ← K h + w, modulo 2⁶⁴.

Stores keep these numbers, so it must never change. It guards against accidents, not against forgery.
"""

from libc.stdint cimport int64_t, uint32_t, uint64_t

from streamcal._ext.simd cimport require

cdef uint64_t K = 0x9E3779B97F4A7C15ULL
cdef uint64_t K2 = K * K, K3 = K2 * K, K4 = K2 * K2

# The bits of a float32.
cdef enum:
    MAGNITUDE = 0x7FFFFFFF
    INFINITE = 0x7F800000
    QUIET_NAN = 0x7FC00000


cdef inline uint64_t canonical(uint32_t word, bint is_float) noexcept nogil:
    """Floats have two zeros and many NaNs, and writers differ in which they keep."""
    cdef uint32_t magnitude = word & MAGNITUDE
    if is_float and magnitude - 1U >= <uint32_t>INFINITE:  # zero wraps round
        return QUIET_NAN if magnitude else 0
    return word


cdef inline uint64_t carried(uint64_t h, const uint32_t* w, Py_ssize_t count, bint is_float) noexcept nogil:
    """Four steps at a time, h ← K⁴ h + K³ w₀ + K² w₁ + K w₂ + w₃, so that the products overlap."""
    while count >= 4:
        h = K4 * h + (
            K3 * canonical(w[0], is_float)
            + K2 * canonical(w[1], is_float)
            + K * canonical(w[2], is_float)
            + canonical(w[3], is_float)
        )
        w, count = w + 4, count - 4
    while count:
        h = K * h + canonical(w[0], is_float)
        w, count = w + 1, count - 1
    return h


def digest(uint64_t h, const uint32_t[::1] words, bint is_float):
    """`h` carried on over words (n,), which may be the bits of float32 numbers."""
    if words.shape[0]:
        with nogil:
            h = carried(h, &words[0], words.shape[0], is_float)
    return h


def digest_rows(
    uint64_t[::1] h_out, const uint32_t[::1] floats, const int64_t[::1] starts, const int64_t[::1] lengths
):
    """Carry each of h_out (n_rows,) on over its run of `floats`, given by starts and lengths (n_rows,)."""
    cdef Py_ssize_t row
    require(h_out.shape[0] == starts.shape[0] == lengths.shape[0], "h_out, starts and lengths")
    for row in range(h_out.shape[0]):
        if lengths[row]:
            require(0 <= starts[row] and 0 < lengths[row] <= floats.shape[0] - starts[row], "floats and rows")
            h_out[row] = carried(h_out[row], &floats[starts[row]], lengths[row], True)
