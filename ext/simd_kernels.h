/* The body of simd.h for vectors of WIDTH doubles. Included once for each width. */

typedef double NAMED(vector) __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
#define V NAMED(vector)
#define AT(pointer) (*(V *)(pointer))
#define ZERO ((V){0})
#define INLINE static inline __attribute__((always_inline)) TARGET
/* Where the columns of vector `index` start in a tiled matrix. */
#define COLUMN(index, tile_stride) ((index) * WIDTH / 8 * (tile_stride) + (index) * WIDTH % 8)

INLINE void NAMED(blend_block)(const double *source, const int *bases, int n_bases, const int *taps,
                               int n_taps, const double *weights, const int n_out, const int block,
                               double *out, ptrdiff_t out_stride)
{
    for (int first = 0; first < n_bases; first += block)
        for (int lane = 0; lane < 8; lane += WIDTH) {
            const double *from[8];
            V sum[8][4];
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
                        AT(out + t * out_stride + 8 * (first + b) + lane) = sum[b][t];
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
    case 1: BLEND(1, 6); break;
    case 2: BLEND(2, 6); break;
    case 3: BLEND(3, WIDTH == 8 ? 6 : 4); break;
    default: BLEND(4, WIDTH == 8 ? 6 : 2);
    }
#undef BLEND
}

/* sum[c][v] = the dot product of column c of `panel` with each column of strip[v]. */
INLINE void NAMED(dots)(const double *panel, double *const *strip, const int n_vectors, int n_rows,
                        V sum[WIDTH][3])
{
    UNROLLED for (int c = 0; c < WIDTH; c++)
        UNROLLED for (int v = 0; v < n_vectors; v++) sum[c][v] = ZERO;
    for (ptrdiff_t i = 0; i < 8 * n_rows; i += 8) {
        V row[3];
        UNROLLED for (int v = 0; v < n_vectors; v++) row[v] = AT(strip[v] + i);
        UNROLLED for (int c = 0; c < WIDTH; c++)
            UNROLLED for (int v = 0; v < n_vectors; v++) sum[c][v] += panel[i + c] * row[v];
    }
}

/* Reflector c of a panel is I - gain[c] u u', where u is head[c] in the triangle and the panel's column c
 * in the rows. overlap[c][d] is the dot product of columns c and d < c. */
