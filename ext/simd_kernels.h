/* The body of simd.h for vectors of WIDTH doubles. Included once for each width. */

typedef double NAMED(vector) __attribute__((vector_size(sizeof(double) * WIDTH), aligned(sizeof(double)), may_alias));
#define V NAMED(vector)
#define AT(pointer) (*(V *)(pointer))
#define ZERO ((V){0})
#define INLINE static inline __attribute__((always_inline)) TARGET
#define MOST_BLOCKS 8  /* vectors that `blend` sums at once, for each of its outputs */
#define MOST_OUTPUTS 4
#define STRIP 3        /* vectors that take a panel's reflections at once: WIDTH * STRIP sums fit the registers */
#define PANELS (24 / WIDTH) /* that pass over a strip together: with it, they fill the level 1 cache */
/* Where the columns of vector `index` start in a tiled matrix. */
#define COLUMN(index, tile_stride) ((index) * WIDTH / LANES * (tile_stride) + (index) * WIDTH % LANES)

INLINE void NAMED(blend_block)(const double *source, const int *bases, int n_bases, const int *taps,
                               int n_taps, const double *weights, const int n_out, const int block,
                               double *out, ptrdiff_t out_stride)
{
    for (int first = 0; first < n_bases; first += block)
        for (int lane = 0; lane < LANES; lane += WIDTH) {
            const double *from[MOST_BLOCKS];
            V sum[MOST_BLOCKS][MOST_OUTPUTS];
            UNROLLED for (int b = 0; b < block; b++) {
                from[b] = source + lane + bases[first + b < n_bases ? first + b : first];
                UNROLLED for (int t = 0; t < n_out; t++) sum[b][t] = ZERO;
            }
            for (int k = 0; k < n_taps; k++) {
                const ptrdiff_t tap = taps[k];
                UNROLLED for (int b = 0; b < block; b++) {
                    const V value = AT(from[b] + tap);
                    UNROLLED for (int t = 0; t < n_out; t++) sum[b][t] += weights[k * n_out + t] * value;
                }
            }
            UNROLLED for (int b = 0; b < block; b++)
                if (first + b < n_bases) {
                    UNROLLED for (int t = 0; t < n_out; t++)
                        AT(out + t * out_stride + LANES * (first + b) + lane) = sum[b][t];
                }
        }
}

static TARGET void NAMED(blend)(const double *source, const int *bases, int n_bases, const int *taps,
                                int n_taps, const double *weights, int n_out, double *out,
                                ptrdiff_t out_stride)
{
    /* As many sums as the registers hold: 32 with AVX-512, else 16. */
#define BLEND(n, block) \
    NAMED(blend_block)(source, bases, n_bases, taps, n_taps, weights, n, block, out, out_stride)
    switch (n_out) {
    case 1:
        if (n_bases <= 3) BLEND(1, 3);
        else if (n_bases <= 4) BLEND(1, 4);
        else if (n_bases <= 6) BLEND(1, 6);
        else BLEND(1, 8);
        break;
    case 2: BLEND(2, 6); break;
    case 3: BLEND(3, WIDTH == 8 ? 6 : 4); break;
    default: BLEND(4, WIDTH == 8 ? 6 : 2);
    }
#undef BLEND
}

/* sum[c][v] = the dot product of column c of `panel` with each column of strip[v]. */
INLINE void NAMED(dots)(const double *panel, double *const *strip, const int n_vectors, int n_rows,
                        V sum[WIDTH][STRIP])
{
    UNROLLED for (int c = 0; c < WIDTH; c++)
        UNROLLED for (int v = 0; v < n_vectors; v++) sum[c][v] = ZERO;
    for (ptrdiff_t i = 0; i < LANES * n_rows; i += LANES) {
        V row[STRIP];
        UNROLLED for (int v = 0; v < n_vectors; v++) row[v] = AT(strip[v] + i);
        UNROLLED for (int c = 0; c < WIDTH; c++)
            UNROLLED for (int v = 0; v < n_vectors; v++) sum[c][v] += panel[i + c] * row[v];
    }
}

/* Reflector c of a panel is I - gain[c] u u', where u is head[c] in the triangle and the panel's column c
 * in the rows. overlap[c][d] is the dot product of columns c and d < c. */
