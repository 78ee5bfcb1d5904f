"""Odd tables through the whole product. CI runs this on a build with Cython's bounds checks on."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamcal
from streamcal import Flags
from tests.helpers import LSF, PSF, calibrate, simulated

UNITS = [LSF, PSF, "FOV1-ROW2-AF1-WC0-GATE10", "FOV1-ROW2-SM1-WC1", "FOV1-ROW2-AF1-WC2"]
ROWS = {unit: simulated(unit, 24, (4400, 4402)).drop_columns("truth").to_pylist() for unit in UNITS}
NUMBERS = ["time", "nu_eff", "mu", "source_al", "source_ac", "al_rate", "ac_rate", "flux", "background"]
SCHEMA = pa.schema(
    [("unit", pa.string()), *((name, pa.float64()) for name in NUMBERS)]
    + [(name, pa.list_(pa.float64())) for name in ("samples", "variance")]
)
ODD = st.sampled_from(
    [
        None,
        np.nan,
        np.inf,
        -np.inf,
        0.0,
        -1.0,
        1e-300,
        1e-38,
        1e-14,
        1e9,
        1e14,
        1e19,
        3e38,
        1e300,
        -1e14,
        0.49,
        2.7,
        6,
        -9,
    ]
)
CHANGES = st.tuples(
    st.integers(0, 47),
    st.sampled_from([1, 1, 48]),
    st.sampled_from([*NUMBERS, "one sample", "all samples", "scale", "variance", "length", "unit"]),
    ODD,
)


def spoil(row, what, value):
    size = len(row["samples"])
    if what == "one sample":
        row["samples"] = [*row["samples"][: size // 2], value, *row["samples"][size // 2 + 1 :]]
    elif what == "all samples":
        row["samples"] = [value] * size
    elif what == "scale":
        row["samples"] = [(sample or 0) * (value or 0) for sample in row["samples"]]
    elif what == "variance":
        row["variance"] = [value] * size
    elif what == "length":
        row["samples"] = row["samples"][: size // 3]
    else:
        row[what] = UNITS[len(str(value)) % len(UNITS)] if what == "unit" else value


@pytest.mark.filterwarnings("ignore::streamcal.StreamcalWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([LSF, LSF, *UNITS]),
    st.lists(CHANGES, max_size=6),
    st.sampled_from(["householder", "condensed"]),
)
def test_no_crash_no_nan_and_the_counts_add_up(unit, changes, fold):
    rows = [dict(row) for row in ROWS[unit]]
    for first, count, what, value in changes:
        for row in (rows * 2)[first : first + count]:
            spoil(row, what, value)
    table = pa.Table.from_pylist(rows, SCHEMA)

    solutions, counts = calibrate(table, 20, fold=fold)
    assert counts.read == 48 == counts.used + counts.reserved + counts.rejected.total()
    assert counts.used == sum(one.n_used + one.n_late for one in solutions.values())
    for one in solutions.values():
        assert np.isfinite([*one.coefficients, *one.errors, one.chi2, one.dof]).all()

    located = streamcal.locate(table, fit="background,ac-rate")
    assert len(located) == 48
    for row in located.select(["fit_al", "fit_flux", "fit_al_error", "chi2", "flags"]).to_pylist():
        if not row.pop("flags") & (Flags.BAD_ROW | Flags.NO_SOURCE):
            assert np.isfinite(list(row.values())).all()
