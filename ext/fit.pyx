"""Poisson maximum likelihood for one source in a window, by Fisher scoring."""

from libc.math cimport NAN, fabs, isnan, sqrt

from streamcal._ext.profile cimport Profiles
from streamcal._ext.record cimport (
    AC_RATE, AL_RATE, N_FIELDS, larger, noise_floor, samples_of, variance_of, within,
)
from streamcal._ext.simd cimport require

import numpy as np

# The columns of the result: five parameters, their five errors, then the rest.
cpdef enum:
    AL, AC, FLUX, BACKGROUND, RATE, N_PARAMETERS
    CHI2 = 2 * N_PARAMETERS
    DOF, OUTCOME, N_COLUMNS

cpdef enum:
    CONVERGED, NOT_CONVERGED, NO_SOURCE

cdef int MAX_ITERATIONS = 60


cdef bint invert(double[5][5] matrix, int n) noexcept nogil:
    """Gauss-Jordan in place, for a positive definite matrix."""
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


cdef class Fitter:
    """One thread's fitter. `head` is the number of float64 values before a record's samples."""

    cdef Profiles profiles
    cdef int head, n_free, n_out, n_samples
    cdef int[5] free
    cdef bint fit_background, fit_rate
    cdef double read_variance
    cdef double[:, ::1] work

    def __init__(self, Profiles profiles not None, int head, double read_noise, bint fit_background,
                 bint fit_rate):
        cdef bint two_dimensional = profiles.sampling.n_ac > 1
        require(head >= N_FIELDS, "head")
        self.profiles, self.head, self.read_variance = profiles, head, read_noise * read_noise
        self.fit_background = fit_background
        self.fit_rate = fit_rate and two_dimensional and profiles.sampling.seconds > 0
        self.n_out, self.n_samples = 2 + two_dimensional + self.fit_rate, profiles.sampling.n_samples
        for parameter, free in enumerate([True, two_dimensional, True, fit_background, self.fit_rate]):
            if free:
                self.free[self.n_free] = parameter
                self.n_free += 1
        self.work = np.ones((5, self.n_samples))

    cdef void first_guess(self, const float* samples, double* x) noexcept nogil:
        """The centroid round the brightest patch, which a single hot sample cannot make."""
        cdef int n_al = self.profiles.sampling.n_al, n_ac = self.profiles.sampling.n_ac
        cdef int i, j, a, b, best_i = 0, best_j = 0, count
        cdef double best = -1e300, total, top, value, sum_al = 0, sum_ac = 0, peak = 0
        cdef double* signal = &self.work[0, 0]
        x[BACKGROUND] = 0
        if self.fit_background:
            x[BACKGROUND] = 1e300
            for i in range(n_al):
                total, count = 0, 0
                for j in range(i * n_ac, (i + 1) * n_ac):
                    if not isnan(samples[j]):
                        total += samples[j]
                        count += 1
                if count:
                    x[BACKGROUND] = min(x[BACKGROUND], total / count)
        for i in range(self.n_samples):
            signal[i] = larger(samples[i] - x[BACKGROUND], 0)
        for i in range(n_al):
            for j in range(n_ac):
                total, top = 0, 0
                for a in range(max(i - 1, 0), min(i + 2, n_al)):
                    for b in range(max(j - 1, 0), min(j + 2, n_ac)):
                        total += signal[a * n_ac + b]
                        top = larger(signal[a * n_ac + b], top)
                if total - 0.9 * top > best:
                    best, best_i, best_j, peak = total - 0.9 * top, i, j, top
        total = 1e-300
        for a in range(max(best_i - 2, 0), min(best_i + 3, n_al)):
            for b in range(max(best_j - 3, 0), min(best_j + 4, n_ac)):
                value = larger(min(signal[a * n_ac + b], peak) - 0.1 * peak, 0)
                total += value
                sum_al += value * (a - best_i)
                sum_ac += value * (b - best_j)
        x[AL] = (best_i + sum_al / total - (n_al - 1) / 2.) * self.profiles.sampling.bin_al
        x[AC] = (best_j + sum_ac / total - (n_ac - 1) / 2.) * self.profiles.sampling.bin_ac

    cdef double score(self, const double* record, int width, const double* x, double[5][5] information,
                      double* gradient) noexcept nogil:
        """The Fisher information and the log likelihood's gradient in the free parameters; returns χ²."""
        cdef const float* samples = samples_of(record, self.head)
        cdef const float* variance = variance_of(record, self.head, self.n_samples, width)
        cdef const double* profile = &self.profiles.values[0, 0]
        cdef double* weight = &self.work[0, 0]
        cdef double* residual = &self.work[1, 0]
        cdef double* weighted = &self.work[2, 0]
        cdef const double* columns[5]
        cdef double empty = noise_floor(record, self.read_variance), chi2 = 0, expected, total
        cdef double[5] factors = [x[FLUX], x[FLUX], 1, 1, x[FLUX]]
        cdef int s, i, j
        columns[AL], columns[AC] = &self.profiles.values[1, 0], &self.profiles.values[2, 0]
        columns[FLUX], columns[BACKGROUND] = profile, &self.work[4, 0]
        columns[RATE] = &self.profiles.values[3, 0]
        for s in range(self.n_samples):
            expected = x[FLUX] * profile[s] + x[BACKGROUND]
            if isnan(samples[s]):
                weight[s] = residual[s] = 0
                continue
            # Counts + r² are taken as Poisson. A profile may dip below zero, but a variance may not.
            weight[s] = 1 / (variance[s] if variance != NULL and variance[s] > 0
                             else larger(expected + empty, 0.5 * empty))
            residual[s] = samples[s] - expected
            chi2 += weight[s] * residual[s] * residual[s]
        for i in range(self.n_free):
            total = 0
            for s in range(self.n_samples):
                weighted[s] = weight[s] * columns[self.free[i]][s] * factors[self.free[i]]
                total += weighted[s] * residual[s]
            gradient[i] = total
            for j in range(i + 1):
                total = 0
                for s in range(self.n_samples):
                    total += weighted[s] * columns[self.free[j]][s]
                information[i][j] = information[j][i] = total * factors[self.free[j]]
        return chi2

    cdef int fit_one(self, const double* record, int width, double* x) noexcept nogil:
        cdef const float* samples = samples_of(record, self.head)
        cdef double[5][5] covariance
        cdef double[5] gradient, step, previous = [0, 0, 0, 0, 0]
        cdef double seconds = self.profiles.sampling.seconds, data_sum = 0, profile_sum = 1e-300
        cdef double gain, last_gain = 1e300, turn, length, damping = 1
        cdef int iteration, s, i, j, count = 0
        for s in range(self.n_samples):
            count += not isnan(samples[s])
        x[DOF] = count - self.n_free
        if x[DOF] < 1:
            return NO_SOURCE
        self.first_guess(samples, x)
        x[RATE] = record[AC_RATE]
        if self.fit_rate and fabs(x[RATE]) * seconds < 1:
            # The profile is nearly even in the rate, so that a fit would never leave zero.
            x[RATE] = (-1 if x[RATE] < 0 else 1) * (2 if x[RATE] == 0 else 1) / seconds

        for iteration in range(MAX_ITERATIONS):
            self.profiles.sample(x[AL], x[AC], record[AL_RATE], x[RATE], self.n_out)
            if iteration == 0:
                for s in range(self.n_samples):
                    if not isnan(samples[s]):
                        data_sum += samples[s] - x[BACKGROUND]
                        profile_sum += self.profiles.values[0, s]
                x[FLUX] = larger(data_sum / profile_sum, 1)
            x[CHI2] = self.score(record, width, x, covariance, gradient)
            if self.fit_rate:
                # At zero smear the rate has no information at all. This caps its error at 10 pixels of smear.
                covariance[self.n_free - 1][self.n_free - 1] += 0.01 * seconds * seconds
            if not invert(covariance, self.n_free):
                return NO_SOURCE
            gain, turn = 0, 0
            for i in range(self.n_free):
                x[N_PARAMETERS + self.free[i]] = sqrt(covariance[i][i])
                step[self.free[i]] = 0
                for j in range(self.n_free):
                    step[self.free[i]] += covariance[i][j] * gradient[j]
                gain += step[self.free[i]] * gradient[i]
                turn += previous[self.free[i]] * gradient[i]
            # Scoring overshoots where the model fits badly. Shorten the steps whenever they turn back.
            damping = 0.5 * damping if turn < 0 and gain > 0.25 * last_gain else min(1.2 * damping, 1)
            length = min(damping, 0.7 * self.profiles.sampling.bin_al / fabs(step[AL]))
            if self.n_out > 2:
                length = min(length, 0.7 * self.profiles.sampling.bin_ac / fabs(step[AC]))
            if self.fit_rate:
                length = min(length, 1 / (seconds * fabs(step[RATE])))
            for i in range(self.n_free):
                previous[self.free[i]] = length * step[self.free[i]]
            previous[FLUX] = larger(previous[FLUX], -0.8 * x[FLUX])
            for i in range(N_PARAMETERS):
                x[i] += previous[i]
            x[AL] = within(x[AL], self.profiles.sampling.half_al)
            x[AC] = within(x[AC], self.profiles.sampling.half_ac)
            x[RATE], last_gain = within(x[RATE], self.profiles.sampling.max_rate), gain
            if not (1e-3 < x[FLUX] and x[CHI2] < 1e300):
                return NO_SOURCE
            # The step just taken was under a hundredth of the error.
            if larger(1e4 * length, 10) * gain < larger(x[CHI2] / x[DOF], 1):
                return CONVERGED
        return NOT_CONVERGED

    def fit(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes):
        """(n_windows, N_COLUMNS), NaN for what was not fitted. `amplitudes` as for Profiles.evaluate."""
        self.profiles.check(records, amplitudes)
        require(records.shape[1] >= self.head + (self.n_samples + 1) // 2, "records")
        result = np.full((records.shape[0], N_COLUMNS), np.nan)
        cdef double[:, ::1] out = result
        cdef Py_ssize_t index
        cdef int column
        with nogil:
            for index in range(records.shape[0]):
                self.profiles.begin(&amplitudes[index, 0, 0])
                out[index, OUTCOME] = self.fit_one(&records[index, 0], records.shape[1], &out[index, 0])
                if out[index, OUTCOME] == NO_SOURCE:
                    for column in range(OUTCOME):
                        out[index, column] = NAN
        return result