typedef struct {
    double head[WIDTH], gain[WIDTH], overlap[WIDTH][WIDTH];
    int n_rows; /* the later rows are still zero in these columns */
} NAMED(Reflectors);

/* Apply the previous reflector to one row, and add that row's share of column c's dot products. */
INLINE V NAMED(advance)(double *row, int previous, int c, V step, double step_c, V sum)
{
    const V factor = row[previous] - ZERO;
    const V lead = (row[c] - ZERO) - factor * step_c;
    const V updated = AT(row) - factor * step;
    AT(row) = updated;
    return sum + lead * updated;
}

/* Zero WIDTH columns of the rows into the triangle's `corner`, one reflector at a time. With x the column
 * and r the diagonal:  r' = -sign(r) sqrt(r^2 + x'x),  head = r - r',  gain = -1 / (r' head). */
INLINE void NAMED(factor_panel)(double *corner, ptrdiff_t n, double *panel, int n_rows,
                                NAMED(Reflectors) *out)
{
    static const double later[2 * LANES] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
    V step = ZERO;
    UNROLLED for (int c = 0; c < WIDTH; c++) {
        V sum[4] = {ZERO, ZERO, ZERO, ZERO};
        const int previous = c ? c - 1 : 0;
        int i = 0;
        for (; i + 4 <= n_rows; i += 4)
            UNROLLED for (int k = 0; k < 4; k++)
                sum[k] = NAMED(advance)(panel + LANES * (i + k), previous, c, step, step[c], sum[k]);
        for (; i < n_rows; i++)
            sum[0] = NAMED(advance)(panel + LANES * i, previous, c, step, step[c], sum[0]);
        const V dot = (sum[0] + sum[1]) + (sum[2] + sum[STRIP]);
        AT(out->overlap[c]) = dot;
        /* Below this, squares lose bits to underflow and the reflector would not be orthogonal. */
        if (!(dot[c] > 1e-280)) {
            out->head[c] = out->gain[c] = 0;
            step = ZERO;
            continue;
        }
        double *row = corner + c * n;
        const double old = row[c], diagonal = -copysign(sqrt(old * old + dot[c]), old);
        const double head = out->head[c] = old - diagonal, gain = out->gain[c] = -1 / (diagonal * head);
        step = (head * AT(row) + dot) * AT(later + LANES - 1 - c) * gain;
        AT(row) -= head * step;
        row[c] = diagonal;
    }
}

/* Apply a panel's reflectors to a strip of later columns, `top` in the triangle and A in the rows:
 *     step[c] = gain[c] (head[c] top[c] + x_c' A - sum_{d<c} overlap[c][d] step[d]),
 *     top[c] -= head[c] step[c],    A -= sum_c x_c step[c]. */
INLINE void NAMED(reflect)(double *top, ptrdiff_t n, const double *panel, double *rows, ptrdiff_t tile_stride,
                           int first, const int n_vectors, const NAMED(Reflectors) *with)
{
    const int n_rows = with->n_rows;
    double *strip[STRIP];
    V step[WIDTH][STRIP];
    UNROLLED for (int v = 0; v < n_vectors; v++) {
        strip[v] = rows + COLUMN(first + v, tile_stride);
        UNROLLED for (int c = 0; c < WIDTH; c++) __builtin_prefetch(top + c * n + (first + v) * WIDTH, 1);
    }
    NAMED(dots)(panel, strip, n_vectors, n_rows, step);
    UNROLLED for (int c = 0; c < WIDTH; c++)
        UNROLLED for (int v = 0; v < n_vectors; v++) {
            double *entry = top + c * n + (first + v) * WIDTH;
            V sum = step[c][v] + with->head[c] * AT(entry);
            UNROLLED for (int d = 0; d < c; d++) sum -= with->overlap[c][d] * step[d][v];
            step[c][v] = with->gain[c] * sum;
            AT(entry) -= with->head[c] * step[c][v];
        }
    for (ptrdiff_t i = 0; i < LANES * n_rows; i += LANES) {
        V row[STRIP];
        UNROLLED for (int v = 0; v < n_vectors; v++) row[v] = AT(strip[v] + i);
        UNROLLED for (int c = 0; c < WIDTH; c++)
            UNROLLED for (int v = 0; v < n_vectors; v++) row[v] -= panel[i + c] * step[c][v];
        UNROLLED for (int v = 0; v < n_vectors; v++) AT(strip[v] + i) = row[v];
    }
}

