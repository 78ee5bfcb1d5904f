"""Poisson maximum likelihood for the sources in a window, by Fisher scoring.

    m_s = background + Σ_k flux_k P_s(al_k, ac_k, rate)      w_s = 1 / (m_s + the variance of an empty sample)
    step = (Jᵀ W J)⁻¹ Jᵀ W (samples − m)                     J = ∂m / ∂(free parameters)

`x` is always one row of a result, (N_COLUMNS,), which starts with the parameters.
"""

from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt

from streamcal._ext.record cimport (
    AC_RATE, AL_RATE, N_FIELDS, larger, noise_floor, samples_of, variance_of, within,
)
from streamcal._ext.sampler cimport BY_AC, BY_AL, BY_RATE, N_OUTPUTS, VALUE
from streamcal._ext.simd cimport require, zeros

import numpy as np

cdef int MAX_ITERATIONS = 60
cdef double LONGEST_STEP_SAMPLES = 0.7
# Over this distance a profile is linear to 2 × 10⁻⁶ of its peak. Most fits end with such a step.
cdef double LINEAR_PIXELS = 2e-3
cdef double LEAST_FLUX = 1e-3
# Rounding in the profile alone can give a step this share of the signal's squared signal-to-noise ratio.
cdef double ROUNDING = 1e-13


cdef bint invert(double[N_PARAMETERS][N_PARAMETERS] matrix, int n) noexcept nogil:
    """Gauss-Jordan in place, for a positive definite (n, n) corner."""
    cdef int pivot, i, j
    cdef double factor
    for pivot in range(n):
        if not matrix[pivot][pivot] > 1e-300:
            return False
        factor, matrix[pivot][pivot] = 1 / matrix[pivot][pivot], 1
        for j in range(n):
            matrix[pivot][j] *= factor
        for i in range(n):
            if i != pivot:
                factor, matrix[i][pivot] = matrix[i][pivot], 0
                for j in range(n):
                    matrix[i][j] -= factor * matrix[pivot][j]
    return True


cdef inline void add_scaled(double* out, double factor, const float* values, int count) noexcept nogil:
    cdef int s
    for s in range(count):
        out[s] += factor * values[s]


cdef inline void nudge(float* out, double distance, const float* slopes, int count) noexcept nogil:
    cdef int s
    for s in range(count):
        out[s] += <float>distance * slopes[s]


cdef inline void put_scaled(double* out, double factor, const float* values, int count) noexcept nogil:
    cdef int s
    for s in range(count):
        out[s] = factor * values[s]


