"""A window's samples as one short stencil over a table of quartic spline coefficients.

All samples share one sub-pixel phase, and the integral over the TDI line τ is linear. So the whole of
½ Σ_k w_k P_t(τ_k) f(u + Δu_k) g(v + Δv_k) is a single set of weights for each τ polynomial P_t, which
slides over the table by two coefficients a pixel.
"""

from libc.math cimport ceil, fabs, floor
from libc.string cimport memset

from streamcal._ext.record cimport larger, within
from streamcal._ext.simd cimport require

import numpy as np

cdef double NO_SMEAR_PIXELS = 1e-5
# Three-point Gauss-Legendre on [0, 1], which is exact for a quartic.
cdef double[3] PIECE_NODES = [0.5 - 0.15 ** 0.5, 0.5, 0.5 + 0.15 ** 0.5]
cdef double[3] PIECE_WEIGHTS = [5 / 18., 8 / 18., 5 / 18.]


cdef class Sampling:
    """Window geometry and quadrature. Tables are (2 * reach_al, n_columns), already summed over a sample.

    lags : (n_nodes,) seconds; Δu = -lag * al_rate and Δv = lag * ac_rate. For an LSF, the exposure's ends.
    node_weights : (n_nodes, n_tau) ½ w_k P_t(τ_k).
    """

    def __init__(self, int n_al, int n_ac, int bin_al, int bin_ac, const double[::1] lags,
                 const double[:, ::1] node_weights, double seconds, double max_smear):
        require(min(n_al, n_ac, bin_al, bin_ac) > 0 and seconds >= 0 and max_smear > 0, "geometry")
        require(0 < lags.shape[0] == node_weights.shape[0] and 0 < node_weights.shape[1] <= 4, "nodes")
        require(n_ac > 1 or node_weights.shape[1] == 1, "an LSF has no τ terms")
        self.n_al, self.n_ac, self.bin_al, self.bin_ac = n_al, n_ac, bin_al, bin_ac
        self.lags, self.node_weights, self.n_tau = lags, node_weights, node_weights.shape[1]
        self.n_samples, self.seconds = n_al * n_ac, seconds
        self.half_al, self.half_ac = n_al * bin_al / 2., n_ac * bin_ac / 2.
        self.max_rate = max_smear / seconds if seconds else 0
        self.least_lag, self.most_lag = np.min(lags), np.max(lags)
        # Rounded up, so that gates of any length can share one table.
        cdef double drift = self.max_rate * max(fabs(self.least_lag), fabs(self.most_lag), 0.625 * seconds)
        drift = ceil(drift)
        self.reach_al = <int>ceil(4 * self.half_al + 2 * drift) + 4
        self.reach_ac = <int>ceil(4 * self.half_ac + 2 * drift) + 4 if n_ac > 1 else 0
        self.n_columns = max(2 * self.reach_ac, 1)
        self.plane = 2 * self.reach_al * self.n_columns


