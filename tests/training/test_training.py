import numpy as np
import pyarrow as pa

import streamcal
from streamcal.bases import default_basis, read_basis
from streamcal.instrument import load_instrument
from streamcal.training import trainer
from tests.helpers import LSF, PSF, cli, matrix, rms_error, saved, simulated, with_values


def test_each_group_gets_a_basis_and_small_ones_keep_the_generic(tmp_path):
    parts = [simulated(PSF, 400, (4400, 4401)), simulated("FOV2-ROW[12]-AF[45]-WC1", 300, (4400, 4401))]
    saved(simulated("FOV2-ROW1-AF9-WC0-GATE4", 3, (4400, 4401)), tmp_path / "few.parquet")
    for number, part in enumerate(parts):
        saved(part, tmp_path / f"{number}.parquet")
    result = cli(
        "basis", "train", *tmp_path.glob("*.parquet"), "-o", tmp_path / "basis.npz", "--memory", "1MB"
    )
    assert "psf/FOV2-AF9: too few windows" in result.stderr
    basis, generic = read_basis(tmp_path / "basis.npz"), default_basis(load_instrument("gaia"))
    assert basis.entries.keys() == {"lsf", "psf", "psf/FOV1-AF4", "lsf/FOV2"}
    np.testing.assert_array_equal(basis.find("psf", "FOV2-AF9").alpha, generic.entries["psf"].alpha)

    errors = []
    for choice in (None, tmp_path / "basis.npz"):
        with streamcal.Calibrator(basis=choice) as calibrator:
            calibrator.update(parts[0])
            errors.append(rms_error(streamcal.predict(simulated(PSF, 100, (4400, 4401), seed=1), calibrator)))
    assert errors[1] < errors[0] / 2


def test_training_ignores_reserved_windows_and_the_order_of_a_long_stream(tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "_KEPT_WINDOWS", {"lsf": 400})
    table = simulated(LSF, 1000, reserved=0.2)
    samples = matrix(table, "samples")
    samples[table["reserved"].to_numpy()] = samples[table["reserved"].to_numpy(), ::-1]
    changed = with_values(table, samples=samples).take(np.arange(3000)[::-1])
    with pa.ipc.new_stream(tmp_path / "b.arrows", changed.schema) as writer:
        writer.write_table(changed, 100)
    cli("basis", "train", saved(table, tmp_path / "a.parquet"), "-o", tmp_path / "a.npz")
    cli("basis", "train", tmp_path / "b.arrows", "-o", tmp_path / "b.npz")
    assert (tmp_path / "a.npz").read_bytes() == (tmp_path / "b.npz").read_bytes()


def test_a_store_refuses_another_basis(tmp_path):
    path = saved(simulated(LSF, 200), tmp_path / "windows.parquet")
    cli("basis", "train", path, "-o", tmp_path / "basis.npz")
    cli("run", path, "--store", tmp_path / "cal")
    result = cli("run", path, "--store", tmp_path / "cal", "--basis", tmp_path / "basis.npz", status=1)
    assert "made with another basis" in result.stderr
