"""Small things that many tests need."""

import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from click.testing import CliRunner

import streamcal
from streamcal.cli import main
from streamcal.simulate import Effects, simulate

LSF = "FOV1-ROW2-AF4-WC1"
PSF = "FOV1-ROW2-AF4-WC0-GATE9"
NOGATE = "FOV1-ROW2-AF4-WC0-NOGATE"
COMMAND = [sys.executable, "-m", "streamcal"]


def simulated(units=LSF, windows=300, revolutions=(4400, 4403), seed=0, reserved=0.0, **effects):
    arguments = {
        "units": units,
        "windows": windows,
        "revolutions": revolutions,
        "seed": seed,
        "reserved": reserved,
    }
    return pa.Table.from_batches(
        simulate(**arguments, truth=True, effects=Effects(**effects))
    ).combine_chunks()


def calibrate(table, batch_size=None, instrument="gaia", **options):
    """Every solution by (unit, start), and the counts."""
    with streamcal.Calibrator(instrument, **options) as calibrator:
        found = [one for batch in table.to_batches(batch_size) for one in calibrator.update(batch)]
        found += calibrator.close()
    return {(one.unit, one.start): one for one in found}, calibrator.counts


def stored(folder):
    return {(one.unit, one.start): one for one in streamcal.Store(folder).solutions()}


def assert_same(left, right, sigma=1e-8):
    """The same solutions, to a share of their errors."""
    assert left.keys() == right.keys() and left
    for key, one in left.items():
        other = right[key]
        assert np.abs((one.coefficients - other.coefficients) / one.errors).max() <= sigma, key
        np.testing.assert_allclose(
            [*one.errors, one.chi2], [*other.errors, other.chi2], rtol=max(sigma, 1e-9)
        )
        for name in ("status", "n_used", "n_rejected", "n_reserved", "n_late", "provisional", "stop"):
            assert getattr(one, name) == getattr(other, name), (key, name)


def matrix(table, name):
    return np.stack(table[name].to_numpy(zero_copy_only=False)).astype(float)


def with_values(table, **columns):
    for name, values in columns.items():
        column = pa.array(list(values) if np.ndim(values) == 2 else values)
        table = table.drop_columns([name] if name in table.column_names else []).append_column(name, column)
    return table


def rms_error(predicted):
    """Of `model` against `truth`, as a share of each window's peak."""
    truth = matrix(predicted, "truth")
    return np.sqrt(np.mean(((matrix(predicted, "model") - truth) / truth.max(axis=1, keepdims=True)) ** 2))


def saved(table, path, **options):
    pq.write_table(table, path, **options)
    return path


def stream_bytes(table, batch_size=None):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, batch_size)
    return sink.getvalue().to_pybytes()


def cli(*arguments, status=0):
    """Run a command in this process. An exception that escapes fails the test."""
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def spawn(*arguments, **options):
    return subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, **options)


def account(folder):
    found = json.loads(cli("status", folder, "--json").stdout)
    return {key: found[key] for key in ("read", "used", "reserved", "late", "rejected")}
