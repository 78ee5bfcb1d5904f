/* `slide` of simd.h, for vectors of WIDTH doubles. Samples lie two entries apart, so sample j needs for tap
 * b + 2 the entry that sample j + 1 needs for tap b. A run of samples is summed in registers, and each entry
 * goes to all the taps of a group b, b + 2, ... that use it. */

#define LONGEST_RUN 12

/* sum[j][t] += sum_g weights[2 g][t] source[2 (j + g)] */
INLINE void NAMED(slide_group)(V sum[LONGEST_RUN][MOST_OUTPUTS], const double *source, const double *weights,
                               const int run, const int n_taps, const int n_out)
{
    UNROLLED for (int entry = 0; entry < run + n_taps - 1; entry++) {
        V value = AT(source + 2 * LANES * entry);
#if defined(__x86_64__)
        __asm__("" : "+v"(value)); /* or the compiler would load it again for each use */
#endif
        UNROLLED for (int g = 0; g < n_taps; g++)
            if (0 <= entry - g && entry - g < run) {
                UNROLLED for (int t = 0; t < n_out; t++) sum[entry - g][t] += weights[2 * g * n_out + t] * value;
            }
    }
}

INLINE void NAMED(slide_runs)(const Slide *by, const double *source, double *out, ptrdiff_t out_stride,
                              const int run, const int n_out)
{
    const int n_ac = by->n_ac, count_ac = by->count_ac;
    for (int i = 0; i < by->n_al; i++)
        for (int next = 0; next < n_ac; next += run)
            for (int lane = 0; lane < LANES; lane += WIDTH) {
                const int j = next + run <= n_ac ? next : n_ac - run; /* the last run may overlap */
                const double *row = source + i * by->sample_stride + 2 * LANES * j + lane;
                const double *weights = by->weights;
                V sum[LONGEST_RUN][MOST_OUTPUTS];
                UNROLLED for (int k = 0; k < run; k++)
                    UNROLLED for (int t = 0; t < n_out; t++) sum[k][t] = ZERO;
                for (int a = 0; a < by->count_al; a++, row += by->row_stride, weights += count_ac * n_out)
                    for (int parity = 0; parity < 2; parity++) {
                        int b = parity;
#define GROUP(n_taps) NAMED(slide_group)(sum, row + LANES * b, weights + b * n_out, run, n_taps, n_out)
                        for (; n_out == 1 && b + 4 < count_ac; b += 6) GROUP(3);
                        for (; (WIDTH == 8 || n_out < 3) && b + 2 < count_ac; b += 4) GROUP(2);
                        for (; b < count_ac; b += 2) GROUP(1);
#undef GROUP
                    }
                UNROLLED for (int k = 0; k < run; k++)
                    UNROLLED for (int t = 0; t < n_out; t++)
                        AT(out + t * out_stride + LANES * (i * n_ac + j + k) + lane) = sum[k][t];
            }
}

static TARGET void NAMED(slide)(const Slide *by, const double *source, double *out, ptrdiff_t out_stride)
{
    /* As many sums as the registers hold: 32 with AVX-512, else 16. Of two runs, the one that overlaps less. */
#define SLIDE(run, n_out) NAMED(slide_runs)(by, source, out, out_stride, run, n_out)
    const int n = by->n_ac;
    switch (by->n_out) {
    case 1:
        if (n >= 12 && (n + 11) / 12 * 12 <= (n + 6) / 7 * 7) SLIDE(12, 1);
        else if (n >= 7) SLIDE(7, 1);
        else SLIDE(6, 1);
        break;
    case 2: SLIDE(WIDTH == 8 ? 6 : 4, 2); break;
    case 3: SLIDE(WIDTH == 8 ? 6 : 4, 3); break;
    default: SLIDE(WIDTH == 8 ? 4 : 2, 4);
    }
#undef SLIDE
}

#undef LONGEST_RUN
