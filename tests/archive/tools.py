"""Small archives, and the command line in this process."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from click.testing import CliRunner

from streamcal import Store
from streamcal.cli import main
from streamcal.simulate import Effects, simulate

UNIT, OTHER, BORROWER = "FOV1-ROW2-AF4-WC1", "FOV2-ROW2-AF4-WC1", "FOV1-ROW2-AF4-WC2"


def windows(units=UNIT, revolutions=(4400, 4404), count=150, reserved=0.0, **effects):
    batches = simulate(
        units=units, revolutions=revolutions, windows=count, reserved=reserved, effects=Effects(**effects)
    )
    return pa.Table.from_batches(list(batches))


def saved(table, path, **options):
    pq.write_table(table, path, **options)
    return path


def shuffled(table):
    return table.take(np.random.default_rng(1).permutation(len(table)))


def between(table, start, stop):
    time = table["time"].to_numpy()
    return table.filter((time >= start) & (time < stop))


def with_column(table, name, values):
    return table.drop_columns([name] if name in table.schema.names else []).append_column(
        name, pa.array(values)
    )


def resets(folder, *times):
    (path := folder / "resets.csv").write_text("\n".join(["time", *map(str, times)]))
    return path


def cli(*arguments, status=0):
    """What the command said."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result.stderr


def replay(store, *arguments, status=0):
    return cli("replay", "--store", store, *arguments, status=status)


def rows(store):
    return pq.read_table(store / "solutions").sort_by([("unit", "ascending"), ("start", "ascending")])


def assert_same(one, other):
    """To the last bit."""
    assert rows(one).equals(rows(other))
    assert Store(one).counts == Store(other).counts


def assert_close(one, other):
    """Two tables of solutions, to rounding."""
    exact = ["unit", "start", "stop", "n_used", "n_rejected", "n_reserved", "status"]
    assert one.select(exact).equals(other.select(exact))
    for left, right in zip(one.to_pylist(), other.to_pylist(), strict=True):
        assert np.abs(np.subtract(left["coefficients"], right["coefficients"]) / left["errors"]).max() < 1e-6
        np.testing.assert_allclose(left["errors"], right["errors"], rtol=1e-8)
        np.testing.assert_allclose([left["chi2"], left["dof"]], [right["chi2"], right["dof"]], rtol=1e-8)
