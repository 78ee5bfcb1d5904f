/* The inner loops that Cython cannot express, compiled once for each vector width and chosen at run time.
 * BLAS does not reach them: at 18 x 25 its call overhead exceeds the arithmetic.
 *
 * The tiled layout. A matrix is cut into tiles of LANES columns, and each tile is stored whole, row after
 * row. One row of one tile is then one cache line and one AVX-512 register:
 *
 *                 tile 0           tile 1
 *               columns 0-7      columns 8-15         in memory
 *     row 0   [ a a a a a a a a | d d d d d d d d ]
 *     row 1   [ b b b b b b b b | e e e e e e e e ]   a b c ... d e f ...
 *     row 2   [ c c c c c c c c | f f f f f f f f ]   |<------->| tile_stride, at least LANES * n_rows
 *
 * Element (row, column) lies at (column / LANES) * tile_stride + row * LANES + column % LANES, and an array of
 * them has the shape (n_tiles, n_rows, LANES). Unused columns hold zeros. */
#ifndef STREAMCAL_SIMD_H
#define STREAMCAL_SIMD_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#define LANES 8
/* The pilot errs by a different share in the core and in the wings, so samples are sorted into levels, each a
 * factor of 4 fainter than the one before. */
#define N_LEVELS 6
#define LARGER(value, limit) ((value) > (limit) ? (value) : (limit))

/* The table's variance for a sample that lies `shortfall` below its model. One that was made from the sample
 * holds `noise_slope` times the sample's noise. Low samples would then weigh more than high ones, and pull a
 * fit down by that many electrons. */
static inline __attribute__((always_inline)) double table_variance(double given, double shortfall,
                                                                   double noise_slope)
{
    return LARGER(given + noise_slope * shortfall, 0.3 * given);
}

/* One window under the screen. Each array has `padded` entries, a multiple of LANES; beyond `count` the
 * inputs are zero. */
typedef struct {
    int count, padded;
    double *model, *mean;     /* in: the pilot's profile and the basis's mean */
    double *data, *live;      /* the samples, and 1 for each; both 0 where masked */
    double *given;            /* the table's variances; 0 for none */
    double *envelope;         /* the model, kept above zero */
    double *level, *spread;   /* the level of its brightness, and the pilot's relative error there */
    double *noise, *score;    /* the variance, and the squared residual over it */
    double *factor, *target;  /* out: flux / sigma, and (sample - flux * mean) / sigma */
    double n_live, data_sum, model_sum, mean_sum, power, worst;
} Samples;

/* A stencil of count_al x count_ac taps that slides over a table, two entries for each of n_al x n_ac samples.
 * The strides are in doubles: between the table's rows, and between the first rows of two samples AL. */
typedef struct {
    int n_al, n_ac, count_al, count_ac, n_out;
    ptrdiff_t row_stride, sample_stride;
    const double *weights; /* (count_al, count_ac, n_out) */
} Slide;
#define LEAST_SLIDE 6 /* samples AC */

typedef struct {
    const char *name;

    /* out[t * out_stride + LANES * b + lane] = sum_k weights[k * n_out + t] * source[bases[b] + taps[k] + lane]
     * bases (n_bases), taps (n_taps), weights (n_taps, n_out), n_out <= 4 */
    void (*blend)(const double *source, const int *bases, int n_bases, const int *taps, int n_taps,
                  const double *weights, int n_out, double *out, ptrdiff_t out_stride);
    /* The same for a whole window that is not binned AC, with each entry loaded once for up to three taps.
     * source: the table from the first sample's first tap on; out (n_out, n_al, n_ac, LANES) */
    void (*slide)(const Slide *by, const double *source, double *out, ptrdiff_t out_stride);
    /* [R; rows] = Q [R'; 0] by Householder reflections.
     * triangle (LANES * n_tiles, LANES * n_tiles), row-major; rows tiled, zero before `first_column`, destroyed.
     * Where each row starts no earlier than the one above it, its leading zeros cost nothing. */
    void (*fold)(double *triangle, int n_tiles, double *rows, int n_rows, ptrdiff_t tile_stride,
                 int first_column);
    /* The upper part of rows' rows: for each tile, its LANES rows from that tile's first column on.
     * rows (n_tiles, n_rows, LANES) */
    void (*gram)(const double *rows, int n_rows, int n_tiles, double *out);
    /* out = rows vector.  rows (n_tiles, n_rows, LANES), vector (LANES * n_tiles), out (n_rows) */
    void (*product)(const double *rows, int n_rows, int n_tiles, const double *vector, double *out);
    /* out = diag(factors) rows.  rows and out (n_tiles, n_rows, LANES), factors (n_rows) */
    void (*scale)(const double *rows, int n_rows, int n_tiles, const double *factors, double *out);
    /* out[i * n_right + j] = left[i] * right[j].  It reads `right` and writes `out` up to LANES too far. */
    void (*outer)(const double *left, int n_left, const double *right, int n_right, double *out);
    /* out[tile * tile_stride + lane] = line[LANES * tile + lane]: one row into a tiled matrix. */
    void (*place)(const double *line, int n_tiles, double *out, ptrdiff_t tile_stride);
    /* The sweep operator on a symmetric (LANES, LANES) matrix of sums of products, whose pivot is positive.
     * Between swept columns it leaves minus their covariance; between a swept column and another, the
     * coefficient that fits the other; between the others, the sums of products of their residuals. */
    void (*eliminate)(double *matrix, int pivot);

    /* Fill data, live, given, envelope, level, spread and the sums.
     * samples and variances (count), the latter or NULL; scatter (N_LEVELS) */
    void (*load)(Samples *w, const float *samples, const float *variances, const double *scatter);
    /* noise = the table's variance, or else flux * envelope + empty */
    void (*expect)(Samples *w, double flux, double empty, double noise_slope);
    /* sum(model data / noise) / power, with power = sum(model^2 / noise) */
    double (*best_flux)(Samples *w);
    /* score = (data - flux model)^2 / (noise + (tolerance flux envelope spread)^2); sets worst; returns the sum */
    double (*compare)(Samples *w, double flux, double tolerance);
    /* Fill factor and target, with sigma^2 = (noise + (floor envelope)^2 + (tolerance envelope spread)^2) / weight */
    void (*weigh)(Samples *w, double flux, double empty, double floor, double tolerance, double weight);
} Kernels;

#endif
