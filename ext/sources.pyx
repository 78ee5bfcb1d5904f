"""Loops over an image's pixels: the sky's statistics, the basins of its peaks, and the moments of sources."""

from libc.math cimport INFINITY, NAN, ceil, exp, fabs, fabsf, floor, sqrt

from streamcal._ext.simd cimport require

import numpy as np

cpdef enum:
    NO_BASIN = -1
    BAD_PIXEL = -2

# The columns of `basins`' sums. The moments are weighted by the square of the image, and are about the peak.
cpdef enum:
    LIGHT, POWER, POWER_X, POWER_Y, POWER_XX, POWER_XY, POWER_YY, N_SUMS

# The columns of `moments`' shapes: the centre, and the covariance of the Gaussian weight.
cpdef enum:
    X, Y, XX, XY, YY, FLUX, BAD_SHARE, N_SHAPE

cdef enum:
    LANES = 16  # separate sums, which the compiler can keep in vectors
    N_PROBES = 37
    MOST_CLIPS = 30
    MOST_STEPS = 60

cdef double CLIP_SIGMA = 3
cdef double CLIPPED_SHARE = 0.985  # of a normal distribution's σ, once clipping at 3σ has settled
cdef double REACH_SIGMA = 3.8
cdef double LEAST_VARIANCE = 0.1  # pixels², of a weight
cdef double PI = 3.141592653589793


def cell_statistics(const float[:, :] image, const unsigned char[:, :] skip, const long[::1] row_edges,
                    const long[::1] column_edges):
    """The clipped mean, its σ, and the share of pixels that are not skipped: (3, cell rows, cell columns)."""
    require(image.shape[0] == skip.shape[0] and image.shape[1] == skip.shape[1], "skip")
    for edges, length in zip([row_edges, column_edges], np.shape(image)):
        require(len(edges) > 1 and edges[0] == 0 and edges[len(edges) - 1] == length, "edges")
        require(np.diff(edges).min() > 0, "edges")
    result = np.zeros((3, row_edges.shape[0] - 1, column_edges.shape[0] - 1))
    cdef double[:, :, ::1] out = result
    cdef float[::1] kept = np.empty(np.diff(row_edges).max() * np.diff(column_edges).max() + LANES, "f4")
    cdef Py_ssize_t i, j, row, column, n
    with nogil:
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                n = 0
                for row in range(row_edges[i], row_edges[i + 1]):
                    for column in range(column_edges[j], column_edges[j + 1]):
                        kept[n] = image[row, column]
                        n += not skip[row, column]
                if n:
                    clip(&kept[0], n, &out[0, i, j], &out[1, i, j])
                out[2, i, j] = <double>n / (row_edges[i + 1] - row_edges[i]) / (
                    column_edges[j + 1] - column_edges[j])
    return result


