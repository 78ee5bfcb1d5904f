"""Odd tables never break what the unchecked kernels rely on."""

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcal.model.spec import MAX_SMEAR_PIXELS
from streamcal.windows import Decoder, Reason
from tests.windows.tables import LSF, PSF, gaia, mixed, outcome

EDGES = [0.0, -1.0, 0.5, 1.08, 1.9, 2.7, 6.0, 9.0, 1e-320, 1e19, 3.5e38, -1e308, np.nan, np.inf, -np.inf]
ODD = st.none() | st.sampled_from(EDGES) | st.floats()
NAMES = st.sampled_from([LSF, PSF, "FOV1-ROW2-AF4-WC2", f"{LSF}-GATE4", None]) | st.text(max_size=3)
NUMBERS = ["time", "nu_eff", "mu", "source_al", "source_ac", "al_rate", "ac_rate", "flux", "background"]
ROWS = mixed().to_pylist()[:6]
INSTRUMENT = gaia().updated(
    {
        "dependences": {"signal": {"range": [10, 1e6], "scale": "log", "outside": "clamp"}},
        "models": {"lsf": {"shape": [{"signal": {"order": 2}}]}},
    }
)


@st.composite
def odd_tables(draw):
    rows = [{**row, "samples": list(row["samples"]), "variance": [4.0] * len(row["samples"])} for row in ROWS]
    for _ in range(draw(st.integers(1, 10))):
        row = draw(st.sampled_from(rows))
        name = draw(st.sampled_from(["unit", *NUMBERS, *["samples", "variance"] * 3]))
        if name == "unit":
            row[name] = draw(NAMES)
        elif name in NUMBERS:
            row[name] = draw(ODD)
        elif row[name] and draw(st.booleans()):
            row[name][draw(st.integers(0, len(row[name]) - 1))] = draw(ODD)
        else:
            row[name] = draw(st.sampled_from([None, *([draw(ODD)] * size for size in (0, 12, 18, 216))]))
    lists = [(name, pa.list_(pa.float64())) for name in ("samples", "variance")]
    schema = pa.schema([("unit", pa.string()), *((name, pa.float64()) for name in NUMBERS), *lists])
    return pa.Table.from_pylist(rows, schema)


def check_window(window, unit):
    geometry = unit.spec.geometry
    assert window.n_samples == geometry.size
    assert 0 <= window.time[0] <= 30000
    assert abs(window.source_al[0]) <= geometry.half_extent[0]
    assert abs(window.source_ac[0]) <= geometry.half_extent[1]
    assert (np.abs([window.al_rate, window.ac_rate]) * unit.spec.exposure.seconds <= MAX_SMEAR_PIXELS).all()
    for index in unit.spec.dependences:
        dependence = INSTRUMENT.dependences[index]
        low, high = dependence.scaled(dependence.low), dependence.scaled(dependence.high)
        assert low <= window.dependences[0, index] <= high
    assert np.isnan(window.flux[0]) or 0 < window.flux[0] < 1e30
    assert 0 <= window.background[0] < np.inf
    assert not np.isinf(window.samples**2).any()
    assert np.isfinite(window.variance).all()
    assert (window.variance > 0).all() or not window.variance.any()


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(odd_tables(), st.sampled_from(["calibrate", "predict", "locate"]), st.integers(1, 4))
def test_accepted_rows_are_safe_and_batches_change_nothing(data, purpose, batch_rows):
    decoder = Decoder(INSTRUMENT, purpose)
    decoded = decoder.decode(data.to_batches()[0], "odd")
    accepted = sorted(row for group in decoded.groups for row in group.index)
    assert accepted == np.flatnonzero(decoded.reasons == Reason.OK).tolist()
    assert set(decoder.examples) == {Reason(code).name.lower() for code in decoded.reasons} - {"ok"}
    for group in decoded.groups:
        for row, unit_id in enumerate(group.unit_ids):
            check_window(group.windows[row : row + 1], decoder.units[unit_id])
    assert outcome(data.to_batches(batch_rows), purpose, INSTRUMENT) == outcome(data, purpose, INSTRUMENT)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.none() | st.lists(st.none() | st.integers(0, 13), max_size=19), min_size=6, max_size=6))
def test_ragged_nested_lists_are_rejected_row_by_row(shapes):
    shapes[1] = [12] * 18
    samples = [
        None if shape is None else [None if size is None else [0.0] * size for size in shape]
        for shape in shapes
    ]
    data = pa.Table.from_pylist(
        [{**row, "samples": window} for row, window in zip(ROWS, samples, strict=True)]
    )
    nominal = [[[1] * 18, [18]], [[12] * 18]] * 3
    found = outcome(data.to_batches(4))
    assert [row[0] == "ok" for row in found] == [s in good for s, good in zip(shapes, nominal, strict=True)]
