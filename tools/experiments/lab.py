"""Simulating, calibrating and scoring, as the experiments share them."""

import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamcal
from streamcal.arrays import Floats
from streamcal.instrument import Instrument, load_instrument
from streamcal.model.basis import Basis
from streamcal.simulate import Effects, simulate
from streamcal.telescope import Telescope
from streamcal.training.trainer import Trainer
from streamcal.windows import find_sources
from streamcal.windows.reading import Reading

DEVICE = "FOV1-ROW2-AF4"
NOGATE, LSF = f"{DEVICE}-WC0-NOGATE", f"{DEVICE}-WC1"
TYPES = {"TYPE-01": "ROW2-AF4", "TYPE-02": "ROW3-AF9"}
GATES = ["NOGATE", "GATE12", "GATE11", "GATE10", "GATE9", "GATE8", "GATE7", "GATE4"]
STAR: dict[str, Any] = {"nu_eff": 1.5, "mu": 1000.0}
FINE = 5  # points a pixel in `oversampled`


def windows(units: str | Sequence[str], count: int, seed: int = 1, **effects: Any) -> pa.Table:
    """One revolution of optics that hold still. Seed 0 trains bases, 1 calibrates, and 2 scores."""
    still = Effects(evolution=0, **effects)
    batches = simulate(
        units=units, revolutions=(4400, 4401), windows=count, seed=seed, truth=True, effects=still
    )
    return pa.Table.from_batches(batches).combine_chunks()


@functools.cache
def basis(unit: str) -> Basis:
    """The shipped basis, with one entry trained on this unit's windows."""
    trainer = Trainer(Telescope.load("gaia", None), Reading(), 1e9)
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(
            windows(unit, 4000 if unit.endswith("WC1") else 1400, seed=0),
            path := Path(folder, "windows.parquet"),
        )
        trainer.read(find_sources([path]), lambda _: None)
    return trainer.train(lambda _: None).basis


def calibrated(
    table: pa.Table, instrument: str | Instrument = "gaia", trained_on: str | None = NOGATE
) -> streamcal.Calibrator:
    chosen = None if trained_on is None else basis(trained_on)
    calibrator = streamcal.Calibrator(instrument, basis=chosen, fold="condensed")
    calibrator.update(table)
    return calibrator


def solution(calibrator: streamcal.Calibrator, unit: str) -> streamcal.Solution:
    found = calibrator.solution(unit)
    assert found is not None, unit
    return found


def gaia(**changes: Any) -> Instrument:
    return load_instrument("gaia").updated(changes)


def column(table: pa.Table, name: str) -> Floats:
    values = table[name].combine_chunks()
    if pa.types.is_nested(values.type):
        return np.asarray(values.flatten(), dtype=float).reshape(len(table), -1)
    return np.asarray(values.to_numpy(zero_copy_only=False), dtype=float)


def replaced(table: pa.Table, name: str, values: Floats) -> pa.Table:
    return table.set_column(table.schema.get_field_index(name), name, pa.array(values))


def residuals(table: pa.Table, calibrator: streamcal.Calibrator | Path) -> Floats:
    """(windows, samples): the noise-free truth less the model, in per cent of each window's peak."""
    truth = column(table, "truth")
    model = column(streamcal.predict(table, calibrator), "model")
    return np.asarray(100 * (truth - model) / truth.max(axis=1, keepdims=True))


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def oversampled(profile: Callable[..., Floats], **where: Any) -> Floats:
    """A 2D profile at `FINE` points a pixel, interleaved from sources at as many phases."""
    phases = -(np.arange(FINE) - (FINE - 1) / 2) / FINE
    images = profile(source_al=phases[:, None], source_ac=phases[None, :], **STAR, **where)
    return images.transpose(2, 0, 3, 1).reshape(FINE * images.shape[2], FINE * images.shape[3])


def along_scan(profile: Callable[..., Floats], **where: Any) -> tuple[Floats, Floats]:
    """The offsets u, in steps of 0.02 pixel, and a profile there, summed across scan."""
    phases = -(np.arange(50) - 24.5) / 50
    samples = profile(source_al=phases, **STAR, **where).reshape(len(phases), 18, -1).sum(axis=2)
    return (np.arange(samples.size) - (samples.size - 1) / 2) / 50, samples.T.ravel()


def fwhm(u: Floats, values: Floats) -> float:
    peak, half = values.argmax(), values.max() / 2
    above = np.flatnonzero(values > half)
    left, right = slice(above[0] - 1, peak), slice(above[-1] + 1, peak, -1)
    return float(np.interp(half, values[right], u[right]) - np.interp(half, values[left], u[left]))
