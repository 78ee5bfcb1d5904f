/* The screen's loops over one window's samples. Included once for each vector width; the compiler vectorises
 * them, which takes pointers that cannot overlap and bodies that do not branch. */

#define FOR_SAMPLES for (int s = 0; s < n; s++)
#define READ(name) const double *restrict name = w->name
#define WRITE(name) double *restrict name = w->name

static TARGET void NAMED(load)(Samples *w, const float *restrict samples, const float *restrict variances,
                               const double *restrict scatter)
{
    WRITE(data); WRITE(live); WRITE(given); WRITE(envelope); WRITE(spread); WRITE(level);
    READ(model); READ(mean);
    int n = w->count;
    FOR_SAMPLES {
        const double sample = samples[s];
        live[s] = sample == sample ? 1.0 : 0.0;
        data[s] = sample == sample ? sample : 0.0;
    }
    if (variances)
        FOR_SAMPLES given[s] = variances[s];

    n = w->padded;
    double peak = 1e-300, n_live = 0, data_sum = 0, model_sum = 0, mean_sum = 0;
    _Pragma("omp simd reduction(max: peak) reduction(+: n_live, data_sum, model_sum, mean_sum)")
    FOR_SAMPLES {
        peak = LARGER(model[s], peak);
        n_live += live[s];
        data_sum += data[s];
        model_sum += live[s] * model[s];
        mean_sum += live[s] * mean[s];
    }
    w->n_live = n_live, w->data_sum = data_sum, w->model_sum = model_sum, w->mean_sum = mean_sum;

    _Pragma("omp simd")
    FOR_SAMPLES {
        const double height = LARGER(model[s], LARGER(0.2 * mean[s], 1e-5 * peak));
        double step = 0, error = scatter[0], scaled = height;
        UNROLLED for (int next = 1; next < N_LEVELS; next++) {
            const double lower = scatter[next];
            scaled *= 4;
            step = scaled < peak ? next : step;
            error = scaled < peak ? lower : error;
        }
        envelope[s] = height, level[s] = step, spread[s] = error;
    }
}

static TARGET void NAMED(expect)(Samples *w, double flux, double empty, double noise_slope)
{
    READ(envelope); READ(given); READ(data); WRITE(noise);
    const int n = w->padded;
    _Pragma("omp simd")
    FOR_SAMPLES {
        const double signal = flux * envelope[s];
        const double from_table = table_variance(given[s], signal - data[s], noise_slope);
        noise[s] = given[s] > 0 ? from_table : signal + empty;
    }
}

static TARGET double NAMED(best_flux)(Samples *w)
{
    READ(live); READ(model); READ(noise); READ(data);
    const int n = w->padded;
    double cross = 0, power = 1e-300;
    _Pragma("omp simd reduction(+: cross, power)")
    FOR_SAMPLES {
        const double share = live[s] * model[s] / noise[s];
        cross += share * data[s];
        power += share * model[s];
    }
    w->power = power;
    return cross / power;
}

static TARGET double NAMED(compare)(Samples *w, double flux, double tolerance)
{
    READ(live); READ(model); READ(noise); READ(data); READ(envelope); READ(spread); WRITE(score);
    const int n = w->padded;
    double sum = 0, worst = 0;
    _Pragma("omp simd reduction(+: sum) reduction(max: worst)")
    FOR_SAMPLES {
        const double residual = data[s] - flux * model[s];
        const double error = tolerance * flux * envelope[s] * spread[s];
        score[s] = live[s] * residual * residual / (noise[s] + error * error);
        sum += score[s];
        worst = LARGER(score[s], worst);
    }
    w->worst = worst;
    return sum;
}

static TARGET void NAMED(weigh)(Samples *w, double flux, double empty, double floor, double tolerance,
                                double weight)
{
    READ(live); READ(mean); READ(data); READ(envelope); READ(spread); READ(given);
    WRITE(noise); WRITE(factor); WRITE(target);
    const int n = w->padded;
    /* Where the pilot is far too low, its variance would give the sample a huge weight. That is rare, and
     * its square root is slow. */
    double excess = 0;
    _Pragma("omp simd reduction(max: excess)")
    FOR_SAMPLES {
        const double counts = data[s] + empty, over = LARGER(counts - noise[s], 0.0);
        excess = LARGER(over * over - 16 * LARGER(counts, 0.0), excess);
    }
    if (excess > 0)
        FOR_SAMPLES {
            const double counts = data[s] + empty;
            if (!(given[s] > 0) && counts > noise[s])
                noise[s] = LARGER(counts - 4 * sqrt(counts), noise[s]);
        }
    _Pragma("omp simd")
    FOR_SAMPLES {
        const double low = floor * envelope[s], error = tolerance * envelope[s] * spread[s];
        const double root = live[s] * sqrt(weight / (noise[s] + low * low + error * error));
        factor[s] = flux * root;
        target[s] = (data[s] - flux * mean[s]) * root;
    }
}

#undef FOR_SAMPLES
#undef READ
#undef WRITE
