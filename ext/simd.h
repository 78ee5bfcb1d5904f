/* The few inner loops that Cython cannot express, compiled once for each vector width and chosen at run
 * time. BLAS does not reach them: at 18 x 25 its call overhead exceeds the arithmetic.
 *
 * Matrices are "tiled": element (row, column) lies at (column / 8) * tile_stride + row * 8 + column % 8. */
#include <math.h>
#include <stddef.h>
#include <string.h>

enum { LANES = 8 }; /* doubles in a row of a tile: one AVX-512 register, and one cache line */

typedef struct {
    const char *name;
    /* out[t * out_stride + 8 * b + lane] = sum_k weights[k * n_out + t] * source[bases[b] + taps[k] + lane],
     * for t < n_out <= 4. */
    void (*blend)(const double *source, const int *bases, int n_bases, const int *taps, int n_taps,
                  const double *weights, int n_out, double *out, ptrdiff_t out_stride);
    /* Householder-reduce tiled rows, which are zero before `first_column` and are destroyed, into a
     * row-major upper triangle of 8 * n_tiles columns. */
    void (*fold)(double *triangle, int n_tiles, double *rows, int n_rows, ptrdiff_t tile_stride,
                 int first_column);
    /* The upper part of rows' * rows: for each tile, its 8 rows from that tile's first column on. */
    void (*gram)(const double *rows, int n_rows, int n_tiles, double *out);
    /* out = rows * vector */
    void (*product)(const double *rows, int n_rows, int n_tiles, const double *vector, double *out);
    /* Multiply each row by its own factor. */
    void (*scale)(const double *rows, int n_rows, int n_tiles, const double *factors, double *out);
} Kernels;

#define JOIN_(name, width) name##_##width
#define JOIN(name, width) JOIN_(name, width)
#define NAMED(name) JOIN(name, WIDTH)
#define UNROLLED _Pragma("GCC unroll 8")

#define WIDTH 2
#define LABEL "portable"
#define TARGET
#include "simd_kernels.h"

#if defined(__x86_64__)
#define WIDTH 4
#define LABEL "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#include "simd_kernels.h"

#define WIDTH 8
#define LABEL "avx512"
#define TARGET __attribute__((target("avx512f,fma")))
#include "simd_kernels.h"
#endif

/* Fills `out` with the sets that this processor can run, slowest first, and returns their number. */
static inline int usable_kernels(const Kernels **out)
{
    int count = 0;
    out[count++] = &kernels_2;
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        out[count++] = &kernels_4;
        if (__builtin_cpu_supports("avx512f"))
            out[count++] = &kernels_8;
    }
#endif
    return count;
}