typedef struct {
    double head[WIDTH], gain[WIDTH], overlap[WIDTH][WIDTH];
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

INLINE void NAMED(factor_panel)(double *corner, ptrdiff_t n, double *panel, int n_rows,
                                NAMED(Reflectors) *out)
{
    static const double later[16] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
    V step = ZERO;
    UNROLLED for (int c = 0; c < WIDTH; c++) {
        V sum[4] = {ZERO, ZERO, ZERO, ZERO};
        const int previous = c ? c - 1 : 0;
        int i = 0;
        for (; i + 4 <= n_rows; i += 4)
            UNROLLED for (int k = 0; k < 4; k++)
                sum[k] = NAMED(advance)(panel + 8 * (i + k), previous, c, step, step[c], sum[k]);
        for (; i < n_rows; i++)
            sum[0] = NAMED(advance)(panel + 8 * i, previous, c, step, step[c], sum[0]);
        const V dot = (sum[0] + sum[1]) + (sum[2] + sum[3]);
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
        step = (head * AT(row) + dot) * AT(later + 7 - c) * gain;
        AT(row) -= head * step;
        row[c] = diagonal;
    }
}

INLINE void NAMED(reflect)(double *top, ptrdiff_t n, const double *panel, double *rows, int n_rows,
                           ptrdiff_t tile_stride, int first, const int n_vectors,
                           const NAMED(Reflectors) *with)
{
    double *strip[3];
    V step[WIDTH][3];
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
    for (ptrdiff_t i = 0; i < 8 * n_rows; i += 8) {
        V row[3];
        UNROLLED for (int v = 0; v < n_vectors; v++) row[v] = AT(strip[v] + i);
        UNROLLED for (int c = 0; c < WIDTH; c++)
            UNROLLED for (int v = 0; v < n_vectors; v++) row[v] -= panel[i + c] * step[c][v];
        UNROLLED for (int v = 0; v < n_vectors; v++) AT(strip[v] + i) = row[v];
    }
}

static TARGET void NAMED(fold)(double *triangle, int n_tiles, double *rows, int n_rows,
                               ptrdiff_t tile_stride, int first_column)
{
    const ptrdiff_t n = 8 * n_tiles;
    const int n_vectors = n / WIDTH;
    for (int p = first_column / WIDTH; p < n_vectors; p++) {
        NAMED(Reflectors) with;
        double *top = triangle + p * WIDTH * n, *panel = rows + COLUMN(p, tile_stride);
        NAMED(factor_panel)(top + p * WIDTH, n, panel, n_rows, &with);
        int v = p + 1;
        for (; v + 3 <= n_vectors; v += 3)
            NAMED(reflect)(top, n, panel, rows, n_rows, tile_stride, v, 3, &with);
        if (n_vectors - v == 2)
            NAMED(reflect)(top, n, panel, rows, n_rows, tile_stride, v, 2, &with);
        else if (n_vectors - v == 1)
            NAMED(reflect)(top, n, panel, rows, n_rows, tile_stride, v, 1, &with);
    }
}

INLINE void NAMED(gram_strip)(const double *rows, int n_rows, int p, int first, const int n_vectors,
                              double *out, ptrdiff_t out_stride)
{
    double *strip[3];
    V sum[WIDTH][3];
    UNROLLED for (int v = 0; v < n_vectors; v++) strip[v] = (double *)rows + COLUMN(first + v, 8 * n_rows);
    NAMED(dots)(rows + COLUMN(p, 8 * n_rows), strip, n_vectors, n_rows, sum);
    UNROLLED for (int c = 0; c < WIDTH; c++)
        UNROLLED for (int v = 0; v < n_vectors; v++)
            AT(out + c * out_stride + (first + v) * WIDTH) = sum[c][v];
}

/* Entries left of a row's own vector are not written. */
static TARGET void NAMED(gram)(const double *rows, int n_rows, int n_tiles, double *out)
{
    for (; n_tiles > 0; rows += 8 * n_rows, out += 64 * n_tiles--) {
        const int n_vectors = 8 * n_tiles / WIDTH;
        for (int p = 0; p < 8 / WIDTH; p++) {
            double *to = out + p * WIDTH * 8 * n_tiles;
            int v = p;
            for (; v + 3 <= n_vectors; v += 3)
                NAMED(gram_strip)(rows, n_rows, p, v, 3, to, 8 * n_tiles);
            if (n_vectors - v == 2)
                NAMED(gram_strip)(rows, n_rows, p, v, 2, to, 8 * n_tiles);
            else if (n_vectors - v == 1)
                NAMED(gram_strip)(rows, n_rows, p, v, 1, to, 8 * n_tiles);
        }
    }
}

static TARGET void NAMED(product)(const double *rows, int n_rows, int n_tiles, const double *vector,
                                  double *out)
{
    for (int i = 0; i < n_rows; i++) {
        V sum = ZERO;
        for (int v = 0; v < 8 * n_tiles / WIDTH; v++)
            sum += AT(rows + COLUMN(v, 8 * n_rows) + 8 * i) * AT(vector + v * WIDTH);
        double lanes[WIDTH];
        AT(lanes) = sum;
        UNROLLED for (int half = WIDTH / 2; half > 0; half /= 2)
            UNROLLED for (int lane = 0; lane < half; lane++) lanes[lane] += lanes[lane + half];
        out[i] = lanes[0];
    }
}

static TARGET void NAMED(scale)(const double *rows, int n_rows, int n_tiles, const double *factors,
                                double *out)
{
    for (int tile = 0; tile < n_tiles; tile++)
        for (int i = 0; i < n_rows; i++, rows += 8, out += 8)
            UNROLLED for (int lane = 0; lane < 8; lane += WIDTH) AT(out + lane) = factors[i] * AT(rows + lane);
}

static const Kernels NAMED(kernels) = {
    LABEL, NAMED(blend), NAMED(fold), NAMED(gram), NAMED(product), NAMED(scale),
};

#undef V
#undef AT
#undef ZERO
#undef INLINE
#undef COLUMN
#undef WIDTH
#undef LABEL
#undef TARGET