cdef void clip(float* values, Py_ssize_t n, double* mean_out, double* sigma_out) noexcept nogil:
    """Leave out values beyond 3σ until σ settles. `values` has room for LANES more."""
    cdef float[N_PROBES] probes
    cdef float[LANES] count, total, squares
    cdef float centre, scale, offset, is_in, one = 1
    cdef double mean, limit, sigma = 0, n_in, first, second
    cdef Py_ssize_t k, lane
    # Start from the quantiles of a few values, sorted by insertion, which no star can pull away.
    for k in range(N_PROBES):
        offset, lane = values[k * n // N_PROBES], k
        while lane and probes[lane - 1] > offset:
            probes[lane], lane = probes[lane - 1], lane - 1
        probes[lane] = offset
    mean, limit = probes[N_PROBES // 2], 2.0 * (probes[N_PROBES - 1 - N_PROBES // 6] - probes[N_PROBES // 6])
    if limit == 0:  # whole counts with a σ well under 1: reach the next value
        limit = INFINITY
        for k in range(n):
            if values[k] != mean:
                limit = min(limit, 2.5 * fabs(values[k] - mean))
    for _ in range(MOST_CLIPS if 1e-37 < limit < INFINITY else 0):
        centre, scale = mean, 1 / limit
        for lane in range(LANES):
            values[n + lane], count[lane], total[lane], squares[lane] = mean + 2 * limit, 0, 0, 0
        for k in range((n + LANES - 1) // LANES):
            for lane in range(LANES):
                offset = values[k * LANES + lane] - centre
                is_in = fabsf(offset * scale) <= one
                offset = is_in * offset * scale
                count[lane] += is_in
                total[lane] += offset
                squares[lane] += offset * offset
        n_in, first, second = 0, 0, 0
        for lane in range(LANES):
            n_in, first, second = n_in + count[lane], first + total[lane], second + squares[lane]
        if not second * n_in > 1.001 * first * first:  # clipped down to a single value
            break
        mean = centre + limit * first / n_in
        sigma = limit * sqrt(second / n_in - (first / n_in) ** 2)
        if fabs(CLIP_SIGMA * sigma - limit) < 0.02 * limit:
            break
        limit = CLIP_SIGMA * sigma
    mean_out[0], sigma_out[0] = mean, sigma / CLIPPED_SHARE


def smoothed(const float[:, ::1] image):
    """Convolved with (1, 2, 1) / 4 along both axes, with zeros beyond the edges."""
    cdef Py_ssize_t n_rows = image.shape[0], n_columns = image.shape[1], row, column
    result = np.empty((n_rows, n_columns), np.float32)
    cdef float[:, ::1] out = result
    cdef float[::1] line = np.zeros(n_columns + 2, np.float32)
    cdef float above, below, two = 2, sixteenth = 0.0625
    with nogil:
        for row in range(n_rows):
            above, below = row > 0, row < n_rows - 1
            for column in range(n_columns):
                line[column + 1] = (two * image[row, column] + above * image[row - (row > 0), column]
                                    + below * image[row + (row < n_rows - 1), column])
            for column in range(n_columns):
                out[row, column] = sixteenth * (line[column] + two * line[column + 1] + line[column + 2])
    return result


def basins(const float[:, ::1] image, const long[::1] lit):
    """Flood an image from the top down, through the flat indices `lit`, which run from bright to faint.

    Each pixel joins the basin of its brightest neighbour, or begins one. Where two groups of basins meet,
    the top basin of the fainter group is given its saddle, and the basin that it meets there.

    Returns labels (rows, columns), and for each basin: its peak's row and column; the basin that it meets,
    or itself; the height of that saddle, or 0; and its (N_SUMS,) sums. Basins run from bright to faint.
    """
    cdef Py_ssize_t n_rows = image.shape[0], n_columns = image.shape[1], n_lit = lit.shape[0]
    require(n_lit == 0 or (np.min(lit) >= 0 and np.max(lit) < n_rows * n_columns), "lit")
    labels_array = np.full((n_rows, n_columns), NO_BASIN, np.intc)
    peaks_array, meets_array = np.empty((n_lit, 2), np.int_), np.empty(n_lit, np.intc)
    saddles_array, sums_array = np.zeros(n_lit, np.float32), np.empty((n_lit, N_SUMS))
    cdef int[:, ::1] labels = labels_array
    cdef long[:, ::1] peaks = peaks_array
    cdef int[::1] meets = meets_array, groups = np.empty(n_lit, np.intc)
    cdef float[::1] saddles = saddles_array
    cdef double[:, ::1] sums = sums_array
    cdef Py_ssize_t k, row, column, i, j
    cdef int n_basins = 0, own, other, first, second, n_around, m
    cdef int[9] around
    cdef double best, value, dx, dy, per_row = 1.0 / n_columns
    with nogil:
        for k in range(n_lit):
            row = <Py_ssize_t>((lit[k] + 0.5) * per_row)  # far quicker than a division
            column = lit[k] - row * n_columns
            value, best, own, n_around = image[row, column], -INFINITY, NO_BASIN, 0
            for i in range(max(row - 1, 0), min(row + 2, n_rows)):
                for j in range(max(column - 1, 0), min(column + 2, n_columns)):
                    if labels[i, j] != NO_BASIN:
                        around[n_around] = labels[i, j]
                        n_around += 1
                        if own == NO_BASIN or image[i, j] > best:
                            best, own = image[i, j], labels[i, j]
            if own == NO_BASIN:
                own = groups[n_basins] = meets[n_basins] = n_basins
                peaks[own, 0], peaks[own, 1] = row, column
                for m in range(N_SUMS):
                    sums[own, m] = 0
                n_basins += 1
            labels[row, column] = own
            for m in range(n_around):
                other = around[m]
                if other != own:
                    first, second = top_of(&groups[0], own), top_of(&groups[0], other)
                    if first < second:
                        groups[second], meets[second], saddles[second] = first, own, value
                    elif second < first:
                        groups[first], meets[first], saddles[first] = second, other, value
            dx, dy = column - peaks[own, 1], row - peaks[own, 0]
            sums[own, LIGHT] += value
            value *= value
            sums[own, POWER] += value
            sums[own, POWER_X] += value * dx
            sums[own, POWER_Y] += value * dy
            sums[own, POWER_XX] += value * dx * dx
            sums[own, POWER_XY] += value * dx * dy
            sums[own, POWER_YY] += value * dy * dy
    return (labels_array, peaks_array[:n_basins], meets_array[:n_basins], saddles_array[:n_basins],
            sums_array[:n_basins])


cdef inline int top_of(int* groups, int basin) noexcept nogil:
    while groups[basin] != basin:
        groups[basin] = groups[groups[basin]]
        basin = groups[basin]
    return basin


cdef struct Plane:
    const float* values
    const int* labels  # NULL if every pixel is the source's own
    const int* owners
    int own
    Py_ssize_t n_rows, n_columns


def moments(const float[:, ::1] image, const int[:, ::1] labels, const int[::1] owners, const int[::1] own,
            double[:, ::1] shapes, const double[::1] tolerances, double widest):
    """Fit an elliptical Gaussian to each source, starting from `shapes` (n, N_SHAPE). FLUX is NaN on failure.

    labels : (rows, columns) basins, NO_BASIN or BAD_PIXEL. `owners` gives the source of each basin, and `own`
        that of each shape. The Gaussian itself stands in for other sources' pixels, and for bad ones.
    tolerances : (n,) the relative change at which each fit has settled.
    widest : the σ in pixels at which a fit is given up.
    """
    require(labels.shape[0] == image.shape[0] > 0 and labels.shape[1] == image.shape[1] > 0, "labels")
    require(np.max(labels) < owners.shape[0], "owners")
    require(shapes.shape[0] == own.shape[0] == tolerances.shape[0] and shapes.shape[1] == N_SHAPE, "shapes")
    cdef Plane plane = Plane(&image[0, 0], &labels[0, 0], NULL, 0, image.shape[0], image.shape[1])
    cdef Py_ssize_t k
    if owners.shape[0]:
        plane.owners = &owners[0]
    with nogil:
        for k in range(shapes.shape[0]):
            plane.own = own[k]
            settle(&plane, &shapes[k, 0], widest, True, tolerances[k])


def stamp_moments(const float[:, :, ::1] stamps, double[:, ::1] shapes, const double[::1] tolerances,
                  bint adapt):
    """The same for one source on each stamp. Unless `adapt`, the weight only moves: a windowed centroid."""
    require(shapes.shape[0] == stamps.shape[0] == tolerances.shape[0], "stamps")
    require(shapes.shape[1] == N_SHAPE, "shapes")
    require(stamps.shape[1] > 0 and stamps.shape[2] > 0, "stamps")
    cdef Plane plane = Plane(NULL, NULL, NULL, 0, stamps.shape[1], stamps.shape[2])
    cdef Py_ssize_t k
    with nogil:
        for k in range(shapes.shape[0]):
            plane.values = &stamps[k, 0, 0]
            settle(&plane, &shapes[k, 0], plane.n_rows, adapt, tolerances[k])


cdef void settle(const Plane* plane, double* shape, double widest, bint adapt,
                 double tolerance) noexcept nogil:
    """With w = exp(-dᵀ C⁻¹ d / 2), repeat: centre += 2 Σ I w d / Σ I w, and C = 2 Σ I w d dᵀ / Σ I w."""
    cdef double[N_SHAPE] sums
    cdef double height = 0, area, dx, dy, xx, xy, yy, change
    # A step of 2 is exact for a source as wide as the weight, but overshoots for a sharper one.
    cdef double stride = 1.7 if adapt else 1.5
    for _ in range(MOST_STEPS):
        area = shape[XX] * shape[YY] - shape[XY] ** 2
        if not (0 < shape[XX] < widest * widest and 0 < shape[YY] < widest * widest
                and area > LEAST_VARIANCE * max(shape[XX], shape[YY])
                and -1 < shape[X] < plane.n_columns and -1 < shape[Y] < plane.n_rows):
            break
        weigh(plane, shape, height, sums)
        if not sums[FLUX] > 0:
            break
        area = PI * sqrt(area)  # Σ w²
        change = 0 if plane.labels == NULL else fabs(1 - height * area / sums[FLUX])
        height = sums[FLUX] / area
        dx, dy = sums[X] / sums[FLUX], sums[Y] / sums[FLUX]
        shape[X] += stride * dx
        shape[Y] += stride * dy
        change += (fabs(dx) + fabs(dy)) / sqrt(area)
        if adapt:
            xx = 2 * (sums[XX] / sums[FLUX] - dx * dx)
            xy = 2 * (sums[XY] / sums[FLUX] - dx * dy)
            yy = 2 * (sums[YY] / sums[FLUX] - dy * dy)
            change += (fabs(xx - shape[XX]) + fabs(xy - shape[XY])
                       + fabs(yy - shape[YY])) / (shape[XX] + shape[YY])
            shape[XX], shape[XY], shape[YY] = xx, xy, yy
        shape[FLUX], shape[BAD_SHARE] = 2 * sums[FLUX], sums[BAD_SHARE] / (2 * area)
        if change < tolerance:
            return
    else:
        return
    shape[FLUX] = NAN


cdef void weigh(const Plane* plane, const double* shape, double height, double* sums_out) noexcept nogil:
    """Σ I w times 1, d and d dᵀ, and Σ w over bad pixels. Along a row, w needs two products and no `exp`."""
    cdef double x = shape[X], y = shape[Y], yy = shape[YY]
    cdef double slant = shape[XY] / yy, across = shape[XX] - slant * shape[XY]
    cdef double bend = exp(-1 / across), reach = REACH_SIGMA * sqrt(yy)
    cdef double dx, dy, middle, half, weight, ratio, value, total, first, second
    cdef Py_ssize_t row, column, start, place
    cdef int label
    for place in range(N_SHAPE):
        sums_out[place] = 0
    for row in range(<Py_ssize_t>max(ceil(y - reach), 0), <Py_ssize_t>min(y + reach + 1, plane.n_rows)):
        dy = row - y
        middle, half = x + slant * dy, sqrt(max(REACH_SIGMA ** 2 - dy * dy / yy, 0) * across)
        start = <Py_ssize_t>max(ceil(middle - half), 0)
        weight = exp(-0.5 * (dy * dy / yy + (start - middle) ** 2 / across))
        ratio = exp(-(start - middle + 0.5) / across)
        total, first, second = 0, 0, 0
        for column in range(start, <Py_ssize_t>min(floor(middle + half) + 1, plane.n_columns)):
            place = row * plane.n_columns + column
            value, dx = plane.values[place], column - x
            label = NO_BASIN if plane.labels == NULL else plane.labels[place]
            if label == BAD_PIXEL:
                value = height * weight
                sums_out[BAD_SHARE] += weight
            elif label >= 0 and plane.owners[label] != plane.own:
                value = height * weight
            value *= weight
            total += value
            first += value * dx
            second += value * dx * dx
            weight *= ratio
            ratio *= bend
        sums_out[FLUX] += total
        sums_out[X] += first
        sums_out[Y] += total * dy
        sums_out[XX] += second
        sums_out[XY] += first * dy
        sums_out[YY] += total * dy * dy