/* Apply the panels first <= p < last to the vectors from `vector` to `stop`. A strip takes them all while it
 * is in the level 1 cache. */
static TARGET void NAMED(reflect_all)(double *triangle, ptrdiff_t n, double *rows, ptrdiff_t tile_stride,
                                      int first, int last, const NAMED(Reflectors) *with, int vector, int stop)
{
#define REFLECT(n_vectors)                                                                               \
    for (int p = first; p < last; p++)                                                                   \
        NAMED(reflect)(triangle + p * WIDTH * n, n, rows + COLUMN(p, tile_stride), rows, tile_stride,    \
                       vector, n_vectors, &with[p - first])
    for (; vector + STRIP <= stop; vector += STRIP) REFLECT(STRIP);
    if (stop - vector == 2) REFLECT(2);
    if (stop - vector == 1) REFLECT(1);
#undef REFLECT
}

/* The number of rows up to the last that is not zero in this panel, and at least `least`. */
INLINE int NAMED(rows_reached)(const double *panel, int n_rows, int least)
{
    for (; n_rows > least; n_rows--)
        for (int c = 0; c < WIDTH; c++)
            if (panel[LANES * (n_rows - 1) + c] != 0) return n_rows;
    return least;
}

static TARGET void NAMED(fold)(double *triangle, int n_tiles, double *rows, int n_rows,
                               ptrdiff_t tile_stride, int first_column)
{
    const ptrdiff_t n = LANES * n_tiles;
    const int n_vectors = n / WIDTH;
    int reached = 0;
    for (int first = first_column / WIDTH, last; first < n_vectors; first = last) {
        NAMED(Reflectors) with[PANELS];
        /* Counted from the end, so that the later columns come in whole strips. */
        last = first + 1 + (n_vectors - first - 1) % PANELS;
        for (int p = first; p < last; p++) {
            double *panel = rows + COLUMN(p, tile_stride);
            reached = with[p - first].n_rows = NAMED(rows_reached)(panel, n_rows, reached);
            NAMED(factor_panel)(triangle + p * WIDTH * (n + 1), n, panel, reached, &with[p - first]);
            NAMED(reflect_all)(triangle, n, rows, tile_stride, p, p + 1, &with[p - first], p + 1, last);
        }
        NAMED(reflect_all)(triangle, n, rows, tile_stride, first, last, with, last, n_vectors);
    }
}

INLINE void NAMED(gram_strip)(const double *rows, int n_rows, int p, int first, const int n_vectors,
                              double *out, ptrdiff_t out_stride)
{
    double *strip[STRIP];
    V sum[WIDTH][STRIP];
    UNROLLED for (int v = 0; v < n_vectors; v++) strip[v] = (double *)rows + COLUMN(first + v, LANES * n_rows);
    NAMED(dots)(rows + COLUMN(p, LANES * n_rows), strip, n_vectors, n_rows, sum);
    UNROLLED for (int c = 0; c < WIDTH; c++)
        UNROLLED for (int v = 0; v < n_vectors; v++)
            AT(out + c * out_stride + (first + v) * WIDTH) = sum[c][v];
}

/* Entries left of a row's own vector are not written. */
static TARGET void NAMED(gram)(const double *rows, int n_rows, int n_tiles, double *out)
{
    for (; n_tiles > 0; rows += LANES * n_rows, out += LANES * LANES * n_tiles--) {
        const int n_vectors = LANES * n_tiles / WIDTH;
        for (int p = 0; p < LANES / WIDTH; p++) {
            double *to = out + p * WIDTH * LANES * n_tiles;
            int v = p;
            for (; v + STRIP <= n_vectors; v += STRIP)
                NAMED(gram_strip)(rows, n_rows, p, v, STRIP, to, LANES * n_tiles);
            if (n_vectors - v == 2)
                NAMED(gram_strip)(rows, n_rows, p, v, 2, to, LANES * n_tiles);
            else if (n_vectors - v == 1)
                NAMED(gram_strip)(rows, n_rows, p, v, 1, to, LANES * n_tiles);
        }
    }
}

