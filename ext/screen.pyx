"""Compare one window with the pilot fit: estimate its flux, mask or reject, and weigh its samples."""

from libc.math cimport isnan, sqrt

from streamcal._ext.record cimport FLUX, larger, noise_floor, samples_of, table_variance, variance_of
from streamcal._ext.simd cimport require

import numpy as np

cpdef enum:
    ACCEPTED, OUTLIER, NO_FLUX, TOO_FEW_SAMPLES

# The pilot errs by a different share in the core and in the wings, so samples are sorted into levels, each
# a factor of 4 fainter than the one before.
cpdef enum:
    N_LEVELS = 6

cdef double LEAST_SIGNAL_TO_NOISE = 5


cdef class Screen:
    """One thread's screening rule.

    scatter : (N_LEVELS,) the pilot's relative error, which adds to the noise when samples are judged.
    reweight : divide a window's weight by its χ² a sample, as if its noise had an unknown scale.
    for_pilot : unless reweighting, weigh by that sum too; keep estimated fluxes on the mean's scale.
    """

    def __init__(self, int head, int n_samples, double read_noise, double error_floor, double clip_sigma,
                 double chi2_limit, int max_masked, scatter, bint reweight, bint for_pilot,
                 double noise_slope):
        require(len(scatter) == N_LEVELS and n_samples > 0 and max_masked >= 0, "screen")
        self.head, self.n_samples, self.read_variance = head, n_samples, read_noise * read_noise
        self.error_floor, self.clip2, self.chi2_limit = error_floor, clip_sigma * clip_sigma, chi2_limit
        self.max_masked, self.scatter, self.for_pilot = max_masked, np.array(scatter, float), for_pilot
        self.reweight, self.noise_slope = reweight, noise_slope
        self.factors, self.targets, self.envelope, self.noise, self.excess = np.zeros((5, n_samples))
        self.levels = np.zeros(n_samples, np.uint8)

    cdef void set_variances(self, const double* record, const float* variance) noexcept nogil:
        """From the model: weights taken from the data would bias the fit low by an electron a sample."""
        cdef double empty = noise_floor(record, self.read_variance), signal
        cdef const float* samples = samples_of(record, self.head)
        cdef int s
        for s in range(self.n_samples):
            signal = self.flux * self.envelope[s]
            self.noise[s] = signal + empty
            if variance != NULL and variance[s] > 0:
                self.noise[s] = table_variance(variance[s], signal - samples[s], self.noise_slope)
            self.excess[s] = (signal * self.scatter[self.levels[s]]) ** 2

    cdef int judge(self, const double* record, int width, const double* model, const double* mean,
                   double weight) noexcept nogil:
        """Set `factors` (flux / σ; zero where masked) and `targets` ((sample - flux * mean) / σ)."""
        cdef const float* samples = samples_of(record, self.head)
        cdef const float* variance = variance_of(record, self.head, self.n_samples, width)
        cdef double* live = &self.factors[0]
        cdef double peak = 1e-300, data_sum = 0, model_sum = 0, mean_sum = 0
        cdef double worst, share, cross, power, value
        cdef int n = self.n_samples, s, worst_sample, n_masked = 0
        cdef bint estimate = isnan(record[FLUX])

        self.n_used, self.chi2, self.flux = 0, 0, 0
        for s in range(n):
            peak = larger(model[s], peak)
            live[s] = not isnan(samples[s])
            if live[s]:
                self.n_used += 1
                data_sum += samples[s]
                model_sum += model[s]
                mean_sum += mean[s]
        if 2 * self.n_used <= n:
            return TOO_FEW_SAMPLES
        for s in range(n):
            value = self.envelope[s] = larger(model[s], larger(0.2 * mean[s], 1e-5 * peak))
            self.levels[s] = ((4 * value < peak) + (16 * value < peak) + (64 * value < peak)
                              + (256 * value < peak) + (1024 * value < peak))
        self.flux = larger(data_sum / larger(model_sum, 1e-3), 1) if estimate else record[FLUX]

        # Mask the worst sample and look again, since it may have spoilt the flux.
        while True:
            self.set_variances(record, variance)
            if estimate:
                cross, power = 0, 1e-300
                for s in range(n):
                    if live[s]:
                        share = model[s] / self.noise[s]
                        cross += share * samples[s]
                        power += share * model[s]
                self.flux = larger(cross / power, 1e-3)
                self.set_variances(record, variance)
            worst, worst_sample, self.chi2 = 0, 0, 0
            for s in range(n):
                if live[s]:
                    value = (samples[s] - self.flux * model[s]) ** 2 / (self.noise[s] + self.excess[s])
                    self.chi2 += value
                    if value > worst:
                        worst, worst_sample = value, s
            if worst <= self.clip2 or n_masked == self.max_masked:
                break
            live[worst_sample] = 0
            self.n_used -= 1
            n_masked += 1
        self.chi2 /= self.n_used

        if estimate:
            power = 0
            for s in range(n):
                power += live[s] * model[s] * model[s] / self.noise[s]
            if not self.flux * sqrt(power) > LEAST_SIGNAL_TO_NOISE:
                return NO_FLUX
        if not (worst <= self.clip2 and self.chi2 <= self.chi2_limit and self.chi2 < 1e100):
            return OUTLIER

        # Flux and profile trade against each other, and nothing else would stop the pilot's scale drifting.
        cdef double flux = self.flux * model_sum / mean_sum if estimate and self.for_pilot else self.flux
        cdef double empty = noise_floor(record, self.read_variance)
        if self.reweight:
            value = 0
            for s in range(n):
                if live[s]:
                    value += (samples[s] - self.flux * model[s]) ** 2 / self.noise[s]
            weight /= larger(value / self.n_used, 1)
        for s in range(n):
            if not live[s]:
                self.targets[s] = 0
                continue
            value = self.noise[s]
            # Where the pilot is far too low, its variance would give the sample a huge weight.
            share = samples[s] + empty
            if (variance == NULL or variance[s] <= 0) and share > value and (share - value) ** 2 > 16 * share:
                value = share - 4 * sqrt(share)
            value += (self.error_floor * flux * self.envelope[s]) ** 2
            if self.for_pilot and not self.reweight:
                value += self.excess[s]
            value = sqrt(weight / value)
            self.factors[s], self.targets[s] = flux * value, (samples[s] - flux * mean[s]) * value
        return ACCEPTED
