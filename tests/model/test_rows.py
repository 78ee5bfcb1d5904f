import numpy as np
import pytest

from streamcal._ext import simd
from streamcal.instrument import load_instrument
from streamcal.model import tables
from streamcal.model.basis import Components
from streamcal.model.compiled import Model
from streamcal.model.spec import Geometry
from streamcal.telescope import Telescope
from tests import reference
from tests.helpers import LSF, NOGATE

GAIA = Telescope.load("gaia", None)
KINDS = {unit.spec: name for name, unit in GAIA.instrument.units.items()}.values()
# Ordinary drift, a large one, none at all, and one on either side of the short cut; both ends of the ranges.
WHERE = {
    "nu_eff": [1.2, 1.7, 1.9, 1.08, 1.49],
    "mu": [100, 1500, 14, 1979, 900],
    "source_al": [0.3, -2.1, 0, 0.25, -0.4],
    "source_ac": [-0.2, 1.3, 0, -0.5, 0.1],
    "al_rate": [0.04, -0.6, 0, 2e-6, 3e-6],
    "ac_rate": [-0.9, 2.5, 0, 0.7, 1e-6],
}


@pytest.fixture(params=simd.instruction_sets())
def instruction_set(request):
    simd.use_instruction_set(request.param)
    yield
    simd.use_instruction_set(simd.instruction_sets()[-1])


def assert_rows_match(model, windows):
    rows = model.rows(windows)
    coefficients = np.random.default_rng(0).normal(size=len(model.prior)) * model.prior
    profiles = model.evaluate(coefficients, windows)
    for index in range(len(windows)):
        expected, mean = reference.window_rows(model, windows, index)
        np.testing.assert_allclose(rows[index], np.column_stack([expected, mean]), rtol=0, atol=1e-12)
        np.testing.assert_allclose(profiles[index], mean + expected @ coefficients, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", KINDS)
def test_rows_of_every_kind_of_gaia_unit_equal_the_reference(name):
    model = GAIA.model(GAIA.instrument.units[name])
    assert_rows_match(model, model.windows(WHERE)[0])


@pytest.mark.parametrize("name", [LSF, NOGATE])
def test_rows_equal_the_reference_with_every_instruction_set(name, instruction_set):
    model = GAIA.model(GAIA.instrument.units[name])
    assert_rows_match(model, model.windows(WHERE)[0][:2])


def test_sdss_rows_with_their_additive_terms_equal_the_reference():
    sdss = Telescope.load("sdss", None)
    model = sdss.model(sdss.instrument.unit("any name"))
    where = {"mu": [0, 700], "phase": [0.9, 0.1], "source_al": [0.4, -10.5], "source_ac": [-0.3, 10.5]}
    assert_rows_match(model, model.windows(where)[0])


def test_several_knots_and_shifts_without_tau_equal_the_reference():
    shape = [
        {"nu_eff": {"order": 4, "knots": [1.3, 1.6]}},
        {"mu": {"order": 2, "knots": [500]}, "nu_eff": {"order": 2}},
    ]
    instrument = GAIA.instrument.updated({"models": {"psf": {"shape": shape, "shift_tau_order": 1}}})
    model = Telescope(instrument, GAIA.basis).model(instrument.units[NOGATE])
    assert_rows_match(model, model.windows(WHERE)[0])


def test_a_model_without_dependences_equals_the_reference():
    changes = {"shift": [{}], "shape": [{}]}
    instrument = load_instrument("gaia").updated({"models": {"lsf": changes}})
    model = Telescope(instrument, GAIA.basis).model(instrument.units[LSF])
    assert len(model.prior) == 25
    assert_rows_match(model, model.windows(WHERE)[0])


def test_lsf_smear_vanishes_as_the_square_of_the_rate():
    """A top hat of width w adds w²/24 of the second derivative; its centre is 3 of 4499 lines off."""
    model = GAIA.model(GAIA.instrument.units[LSF])
    exposure, alpha = model.spec.exposure, model.components.alpha[0, :, 0]
    rates = np.array([3e-6, 1e-5, 1e-4])
    widths = rates * exposure.seconds
    offset = (exposure.fiducial_line - 2250.5) / 4499
    smeared = model.rows(model.windows({"al_rate": rates, "source_al": 0.25 + offset * widths})[0])[:, :, -1]
    u = np.arange(18) - 8.75
    plain = reference.functions(len(alpha), u) @ alpha
    curvature = (
        model.components.al.derivatives(u + 1e-6) - model.components.al.derivatives(u - 1e-6)
    ) @ alpha
    np.testing.assert_allclose(
        smeared, plain + widths[:, None] ** 2 / 24 * curvature / 2e-6, rtol=0, atol=2e-12
    )


@pytest.mark.parametrize("name", [LSF, NOGATE])
def test_profiles_sum_to_one_at_every_phase(name):
    """The tails never end, so that they are folded into the core, and a wide window then holds it all."""
    model = GAIA.model(GAIA.instrument.units[name])
    alpha = model.components.alpha.copy()
    for axis in (1, 2)[: model.spec.n_shifts]:
        view = np.moveaxis(alpha, axis, 0)
        view[[1, -2]] += view[[0, -1]]
        view[[0, -1]] = 0
    wide = Geometry(32, 32) if name == NOGATE else Geometry(32, 1)
    spec = type(model.spec)(**{**vars(model.spec), "geometry": wide})
    model = Model(spec, Components(alpha, model.components.scales), model.dependences)
    phases = np.linspace(-0.5, 0.5, 21)
    where = {
        "source_al": phases,
        "source_ac": phases[::-1] ** 3,
        "al_rate": 0.05,
        "ac_rate": 0.9,
        "nu_eff": 1.7,
    }
    coefficients = np.random.default_rng(1).normal(size=len(model.prior)) * model.prior
    np.testing.assert_allclose(
        model.evaluate(coefficients, model.windows(where)[0]).sum(axis=1), 1, atol=1e-12
    )


@pytest.mark.parametrize(
    ("gate", "published"),
    [
        ("NOGATE", [4428.4, 4131.2, 3630.3, 2979.9, 2250.5, 1521.1, 870.7, 369.8, 72.6]),
        ("GATE12", [2859.8, 2667.8, 2344.4, 1924.5, 1453.5, 982.5, 562.6, 239.2, 47.2]),
    ],
)
def test_quadrature_matches_the_published_table(gate, published):
    lines, weights = tables.quadrature(GAIA.instrument.exposure(gate))
    np.testing.assert_allclose(lines, published, atol=0.05)
    np.testing.assert_allclose(weights[:5], [0.08127, 0.18065, 0.26061, 0.31235, 0.33024], atol=5e-6)


def test_coefficient_counts_match_the_paper():
    counts = {len(GAIA.model(GAIA.instrument.units[name]).prior) for name in KINDS}
    assert counts == {294, 198, 348, 696, 1044}


def test_kernels_stay_inside_their_tables_whatever_they_are_given():
    model = GAIA.model(GAIA.instrument.units[NOGATE])
    windows = model.windows({"mu": np.full(6, 500.0)})[0]
    for field in (windows.source_al, windows.source_ac, windows.al_rate, windows.ac_rate):
        field[:] = [np.nan, np.inf, -np.inf, 1e300, -1e9, 1e9]
    assert np.abs(model.rows(windows)).max() < 10
    assert np.abs(model.evaluate(np.zeros(1044), windows)).max() < 1
    with pytest.raises(ValueError, match="amplitudes"):
        model.profiles().evaluate(windows.records, np.zeros((6, 30, 3)))
