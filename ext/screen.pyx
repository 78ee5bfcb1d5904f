"""Compare one window with the pilot fit: estimate its flux, mask or reject, and weigh its samples."""

from libc.math cimport isnan, sqrt
from libc.string cimport memset

from streamcal._ext.record cimport FLUX, N_FIELDS, larger, noise_floor, samples_of, variance_of
from streamcal._ext.simd cimport LANES, N_LEVELS as LEVELS, kernels, require, tiles_for, zeros

import numpy as np

N_LEVELS = LEVELS

cdef double LEAST_SIGNAL_TO_NOISE = 5


cdef class Screen:
    """One thread's screening rule.

    head : the number of float64 values before a record's samples.
    scatter : (N_LEVELS,) the pilot's relative error, which adds to the noise when samples are judged.
    reweight : divide a window's weight by its χ² a sample, as if its noise had an unknown scale.
    for_pilot : unless reweighting, weigh by that sum too; keep estimated fluxes on the mean's scale.
    noise_slope : see `table_variance` in simd.h.
    """

    def __init__(self, int head, int n_samples, double read_noise, double error_floor, double clip_sigma,
                 double chi2_limit, int max_masked, scatter, bint reweight, bint for_pilot,
                 double noise_slope):
        require(len(scatter) == LEVELS and n_samples > 0 and max_masked >= 0, "screen")
        self.head, self.n_samples, self.read_variance = head, n_samples, read_noise * read_noise
        self.error_floor, self.clip2, self.chi2_limit = error_floor, clip_sigma * clip_sigma, chi2_limit
        self.max_masked, self.scatter, self.for_pilot = max_masked, np.array(scatter, float), for_pilot
        self.reweight, self.noise_slope = reweight, noise_slope
        self.window.count, self.window.padded = n_samples, LANES * tiles_for(n_samples)
        self.memory = zeros((12, self.window.padded + LANES))
        self.window.model, self.window.mean = &self.memory[0, 0], &self.memory[1, 0]
        self.window.data, self.window.live = &self.memory[2, 0], &self.memory[3, 0]
        self.window.given, self.window.envelope = &self.memory[4, 0], &self.memory[5, 0]
        self.window.level, self.window.spread = &self.memory[6, 0], &self.memory[7, 0]
        self.window.noise, self.window.score = &self.memory[8, 0], &self.memory[9, 0]
        self.window.factor, self.window.target = &self.memory[10, 0], &self.memory[11, 0]

    cdef int check(self, const double[:, ::1] records, int n_samples, int n_dependences) except -1:
        require(self.n_samples == n_samples and N_FIELDS + n_dependences <= self.head, "screen")
        return require(records.shape[1] >= self.head + (n_samples + 1) // 2, "records")

    cdef int judge(self, const double* record, int width, double* result_out) noexcept nogil:
        """Returns the verdict. result_out : (N_RESULTS,)"""
        cdef int verdict = TOO_FEW_SAMPLES
        self.flux = self.chi2 = 0
        if self.load(record, width):
            self.mask_spikes()
            verdict = self.verdict()
        result_out[VERDICT], result_out[FLUX_USED] = verdict, self.flux
        result_out[CHI2_A_SAMPLE], result_out[SAMPLES_USED] = self.chi2, self.window.n_live
        return verdict

    cdef bint load(self, const double* record, int width) noexcept nogil:
        """Take the samples and a first flux. False if half of the samples are masked."""
        cdef const float* variances = variance_of(record, self.head, self.n_samples, width)
        if self.has_variances and variances == NULL:
            memset(self.window.given, 0, self.n_samples * sizeof(double))
        self.has_variances = variances != NULL
        kernels().load(&self.window, samples_of(record, self.head), variances, &self.scatter[0])
        if 2 * self.window.n_live <= self.n_samples:
            return False
        self.empty, self.estimate = noise_floor(record, self.read_variance), isnan(record[FLUX])
        self.flux = record[FLUX]
        if self.estimate:
            self.flux = larger(self.window.data_sum / larger(self.window.model_sum, 1e-3), 1)
        return True

    cdef void mask_spikes(self) noexcept nogil:
        """Mask the worst sample and look again, since it may have spoilt the flux.

        Variances come from the model: weights taken from the data would bias the fit low by an electron a
        sample.
        """
        cdef Samples* window = &self.window
        cdef int n_masked, s
        for n_masked in range(self.max_masked + 1):
            kernels().expect(window, self.flux, self.empty, self.noise_slope)
            if self.estimate:
                self.flux = larger(kernels().best_flux(window), 1e-3)
                kernels().expect(window, self.flux, self.empty, self.noise_slope)
            self.chi2 = kernels().compare(window, self.flux, 1) / window.n_live
            if window.worst <= self.clip2 or n_masked == self.max_masked:
                return
            for s in range(self.n_samples):
                if window.score[s] == window.worst:
                    window.live[s] = 0
                    window.n_live -= 1
                    break

    cdef int verdict(self) noexcept nogil:
        if self.estimate and not self.flux * sqrt(self.window.power) > LEAST_SIGNAL_TO_NOISE:
            return NO_FLUX
        if not (self.window.worst <= self.clip2 and self.chi2 <= self.chi2_limit and self.chi2 < 1e100):
            return OUTLIER
        return ACCEPTED

    cdef void weigh(self, double weight) noexcept nogil:
        """Set the accepted window's `factor` and `target`. `weight` multiplies its information."""
        cdef double flux = self.flux, tolerance = 0
        # Flux and profile trade against each other, and nothing else would stop the pilot's scale drifting.
        if self.estimate and self.for_pilot:
            flux *= self.window.model_sum / self.window.mean_sum
        if self.reweight:
            weight /= larger(kernels().compare(&self.window, self.flux, 0) / self.window.n_live, 1)
        elif self.for_pilot:
            tolerance = self.flux
        kernels().weigh(&self.window, flux, self.empty, self.error_floor * flux, tolerance, weight)