cdef class Fitter:
    """One thread's fitter. `head` is the number of float64 values before a record's samples."""

    def __init__(self, Sampler sampler not None, int head, double read_noise, bint fit_background,
                 bint fit_rate):
        require(head >= N_FIELDS, "head")
        cdef Sampling sampling = sampler.sampling
        self.sampler, self.sampling, self.n_samples = sampler, sampling, sampling.n_samples
        self.head, self.read_variance, self.fit_background = head, read_noise * read_noise, fit_background
        self.fit_rate = fit_rate and sampling.n_ac > 1 and sampling.seconds > 0
        self.n_outputs = 1 + (BY_RATE if self.fit_rate else BY_AC if sampling.n_ac > 1 else BY_AL)

        # How far each parameter may be from zero, and how far one step may take it.
        cdef int parameter
        for parameter in range(N_PARAMETERS):
            self.limits[parameter] = self.strides[parameter] = INFINITY
        self.limits[AL] = self.limits[AL_2] = sampling.half_al
        self.limits[AC] = self.limits[AC_2] = sampling.half_ac
        self.strides[AL] = self.strides[AL_2] = LONGEST_STEP_SAMPLES * sampling.bin_al
        self.strides[AC] = self.strides[AC_2] = LONGEST_STEP_SAMPLES * sampling.bin_ac
        self.limits[RATE] = sampling.max_rate
        if self.fit_rate:
            self.strides[RATE] = 1 / sampling.seconds

        cdef int length = self.sampler.length
        self.profiles = np.zeros((2, N_OUTPUTS, length), np.float32)  # for each source
        self.samples, self.present, self.given_variance, self.weights = zeros((4, length))
        self.rows = zeros((1 + N_PARAMETERS, length))  # the residual, then Jᵀ

    cdef int check(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes) except -1:
        require(records.shape[1] >= self.head + (self.n_samples + 1) // 2, "records")
        expected = records.shape[0], self.sampler.table.n_components, self.sampling.n_tau
        return require(np.shape(amplitudes) == expected, "amplitudes")

    cdef void load(self, const double* record, int width, const double* amplitudes) noexcept nogil:
        """Turn to a window: record (width,), amplitudes (1 + n_components, n_tau). A masked sample is 0."""
        cdef const float* samples = samples_of(record, self.head)
        cdef const float* variance = variance_of(record, self.head, self.n_samples, width)
        cdef int s, n_used = 0
        cdef bint present
        for s in range(self.n_samples):
            present = not isnan(samples[s])
            self.present[s], self.samples[s] = present, samples[s] if present else 0
            self.given_variance[s] = variance[s] if variance != NULL else 0
            n_used += present
        self.n_used, self.al_rate = n_used, record[AL_RATE]
        self.empty_variance = noise_floor(record, self.read_variance)
        self.sampler.begin(amplitudes)
        self.forget(0)
        self.forget(1)

    cdef void set_sources(self, int n_sources) noexcept nogil:
        """List the free parameters for so many sources."""
        cdef int parameter
        cdef bint free
        self.n_sources, self.n_free = n_sources, 0
        for parameter in range(N_PARAMETERS):
            if parameter < BACKGROUND:
                free = parameter < n_sources * PER_SOURCE and (parameter % PER_SOURCE != AC
                                                               or self.sampling.n_ac > 1)
            else:
                free = self.fit_background if parameter == BACKGROUND else self.fit_rate
            if free:
                self.free[self.n_free] = parameter
                self.n_free += 1

    cdef void guess_background(self, double* x) noexcept nogil:
        """The mean of the faintest line across the scan."""
        cdef int n_ac = self.sampling.n_ac, i, s
        cdef double total, count
        x[BACKGROUND] = INFINITY
        for i in range(self.sampling.n_al):
            total, count = 0, 0
            for s in range(i * n_ac, (i + 1) * n_ac):
                total += self.samples[s]
                count += self.present[s]
            if count:
                x[BACKGROUND] = min(x[BACKGROUND], total / count)

    cdef void guess_location(self, double* x) noexcept nogil:
        """The centroid round the brightest 3 × 3 patch. Its top counts a tenth, lest it be a hot sample."""
        cdef int n_al = self.sampling.n_al, n_ac = self.sampling.n_ac
        cdef int i, j, s, before, after, best_i = 0, best_j = 0
        cdef double best = -INFINITY, total, top, value, sum_al = 0, sum_ac = 0, peak = 0
        cdef double* signal = &self.rows[0, 0]
        cdef double* sums = &self.rows[1, 0]
        cdef double* tops = &self.rows[2, 0]
        for s in range(self.n_samples):
            signal[s] = self.present[s] * larger(self.samples[s] - x[BACKGROUND], 0)
        for i in range(n_al):
            before, after = -n_ac if i > 0 else 0, n_ac if i + 1 < n_al else 0
            for s in range(i * n_ac, (i + 1) * n_ac):
                sums[s] = signal[s] + (before != 0) * signal[s + before] + (after != 0) * signal[s + after]
                tops[s] = larger(larger(signal[s + before], signal[s + after]), signal[s])
            for j in range(n_ac):
                s, before, after = i * n_ac + j, j > 0, j + 1 < n_ac
                total = sums[s] + before * sums[s - before] + after * sums[s + after]
                if total > best:
                    top = larger(larger(tops[s - before], tops[s + after]), tops[s])
                    if total - 0.9 * top > best:
                        best, best_i, best_j, peak = total - 0.9 * top, i, j, top
        total = 1e-300
        for i in range(max(best_i - 2, 0), min(best_i + 3, n_al)):
            for j in range(max(best_j - 3, 0), min(best_j + 4, n_ac)):
                value = larger(min(signal[i * n_ac + j], peak) - 0.1 * peak, 0)
                total += value
                sum_al += value * (i - best_i)
                sum_ac += value * (j - best_j)
        x[AL] = (best_i + sum_al / total - (n_al - 1) / 2.) * self.sampling.bin_al
        x[AC] = (best_j + sum_ac / total - (n_ac - 1) / 2.) * self.sampling.bin_ac

    cdef void guess_flux(self, double* x) noexcept nogil:
        """Σ (samples − background) / Σ P, for the profile that was placed last."""
        cdef double signal = -self.n_used * x[BACKGROUND], share = 1e-300
        cdef int s
        for s in range(self.n_samples):
            signal += self.samples[s]
            share += self.present[s] * self.profiles[0, VALUE, s]
        x[FLUX] = larger(signal / share, 1)

    cdef double starting_rate(self, double given) noexcept nogil:
        """The profile is nearly even in the rate, so a fit would never leave zero. Start away from it."""
        if not self.fit_rate or fabs(given) * self.sampling.seconds >= 1:
            return given
        return (2 if given == 0 else -1 if given < 0 else 1) / self.sampling.seconds

    cdef void forget(self, int source) noexcept nogil:
        """What `profiles` holds for this source is of no more use."""
        self.sampled[source].al = INFINITY

    cdef void place(self, const double* x) noexcept nogil:
        """Evaluate each source's profile and its derivatives. For a tiny move, follow the derivatives."""
        cdef int n = self.n_samples, k
        cdef Placement now, anchor, last
        cdef double moved
        cdef float* value
        for k in range(self.n_sources):
            now.al, now.ac, now.rate = x[k * PER_SOURCE + AL], x[k * PER_SOURCE + AC], x[RATE]
            anchor, last, value = self.sampled[k], self.placed[k], &self.profiles[k, VALUE, 0]
            moved = larger(fabs(now.ac - anchor.ac), fabs(now.rate - anchor.rate) * self.sampling.seconds)
            if fabs(now.al - anchor.al) < LINEAR_PIXELS and moved < LINEAR_PIXELS:
                nudge(value, now.al - last.al, &self.profiles[k, BY_AL, 0], n)
                if self.n_outputs > BY_AC:
                    nudge(value, now.ac - last.ac, &self.profiles[k, BY_AC, 0], n)
                if self.n_outputs > BY_RATE:
                    nudge(value, now.rate - last.rate, &self.profiles[k, BY_RATE, 0], n)
            else:
                self.sampler.sample(now.al, now.ac, self.al_rate, now.rate, self.n_outputs, value)
                self.sampled[k] = now
            self.placed[k] = now

    cdef void score(self, const double* x, Normal* normal_out) noexcept nogil:
        """Jᵀ W J, Jᵀ W r and χ² = rᵀ W r for the placed profiles. Leaves r in rows[0], and W in `weights`."""
        cdef int n = self.n_samples, s, i, j, k, parameter
        cdef double empty = self.empty_variance, poisson
        cdef double* residual = &self.rows[0, 0]
        cdef double* weights = &self.weights[0]
        cdef const double* samples = &self.samples[0]
        cdef const double* present = &self.present[0]
        cdef const double* given = &self.given_variance[0]
        cdef double* row
        for s in range(n):
            residual[s] = x[BACKGROUND]
        for k in range(self.n_sources):
            add_scaled(residual, x[k * PER_SOURCE + FLUX], &self.profiles[k, VALUE, 0], n)
        for s in range(n):
            # Counts + r² are taken as Poisson. A profile may dip below zero, but a variance may not.
            poisson = larger(residual[s] + empty, 0.5 * empty)
            weights[s] = given[s] if given[s] > 0 else poisson
        for s in range(n):
            weights[s], residual[s] = present[s] / weights[s], samples[s] - residual[s]

        for i in range(self.n_free):
            parameter, row = self.free[i], &self.rows[1 + i, 0]
            k = parameter // PER_SOURCE
            if parameter == BACKGROUND:
                for s in range(n):
                    row[s] = 1
            elif parameter == RATE:
                put_scaled(row, x[FLUX], &self.profiles[0, BY_RATE, 0], n)
                if self.n_sources > 1:
                    add_scaled(row, x[FLUX_2], &self.profiles[1, BY_RATE, 0], n)
            elif parameter % PER_SOURCE == FLUX:
                put_scaled(row, 1, &self.profiles[k, VALUE, 0], n)
            else:
                j = BY_AL if parameter % PER_SOURCE == AL else BY_AC
                put_scaled(row, x[k * PER_SOURCE + FLUX], &self.profiles[k, j, 0], n)

        cdef double[1 + N_PARAMETERS][1 + N_PARAMETERS] moments
        self.sampler.kernels.moments(residual, 1 + self.n_free, weights, self.rows.shape[1], &moments[0][0],
                                     1 + N_PARAMETERS)
        normal_out.chi2 = moments[0][0]
        for i in range(self.n_free):
            normal_out.gradient[i] = moments[1 + i][0]
            for j in range(i + 1):
                normal_out.information[i][j] = normal_out.information[j][i] = moments[1 + i][1 + j]
        if self.fit_rate:
            # At zero smear the rate has no information at all. This caps its error at 10 pixels of smear.
            normal_out.information[self.n_free - 1][self.n_free - 1] += (self.sampling.seconds / 10) ** 2

    cdef double solve(self, const Normal* normal, double* step_out, double* errors_out) noexcept nogil:
        """The step and the errors, each (N_PARAMETERS,). Returns the promised fall in χ², or NaN."""
        cdef Normal inverse = normal[0]
        cdef double gain = 0
        cdef int i, j
        if not invert(inverse.information, self.n_free):
            return NAN
        for i in range(N_PARAMETERS):
            step_out[i] = 0
        for i in range(self.n_free):
            errors_out[self.free[i]] = sqrt(inverse.information[i][i])
            for j in range(self.n_free):
                step_out[self.free[i]] += inverse.information[i][j] * normal.gradient[j]
            gain += step_out[self.free[i]] * normal.gradient[i]
        return gain

    cdef double longest(self, const double* step) noexcept nogil:
        """The share of a step over which the profile is still roughly linear."""
        cdef double share = 1
        cdef int i
        for i in range(self.n_free):
            share = min(share, self.strides[self.free[i]] / fabs(step[self.free[i]]))
        return share

    cdef int fit_one(self, double ac_rate, double* x) noexcept nogil:
        """Fit one source to the loaded window, and return the outcome."""
        cdef Normal normal
        cdef double[N_PARAMETERS] step, taken
        cdef double gain, last_gain = INFINITY, turn, share, damping = 1
        cdef int iteration, i
        self.set_sources(1)
        x[DOF] = self.n_used - self.n_free
        if x[DOF] < 1:
            return NO_SOURCE
        x[BACKGROUND], x[RATE] = 0, self.starting_rate(ac_rate)
        if self.fit_background:
            self.guess_background(x)
        self.guess_location(x)

        for iteration in range(MAX_ITERATIONS):
            self.place(x)
            if iteration == 0:
                self.guess_flux(x)
            self.score(x, &normal)
            x[CHI2], gain = normal.chi2, self.solve(&normal, step, x + N_PARAMETERS)
            if isnan(gain):
                return NO_SOURCE
            # Scoring overshoots where the model fits badly. Shorten the steps whenever they turn back.
            turn = 0
            for i in range(self.n_free if iteration else 0):
                turn += taken[self.free[i]] * normal.gradient[i]
            damping = 0.5 * damping if turn < 0 and gain > 0.25 * last_gain else min(1.2 * damping, 1)
            share, last_gain = min(damping, self.longest(step)), gain
            for i in range(N_PARAMETERS):
                taken[i] = share * step[i]
            taken[FLUX] = larger(taken[FLUX], -0.8 * x[FLUX])
            for i in range(self.n_free):
                x[self.free[i]] = within(x[self.free[i]] + taken[self.free[i]], self.limits[self.free[i]])
            x[RATE] = within(x[RATE], self.limits[RATE])
            if not (LEAST_FLUX < x[FLUX] and x[CHI2] < 1e300):
                return NO_SOURCE
            # The step just taken was under a hundredth of the error.
            if larger(1e4 * share, 10) * gain < larger(x[CHI2] / x[DOF], 1):
                return CONVERGED
            if gain < ROUNDING * (x[FLUX] / x[N_PARAMETERS + FLUX]) ** 2:
                return CONVERGED
        return NOT_CONVERGED

    def fit(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes):
        """(n_windows, N_COLUMNS), NaN for what was not fitted.

        records : (n_windows, width)
        amplitudes : (n_windows, 1 + n_components, n_tau)
        """
        self.check(records, amplitudes)
        result = np.full((records.shape[0], N_COLUMNS), np.nan)
        cdef double[:, ::1] out = result
        cdef Py_ssize_t index
        with nogil:
            for index in range(records.shape[0]):
                self.load(&records[index, 0], records.shape[1], &amplitudes[index, 0, 0])
                out[index, OUTCOME] = self.fit_one(records[index, AC_RATE], &out[index, 0])
        result[result[:, OUTCOME] == NO_SOURCE, :OUTCOME] = np.nan
        return result