static TARGET void NAMED(product)(const double *rows, int n_rows, int n_tiles, const double *vector,
                                  double *out)
{
    /* Several rows at once, so that no sum waits for the one before. */
    enum { ROWS = 4 };
    for (int first = 0; first < n_rows; first += ROWS) {
        int row[ROWS];
        V sum[ROWS];
        UNROLLED for (int r = 0; r < ROWS; r++) row[r] = first + r < n_rows ? first + r : first, sum[r] = ZERO;
        for (ptrdiff_t tile = 0; tile < n_tiles; tile++)
            UNROLLED for (int lane = 0; lane < LANES; lane += WIDTH)
                UNROLLED for (int r = 0; r < ROWS; r++)
                    sum[r] += AT(rows + LANES * (tile * n_rows + row[r]) + lane) * AT(vector + LANES * tile + lane);
        UNROLLED for (int r = 0; r < ROWS; r++) {
            typedef double Pair __attribute__((vector_size(2 * sizeof(double))));
            Pair pair = {sum[r][0], sum[r][1]};
            UNROLLED for (int lane = 2; lane < WIDTH; lane += 2) pair += (Pair){sum[r][lane], sum[r][lane + 1]};
            out[row[r]] = pair[0] + pair[1];
        }
    }
}

static TARGET void NAMED(scale)(const double *rows, int n_rows, int n_tiles, const double *factors,
                                double *out)
{
    for (int tile = 0; tile < n_tiles; tile++)
        for (int i = 0; i < n_rows; i++, rows += LANES, out += LANES)
            UNROLLED for (int lane = 0; lane < LANES; lane += WIDTH) AT(out + lane) = factors[i] * AT(rows + lane);
}

static TARGET void NAMED(outer)(const double *left, int n_left, const double *right, int n_right, double *out)
{
    for (int i = 0; i < n_left; i++, out += n_right) {
        const double factor = left[i];
        for (int j = 0; j < n_right; j += WIDTH) AT(out + j) = factor * AT(right + j);
    }
}

static TARGET void NAMED(place)(const double *line, int n_tiles, double *out, ptrdiff_t tile_stride)
{
    for (int tile = 0; tile < n_tiles; tile++, line += LANES, out += tile_stride)
        UNROLLED for (int lane = 0; lane < LANES; lane += WIDTH) AT(out + lane) = AT(line + lane);
}

static TARGET void NAMED(eliminate)(double *matrix, int pivot)
{
    static const double unit[2 * LANES] = {[LANES] = 1};
    const double inverse = 1 / matrix[pivot * LANES + pivot];
    double factor[LANES];
    UNROLLED for (int i = 0; i < LANES; i++) factor[i] = matrix[i * LANES + pivot] * inverse;
    UNROLLED for (int lane = 0; lane < LANES; lane += WIDTH) {
        /* With -1 in place of the pivot, and its column cleared, one update serves all the columns. */
        const V here = AT(unit + LANES - pivot + lane), others = 1 - here;
        const V row = AT(matrix + pivot * LANES + lane) * others - here;
        UNROLLED for (int i = 0; i < LANES; i++)
            AT(matrix + i * LANES + lane) = AT(matrix + i * LANES + lane) * others - factor[i] * row;
        AT(matrix + pivot * LANES + lane) = row * inverse;
    }
}

#include "simd_screen.h"
#include "simd_slide.h"

static const Kernels NAMED(kernels) = {
    LABEL, NAMED(blend), NAMED(slide), NAMED(fold), NAMED(gram), NAMED(product), NAMED(scale), NAMED(outer),
    NAMED(place), NAMED(eliminate), NAMED(load), NAMED(expect), NAMED(best_flux),
    NAMED(compare), NAMED(weigh),
};

#undef V
#undef AT
#undef ZERO
#undef INLINE
#undef COLUMN
#undef PANELS
#undef WIDTH
#undef LABEL
#undef TARGET
