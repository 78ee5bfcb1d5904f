"""Each kind of field on which the choice of stars has gone wrong, with several seeds."""

import warnings

import numpy as np
import pyarrow.compute as pc
import pytest
from astropy.io import fits
from scipy import ndimage

import streamcal
from tests.helpers import matrix
from tests.images.fields import (
    READ_NOISE,
    SKY,
    Scene,
    doubled,
    gaussian,
    moffat,
    resampled,
    ring,
    trail,
    windows_of,
)

pytestmark = pytest.mark.filterwarnings("error")
seeds = pytest.mark.parametrize("seed", [1, 2, 3])
BAYER = np.array([[0.55, 1], [1, 0.4]])


def stars(seed, profile=None, step=50, shape=(420, 500), **drawing):
    scene = Scene(seed, shape)
    return scene.add(scene.lattice(step), lambda _: profile or moffat(3), **drawing)


def check(scene, windows, **scoring):
    kept, others = scene.score(windows, **scoring)
    assert kept >= 0.85
    assert others <= 0.02


def hdu(data, **cards):
    return fits.PrimaryHDU(data, fits.Header({key.replace("_", "-"): value for key, value in cards.items()}))


@seeds
@pytest.mark.parametrize("count", [30, 400])
@pytest.mark.parametrize("treat", [np.asarray, resampled, lambda image: ndimage.gaussian_filter(image, 1.3)])
def test_hot_pixels_are_not_the_psf(seed, count, treat):
    scene = stars(seed, step=70).add_hits(count)
    check(scene, windows_of(treat(scene.exposed())), apart=8)


@seeds
@pytest.mark.parametrize("count", [200, 600])
def test_hot_pixels_that_share_no_phase_are_not_the_psf(seed, count):
    scene = stars(seed, moffat(2.2), step=70).add_hits(count)
    turned = ndimage.affine_transform(scene.exposed(), [[1, 1e-3], [-1e-3, 1]], order=1, mode="nearest")
    with pytest.warns(streamcal.StreamcalWarning, match="Two kinds of source"):
        check(scene, windows_of(turned), apart=8)


@seeds
def test_dead_pixels_and_columns_are_masked(seed):
    scene = stars(seed)
    image = scene.exposed(sky=5000)
    image[scene.rng.random(scene.shape) < 0.002] = image[:, 83] = 0
    windows = windows_of(image, gain=1)
    check(scene, windows)
    assert np.mean(matrix(windows, "samples") < -1000) < 1e-4


@seeds
def test_cosmic_rays_are_not_the_psf(seed):
    scene = stars(seed, step=70).add_hits(200, longest=8)
    check(scene, windows_of(scene.exposed()), apart=15)


@seeds
@pytest.mark.parametrize("fwhm", [2, 3, 4.5])
def test_a_few_stars_are_found_among_bright_galaxies(seed, fwhm):
    scene = stars(seed, gaussian(fwhm), 190, (600, 600)).add_galaxies(110, fwhm)
    check(scene, windows_of(scene.exposed()), apart=5 * fwhm)


@seeds
def test_galaxies_alone_are_refused(seed):
    with pytest.raises(streamcal.StreamcalError, match="seem to be galaxies"):
        streamcal.extract(Scene(seed).add_galaxies(80, 3).exposed())


@seeds
def test_of_two_loci_the_smaller_is_taken_with_a_warning_and_fwhm_overrides(seed):
    sharp, soft = stars(seed, gaussian(3), 100), Scene(seed + 10)
    soft.add(soft.lattice(100) + 30 + 30j, lambda _: gaussian(5))
    sharp.light += soft.light
    with pytest.warns(streamcal.StreamcalWarning, match=r"Two kinds of source.*--fwhm 5"):
        check(sharp, windows_of(image := sharp.exposed()))
    check(soft, windows_of(image, fwhm=5))


@seeds
@pytest.mark.parametrize(
    "profile_at",
    [
        lambda z: gaussian(2.5 + 3.5 * z.real / 500),
        lambda z: gaussian(2.5 + 3 * abs(z - 250 - 210j) ** 2 / 326**2),
        lambda z: moffat(3, 3, 1 + abs(z - 250 - 210j) / 326, np.angle(z - 250 - 210j)),
    ],
    ids=["tilt", "curvature", "astigmatism"],
)
def test_the_locus_is_followed_across_the_field(seed, profile_at):
    scene = Scene(seed)
    scene.add(scene.lattice(42), profile_at)
    check(scene, windows_of(scene.exposed()))


@seeds
def test_a_sparse_field_loses_no_part_without_a_warning(seed):
    scene = Scene(seed, (500, 500))
    scene.add(scene.scatter(25), lambda z: gaussian(np.hypot(2.2, (z.real - 200) / 60)), (3e4, 5e5), 20)
    with warnings.catch_warnings(record=True, action="always") as caught:
        kept, _ = scene.score(windows_of(scene.exposed()), apart=25)
    assert kept >= 0.85 or caught


