"""A window's profile and its derivatives, again and again at little cost: what a fit needs.

Unlike `Profiles` it works in single precision, as the samples do. That moves a location by 10⁻⁷ pixel.
Neighbouring samples lie 2 × binning coefficients apart, so each row of the table is dealt out into that many
phases. A line of samples then reads consecutive numbers, and one vector serves up to 16 of them:

    a row of coefficients   0 1 2 3 4 5 6 7 …      phase 0   0 2 4 6 …
                                                   phase 1   1 3 5 7 …

Rows run along the scan and columns across it. An LSF is one row, whose columns run along the scan.
"""

from libc.string cimport memset

from streamcal._ext.simd cimport kernels, require
from streamcal._ext.stencil cimport NODE_AC, NODE_AL, NODE_LAG, NODE_WEIGHT, quartic, quartic_slope

import math

import numpy as np

cdef enum:
    TILE = 16  # floats in the widest vector, and in a cache line
    ORDER = 5  # B-splines that reach a point


cdef aligned_floats(Py_ssize_t size):
    memory = np.zeros(size + TILE, np.float32)
    return memory[-memory.ctypes.data // memory.itemsize % TILE:][:size]


cdef class Table:
    """The mean and the components as (n_rows, n_phases, n_tiles, n_components, TILE). Threads may share it.

    planes : (n_components, n_rows, n_columns), the mean first.
    """

    def __init__(self, planes, int n_phases):
        require(planes.ndim == 3 and planes.size > 0 and n_phases > 0, "planes")
        self.n_components, self.n_rows, self.n_columns = planes.shape
        self.n_phases = n_phases
        cdef int span = n_phases * TILE
        # Empty columns in front put the middle of a row between two tiles, which then hold most windows.
        # A quarter of a tile aside, three half tiles do for an unbinned line of 12 or 18 samples.
        cdef int aside = span // 4 if n_phases == 2 else 0
        self.n_tiles = 2 * ((self.n_columns + 2 * aside + 2 * span - 1) // (2 * span))
        self.margin = (self.n_tiles * span - self.n_columns) // 2 - aside
        wide = np.zeros((self.n_components, self.n_rows, self.n_tiles * span), np.float32)
        wide[:, :, self.margin:self.margin + self.n_columns] = planes
        values = aligned_floats(wide.size)
        values[:] = wide.reshape(*wide.shape[:2], self.n_tiles, TILE, -1).transpose(1, 4, 2, 0, 3).ravel()
        self.values = values


cdef class Sampler:
    """One thread's evaluator. It holds β, the components summed for a window: (row, τ term, phase, place).

    `length` is the room that each output takes: the samples, and zeros up to a whole number of tiles.
    """

    def __init__(self, Sampling sampling not None, Table table not None):
        expected = ((2 * sampling.reach_al, sampling.n_columns, 2 * sampling.bin_ac) if sampling.n_ac > 1
                    else (1, sampling.plane, 2 * sampling.bin_al))
        require((table.n_rows, table.n_columns, table.n_phases) == expected, "table")
        self.table, self.sampling, self.stencil = table, sampling, Stencil(sampling)
        self.kernels = fit_kernels(kernels().name)
        self.line_length = sampling.n_ac if sampling.n_ac > 1 else sampling.n_al
        self.n_lines = sampling.n_samples // self.line_length
        self.length = (sampling.n_samples + 2 * TILE - 2) // TILE * TILE  # the last vector may overhang
        cdef int lanes = self.kernels.lanes, phase_stride = table.n_tiles * TILE
        self.tau_stride = table.n_phases * phase_stride
        # One more tile spreads the rows over the cache's sets, and gives the last vector room.
        self.row_stride = sampling.n_tau * self.tau_stride + TILE
        self.beta = aligned_floats(table.n_rows * self.row_stride)
        self.known = np.zeros((table.n_rows, phase_stride // lanes), np.uint8)
        self.cover_from, self.cover_to = np.empty((2, table.n_rows * self.tau_stride // lanes), np.intc)
        self.amplitudes = np.empty(table.n_components * sampling.n_tau, np.float32)
        self.components = np.arange(table.n_components, dtype=np.intc) * <int>TILE

        places, phases = np.divmod(table.margin + np.arange(table.n_columns), table.n_phases)
        # Where each column lies in a row of β, for each τ term.
        columns = np.add.outer(phases * phase_stride + places, self.tau_stride * np.arange(sampling.n_tau))
        self.columns = columns.astype(np.intc).ravel()
        self.taps = np.empty(self.stencil.taps.shape[0], np.intc)
        self.weights = np.empty(self.taps.shape[0] * N_OUTPUTS + TILE, np.float32)
        span, n_terms = math.isqrt(self.taps.shape[0] // sampling.n_tau), 2 * sampling.lags.shape[0]
        self.across = np.zeros((n_terms, span * sampling.n_tau * N_OUTPUTS + TILE), np.float32)
        self.along = np.zeros((span, n_terms), np.float32)
        self.across_rows = np.arange(n_terms, dtype=np.intc) * <int>self.across.shape[1]
        self.steps = np.arange(0, self.across.shape[1], lanes, dtype=np.intc)
        lines, starts = np.arange(self.n_lines)[:, None], np.arange(0, self.line_length, lanes)
        self.sample_from = (lines * 2 * sampling.bin_al * self.row_stride + starts).astype(np.intc).ravel()
        self.sample_to = (lines * self.line_length + starts).astype(np.intc).ravel()
        self.n_vectors = self.sample_to.shape[0]
        self.by_lines = (self.kernels.mix_lines != NULL and 2 * self.line_length == 3 * lanes
                         and self.n_lines % 2 == 0)
        self.line_from, self.line_to = self.sample_from[::2].copy(), self.sample_to[::2].copy()

    cdef void begin(self, const double* amplitudes) noexcept nogil:
        """Turn to a window with these amplitudes (n_components, n_tau)."""
        cdef int k
        for k in range(self.amplitudes.shape[0]):
            self.amplitudes[k] = <float>amplitudes[k]
        memset(&self.known[0, 0], 0, self.known.shape[0] * self.known.shape[1])

    cdef void cover(self, int first_row, int n_rows, int first_column, int n_columns) noexcept nogil:
        """β_t = Σ_n amplitudes[n, t] G_n, for those vectors of a box that are not yet known."""
        cdef int lanes = self.kernels.lanes, n_phases = self.table.n_phases, n_tiles = self.table.n_tiles
        cdef int first = (self.table.margin + first_column) // (n_phases * lanes)
        cdef int last = (self.table.margin + first_column + n_columns - 1) // (n_phases * lanes)
        cdef int row, vector, phase, tile, count = 0
        for row in range(first_row, first_row + n_rows):
            for vector in range(first, last + 1):
                if self.known[row, vector]:
                    continue
                self.known[row, vector] = True
                for phase in range(n_phases):
                    tile = (row * n_phases + phase) * n_tiles + vector * lanes // TILE
                    self.cover_from[count] = tile * self.table.n_components * TILE + vector * lanes % TILE
                    self.cover_to[count] = row * self.row_stride + phase * n_tiles * TILE + vector * lanes
                    count += 1
        self.kernels.mix(&self.table.values[0], &self.cover_from[0], &self.cover_to[0], count,
                         &self.components[0], self.table.n_components, &self.amplitudes[0],
                         self.sampling.n_tau, &self.beta[0], self.tau_stride)

    cdef void weigh(self, int n_nodes, int n_tau, int n_out) noexcept nogil:
        """The weights of `Stencil.build` for a PSF, several times faster as a product of two small matrices.

        weights[a, (b, t, output)] = Σ_m along[a, m] across[m, (b, t, output)]. Node k has two terms: m = 2 k
        goes with its B-splines f along the scan, and m = 2 k + 1 with their slopes, for BY_AL.
        """
        cdef int width = self.stencil.count_ac * n_tau * n_out, k, a, b, t, at
        cdef double[ORDER] f, df, g, dg
        cdef double weight
        cdef const double* node
        cdef float* plain
        cdef float* sloped
        memset(&self.along[0, 0], 0, sizeof(float) * self.stencil.count_al * self.along.shape[1])
        for k in range(n_nodes):
            node = &self.stencil.nodes[k, 0]
            plain, sloped = &self.across[2 * k, 0], &self.across[2 * k + 1, 0]
            quartic(node[NODE_AL] - <int>node[NODE_AL], f)
            quartic_slope(node[NODE_AL] - <int>node[NODE_AL], df)
            at = <int>node[NODE_AL] - ORDER // 2 - self.stencil.first_al
            for a in range(ORDER):
                self.along[at + a, 2 * k], self.along[at + a, 2 * k + 1] = <float>f[a], <float>-df[a]
            quartic(node[NODE_AC] - <int>node[NODE_AC], g)
            quartic_slope(node[NODE_AC] - <int>node[NODE_AC], dg)
            memset(plain, 0, sizeof(float) * width)
            memset(sloped, 0, sizeof(float) * width)
            for t in range(n_tau):
                weight = node[NODE_WEIGHT + t]
                at = ((<int>node[NODE_AC] - ORDER // 2 - self.stencil.first_ac) * n_tau + t) * n_out
                for b in range(ORDER):
                    plain[at + VALUE] = <float>(weight * g[b])
                    if n_out > BY_AL:
                        sloped[at + BY_AL] = plain[at + VALUE]
                    if n_out > BY_AC:
                        plain[at + BY_AC] = <float>(-weight * dg[b])
                    if n_out > BY_RATE:
                        plain[at + BY_RATE] = <float>(weight * dg[b] * node[NODE_LAG])
                    at += n_tau * n_out
        for a in range(self.stencil.count_al):
            self.kernels.mix(&self.across[0, 0], &self.steps[0], &self.steps[0],
                             (width + self.kernels.lanes - 1) // self.kernels.lanes, &self.across_rows[0],
                             2 * n_nodes, &self.along[a, 0], 1, &self.weights[a * width], 0)

    cdef void sample(self, double al, double ac, double al_rate, double ac_rate, int n_out,
                     float* values_out) noexcept nogil:
        """Fill values_out (n_out, length) with the first n_out of VALUE, BY_AL, BY_AC and BY_RATE."""
        cdef int first_row = 0, n_rows = 1, first_column, n_columns, n_nodes, row, k
        cdef int n_tau = 1 if self.rough else self.sampling.n_tau, skip = self.sampling.n_tau // n_tau
        if self.sampling.n_ac == 1:
            self.stencil.build(al, ac, al_rate, ac_rate, n_out)
            first_column, n_columns = self.stencil.first_al, self.stencil.count_al
            for k in range(n_columns * n_out):
                self.weights[k] = <float>self.stencil.weights[k]
        else:
            n_nodes = self.stencil.place_nodes(al, ac, al_rate, ac_rate)
            self.stencil.bound(n_nodes)
            self.weigh(n_nodes, n_tau, n_out)
            first_row, n_rows = self.stencil.first_al, self.stencil.count_al
            first_column, n_columns = self.stencil.first_ac, self.stencil.count_ac
        self.cover(first_row, n_rows + 2 * self.sampling.bin_al * (self.n_lines - 1),
                   first_column, n_columns + self.table.n_phases * (self.line_length - 1))

        # values[k, s] = Σ_{row, column, t} weights[row, column, t, k] β_t[row + row_s, column + column_s]
        cdef int in_row = n_columns * n_tau, row_stride = self.row_stride
        cdef const int* columns = &self.columns[first_column * self.sampling.n_tau]
        cdef int* taps = &self.taps[0]
        for row in range(n_rows):
            for k in range(in_row):
                taps[row * in_row + k] = (first_row + row) * row_stride + columns[k * skip]
        if self.by_lines and n_out > BY_AC:
            self.kernels.mix_lines(&self.beta[0], &self.line_from[0], &self.line_to[0], self.n_lines // 2,
                                   taps, n_rows * in_row, &self.weights[0], n_out, values_out, self.length)
        else:
            self.kernels.mix(&self.beta[0], &self.sample_from[0], &self.sample_to[0], self.n_vectors, taps,
                             n_rows * in_row, &self.weights[0], n_out, values_out, self.length)
        for k in range(n_out):
            memset(values_out + k * self.length + self.sampling.n_samples, 0,
                   sizeof(float) * (self.length - self.sampling.n_samples))

    def with_slopes(self, const double[:, ::1] locations, const double[:, :, ::1] amplitudes):
        """(n_windows, 3, n_samples): VALUE, BY_AL and BY_AC of a PSF without drift.

        locations : (n_windows, 2) AL and AC, within the window.
        amplitudes : (n_windows, n_components, n_tau)
        """
        cdef Py_ssize_t count = locations.shape[0], index
        limits = self.sampling.half_al, self.sampling.half_ac
        require(self.sampling.n_ac > 1 and locations.shape[1] == 2, "locations")
        require((np.abs(locations) <= limits).all(), "locations")
        require(np.shape(amplitudes) == (count, self.table.n_components, self.sampling.n_tau), "amplitudes")
        result = np.empty((count, BY_RATE, self.length), np.float32)
        cdef float[:, :, ::1] out = result
        with nogil:
            for index in range(count):
                self.begin(&amplitudes[index, 0, 0])
                self.sample(locations[index, 0], locations[index, 1], 0, 0, BY_RATE, &out[index, 0, 0])
        return result[:, :, :self.sampling.n_samples]