cdef class Stencil:
    """One thread's scratch space for the stencil of the window in hand."""

    def __init__(self, Sampling sampling not None):
        cdef int span = <int>ceil(2 * sampling.max_rate * (sampling.most_lag - sampling.least_lag)) + 7
        cdef int n_taps = span * (span if sampling.n_ac > 1 else 1) * sampling.n_tau
        self.sampling = sampling
        self.weights = np.empty(4 * n_taps)
        self.taps = np.empty(n_taps, np.intc)
        self.nodes = np.zeros((max(sampling.lags.shape[0], 3 * span), NODE_WEIGHT + 4))

    cdef int place_nodes(self, double al, double ac, double al_rate, double ac_rate) noexcept nogil:
        """Where the first pixel falls in the table, at each node. Clamping keeps any input inside it."""
        cdef int count = 0, k, t
        cdef double low, high, edge, width, lag
        al = self.sampling.reach_al + 1 - 2 * (self.sampling.half_al + within(al, self.sampling.half_al))
        ac = self.sampling.reach_ac + 1 - 2 * (self.sampling.half_ac + within(ac, self.sampling.half_ac))
        al_rate, ac_rate = within(al_rate, self.sampling.max_rate), within(ac_rate, self.sampling.max_rate)
        if fabs(al_rate) * self.sampling.seconds < NO_SMEAR_PIXELS:
            al_rate = 0
        if fabs(ac_rate) * self.sampling.seconds < NO_SMEAR_PIXELS or self.sampling.n_ac == 1:
            ac_rate = 0

        if al_rate == 0 and ac_rate == 0 and self.sampling.n_tau == 1:
            self.nodes[0, NODE_AL], self.nodes[0, NODE_AC] = al, ac
            self.nodes[0, NODE_LAG], self.nodes[0, NODE_WEIGHT] = 0, 1
            return 1
        if self.sampling.n_ac > 1:
            for k in range(self.sampling.lags.shape[0]):
                lag = self.nodes[k, NODE_LAG] = self.sampling.lags[k]
                self.nodes[k, NODE_AL] = al - 2 * lag * al_rate
                self.nodes[k, NODE_AC] = ac + 2 * lag * ac_rate
                for t in range(self.sampling.n_tau):
                    self.nodes[k, NODE_WEIGHT + t] = self.sampling.node_weights[k, t]
            return self.sampling.lags.shape[0]

        # The LSF's smear, exactly, one polynomial piece at a time. A difference of two integrals would
        # lose its digits as the rate goes to zero; this adds only positive terms.
        low, high = al - 2 * self.sampling.least_lag * al_rate, al - 2 * self.sampling.most_lag * al_rate
        if low > high:
            low, high = high, low
        width = high - low
        while low < high:
            edge = min(floor(low) + 1, high)
            for k in range(3):
                self.nodes[count, NODE_AL] = low + (edge - low) * PIECE_NODES[k]
                self.nodes[count, NODE_WEIGHT] = (edge - low) / width * PIECE_WEIGHTS[k]
                count += 1
            low = edge
        return count

    cdef void bound(self, int n_nodes) noexcept nogil:
        """The box of coefficients that the nodes touch. They run one way, so the ends bound them all."""
        cdef const double* first = &self.nodes[0, 0]
        cdef const double* last = &self.nodes[n_nodes - 1, 0]
        self.first_al = <int>min(first[NODE_AL], last[NODE_AL]) - 2
        self.count_al = <int>larger(first[NODE_AL], last[NODE_AL]) + 3 - self.first_al
        self.first_ac, self.count_ac = 0, 1
        if self.sampling.n_ac > 1:
            self.first_ac = <int>min(first[NODE_AC], last[NODE_AC]) - 2
            self.count_ac = <int>larger(first[NODE_AC], last[NODE_AC]) + 3 - self.first_ac

    cdef void build(self, double al, double ac, double al_rate, double ac_rate, int n_out) noexcept nogil:
        """Fill weights (count_al, count_ac, n_tau, n_out).

        weights[a, b, t] = Σ_k node_weights[k, t] f_a(u_k) g_b(v_k), with f and g the five quartic B-splines
        that reach a node. The outputs are the value and, in 1D, its derivative by source_al.
        """
        cdef int n_nodes = self.place_nodes(al, ac, al_rate, ac_rate), n_tau = self.sampling.n_tau
        cdef int width = 5 if self.sampling.n_ac > 1 else 1, k, a, b, t, cell_al, cell_ac
        cdef double[5] f, g, df
        cdef double weight
        cdef double* out
        self.bound(n_nodes)
        memset(&self.weights[0], 0, sizeof(double) * self.count_al * self.count_ac * n_tau * n_out)

        g[0], cell_ac = 1, 2
        for k in range(n_nodes):
            cell_al = <int>self.nodes[k, NODE_AL]
            quartic(self.nodes[k, NODE_AL] - cell_al, f)
            if n_out > 1:
                quartic_slope(self.nodes[k, NODE_AL] - cell_al, df)
            if width > 1:
                cell_ac = <int>self.nodes[k, NODE_AC]
                quartic(self.nodes[k, NODE_AC] - cell_ac, g)
            for a in range(5):
                out = &self.weights[
                    ((cell_al - 2 - self.first_al + a) * self.count_ac + cell_ac - 2 - self.first_ac)
                    * n_tau * n_out
                ]
                if n_out == n_tau == 1:  # the common case, which the compiler unrolls
                    weight = self.nodes[k, NODE_WEIGHT] * f[a]
                    if width == 1:
                        out[0] += weight
                    else:
                        for b in range(5):
                            out[b] += weight * g[b]
                    continue
                for b in range(width):
                    for t in range(n_tau):
                        weight = self.nodes[k, NODE_WEIGHT + t]
                        out[0] += weight * f[a] * g[b]
                        if n_out > 1:
                            out[1] -= weight * df[a] * g[b]
                        out += n_out

    cdef void list_taps(self, int stride, bint by_plane) noexcept nogil:
        """The table offset of each weight. With `by_plane`, each τ term reads a table of its own."""
        cdef int a, b, t, offset
        self.n_taps = 0
        for a in range(self.count_al):
            for b in range(self.count_ac):
                offset = stride * ((self.first_al + a) * self.sampling.n_columns + self.first_ac + b)
                for t in range(self.sampling.n_tau if by_plane else 1):
                    self.taps[self.n_taps] = offset + t * self.sampling.plane
                    self.n_taps += 1
