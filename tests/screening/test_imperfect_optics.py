"""The table of docs/accuracy.md: independent optics, spoilt as real tables are, with default options."""

import functools

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamcal
from streamcal.instrument import load_instrument
from tests.helpers import matrix, with_values
from tests.screening.scoring import error, newest
from tests.shared import shared

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*fits poorly")]
PLAIN = load_instrument("gaia").updated({"errors": {"enabled": False}})
# The origin's noise has six degrees of freedom, so one draw of the locations' errors says little.
DRAWS = 8


@functools.cache
def optics(name):
    return pq.read_table(shared(f"optics-{name}.parquet"))


def scored(name):
    table = optics(name)
    return table.filter(table["reserved"].to_numpy() & (table["time"].to_numpy() >= 4403))


def moved(table, rng, pixels, axes=("source_al",)):
    return with_values(
        table, **{one: table[one].to_numpy() + rng.normal(0, pixels, len(table)) for one in axes}
    )


def raised(table, electrons):
    return with_values(table, samples=matrix(table, "samples") + electrons)


def faint(rng, variance=False):
    """The same stars at G = 18 to 20."""
    table = optics("lsf")
    flux = 4.42 * 10 ** (0.4 * (25.687 - rng.uniform(18, 20, len(table))))
    counts = rng.normal(rng.poisson(matrix(table, "truth") * flux[:, None] + 60), 4.33)
    return with_values(
        table, flux=flux, samples=counts - 60, **({"variance": counts + 4.33**2} if variance else {})
    )


def unlocated(_):
    return optics("lsf").drop_columns(["source_al", "flux"])


def everything(rng):
    return raised(moved(optics("lsf-doubles"), rng, 0.15), 10).drop_columns("flux")


# How each is made, whether only its shape counts, and its limit in % of the peak for optics whose clean
# error is 0.028 %.
CASES = {
    "clean": (lambda _: optics("lsf"), False, 0.03),
    "faint": (faint, False, 0.05),
    "0.1 pixel": (lambda rng: moved(optics("lsf"), rng, 0.1), False, 0.06),
    "0.3 pixel": (lambda rng: moved(optics("lsf"), rng, 0.3), False, 0.16),
    "pairs": (lambda _: optics("lsf-doubles"), False, 0.035),
    "background": (lambda rng: raised(faint(rng), 10), False, 0.07),
    "variance": (lambda rng: faint(rng, variance=True), False, 0.065),
    "no location or flux": (unlocated, True, 0.035),
    "together": (everything, True, 0.04),
}


@pytest.mark.parametrize("name", CASES)
def test_lsf(name, figure):
    make, shape_only, limit = CASES[name]
    tables = [make(np.random.default_rng(seed)) for seed in range(DRAWS if "pixel" in name else 1)]
    found = [newest(table) for table in tables]
    errors = [error(solution, scored("lsf"), shape_only) for solution, _ in found]
    assert figure("error", np.sqrt(np.mean(np.square(errors)))) < limit * 0.0334 / 0.028
    assert not any(solution.poor_fit for solution, _ in found)
    figure("least", min(errors)), figure("most", max(errors))
    figure("rejected", found[0][1].rejected.total() / (found[0][1].read - found[0][1].reserved))
    if make is not unlocated:
        figure("plain", error(newest(tables[0], PLAIN)[0], scored("lsf"), shape_only))


def test_psf_with_a_trained_basis(figure):
    def trained_error(table, instrument="gaia"):
        basis = streamcal.train(table, instrument=instrument)
        return error(newest(table, instrument, basis=basis)[0], scored("psf"))

    axes = "source_al", "source_ac"
    tables = [moved(optics("psf"), np.random.default_rng(seed), 0.1, axes) for seed in range(DRAWS // 2)]
    errors = [trained_error(table) for table in tables]
    assert figure("error", np.sqrt(np.mean(np.square(errors)))) < 0.08 * 0.0251 / 0.021
    figure("least", min(errors)), figure("most", max(errors))
    figure("clean", trained_error(optics("psf"))), figure("plain", trained_error(tables[0], PLAIN))
