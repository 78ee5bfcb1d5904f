"""Two sources in a window: search what one source leaves for a second, and fit both.

A close pair looks much like one wide source, so its likelihood is a long, bent valley. Plain scoring leaps
out of that. So each step here is checked, and damped as by Levenberg and Marquardt until the fit improves.
"""

from libc.math cimport INFINITY, NAN, fabs, hypot, isnan, sqrt
from libc.string cimport memcpy

from streamcal._ext.fit cimport (
    AC, AC_2, AL, AL_2, CHI2, CHI2_RAY, CONVERGED, DOF, FLUX, FLUX_2, N_COLUMNS, N_PARAMETERS, NO_SOURCE,
    NOT_CONVERGED, OUTCOME, PER_SOURCE, RATE, Fitter, Normal,
)
from streamcal._ext.record cimport AC_RATE, larger, within
from streamcal._ext.sampler cimport VALUE

import numpy as np

cdef enum:
    RAY_SAMPLES = 3

cdef int MAX_ITERATIONS = 60
cdef int N_STARTS = 2
cdef double CORE = 0.05  # the part of the profile that the search uses, as a share of its peak
cdef double RESOLVED = 2  # samples apart, from which the valley is gone
cdef double BLENDED = 0.5  # samples apart, within which the companion may fit as well on the other side
# As χ² for each electron: a misfit of one source that dwarfs the rough profile's error, and that error.
cdef double GLARING = 2e-3, ROUGH_ENOUGH = 1e-4
cdef double HOPELESS = 9  # a fall in χ² that noise often gives, and that is not worth following


cdef void swap_sources(double* values) noexcept nogil:
    cdef int i
    for i in range(PER_SOURCE):
        values[i], values[PER_SOURCE + i] = values[PER_SOURCE + i], values[i]


