import galsim
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal.diagnostics.moments import adaptive_moments
from tests.helpers import matrix, with_values
from tests.pipeline.fields import frame, moffat, psf, tilted


def shape_of(image):
    found = galsim.hsm.FindAdaptiveMom(image)
    shape = found.observed_shape
    return 2 * found.moments_sigma**2 / np.sqrt(1 - shape.e**2), shape.e1, shape.e2


@pytest.fixture(scope="module")
def results():
    return psf(frame(tilted, 7), reserved=0.2)


@pytest.mark.parametrize(("fwhm", "shear"), [(1.5, 0.1), (3, 0.4), (5, -0.2)])
def test_moments_are_galsims(fwhm, shear):
    image = moffat(fwhm).shear(g1=shear, g2=0.1).drawImage(nx=31, ny=31, scale=1, offset=(0.4, -0.3))
    found = adaptive_moments(np.stack([image.array, 0 * image.array]), np.full(2, fwhm / 2))
    np.testing.assert_allclose(found[0], shape_of(image), rtol=1e-3, atol=1e-4)
    assert np.isnan(found[1]).all()


def test_stars_and_model_have_the_true_shapes(results):
    stars = results.diagnostics()
    assert len(stars) == 49 and stars["reserved"].to_numpy().any()
    places = zip(stars["x"].to_numpy(), stars["y"].to_numpy(), strict=True)
    true = np.array([shape_of(tilted(x, y).drawImage(nx=25, ny=25, scale=1)) for x, y in places])
    for kind in ("star", "model"):
        size, *ellipticity = (stars[f"{name}_{kind}"].to_numpy() for name in ("t", "e1", "e2"))
        np.testing.assert_allclose(size, true[:, 0], rtol=0.04)
        np.testing.assert_allclose(ellipticity, true[:, 1:].T, atol=0.03)


def test_a_star_takes_no_part_in_its_own_model(results):
    windows = pq.read_table(results.path / "windows.parquet")
    samples, before = matrix(windows, "samples"), results.diagnostics()
    star = int(np.argmax(np.nansum(samples, axis=1) * ~windows["reserved"].to_numpy()))
    stamp = samples[star].reshape(-1, round(samples.shape[1] ** 0.5))
    samples[star] = (0.9 * stamp + 0.05 * (np.roll(stamp, 1, 1) + np.roll(stamp, -1, 1))).ravel()
    after = streamcal.diagnose(results.store, with_values(windows, samples=samples))
    changes = {
        name: after[name].to_numpy() - before[name].to_numpy() for name in ("t_star", "t_model", "de1")
    }
    assert changes["t_star"][star] > 0.05 and changes["de1"][star] > 0.02
    assert abs(changes["t_model"][star]) < 0.03 * changes["t_star"][star]


def test_rho_statistics_are_sums_over_pairs_within_an_image():
    pytest.importorskip("treecorr")
    rng, start = np.random.default_rng(0), np.repeat([0.0, 1.0], 150)
    # Were the images mixed, their opposite residuals would cancel.
    columns = {"x": rng.uniform(0, 500, 300), "y": rng.uniform(0, 500, 300), "de1": 0.02 - 0.04 * start}
    same = {"de2": 0.0, "e1_star": 0.0, "e2_star": 0.1, "dt_over_t": 0.05, "unit": "camera"}
    stars = pa.table(columns | {"start": start} | {name: [value] * 300 for name, value in same.items()})
    rho = streamcal.rho_statistics(stars)
    for name, value in {"rho1": 0.02**2, "rho2": 0, "rho3": 0.005**2, "rho4": 0, "rho5": 0.1 * 0.005}.items():
        np.testing.assert_allclose(rho[name].to_numpy(), value, rtol=0.01, atol=1e-6)
    with pytest.raises(streamcal.StreamcalError, match="need 100 stars"):
        streamcal.rho_statistics(stars.slice(0, 50))


def test_undersampled_stars_have_sizes_too():
    stars = psf(frame(lambda x, y: moffat(1.0), 7)).diagnostics()
    assert len(stars) == 49 and np.abs(stars["dt_over_t"].to_numpy()).max() < 0.1
    blur = galsim.Gaussian(sigma=0.8)
    blurred = galsim.Convolve(moffat(1.0), blur).drawImage(nx=15, ny=15, scale=1, offset=(0.25, 0.25))
    assert np.median(stars["t_star"]) == pytest.approx(shape_of(blurred)[0] - 1.28, rel=0.05)