@seeds
@pytest.mark.parametrize(
    ("profile", "reach"),
    [
        (ring(5), 1.5),
        (ring(13), 2),
        (ring(10, arcs=4), 2),
        (trail(15, 0.5), 1.5),
        (trail(28, 1.57), 1.5),
        (doubled(5 + 2j, 0.7), 4),
    ],
    ids=["small ring", "large ring", "arcs", "trail", "long trail", "jolt"],
)
def test_a_ring_or_a_trail_is_one_star_even_among_cosmic_rays(seed, profile, reach):
    scene = stars(seed, profile, 80, fluxes=(1e5, 1e6), half=22).add_hits(25, longest=4)
    windows = windows_of(scene.exposed())
    check(scene, windows, apart=22, reach=reach)
    assert len(windows) <= len(scene.stars)


@seeds
@pytest.mark.parametrize("fwhm", [0.9, 1.2, 1.5])
def test_undersampled_stars_are_kept_and_located(seed, fwhm):
    scene = stars(seed, moffat(fwhm), 40).add_hits(30)
    check(scene, windows_of(scene.exposed()), reach=0.08)


@seeds
def test_neighbours_are_masked_in_a_crowd(seed):
    scene = Scene(seed)
    scene.add(scene.scatter(900), lambda _: moffat(2.5, 4), (1e4, 2e5))
    windows = windows_of(scene.exposed(), gain=1)
    check(scene, windows, apart=8)
    samples = matrix(windows, "samples")
    side = round(samples.shape[1] ** 0.5)
    is_outer = np.hypot(*np.indices((side, side)) - side // 2).ravel() > 7
    # Unmasked, about a tenth of these would be a neighbour's light.
    assert np.mean((samples / np.sqrt(matrix(windows, "variance")))[:, is_outer] > 5) < 0.003
    assert np.isnan(samples).any(axis=1).mean() > 0.5


@seeds
@pytest.mark.parametrize("kind", ["nebula", "amplifiers", "padding"])
def test_an_uneven_sky_costs_neither_stars_nor_their_variance(seed, kind):
    scene = stars(seed, fluxes=(1e4, 1e5))
    cloud = ndimage.gaussian_filter(scene.rng.normal(size=scene.shape), 25)
    image = scene.exposed()
    if kind == "padding":
        image = np.pad(image, ((0, 150), (0, 0)), constant_values=100)
    else:
        image += 60 * cloud / cloud.std() if kind == "nebula" else 150 * (np.arange(500) >= 250)
    windows = windows_of(image, gain=1)
    check(scene, windows)
    assert np.median(matrix(windows, "variance")[:, 0]) == pytest.approx(SKY + READ_NOISE**2, rel=0.12)


@seeds
def test_saturation_is_seen_after_a_flat_field(seed):
    scene = stars(seed, step=70, fluxes=(2e4, 3e6))
    flat = scene.rng.normal(1, 0.01, scene.shape)
    result = streamcal.extract(np.minimum(scene.exposed(flat), 2e4) / flat, gain=1)
    peaks = np.array([scene.light[round(z.imag), round(z.real)] for z in scene.stars])
    assert result.counts["saturated"] >= np.count_nonzero(peaks > 2e4)
    assert len(result) >= 0.85 * np.count_nonzero(peaks < 1.6e4)


@seeds
def test_the_bright_end_is_cut_where_the_detector_bends(seed):
    scene = stars(seed, step=35, fluxes=(1e4, 1e6))
    windows = windows_of(3e4 * np.tanh(scene.exposed() / 3e4), gain=1)
    assert np.nanmax(matrix(windows, "samples")) < 0.6 * 3e4
    assert len(windows) > 0.5 * len(scene.stars)


@seeds
@pytest.mark.parametrize("masked_above", [np.inf, 3.5])
def test_a_plate_gives_the_psf_of_its_faintest_stars(seed, masked_above):
    scene = stars(seed, step=28, fluxes=(3e3, 1e6))
    linear = np.median(windows_of(image := scene.exposed())["fwhm"])
    with pytest.warns(streamcal.StreamcalWarning, match="not linear"):
        windows = windows_of(np.ma.masked_greater(np.arcsinh((image - SKY) / 500), masked_above))
    assert np.median(windows["fwhm"]) < 1.12 * linear


@seeds
def test_neither_stars_nor_electrons_depend_on_the_scale(seed):
    scene = stars(seed)
    image = scene.exposed()
    expected = windows_of(hdu(image, GAIN=1.0))
    check(scene, expected)
    for tolerance, other in [
        (0.01, hdu((image - SKY) / 600, BUNIT="ELECTRONS/S", EXPTIME=600.0, GAIN=1.5)),
        (0.01, hdu(image / 200 * 0.4, BUNIT="MJy/sr", XPOSURE=100.0, GAIN=2.0, PHOTMJSR=0.4)),
        (0.01, hdu(image / 40, GAIN=2.0, EFFGAIN=40.0)),
        (0.3, hdu(image / 65535)),
        (0.3, hdu(image * 1e12)),
    ]:
        found = windows_of(other)
        np.testing.assert_allclose(found["x"], expected["x"], atol=0.005)
        peaks = (np.nanmax(matrix(one, "samples"), axis=1) for one in (found, expected))
        np.testing.assert_allclose(*peaks, rtol=tolerance)


@seeds
def test_a_gain_that_the_stars_belie_is_overruled(seed):
    scene = stars(seed)
    with pytest.warns(streamcal.StreamcalWarning, match="scaled or stacked"):
        check(scene, windows_of(hdu(scene.exposed() / 65535, GAIN=1.0)))


@seeds
def test_error_planes_give_the_noise_and_are_no_chips(seed):
    scene = stars(seed)
    noise = np.where(np.arange(500) < 250, 5.0, 40.0)
    image = scene.exposed(read_noise=noise)
    variance = (image + noise**2).astype("f4")
    planes = {"SCI": image, "ERR": np.sqrt(variance), "WHT": 1 / variance}
    hdus = fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(v, name=name) for name, v in planes.items())])
    for options in ({"hdu": "all"}, {"weight": "WHT"}):
        windows = windows_of(hdus, **options)
        check(scene, windows)
        assert windows["unit"].unique().to_pylist() == ["camera"]
        corner, is_left = matrix(windows, "variance")[:, 0], windows["x"].to_numpy() < 250
        assert np.median(corner[is_left]) == pytest.approx(SKY + 25, rel=0.1)
        assert np.median(corner[~is_left]) == pytest.approx(SKY + 1600, rel=0.1)
    with pytest.raises(streamcal.StreamcalError, match=r"every pixel is masked.*--weight"):
        streamcal.extract(hdus, mask="WHT")