cdef class PairFitter(Fitter):
    """A `Fitter` that also finds the best pair. Whether the pair is real is for the caller to judge."""

    cdef double[::1] matched, norms, last_residual, last_weights

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.matched, self.norms, self.last_residual, self.last_weights = np.zeros((4, self.n_samples))

    cdef void search(self, const double* single) noexcept nogil:
        """Match the residual r of one source with a second on each sample p.

        matched[p] = Σ_s w_s P_{s−p} r_s and norms[p] = Σ_s w_s P²_{s−p}, so that the flux is their ratio.
        The single source must have been scored.
        """
        cdef int n_al = self.sampling.n_al, n_ac = self.sampling.n_ac, s, i, j, down, across, offset
        cdef float* template = &self.profiles[1, VALUE, 0]
        cdef double peak = 0, value
        cdef double* matched = &self.matched[0]
        cdef double* norms = &self.norms[0]
        cdef double* weighted = &self.last_residual[0]
        cdef const double* weights = &self.weights[0]
        self.use_rough(True)
        self.sampler.sample(self.location(n_al // 2, AL), self.location(n_ac // 2, AC), self.al_rate,
                            single[RATE], 1, template)
        self.use_rough(False)
        for s in range(self.n_samples):
            matched[s], norms[s], weighted[s] = 0, 0, weights[s] * self.rows[0, s]
            peak = larger(template[s], peak)
        for s in range(self.n_samples):
            value = template[s]
            if value > CORE * peak:
                down, across = s // n_ac - n_al // 2, s % n_ac - n_ac // 2
                offset = down * n_ac + across
                for i in range(max(-down, 0), min(n_al - down, n_al)):
                    for j in range(i * n_ac + max(-across, 0), i * n_ac + min(n_ac - across, n_ac)):
                        matched[j] += value * weighted[j + offset]
                        norms[j] += value * value * weights[j + offset]

    cdef inline double location(self, int index, int axis) noexcept nogil:
        """Of a sample, in pixels from the window's centre."""
        if axis == AL:
            return (index - (self.sampling.n_al - 1) / 2.) * self.sampling.bin_al
        return (index - (self.sampling.n_ac - 1) / 2.) * self.sampling.bin_ac

    cdef bint start_at_peak(self, const double* single, double* x) noexcept nogil:
        """Put a second source on the search's highest peak, and strike that out. False if none is left."""
        cdef int n_ac = self.sampling.n_ac, best = -1, s, i, j
        cdef double height = 0
        for s in range(self.n_samples):
            if self.matched[s] > 0 and self.matched[s] ** 2 > height * self.norms[s]:
                best, height = s, self.matched[s] ** 2 / self.norms[s]
        if best < 0:
            return False
        memcpy(x, single, N_COLUMNS * sizeof(double))
        x[AL_2], x[AC_2] = self.location(best // n_ac, AL), self.location(best % n_ac, AC)
        # The single source has moved towards a near companion, and has taken up about half of its light.
        cdef double near = 1 / (1 + (self.apart(x) / (1.5 * RESOLVED)) ** 4), share
        x[FLUX_2] = min((1 + near) * self.matched[best] / self.norms[best], 0.5 * single[FLUX])
        x[FLUX] -= x[FLUX_2]
        share = 0.7 * near * x[FLUX_2] / x[FLUX]
        for i in range(AL, AC + 1):
            x[i] = within(x[i] - share * (x[PER_SOURCE + i] - x[i]), self.limits[i])
        for i in range(max(best // n_ac - 1, 0), min(best // n_ac + 2, self.sampling.n_al)):
            for j in range(max(best % n_ac - 2, 0), min(best % n_ac + 3, n_ac)):
                self.matched[i * n_ac + j] = 0
        return True

    cdef void start_in_line(self, const double* single, double ac_rate, double* x) noexcept nogil:
        """A fitted smear can stand in for a pair across the scan. Trade it for one of the same variance."""
        memcpy(x, single, N_COLUMNS * sizeof(double))
        x[RATE] = self.starting_rate(ac_rate)
        cdef double half = self.sampling.seconds * sqrt(larger(single[RATE] ** 2 - x[RATE] ** 2, 0) / 12)
        half = larger(half, 0.5)
        x[AL_2], x[AC_2] = x[AL], within(x[AC] + half, self.limits[AC])
        x[AC] = within(x[AC] - half, self.limits[AC])
        x[FLUX] = x[FLUX_2] = 0.5 * single[FLUX]

    cdef double apart(self, const double* x) noexcept nogil:
        """The pair's separation, in samples."""
        return hypot((x[AL] - x[AL_2]) / self.sampling.bin_al, (x[AC] - x[AC_2]) / self.sampling.bin_ac)

    cdef void keep_residual(self) noexcept nogil:
        memcpy(&self.last_residual[0], &self.rows[0, 0], self.n_samples * sizeof(double))
        memcpy(&self.last_weights[0], &self.weights[0], self.n_samples * sizeof(double))

    cdef double improvement(self) noexcept nogil:
        """Twice the rise in log likelihood since `keep_residual`, by the trapezium rule, which needs no log.

        ∂ log L / ∂m = w r, and m rose by as much as r fell.
        """
        cdef double total = 0, before, now
        cdef int s
        for s in range(self.n_samples):
            before, now = self.last_residual[s], self.rows[0, s]
            total += (before - now) * (self.last_weights[s] * before + self.weights[s] * now)
        return total

    cdef void move(self, const double* x, const double* step, double* x_out) noexcept nogil:
        """Take as much of a step as is safe."""
        cdef double share = self.longest(step), bend, closeness = 1 / (1 + (self.apart(x) / RESOLVED) ** 4)
        cdef int i, axis
        share = min(share, 0.8 / larger(larger(-step[FLUX] / x[FLUX], -step[FLUX_2] / x[FLUX_2]), 0.8))
        memcpy(x_out, x, N_COLUMNS * sizeof(double))
        for i in range(self.n_free):
            x_out[self.free[i]] += share * step[self.free[i]]
        # A close pair's Σ flux × location is very well known, so keep it where the linear step put it.
        for axis in range(AL, AC + 1):
            bend = share * share * (step[FLUX] * step[axis] + step[FLUX_2] * step[PER_SOURCE + axis])
            bend *= closeness / (x_out[FLUX] + x_out[FLUX_2])
            x_out[axis] -= bend
            x_out[PER_SOURCE + axis] -= bend
        for i in range(N_PARAMETERS):
            x_out[i] = within(x_out[i], self.limits[i])

    cdef bint pin(self, const double* x, Normal* normal) noexcept nogil:
        """Hold each parameter that presses against its limit, and say whether any does."""
        cdef bint any_pinned = False
        cdef int i, j
        cdef double value
        for i in range(self.n_free):
            value = x[self.free[i]]
            if fabs(value) >= self.limits[self.free[i]] and value * normal.gradient[i] > 0:
                any_pinned, normal.gradient[i] = True, 0
                for j in range(self.n_free):
                    if j != i:
                        normal.information[i][j] = normal.information[j][i] = 0
        return any_pinned

    cdef int refine(self, double single_chi2, double enough, double* x) noexcept nogil:
        """Fit both sources from the start in `x`, and return the outcome.

        It ends once the next step promises to lower χ² by less than `enough`, or by next to nothing.
        """
        cdef Normal normal, trial_normal, damped
        cdef double[N_COLUMNS] trial
        cdef double[N_PARAMETERS] step, unused
        cdef double damping = 1e-3, gain = NAN, scale
        cdef int iteration, i
        cdef bint pinned
        x[DOF] = self.n_used - self.n_free
        self.place(x)
        self.score(x, &normal)
        self.keep_residual()
        for iteration in range(MAX_ITERATIONS + 1):
            x[CHI2], pinned = normal.chi2, self.pin(x, &normal)
            gain, scale = self.solve(&normal, step, x + N_PARAMETERS), larger(x[CHI2] / x[DOF], 1)
            if gain < larger(enough, 1e-3 * scale) or damping > 1e3:
                return NO_SOURCE if isnan(gain) else NOT_CONVERGED if pinned or gain > scale else CONVERGED
            if iteration == MAX_ITERATIONS or (iteration > 3 and single_chi2 - x[CHI2] + gain < HOPELESS):
                break
            damped = normal
            for i in range(self.n_free):
                damped.information[i][i] *= 1 + damping
            if isnan(self.solve(&damped, step, unused)):
                return NO_SOURCE
            self.move(x, step, trial)
            self.place(trial)
            self.score(trial, &trial_normal)
            if self.improvement() > 0:
                memcpy(x, trial, N_COLUMNS * sizeof(double))
                normal, damping = trial_normal, damping / 8
                self.keep_residual()
            else:
                damping = larger(6 * damping, 1e-7)
        return NO_SOURCE if isnan(gain) else NOT_CONVERGED

    cdef void approach(self, const double* single, double* x) noexcept nogil:
        """Bring a start near its end on the rough profile, at a third of the cost, if the pair is glaring."""
        if self.sampling.n_tau == 1 or single[CHI2] - single[DOF] < GLARING * single[FLUX]:
            return
        self.use_rough(True)
        self.refine(single[CHI2], ROUGH_ENOUGH * single[FLUX], x)
        self.use_rough(False)

    cdef void use_rough(self, bint rough) noexcept nogil:
        self.sampler.rough = rough
        self.forget(0)
        self.forget(1)

    cdef inline double excess(self, int s) noexcept nogil:
        """w r², with the sign of r."""
        return self.present[s] * self.weights[s] * self.rows[0, s] * fabs(self.rows[0, s])

    cdef double chi2_without_ray(self, const double* single) noexcept nogil:
        """The χ² that one source, just scored, would reach without the samples most like a cosmic ray.

        Those are the one of highest excess, and in 2D its two highest neighbours.
        """
        cdef int n_ac = self.sampling.n_ac, n_hits = RAY_SAMPLES if n_ac > 1 else 1, worst = 0, s, i, j, hit
        cdef int[RAY_SAMPLES] hits
        cdef double[RAY_SAMPLES] present
        cdef double[N_PARAMETERS] step, errors
        cdef Normal normal
        for s in range(self.n_samples):
            worst = s if self.excess(s) > self.excess(worst) else worst
        for hit in range(n_hits):
            s = worst
            for i in range(max(worst // n_ac - 1, 0), min(worst // n_ac + 2, self.sampling.n_al)):
                for j in range(i * n_ac + max(worst % n_ac - 1, 0), i * n_ac + min(worst % n_ac + 2, n_ac)):
                    s = j if self.excess(j) > self.excess(s) else s
            hits[hit], present[hit] = s, self.present[s]
            self.present[s] = 0
        self.score(single, &normal)
        for hit in reversed(range(n_hits)):
            self.present[hits[hit]] = present[hit]
        return normal.chi2 - self.solve(&normal, step, errors)

    cdef void draw(self, const double* residual, double* samples_out) noexcept nogil:
        cdef int s
        for s in range(self.n_samples):
            samples_out[s] = self.samples[s] - residual[s]

    cdef void fit_two(self, double* single, double ac_rate, double* best_out, double* single_samples_out,
                      double* pair_samples_out) noexcept nogil:
        """The best of a few starts, with the brighter source first, and both fitted windows (n_samples,).

        If every start fails, the pair's outputs stay as they are.
        """
        cdef double[N_COLUMNS] x
        cdef double least = INFINITY
        cdef Normal normal
        cdef int start
        self.place(single)
        self.score(single, &normal)
        self.draw(&self.rows[0, 0], single_samples_out)
        self.search(single)
        single[CHI2_RAY] = self.chi2_without_ray(single)
        self.set_sources(2)
        if self.n_used <= self.n_free:
            return
        for start in range(N_STARTS + self.fit_rate):
            if start == N_STARTS:
                self.start_in_line(single, ac_rate, x)
            elif single[CHI2] - least < HOPELESS and least < INFINITY or not self.start_at_peak(single, x):
                continue
            self.approach(single, x)
            x[OUTCOME] = self.refine(single[CHI2], 0, x)
            if x[OUTCOME] != NO_SOURCE and x[CHI2] < least:
                least = x[CHI2]
                memcpy(best_out, x, N_COLUMNS * sizeof(double))
                self.draw(&self.last_residual[0], pair_samples_out)
                if x[OUTCOME] == CONVERGED and least < 0.1 * single[CHI2] and self.apart(x) > BLENDED:
                    break  # no other start could do much better
        if best_out[FLUX_2] > best_out[FLUX]:
            swap_sources(best_out)
            swap_sources(best_out + N_PARAMETERS)

    def fit_pairs(self, const double[:, ::1] records, const double[:, :, ::1] amplitudes):
        """Results (2, n_windows, N_COLUMNS) and fitted windows (2, n_windows, n_samples).

        First come those of one source, as `fit` gives them for the same arguments, and then those of two.
        """
        self.check(records, amplitudes)
        result = np.full((2, records.shape[0], N_COLUMNS), np.nan)
        result[:, :, OUTCOME] = NO_SOURCE
        samples = np.zeros((2, records.shape[0], self.n_samples))
        cdef double[:, :, ::1] out = result, drawn = samples
        cdef Py_ssize_t index
        with nogil:
            for index in range(records.shape[0]):
                self.load(&records[index, 0], records.shape[1], &amplitudes[index, 0, 0])
                out[0, index, OUTCOME] = self.fit_one(records[index, AC_RATE], &out[0, index, 0])
                if out[0, index, OUTCOME] != NO_SOURCE:
                    self.fit_two(&out[0, index, 0], records[index, AC_RATE], &out[1, index, 0],
                                 &drawn[0, index, 0], &drawn[1, index, 0])
        result[result[:, :, OUTCOME] == NO_SOURCE, :OUTCOME] = np.nan
        return result, samples
