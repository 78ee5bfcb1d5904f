/* The inner loops of a fit, compiled once for each vector width as those of simd.h are. */
#include <stddef.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

typedef struct {
    int lanes; /* floats in a vector */
    /* out[t * out_stride + to[v] + lane] = sum_k weights[k * n_out + t] * source[from[v] + taps[k] + lane],
     * for t < n_out <= 4. Vectors are stored in order, so a later one may overwrite an earlier one's end. */
    void (*mix)(const float *source, const int *from, const int *to, int n_vectors, const int *taps,
                int n_taps, const float *weights, int n_out, float *out, ptrdiff_t out_stride);
    /* The same for pairs of lines that are a vector and a half long, whose two halves then share a vector.
     * `from` and `to` list each line's start, and n_out is 3 or 4. NULL where that does not pay. */
    void (*mix_lines)(const float *source, const int *from, const int *to, int n_pairs, const int *taps,
                      int n_taps, const float *weights, int n_out, float *out, ptrdiff_t out_stride);
    /* out[i * out_stride + j] = sum_s weights[s] * rows[i * length + s] * rows[j * length + s], for
     * j <= i < n_rows. `length` is a multiple of 8. */
    void (*moments)(const double *rows, int n_rows, const double *weights, int length, double *out,
                    ptrdiff_t out_stride);
} FitKernels;

#define PASTE_(name, bytes) name##_in_##bytes
#define PASTE(name, bytes) PASTE_(name, bytes)
#define SIZED(name) PASTE(name, BYTES)
#define EACH _Pragma("GCC unroll 8") for

#define BYTES 16
#define FIT_TARGET
#include "fit_simd_kernels.h"

#if defined(__x86_64__)
#define BYTES 32
#define FIT_TARGET __attribute__((target("avx2,fma")))
#include "fit_simd_kernels.h"

#define BYTES 64
#define FIT_TARGET __attribute__((target("avx512f,fma")))
#include "fit_simd_kernels.h"
#endif

/* The loops for one of the instruction sets that simd.h names. */
static inline const FitKernels *fit_kernels(const char *name)
{
#if defined(__x86_64__)
    if (strcmp(name, "avx512") == 0)
        return &fit_kernels_in_64;
    if (strcmp(name, "avx2") == 0)
        return &fit_kernels_in_32;
#endif
    return &fit_kernels_in_16;
}
