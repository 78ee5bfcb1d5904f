"""Fit each window's location, flux and background against a known profile, and measure what is left.

One step is a linear fit of the samples d to columns made from the profile P at the present location:

    d ≈ a_al ∂P/∂al + a_ac ∂P/∂ac + F P + b,    and the source moves by a / F.

Three more columns are not fitted, only compared with the residual. Two are ½ ∂²P, which is what a close
companion adds. The third is the table's variance, which follows the residual if it was made from the samples.
"""

from libc.math cimport NAN, fabs, isnan, sqrt

from streamcal._ext.profile cimport Profiles
from streamcal._ext.record cimport (
    AC_RATE, AL_RATE, FLUX as GIVEN_FLUX, N_FIELDS, SOURCE_AC, SOURCE_AL, larger, noise_floor, samples_of,
    variance_of, within,
)
from streamcal._ext.simd cimport LANES, kernels, require, table_variance, zeros

import numpy as np

# The columns of one tile. The first four may be fitted.
cdef enum:
    AL, AC, FLUX, BACKGROUND, WIDTH_AL, WIDTH_AC, TABLE_VARIANCE, DATA
    N_FITTED = WIDTH_AL

# The columns of the result: the tile's first six, their six variances, and then the rest.
cpdef enum:
    N_VALUES = TABLE_VARIANCE
    FLUX_BY_BACKGROUND = 2 * N_VALUES  # the slope of one's error on the other's
    CHI2, DOF, NOISE_SLOPE, PEAK, N_COLUMNS

cdef int MAX_STEPS = 16
cdef double LONGEST_STEP = 0.7  # in samples
cdef double LINEAR_STEP = 0.05  # a step this short needs no new profile
cdef double SPIKE_CHI2 = 25


cdef bint eliminate(double[LANES][LANES] matrix, int pivot) noexcept nogil:
    """The sweep operator, on a symmetric matrix of sums of products.

    Between swept columns it leaves minus their covariance; between a swept column and another, the
    coefficient that fits the other; between the others, the sums of products of their residuals.
    """
    cdef double[LANES] row
    cdef double inverse, factor
    cdef int i, j
    if not matrix[pivot][pivot] > 1e-300:
        return False
    inverse = 1 / matrix[pivot][pivot]
    for j in range(LANES):
        row[j] = matrix[pivot][j]
    for i in range(LANES):
        factor = row[i] * inverse
        for j in range(LANES):
            matrix[i][j] -= factor * row[j]
    for j in range(LANES):
        matrix[pivot][j] = matrix[j][pivot] = row[j] * inverse
    matrix[pivot][pivot] = -inverse
    return True


