/* The body of fit_simd.h for vectors of BYTES bytes. Included once for each width. */

typedef float SIZED(floats) __attribute__((vector_size(BYTES), aligned(4), may_alias));
typedef double SIZED(doubles) __attribute__((vector_size(BYTES), aligned(8), may_alias));
#define FLOATS SIZED(floats)
#define DOUBLES SIZED(doubles)

/* `block` vectors at a time, so that each weight is loaded once for them all. */
static inline __attribute__((always_inline)) FIT_TARGET void
SIZED(mix_blocks)(const float *source, const int *from, const int *to, int n_vectors, const int *taps,
                  int n_taps, const float *weights, const int n_out, const int block, float *out,
                  ptrdiff_t out_stride)
{
    for (int first = 0; first < n_vectors; first += block) {
        const float *start[6];
        FLOATS sum[6][4];
        EACH (int v = 0; v < block; v++) {
            start[v] = source + from[first + v < n_vectors ? first + v : first];
            EACH (int t = 0; t < n_out; t++) sum[v][t] = (FLOATS){0};
        }
        for (ptrdiff_t k = 0; k < n_taps; k++) {
            const ptrdiff_t tap = taps[k];
            EACH (int v = 0; v < block; v++) {
                FLOATS value = *(const FLOATS *)(start[v] + tap);
#if BYTES > 16
                /* Or the compiler loads it again for each product, and most loads straddle a cache line. */
                __asm__("" : "+v"(value));
#endif
                EACH (int t = 0; t < n_out; t++) sum[v][t] += weights[k * n_out + t] * value;
            }
        }
        EACH (int v = 0; v < block; v++)
            if (first + v < n_vectors) {
                EACH (int t = 0; t < n_out; t++) *(FLOATS *)(out + t * out_stride + to[first + v]) = sum[v][t];
            }
    }
}

static FIT_TARGET void SIZED(mix)(const float *source, const int *from, const int *to, int n_vectors,
                                  const int *taps, int n_taps, const float *weights, int n_out, float *out,
                                  ptrdiff_t out_stride)
{
    /* As many sums as the registers hold: 32 with AVX-512, else 16. */
#define MIX(n, block) \
    SIZED(mix_blocks)(source, from, to, n_vectors, taps, n_taps, weights, n, block, out, out_stride)
    switch (n_out) {
    case 1: MIX(1, 6); break;
    case 2: MIX(2, 4); break;
    case 3: MIX(3, BYTES == 64 ? 6 : BYTES == 32 ? 4 : 3); break;
    default: MIX(4, BYTES == 64 ? 6 : 2);
    }
#undef MIX
}

#if BYTES == 32
static inline __attribute__((always_inline)) FIT_TARGET void
mix_line_pairs(const float *source, const int *from, const int *to, int n_pairs, const int *taps, int n_taps,
               const float *weights, const int n_out, float *out, ptrdiff_t out_stride)
{
    for (int pair = 0; pair < n_pairs; pair++, from += 2, to += 2) {
        const float *upper = source + from[0], *lower = source + from[1];
        FLOATS sum[3][4];
        EACH (int v = 0; v < 3; v++) EACH (int t = 0; t < n_out; t++) sum[v][t] = (FLOATS){0};
        for (ptrdiff_t k = 0; k < n_taps; k++) {
            const ptrdiff_t tap = taps[k];
            FLOATS values[3] = {*(const FLOATS *)(upper + tap), *(const FLOATS *)(lower + tap),
                                _mm256_loadu2_m128(lower + tap + 8, upper + tap + 8)};
            __asm__("" : "+v"(values[0]), "+v"(values[1]));
            EACH (int t = 0; t < n_out; t++)
                EACH (int v = 0; v < 3; v++) sum[v][t] += weights[k * n_out + t] * values[v];
        }
        EACH (int t = 0; t < n_out; t++) {
            float *row = out + t * out_stride;
            *(FLOATS *)(row + to[0]) = sum[0][t];
            *(FLOATS *)(row + to[1]) = sum[1][t];
            _mm256_storeu2_m128(row + to[1] + 8, row + to[0] + 8, sum[2][t]);
        }
    }
}

static FIT_TARGET void mix_lines(const float *source, const int *from, const int *to, int n_pairs,
                                 const int *taps, int n_taps, const float *weights, int n_out, float *out,
                                 ptrdiff_t out_stride)
{
    if (n_out == 3)
        mix_line_pairs(source, from, to, n_pairs, taps, n_taps, weights, 3, out, out_stride);
    else
        mix_line_pairs(source, from, to, n_pairs, taps, n_taps, weights, 4, out, out_stride);
}
#define MIX_LINES mix_lines
#else
#define MIX_LINES NULL
#endif

static FIT_TARGET void SIZED(moments)(const double *rows, int n_rows, const double *weights, int length,
                                      double *out, ptrdiff_t out_stride)
{
    enum { LANES = BYTES / 8, BLOCK = 4 };
    for (int i = 0; i < n_rows; i++)
        for (int first = 0; first <= i; first += BLOCK) {
            const double *other[BLOCK];
            DOUBLES sum[BLOCK];
            EACH (int j = 0; j < BLOCK; j++) {
                other[j] = rows + (ptrdiff_t)(first + j <= i ? first + j : i) * length;
                sum[j] = (DOUBLES){0};
            }
            for (ptrdiff_t s = 0; s < length; s += LANES) {
                const DOUBLES weighted =
                    *(const DOUBLES *)(weights + s) * *(const DOUBLES *)(rows + (ptrdiff_t)i * length + s);
                EACH (int j = 0; j < BLOCK; j++) sum[j] += weighted * *(const DOUBLES *)(other[j] + s);
            }
            EACH (int j = 0; j < BLOCK; j++)
                if (first + j <= i) {
                    double total = 0;
                    EACH (int lane = 0; lane < LANES; lane++) total += sum[j][lane];
                    out[i * out_stride + first + j] = total;
                }
        }
}

static const FitKernels SIZED(fit_kernels) = {BYTES / 4, SIZED(mix), MIX_LINES, SIZED(moments)};

#undef MIX_LINES
#undef FLOATS
#undef DOUBLES
#undef BYTES
#undef FIT_TARGET
