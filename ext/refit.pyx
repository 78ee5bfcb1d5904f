"""Fit each window's location, flux and background against a known profile, and measure what is left.

One step is a linear fit of the samples d to columns made from the profile P at the present location:

    d ≈ a_al ∂P/∂al + a_ac ∂P/∂ac + F P + b,    and the source moves by a / F.

Three more columns are not fitted, only compared with the residual. Two are ½ ∂²P, which is what a close
companion adds. The third is the table's variance, which follows the residual if it was made from the samples.
"""

from libc.math cimport NAN, fabs, isnan, sqrt

from streamcal._ext.record cimport (
    AC_RATE, AL_RATE, FLUX as GIVEN_FLUX, N_FIELDS, SOURCE_AC, SOURCE_AL, larger, noise_floor, samples_of,
    variance_of, within,
)
from streamcal._ext.sampler cimport BY_AC, BY_AL, VALUE, Sampler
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
    if not matrix[pivot][pivot] > 1e-300:
        return False
    kernels().eliminate(&matrix[0][0], pivot)
    return True


cdef class Refitter:
    """One thread's fitter.

    head : the number of float64 values before a record's samples.
    noise_slope : see `table_variance` in simd.h.
    free : (4,) whether to fit AL, AC, flux and background. A flux that is NaN is always fitted.
    """

    cdef Sampler sampler
    cdef int head, n_al, n_ac, n_samples
    cdef bint[N_FITTED] free
    cdef double read_variance, error_floor, noise_slope
    cdef double[:, ::1] tile  # (n_samples, LANES), each row divided by its σ
    cdef float[:, ::1] values  # the sampler's outputs
    cdef double[::1] live, data, given, weights  # 1 or 0; the samples and table's variances or 0; 1 / σ
    cdef double[LANES][LANES] sums

    def __init__(self, Sampler sampler not None, int head, double read_noise, double error_floor,
                 double noise_slope, free):
        require(head >= N_FIELDS and len(free) == N_FITTED, "head and free")
        self.sampler, self.head, self.read_variance = sampler, head, read_noise * read_noise
        self.error_floor, self.noise_slope = error_floor, noise_slope
        self.n_al, self.n_ac = sampler.sampling.n_al, sampler.sampling.n_ac
        self.n_samples = sampler.sampling.n_samples
        for column in range(N_FITTED):
            self.free[column] = free[column] and (column != AC or self.n_ac > 1)
        self.tile, self.values = zeros((self.n_samples, LANES)), np.zeros((3, sampler.length), np.float32)
        self.live, self.data, self.given, self.weights = np.empty((4, self.n_samples))

    cdef int load(self, const double* record, int width) noexcept nogil:
        """Returns the number of samples that are not masked."""
        cdef const float* samples = samples_of(record, self.head)
        cdef const float* variances = variance_of(record, self.head, self.n_samples, width)
        cdef int s, count = 0
        for s in range(self.n_samples):
            count += not isnan(samples[s])
            self.live[s], self.data[s] = not isnan(samples[s]), 0 if isnan(samples[s]) else samples[s]
            self.given[s] = 0 if variances == NULL else variances[s]
        return count

    cdef void weigh(self, double empty, double flux, double background, bint by_samples) noexcept nogil:
        """By the model or, before there is one, by the samples, which keeps a spike's pull small."""
        cdef const float* profile = &self.values[VALUE, 0]
        cdef const double* data = &self.data[0]
        cdef const double* given = &self.given[0]
        cdef const double* live = &self.live[0]
        cdef double* weights = &self.weights[0]
        cdef double slope = self.noise_slope, floor = 0 if by_samples else self.error_floor * flux
        cdef double expected, variance
        cdef int s
        for s in range(self.n_samples):
            expected = flux * profile[s] + background
            expected = data[s] if by_samples else expected
            variance = table_variance(given[s], expected - data[s], slope)
            variance = variance if given[s] > 0 else larger(expected + empty, 0.5 * empty)
            weights[s] = live[s] / sqrt(variance + (floor * profile[s]) * (floor * profile[s]))

    cdef void fill(self, double fixed_flux) noexcept nogil:
        cdef const float* profile = &self.values[VALUE, 0]
        cdef const float* by_al = &self.values[BY_AL, 0]
        cdef const float* by_ac = &self.values[BY_AC, 0]
        cdef const double* data = &self.data[0]
        cdef const double* given = &self.given[0]
        cdef double* row = &self.tile[0, 0]
        cdef int n_al = self.n_al, n_ac = self.n_ac, i, j, s = 0
        for i in range(n_al):
            for j in range(n_ac):
                row[AL], row[AC], row[FLUX], row[BACKGROUND] = by_al[s], by_ac[s], profile[s], 1
                row[TABLE_VARIANCE], row[DATA] = given[s], data[s] - fixed_flux * profile[s]
                row[WIDTH_AL] = row[WIDTH_AC] = 0
                if 0 < i < n_al - 1:
                    row[WIDTH_AL] = 0.5 * (profile[s - n_ac] + profile[s + n_ac]) - profile[s]
                if 0 < j < n_ac - 1:
                    row[WIDTH_AC] = 0.5 * (profile[s - 1] + profile[s + 1]) - profile[s]
                row += LANES
                s += 1
        kernels().scale(&self.tile[0, 0], self.n_samples, 1, &self.weights[0], &self.tile[0, 0])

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
        cdef bint[N_FITTED] free
        cdef double[2] move, bins = [self.sampler.sampling.bin_al, self.sampler.sampling.bin_ac]
        cdef double[2] limits = [self.sampler.sampling.half_al, self.sampler.sampling.half_ac]
        cdef int step, s, i, count = self.load(record, width), spikes_left = max(1, self.n_samples // 50)
        cdef bint moved = True
        cdef double empty = noise_floor(record, self.read_variance)
        for i in range(N_FITTED):
            free[i] = self.free[i] or (i == FLUX and isnan(record[GIVEN_FLUX]))
        x[DOF] = count - (free[AL] + free[AC] + free[FLUX] + free[BACKGROUND])
        x[AL], x[AC], x[FLUX], x[BACKGROUND] = record[SOURCE_AL], record[SOURCE_AC], record[GIVEN_FLUX], 0
        if 2 * count <= self.n_samples or x[DOF] < 1:
            return False

        for step in range(MAX_STEPS):
            if moved:
                self.sampler.sample(x[AL], x[AC], record[AL_RATE], record[AC_RATE], 2 + (self.n_ac > 1),
                                    &self.values[0, 0])
            self.weigh(empty, x[FLUX] if step else 0, x[BACKGROUND], not step)
            self.fill(0 if free[FLUX] else x[FLUX])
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
            x[PEAK] = larger(x[FLUX] * self.values[VALUE, s], x[PEAK])

    def fit(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes):
        """(n_windows, N_COLUMNS); a row of NaN where the fit failed.

        amplitudes : (n_windows, 1 + n_components, n_tau)

        A width is the variance, in samples², that the window has beyond the profile. CHI2 is what would be
        left if the widths were fitted too.
        """
        require(np.shape(amplitudes) == (records.shape[0], self.sampler.table.n_components,
                                         self.sampler.sampling.n_tau), "amplitudes")
        require(records.shape[1] >= self.head + (self.n_samples + 1) // 2, "records")
        result = np.empty((records.shape[0], N_COLUMNS))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t index
        cdef int column
        with nogil:
            for index in range(records.shape[0]):
                self.sampler.begin(&amplitudes[index, 0, 0])
                if not self.fit_one(&records[index, 0], records.shape[1], &out[index, 0]):
                    for column in range(N_COLUMNS):
                        out[index, column] = NAN
        return result