cdef class Refitter:
    """One thread's fitter.

    head : the number of float64 values before a record's samples.
    noise_slope : see `table_variance` in simd.h.
    free : (4,) whether to fit AL, AC, flux and background. A flux that is NaN is always fitted.
    """

    cdef Profiles profiles
    cdef int head, n_al, n_ac, n_samples
    cdef bint[N_FITTED] free
    cdef double read_variance, error_floor, noise_slope
    cdef double[:, ::1] tile  # (n_samples, LANES), each row divided by its σ
    cdef double[::1] live  # 1, or 0 where masked
    cdef double[LANES][LANES] sums

    def __init__(self, Profiles profiles not None, int head, double read_noise, double error_floor,
                 double noise_slope, free):
        require(head >= N_FIELDS and len(free) == N_FITTED, "head and free")
        self.profiles, self.head, self.read_variance = profiles, head, read_noise * read_noise
        self.error_floor, self.noise_slope = error_floor, noise_slope
        self.n_al, self.n_ac = profiles.sampling.n_al, profiles.sampling.n_ac
        self.n_samples = profiles.sampling.n_samples
        for column in range(N_FITTED):
            self.free[column] = free[column] and (column != AC or self.n_ac > 1)
        self.tile, self.live = zeros((self.n_samples, LANES)), np.empty(self.n_samples)

    cdef void fill(self, const double* record, int width, const double* x, bint first,
                   double fixed_flux) noexcept nogil:
        """Weigh by the model x, or at `first` by the samples, which keeps a spike's pull small."""
        cdef const float* samples = samples_of(record, self.head)
        cdef const float* given = variance_of(record, self.head, self.n_samples, width)
        cdef const double* profile = &self.profiles.values[0, 0]
        cdef const double* by_al = &self.profiles.values[1, 0]
        cdef const double* by_ac = &self.profiles.values[2 if self.n_ac > 1 else 1, 0]
        cdef double empty = noise_floor(record, self.read_variance), sample, expected, variance, weight, table
        cdef double* row = &self.tile[0, 0]
        cdef int n_ac = self.n_ac, i, j, s = 0
        for i in range(self.n_al):
            for j in range(n_ac):
                sample = samples[s] if self.live[s] else 0
                expected = sample if first else x[FLUX] * profile[s] + x[BACKGROUND]
                table = given[s] if given != NULL else 0
                variance = (table_variance(table, expected - sample, self.noise_slope) if table > 0
                            else larger(expected + empty, 0.5 * empty))
                if not first:
                    variance += (self.error_floor * x[FLUX] * profile[s]) ** 2
                weight = self.live[s] / sqrt(variance)
                row[AL], row[AC], row[FLUX] = weight * by_al[s], weight * by_ac[s], weight * profile[s]
                row[BACKGROUND], row[TABLE_VARIANCE] = weight, weight * table
                row[DATA] = weight * (sample - fixed_flux * profile[s])
                row[WIDTH_AL] = row[WIDTH_AC] = 0
                if 0 < i < self.n_al - 1:
                    row[WIDTH_AL] = weight * (0.5 * (profile[s - n_ac] + profile[s + n_ac]) - profile[s])
                if 0 < j < n_ac - 1:
                    row[WIDTH_AC] = weight * (0.5 * (profile[s - 1] + profile[s + 1]) - profile[s])
                row += LANES
                s += 1

    cdef bint solve(self, const bint* free) noexcept nogil:
        cdef int i, j
        kernels().gram(&self.tile[0, 0], self.n_samples, 1, &self.sums[0][0])
        for i in range(LANES):
            for j in range(i):
                self.sums[i][j] = self.sums[j][i]
        for i in range(N_FITTED):
            if free[i] and not eliminate(self.sums, i):
                return False
        return True

    cdef int spike(self, const bint* free) noexcept nogil:
        """The sample, if any, without which χ² would fall to under a third; else -1."""
        cdef double chi2 = self.sums[DATA][DATA], worst = 0, leverage = 0, residual
        cdef double[N_FITTED] fitted
        cdef int s, i, j, found = -1
        for i in range(N_FITTED):
            fitted[i] = self.sums[i][DATA] if free[i] else 0
        for s in range(self.n_samples):
            residual = self.tile[s, DATA]
            for i in range(N_FITTED):
                residual -= fitted[i] * self.tile[s, i]
            if residual * residual > worst:
                worst, found = residual * residual, s
        if found < 0:
            return -1
        for i in range(N_FITTED):
            for j in range(N_FITTED):
                if free[i] and free[j]:
                    leverage -= self.tile[found, i] * self.sums[i][j] * self.tile[found, j]
        worst /= larger(1 - leverage, 0.1)
        return found if worst > SPIKE_CHI2 + 2 * (chi2 - worst) else -1

    cdef bint fit_one(self, const double* record, int width, double* x) noexcept nogil:
        cdef const float* samples = samples_of(record, self.head)
        cdef bint[N_FITTED] free
        cdef double[2] move, bins = [self.profiles.sampling.bin_al, self.profiles.sampling.bin_ac]
        cdef double[2] limits = [self.profiles.sampling.half_al, self.profiles.sampling.half_ac]
        cdef int step, s, i, count = 0, spikes_left = max(1, self.n_samples // 50)
        cdef bint moved = True
        for s in range(self.n_samples):
            self.live[s] = not isnan(samples[s])
            count += not isnan(samples[s])
        for i in range(N_FITTED):
            free[i] = self.free[i] or (i == FLUX and isnan(record[GIVEN_FLUX]))
        x[DOF] = count - (free[AL] + free[AC] + free[FLUX] + free[BACKGROUND])
        x[AL], x[AC], x[FLUX], x[BACKGROUND] = record[SOURCE_AL], record[SOURCE_AC], record[GIVEN_FLUX], 0
        if 2 * count <= self.n_samples or x[DOF] < 1:
            return False

        for step in range(MAX_STEPS):
            if moved:
                self.profiles.sample(x[AL], x[AC], record[AL_RATE], record[AC_RATE], 2 + (self.n_ac > 1))
            self.fill(record, width, x, step == 0, 0 if free[FLUX] else x[FLUX])
            if not self.solve(free):
                return False
            if step and spikes_left and self.sums[DATA][DATA] > x[DOF] + SPIKE_CHI2:
                s = self.spike(free)
                if s >= 0:
                    self.live[s] = 0
                    x[DOF] -= 1
                    spikes_left -= 1
                    moved = False
                    continue
            for i in range(FLUX, N_FITTED):
                if free[i]:
                    x[i] = self.sums[i][DATA]
            if not x[FLUX] > 0:
                return False
            for i in range(2):
                move[i] = self.sums[i][DATA] / (x[FLUX] * bins[i]) if free[i] else 0
            moved = fabs(move[AL]) > LINEAR_STEP or fabs(move[AC]) > LINEAR_STEP
            if moved or step:
                for i in range(2):
                    x[i] = within(x[i] + bins[i] * within(move[i], LONGEST_STEP), limits[i])
                if not moved:
                    self.report(free, move, x)
                    return True
        return False

    cdef void report(self, const bint* free, const double* move, double* x) noexcept nogil:
        cdef double* variances = x + N_VALUES
        cdef double power
        cdef int i, s
        for i in range(N_FITTED):
            variances[i] = -self.sums[i][i] / (x[FLUX] ** 2 if i < FLUX else 1) if free[i] else 0
        x[FLUX_BY_BACKGROUND] = self.sums[FLUX][BACKGROUND] / self.sums[BACKGROUND][BACKGROUND]
        x[NOISE_SLOPE] = self.sums[TABLE_VARIANCE][DATA] / larger(self.sums[DATA][DATA], 1e-300)
        for i in range(WIDTH_AL, N_VALUES):
            power = larger(self.sums[i][i], 1e-100)
            # The last move was only linear, which leaves its square in the width.
            x[i] = self.sums[i][DATA] / (power * x[FLUX]) - move[i - WIDTH_AL] ** 2
            variances[i] = 1 / (power * x[FLUX] ** 2)
        for i in range(WIDTH_AL, N_VALUES):
            x[DOF] -= eliminate(self.sums, i)
        x[CHI2], x[PEAK] = self.sums[DATA][DATA], 0
        for s in range(self.n_samples):
            x[PEAK] = larger(x[FLUX] * self.profiles.values[0, s], x[PEAK])

    def fit(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes):
        """(n_windows, N_COLUMNS); a row of NaN where the fit failed.

        amplitudes : (n_windows, 1 + n_components, n_tau)

        A width is the variance, in samples², that the window has beyond the profile. CHI2 is what would be
        left if the widths were fitted too.
        """
        self.profiles.check(records, amplitudes)
        require(records.shape[1] >= self.head + (self.n_samples + 1) // 2, "records")
        result = np.empty((records.shape[0], N_COLUMNS))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t index
        cdef int column
        with nogil:
            for index in range(records.shape[0]):
                self.profiles.begin(&amplitudes[index, 0, 0])
                if not self.fit_one(&records[index, 0], records.shape[1], &out[index, 0]):
                    for column in range(N_COLUMNS):
                        out[index, column] = NAN
        return result