@seeds
@pytest.mark.parametrize(("cards", "shape"), [({"BAYERPAT": "RGGB"}, (420, 500)), ({}, (385, 513))])
def test_a_colour_mosaic_gives_one_unit_without_its_pattern(seed, cards, shape):
    scene = stars(seed, shape=shape)
    rows, columns = np.indices(shape) % 2
    windows = windows_of(hdu(scene.exposed(BAYER[rows, columns]), GAIN=1.0, **cards))
    check(scene, windows, reach=0.1)
    assert windows["unit"].unique().to_pylist() == ["camera"]
    samples = matrix(windows, "samples")
    side = round(samples.shape[1] ** 0.5)
    stamps = np.nan_to_num(samples).reshape(-1, side, side)
    shares = [stamps[:, i::2, j::2].sum(axis=(1, 2)) / stamps.sum(axis=(1, 2)) for i, j in np.ndindex(2, 2)]
    assert np.median(np.abs(np.array(shares) - 0.25)) < 0.01


@seeds
def test_a_colour_cube_gives_a_unit_for_each_plane(seed):
    widths = {"camera-R": 2.5, "camera-G": 3.0, "camera-B": 3.6}
    windows = windows_of(hdu(np.array([stars(seed, gaussian(w)).exposed() for w in widths.values()])))
    for unit, width in widths.items():
        own = windows["fwhm"].to_numpy()[windows["unit"].to_numpy() == unit]
        assert len(own) > 70
        assert np.median(own) == pytest.approx(np.hypot(width, 0.68), rel=0.02)  # with the pixel


@seeds
@pytest.mark.parametrize("widths", [(2.5, 2.5, 9), (9, 2.5, 2.5)])
def test_a_soft_frame_gets_its_own_unit_and_changes_no_other(seed, widths):
    frames = [
        hdu(stars(seed + k, moffat(width), 80, half=30, fluxes=(1e5, 1e6)).exposed(), MJD_OBS=60000.1 + k)
        for k, width in enumerate(widths)
    ]
    night = windows_of(frames)
    assert len(night["unit"].unique()) == 2
    for frame in frames:
        own, alone = night.filter(pc.field("time") == frame.header["MJD-OBS"]), windows_of(frame)
        assert own["x"].to_pylist() == alone["x"].to_pylist()
        centres = ([one[len(one) // 2] for one in table["samples"].to_pylist()] for table in (own, alone))
        np.testing.assert_array_equal(*centres)


@seeds
def test_a_frame_keeps_its_stars_whichever_frame_comes_first(seed):
    scene = Scene(seed)
    frame = hdu(scene.add(scene.scatter(400), lambda _: moffat(2.2)).exposed(), MJD_OBS=60000.2)
    night = windows_of([hdu(stars(seed, moffat(3.2)).exposed(), MJD_OBS=60000.1), frame])
    assert night.filter(pc.field("time") == 60000.2)["x"].to_pylist() == windows_of(frame)["x"].to_pylist()


@seeds
def test_resampled_noise_does_not_sink_the_sky(seed):
    windows = windows_of(resampled(stars(seed, gaussian(3)).exposed()), gain=1)
    assert np.mean(windows["background"]) == pytest.approx(SKY, abs=0.35)
