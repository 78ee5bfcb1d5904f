from importlib import resources

import numpy as np
import pytest
from click.testing import CliRunner

from streamcal.bases import default_basis, fingerprint, read_basis, write_basis
from streamcal.bases.diffraction import diffraction_basis
from streamcal.cli import main
from streamcal.errors import StreamcalError
from streamcal.instrument import load_instrument

SDSS = load_instrument("sdss")


def fwhm(entry):
    profile = entry.al.values(np.arange(-20, 20, 0.01)) @ entry.alpha[0] @ entry.ac.values(0.0)
    return 0.01 * np.sum(profile > profile.max() / 2)


def test_the_shipped_seeing_basis_serves_the_windows_that_it_covers():
    assert default_basis(SDSS.updated({"units": {"any": {"samples": [15, 15]}}})) is default_basis(SDSS)
    wide = SDSS.updated({"overrides": {"wide": {"units": ["r*"], "samples": [27, 21]}}})
    assert default_basis(wide).entries["psf"].al.core > 13


@pytest.mark.parametrize("seeing", [[1.2, 2.0], [6.0, 9.0]])
def test_another_seeing_gets_its_own_basis(seeing, tmp_path):
    line = {"name": "line", "samples": [15, 1], "binning": [1, 9], "model": "psf", "components": 10}
    instrument = SDSS.updated({"basis": {"seeing_fwhm": seeing}, "units": {"line": line}})
    basis = default_basis(instrument)
    assert seeing[0] < fwhm(basis.entries["psf"]) < seeing[1]
    assert default_basis(instrument) is basis
    write_basis(basis, tmp_path / "basis.npz")
    assert set(read_basis(tmp_path / "basis.npz").entries) == {"lsf", "psf"}


def test_a_shared_basis_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        default_basis(SDSS).entries["psf"].alpha[0] = 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shipped": "gaja"}, "Did you mean `gaia`"),
        ({"shipped": ""}, "no basis is named"),
        ({"seeing_fwhm": [0.4, 0.9]}, "arcseconds"),
    ],
)
def test_a_wrong_basis_table_is_explained(settings, message):
    with pytest.raises(StreamcalError, match=f"gaia: .*{message}"):
        default_basis(load_instrument("gaia").updated({"basis": settings}))


def test_a_small_diffraction_ensemble_resembles_the_shipped_one():
    shipped = default_basis(load_instrument("gaia")).entries["psf"]
    assert fwhm(diffraction_basis(5, n_wavefronts=50).entries["psf"]) == pytest.approx(
        fwhm(shipped), rel=0.05
    )


@pytest.mark.slow
def test_the_command_rebuilds_the_shipped_seeing_basis(tmp_path):
    result = CliRunner().invoke(main, ["basis", "optics", "--instrument", "sdss", "-o", str(tmp_path / "b")])
    assert result.exit_code == 0, result.output
    built, shipped = read_basis(tmp_path / "b").entries["psf"], default_basis(SDSS).entries["psf"]
    np.testing.assert_allclose(built.scales, shipped.scales, rtol=1e-6)
    np.testing.assert_allclose(built.alpha[:10], shipped.alpha[:10], atol=1e-5)


@pytest.mark.parametrize("name", ["gaia", "sdss"])
def test_a_shipped_basis_passes_the_checks_that_its_loading_skips(name):
    path = resources.files("streamcal.bases") / f"{name}.npz"
    assert fingerprint(read_basis(path)) == fingerprint(default_basis(load_instrument(name)))
