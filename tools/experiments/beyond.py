"""The auxiliary calibrations and the change flags. These print figures, and draw nothing."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import streamcal
from experiments import lab
from experiments.drawing import Page
from streamcal.auxiliary import NativeRates, pixel_scales, simulate_fiducial_lines, write_table
from streamcal.simulate import Effects, simulate

_START = 4400


def auxiliary(page: Page) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_table(simulate_fiducial_lines(58.927), path := Path(folder, "lines.csv"))
        scales = pixel_scales(path)
    missed = lab.column(scales, "pixel_scale_mas") - 58.927
    page.say(
        f"pixel scale, {len(missed)} rows: rms {lab.rms(missed):.5f}, worst {np.abs(missed).max():.5f}, "
        f"rms stated error {lab.rms(lab.column(scales, 'error_mas')):.5f} mas a pixel"
    )
    for unit in (lab.NOGATE, "FOV1-ROW2-AF1-WC0-NOGATE", "FOV2-ROW2-SM2-WC0"):
        errors, stated = [], []
        for seed, native in enumerate(np.linspace(-0.2, 0.2, 10)):
            rates = NativeRates()
            rates.update(lab.windows(unit, 4000, seed, rates="angular", native_ac_rate=native, spoilt=0.1))
            (row,) = rates.table().to_pylist()
            errors.append(row["native_rate"] - native)
            stated.append(row["error"])
        page.say(
            f"native rate, {unit}: rms {lab.rms(np.array(errors)):.4f}, worst {np.abs(errors).max():.4f}, "
            f"rms stated error {lab.rms(np.array(stated)):.4f} pixel/s"
        )


def _flagged(counts: list[int], **effects: Any) -> list[float]:
    """The flagged intervals, from 0, of an LSF with about so many windows in each."""
    rng, most, found = np.random.default_rng(0), max(counts), []
    span = (_START, _START + len(counts))
    with streamcal.Calibrator("gaia", fold="condensed") as calibrator:
        for batch in simulate(units=lab.LSF, revolutions=span, windows=most, effects=Effects(**effects)):
            shares = np.take(counts, batch["time"].to_numpy().astype(int) - _START) / most
            found += calibrator.update(batch.filter(pa.array(rng.random(len(shares)) < shares)))
        found += calibrator.close()
    return [one.start - _START for one in found if one.changed and one.unit == lab.LSF]


def changes(page: Page) -> None:
    counts = np.exp(np.random.default_rng(1).uniform(np.log(50), np.log(2000), 1000)).astype(int).tolist()
    cases: dict[str, dict[str, Any]] = {
        "quiet": {"evolution": 0},
        "drifting 0.02 nm a revolution": {},
        "drifting 0.2 nm a revolution, 5 % spoilt": {"evolution": 0.2, "spoilt": 0.05},
    }
    for name, effects in cases.items():
        page.say(f"{name}: flags in {len(counts):,} intervals: {_flagged(counts, **effects)}")
    for size in (15, 5, 2, 1):
        flags = [
            _flagged([1000] * 34, refocus_at=_START + when, refocus_nm=size) for when in (30, 30.5, 30.95)
        ]
        page.say(f"refocus of {size} nm at 30, 30.5 and 30.95: flags at {flags}")
