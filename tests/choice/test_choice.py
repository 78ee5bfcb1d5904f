import tomllib

import numpy as np
import pyarrow as pa
import pytest

import streamcal
from streamcal.bases.seeing import seeing_basis
from streamcal.choice.fitting import Dictionary, chi2_of, normal_matrix, solve
from streamcal.choice.search import choose
from streamcal.choice.stars import Stars
from streamcal.choice.trial import try_model
from streamcal.model.spec import Dependence, Geometry
from tests.helpers import calibrate
from tests.pipeline.fields import SIDE, curved, frame, moffat, steady, tilted, worst_error

FIELD = tuple(Dependence(name, 0, SIDE, clamp=True, log=False) for name in "xy")
SIZE = 19


def stars_of(image, **options):
    (batch,) = pa.table(streamcal.extract(image, size=SIZE, **options)).combine_chunks().to_batches()
    return Stars.of(batch, FIELD, 1.0)


@pytest.fixture(scope="module")
def seeing():
    return seeing_basis((2.0, 4.5), [(Geometry(SIZE, SIZE), 47)], n_profiles=96).entries["psf"]


@pytest.fixture(scope="module")
def constant(seeing):
    return choose([stars_of(frame(steady(), 7))], FIELD, seeing, 0.3)


def test_the_order_rises_only_as_far_as_the_field_asks(seeing, constant):
    assert str(constant.form) == "constant"
    assert choose([stars_of(frame(curved, 7))], FIELD, seeing, 0.3).form.order >= 3


def test_a_trial_passes_other_seeing_and_fails_another_shape_or_a_tilt(constant):
    model = constant.model()
    alike = try_model(stars_of(frame(steady(3.1), 7, seed=1)), model)
    assert alike.serves and alike.misfit < 0.01 and 0.9 < alike.chi2 < 1.3
    double = 0.6 * moffat(2.2) + 0.4 * moffat(2.2).shift(3, 1)
    assert try_model(stars_of(frame(lambda x, y: double, 7)), model).left > 0.02
    slanted = try_model(stars_of(frame(tilted, 7)), model)
    assert not slanted.serves and slanted.missed > 0.2 and slanted.misfit > 0.05


def test_reserved_stars_have_no_say():
    image = frame(steady(), 7)
    reserved = pa.table(streamcal.extract(image, size=SIZE, reserved=0.4))["reserved"].to_numpy()
    assert 0 < len(stars_of(image, reserved=0.4)) == np.count_nonzero(~reserved) < len(reserved)


def test_gram_matrices_give_the_dense_fit_with_each_stars_flux_and_location_free(seeing):
    stars, dictionary = stars_of(frame(tilted, 3)), Dictionary(seeing, SIZE, 6)
    terms, prior = np.column_stack([np.ones(len(stars)), stars.places["x"] / SIDE]), dictionary.scales
    own = dictionary.nuisances(stars, np.zeros((len(stars), len(prior))))
    grams = dictionary.grams(stars, own)
    (found,) = solve(normal_matrix(grams, terms), prior, [len(prior)])

    blocks, targets, rows = [], [], dictionary.rows(stars)
    for star, root in enumerate(np.sqrt(stars.weights)):
        shared = np.kron(rows[star, :, :-1], terms[star]) * stars.flux[star]
        blocks.append(np.hstack([shared, np.kron(np.eye(len(stars))[star], own[star])]) * root[:, None])
        targets.append((stars.samples[star] - stars.flux[star] * rows[star, :, -1]) * root)
    design, target = np.vstack(blocks), np.concatenate(targets)
    pull = np.eye(found.size, design.shape[1]) / np.repeat(prior, 2)[:, None]
    dense = np.linalg.lstsq(np.vstack([design, pull]), np.append(target, np.zeros(found.size)))[0]
    np.testing.assert_allclose(found.ravel(), dense[: found.size], atol=1e-5)
    assert chi2_of(grams, terms @ found.T).sum() == pytest.approx(
        np.sum((design @ dense - target) ** 2), 1e-4
    )


def test_slopes_are_those_of_the_profile(seeing):
    stars, dictionary = stars_of(frame(steady(), 3)), Dictionary(seeing, SIZE, 6)
    weights = np.tile(dictionary.scales, (len(stars), 1))
    found, start = dictionary.nuisances(stars, weights), stars.offsets.copy()
    for axis, step in enumerate(1e-4 * np.eye(2), 1):
        ends = []
        for sign in (1, -1):
            stars.offsets[:] = start + sign * step
            ends.append(dictionary.rows(stars) @ np.append(dictionary.scales, 1))
        np.testing.assert_allclose(found[:, :, axis], (ends[0] - ends[1]) / 2e-4, atol=1e-6)
    stars.offsets[0] = SIZE
    with pytest.raises(ValueError, match="locations"):
        dictionary.nuisances(stars, weights)


def test_the_instrument_that_extract_writes_has_the_order_that_the_field_needs(tmp_path):
    windows = streamcal.extract(frame(curved, 9), write_instrument=tmp_path / "camera.toml")
    (model,) = tomllib.loads((tmp_path / "camera.toml").read_text())["models"].values()
    assert model["shape"][0]["x"]["order"] >= 3
    (solution,) = calibrate(pa.table(windows), instrument=tmp_path / "camera.toml")[0].values()
    assert worst_error(solution, curved) < 0.04
