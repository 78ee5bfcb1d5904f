"""What each change of `gaia-dr5b` gains over `gaia-dr5`, and what a renewed basis would. It draws nothing."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import streamcal
from experiments import lab
from experiments.drawing import Page
from streamcal.arrays import Floats
from streamcal.auxiliary import NativeRates, write_table
from streamcal.instrument import Instrument, load_instrument
from streamcal.model.basis import Basis

# Not the device on which the knots and the number of components were chosen.
_DEVICE = "FOV2-ROW3-AF5"
_UNIT = f"{_DEVICE}-WC0-NOGATE"
_PIXEL_S_A_COLUMN = 1e-5  # the paper says only that the native rate's slope is small

_windows = functools.cache(lab.windows)


def _residuals(
    fitted: pa.Table, scored: pa.Table, instrument: str | Instrument, basis: Basis | None, **options: Any
) -> Floats:
    calibrator = streamcal.Calibrator(instrument, basis=basis, fold="condensed", **options)
    calibrator.update(fitted)
    return lab.residuals(scored, calibrator)


def _two_dimensions(page: Page) -> None:
    old, new = load_instrument("gaia-dr5"), load_instrument("gaia-dr5b")
    variants = {
        "gaia-dr5": old,
        "colour alone": old.updated({"models": new.document["models"]}),
        "components alone": new.updated({"models": old.document["models"]}),
        "gaia-dr5b": new,
    }
    fitted, scored = _windows(_UNIT, 8000), _windows(_UNIT, 1500, 2)
    colour, slow = lab.column(scored, "nu_eff"), np.abs(lab.column(scored, "ac_rate")) < 0.2
    kinds = {"all": colour > 0, "red": colour < 1.25, "blue": colour > 1.75, "unsmeared": slow}
    # Fewer components are the leading ones of the same basis.
    for label, basis in (
        ("shipped", None),
        ("trained", streamcal.train(_windows(_UNIT, 2000, 0), instrument=new)),
    ):
        for name, instrument in variants.items():
            residuals = _residuals(fitted, scored, instrument, basis)
            errors = ", ".join(f"{kind} {lab.rms(residuals[chosen]):.4f}" for kind, chosen in kinds.items())
            page.say(f"{label} basis, {name}: {errors} % of the peak")


def _strips(page: Page) -> None:
    training, units = _windows("FOV2-*-AF?-WC1", 1500, 0), "FOV2-ROW3-AF[1357]-WC1"
    fitted, scored = _windows(units, 10_000), _windows(units, 1000, 2)
    for name in ("gaia-dr5", "gaia-dr5b"):
        calibrator = streamcal.Calibrator(
            name, basis=streamcal.train(training, instrument=name), fold="condensed"
        )
        calibrator.update(fitted)
        parts = (
            scored.filter(scored["unit"].to_numpy() == unit) for unit in scored["unit"].unique().to_pylist()
        )
        error = lab.rms(np.array([lab.rms(lab.residuals(part, calibrator)) for part in parts]))
        page.say(f"1D, trained on a whole telescope, {name}: {error:.4f} % of the peak")


def _native_rate(page: Page) -> None:
    def tilted(count: int, seed: int) -> pa.Table:
        table = _windows(_UNIT, count, seed, rates="angular", pixel_scale_mas=58.93)
        extra = 176.8 * _PIXEL_S_A_COLUMN * (lab.column(table, "mu") - 1000)
        return lab.replaced(table, "zeta_dot", lab.column(table, "zeta_dot") + extra)

    fitted, scored = tilted(8000, 1), tilted(1500, 2)
    basis = streamcal.train(_windows(_UNIT, 2000, 0))
    with tempfile.TemporaryDirectory() as folder:
        tables: dict[str, Any] = {
            name: Path(folder, f"{name}.csv") for name in ("pixel_scale", "native_rate")
        }
        tables["pixel_scale"].write_text(f"device,pixel_scale_mas\n{_DEVICE},58.93\n")
        for by_mu in (False, True):
            rates = NativeRates(by_mu=by_mu)
            rates.update(fitted)
            write_table(found := rates.table(), tables["native_rate"])
            calibrator = streamcal.Calibrator(basis=basis, fold="condensed", **tables)
            calibrator.update(fitted)
            truth, model = lab.column(scored, "truth"), streamcal.predict(scored, calibrator, **tables)
            error = lab.rms(100 * (truth - lab.column(model, "model")) / truth.max(axis=1, keepdims=True))
            ends = ", ".join(f"{row['native_rate']:+.4f} ± {row['error']:.4f}" for row in found.to_pylist())
            page.say(f"native rate, by_mu={by_mu}: {ends} pixel/s; the profile {error:.4f} % of the peak")


def _renewal(page: Page) -> None:
    stale = streamcal.train(_windows(_UNIT, 2000, 0))
    for size in (15, 40):
        training, fitted, scored = (
            _windows(_UNIT, count, seed, refocus_at=4399, refocus_nm=size)
            for seed, count in enumerate((2000, 4000, 1500))
        )
        old, new = (
            lab.rms(_residuals(fitted, scored, "gaia", one)) for one in (stale, streamcal.train(training))
        )
        page.say(
            f"after a refocus of {size} nm: {old:.4f} % of the peak with the old basis, {new:.4f} with a new"
        )


def gains(page: Page) -> None:
    for experiment in (_two_dimensions, _strips, _native_rate, _renewal):
        experiment(page)
