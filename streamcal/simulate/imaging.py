"""The noise-free profiles of one unit: its device's tables, dragged along the exposure and sampled."""

import functools
import math
import re
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from streamcal.arrays import Array, Floats
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument, Unit
from streamcal.simulate import detector
from streamcal.simulate.device import BINNED_PIXELS, FOCUS_STEP_NM, SPLINE_ORDER, Device, node_weights
from streamcal.simulate.effects import Effects
from streamcal.simulate.optics import OVERSAMPLING

EPOCH = 4400.0
_FOCUS_SWING_NM = 40.0
_NAME = re.compile(r"FOV([12])-(ROW([1-7])-(?:AF|SM)\d)-WC([012])")
_USUAL_REACH = (11, 10)  # enough for every AF unit, so that those of one device share tables
_CHUNK_BYTES = 2**20  # of interpolated tables, which should stay in the cache


class Stars(NamedTuple):
    """What a profile depends on, one value a window."""

    time: Floats
    nu_eff: Floats
    mu: Floats
    source_al: Floats
    source_ac: Floats
    al_rate: Floats
    ac_rate: Floats
    flux: Floats
    charge_injection_distance: Floats

    def take(self, index: Array | slice) -> "Stars":
        return Stars(*(column[index] for column in self))


class Imager:
    """Draws one unit. `devices` is a cache, shared between the units of one simulation."""

    def __init__(self, instrument: Instrument, unit: Unit, devices: dict[str, Device]) -> None:
        match = _NAME.match(unit.name)
        self.unit, self.geometry = unit, unit.spec.geometry
        if match is None or unit.gate is None:
            raise StreamcalError(
                f"{instrument.origin}: cannot simulate unit {unit.name!r}. The simulator knows only Gaia's "
                "optics, and gated units named like FOV1-ROW2-AF4-WC1. Use `gaia`, or a file that extends it."
            )
        if self.geometry.kind == "lsf" and self.geometry.bin_ac != BINNED_PIXELS:
            raise StreamcalError(
                f"{instrument.origin}: cannot simulate unit {unit.name}, which bins {self.geometry.bin_ac} "
                f"pixels across scan. A simulated 1D window bins {BINNED_PIXELS}: change `binning`."
            )
        self.fov, self.row, self.window_class = int(match[1]), int(match[3]), int(match[4])
        # From the gate and not from the model, since light is smeared whether or not the model knows it.
        self.exposure = instrument.exposure(unit.gate)
        key = f"{self.fov}-{match[2]}"
        if key not in devices:
            devices[key] = Device(self.fov, match[2], instrument.document["devices"]["twins"])
        self._device = devices[key]
        n_ac = self.geometry.n_ac * self.geometry.bin_ac if self.geometry.kind == "psf" else 1
        self._pixels = self.geometry.n_al * self.geometry.bin_al, n_ac

    def profiles(self, stars: Stars, effects: Effects) -> Array:
        """(n, n_al, n_ac) fractions of the flux, as float32."""
        pixels = np.empty((len(stars.time), *self._pixels), np.float32)
        focus = _focus_nm(stars.time, effects) / FOCUS_STEP_NM
        steps = np.floor(focus)
        for step in np.unique(steps):
            chosen = np.flatnonzero(steps == step)
            pixels[chosen] = self._expose(stars.take(chosen), int(step), focus[chosen] - step, effects)
        if effects.brighter_fatter:
            pixels = detector.brighter_fatter(pixels, stars.flux, effects.brighter_fatter)
        if effects.cti:
            pixels = detector.trail(pixels, stars.charge_injection_distance, effects.cti)
        if (geometry := self.geometry).size == pixels.shape[1] * pixels.shape[2]:
            return pixels
        binned = (
            len(pixels),
            geometry.n_al,
            geometry.bin_al,
            geometry.n_ac,
            self._pixels[1] // geometry.n_ac,
        )
        return np.asarray(pixels.reshape(binned).sum(axis=(2, 4)))

    def _expose(self, stars: Stars, step: int, beyond: Floats, effects: Effects) -> Array:
        """Pixels of stars whose focus lies the fraction `beyond` of the way from one step to the next."""
        flat = self._pixels[1] == 1
        seconds, last_line = self.exposure.seconds, self.exposure.last_line
        smear = seconds * max(np.abs(stars.al_rate).max(), 0 if flat else np.abs(stars.ac_rate).max())
        nodes, node_shares = _gauss_legendre(5 + math.ceil(2 * smear))
        line = 1 + (last_line - 1) * nodes
        # The image lies on its charge at the fiducial line. Lines count down as time runs.
        elapsed = (self.exposure.fiducial_line - line) / (last_line - 1) * seconds
        u = -(self._pixels[0] - 1) / 2 - stars.source_al[:, None] + stars.al_rate[:, None] * elapsed
        v = -(self._pixels[1] - 1) / 2 - stars.source_ac[:, None] - stars.ac_rate[:, None] * elapsed
        reach = _reach(u, self._pixels[0], 0), _USUAL_REACH[1] if flat else _reach(v, self._pixels[1], 1)

        # How much of each plane of the table each node of the exposure adds.
        planes = [np.ones_like(u), effects.corner * self._device.thinness(line, stars.mu)]
        if flat:
            planes.append(effects.ac_location * stars.source_ac[:, None] * planes[0])
        shares = (np.stack(planes, axis=2) * node_shares[:, None]).astype(np.float32)
        weights = node_weights(stars.nu_eff, stars.mu)
        later_weights = weights * beyond[:, None].astype(np.float32)
        weights -= later_weights
        table = self._device.tables(step, reach)[flat]
        later = self._device.tables(step + 1, reach)[flat] if beyond.any() else None

        pixels = np.empty((len(u), *self._pixels), np.float32)
        size = max(_CHUNK_BYTES // table[0].nbytes, 1)
        first_al, taps_al = _taps(u, reach[0])
        first_ac, taps_ac = (0, np.ones((*u.shape, 1), np.float32)) if flat else _taps(v, reach[1])
        for start in range(0, len(u), size):
            part = slice(start, start + size)
            tables = np.tensordot(weights[part], table, 1)
            if later is not None:
                tables += np.tensordot(later_weights[part], later, 1)
            by_plane = taps_al[part, :, :, None] * shares[part, :, None, :]
            kernel = taps_ac[part].mT @ by_plane.reshape(*by_plane.shape[:2], -1)
            pixels[part] = _correlate(tables[:, first_al:, :, first_ac:], kernel, self._pixels)
        return pixels


def _focus_nm(time: Floats, effects: Effects) -> Floats:
    """A triangle wave, which drifts steadily and yet never ruins the image."""
    travel = effects.evolution * (time - EPOCH)
    focus = np.abs((travel - _FOCUS_SWING_NM) % (4 * _FOCUS_SWING_NM) - 2 * _FOCUS_SWING_NM) - _FOCUS_SWING_NM
    return focus if effects.refocus_at is None else focus + effects.refocus_nm * (time >= effects.refocus_at)


@functools.cache
def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _reach(first_pixel: Floats, n_pixels: int, axis: int) -> int:
    """The half-width of a table that holds these windows. It grows in steps, to keep the tables few."""
    needed = max(-first_pixel.min(), first_pixel.max() + n_pixels - 1) + (SPLINE_ORDER / 2 + 1) / OVERSAMPLING
    return _USUAL_REACH[axis] + 4 * max(math.ceil((needed - _USUAL_REACH[axis]) / 4), 0)


@functools.cache
def _spline_pieces() -> Floats:
    """[power, knot]: the weights of the knots around a point, as polynomials in its fractional position."""
    fraction = np.linspace(0, 1, SPLINE_ORDER)
    # A B-spline is a repeated difference of truncated powers. Importing SciPy's would add 0.3 s to the start.
    distance = np.add.outer(fraction, np.arange(-SPLINE_ORDER, SPLINE_ORDER))
    values = np.diff(np.maximum(distance, 0) ** (SPLINE_ORDER - 1), SPLINE_ORDER)[:, ::-1]
    return np.asarray(np.linalg.solve(np.vander(fraction), values) / math.factorial(SPLINE_ORDER - 1))


def _taps(position: Floats, reach: int) -> tuple[int, Array]:
    """The first knot of a table that any position needs, and each position's weights from that knot on."""
    whole, fraction = np.divmod(OVERSAMPLING * (position.ravel() + reach), 1)
    first = whole.astype(np.intp) - (SPLINE_ORDER // 2 - 1)
    start = int(first.min())
    taps = np.zeros((position.size, first.max() - start + SPLINE_ORDER), np.float32)
    places = np.add.outer(np.arange(position.size) * taps.shape[1] + first - start, np.arange(SPLINE_ORDER))
    taps.ravel()[places] = np.vander(fraction, SPLINE_ORDER) @ _spline_pieces()
    return start, taps.reshape(*position.shape, -1)


def _correlate(tables: Array, kernel: Array, pixels: tuple[int, int]) -> Array:
    """Apply each window's kernel to its table at every pixel; all pixels of a window share one phase.

    Parameters
    ----------
    tables : (n, n_al_knots, n_planes, n_ac_knots) array
    kernel : (n, n_ac_taps, n_al_taps × n_planes) array
    """
    count, ac_taps, depth = kernel.shape
    window, knot, plane, column = tables.strides
    width = OVERSAMPLING * (pixels[1] - 1) + ac_taps
    rows = as_strided(tables, (count, pixels[0], depth, width), (window, OVERSAMPLING * knot, plane, column))
    if pixels[1] == 1:
        return np.asarray(np.einsum("nid,nd->ni", rows[..., 0], kernel[:, 0])[..., None])
    # BLAS pairs every AC tap with every column, which is quicker than picking out the pairs that count.
    pairs = kernel[:, None] @ rows
    window, row, tap, column = pairs.strides
    wanted = as_strided(pairs, (count, *pixels, ac_taps), (window, row, OVERSAMPLING * column, tap + column))
    return np.asarray(np.einsum("nijb->nij", wanted))
