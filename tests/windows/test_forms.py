"""The same windows decode to the same records however they were saved."""

import decimal
import struct

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable, Table

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.windows import Decoder, as_batches
from tests.shared import shared
from tests.windows.tables import (
    LSF,
    PSF,
    changed,
    columns,
    decode,
    gaia,
    mixed,
    outcome,
    read,
    reasons,
    stream_bytes,
    table,
)

CLEAN_2D = outcome(table(unit=PSF))
CLEAN_MIXED = outcome(mixed())


def cube():
    return columns(unit=PSF)["samples"].reshape(-1, 18, 12)


def test_clean_records_hold_the_columns():
    given = columns(unit=PSF)
    decoded = decode(given)
    (group,) = decoded.groups
    for name in ("time", "source_al", "source_ac", "al_rate", "ac_rate", "flux", "background", "samples"):
        assert np.array_equal(getattr(group.windows, name), given[name]), name
    assert np.array_equal(group.windows.dependences.T, [given["nu_eff"], given["mu"]])
    assert np.array_equal(decoded.reserved, given["reserved"])
    assert not np.shares_memory(group.windows.records, given["samples"])
    assert [row[0] for row in CLEAN_2D + CLEAN_MIXED] == ["ok"] * 24


@pytest.mark.parametrize(
    "kind", [pa.list_, pa.large_list, pa.list_view, pa.large_list_view, lambda item: pa.list_(item, 216)]
)
@pytest.mark.parametrize("nested", [False, True])
def test_list_kinds(kind, nested):
    if nested:
        outer = pa.list_(pa.list_(pa.float32()), 18) if "fixed" in str(kind(pa.int8())) else None
        samples = pa.array(cube().tolist(), outer or kind(kind(pa.float32())))
    else:
        samples = pa.array(cube().reshape(12, -1).tolist(), kind(pa.float32()))
    data = table(unit=PSF, samples=samples)
    assert outcome(data) == CLEAN_2D
    assert outcome(data.slice(3, 5)) == CLEAN_2D[3:8]


@pytest.mark.parametrize("permuted", [False, True])
def test_tensors(permuted, tmp_path):
    kind = pa.fixed_shape_tensor(pa.float32(), [18, 12])
    values = cube()
    if permuted:
        kind, values = (
            pa.fixed_shape_tensor(pa.float32(), [12, 18], permutation=[1, 0]),
            cube().swapaxes(1, 2),
        )
    samples = pa.ExtensionArray.from_storage(kind, pa.FixedSizeListArray.from_arrays(values.ravel(), 216))
    assert np.array_equal(samples.to_numpy_ndarray(), cube())
    pq.write_table(table(unit=PSF, samples=samples), tmp_path / "w")
    assert outcome(read(tmp_path / "w", skip=2)) == CLEAN_2D[2:]


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i2", "u2", "i8", ">f4", ">i4"])
def test_number_types(dtype):
    given = columns(unit=PSF)
    names = given.keys() - {"unit"} if "f" in dtype else {"samples", "mu", "flux", "background", "reserved"}
    assert outcome(given | {name: given[name].astype(dtype) for name in names}) == CLEAN_2D


def test_decimals_and_encoded_numbers():
    clean, kind = table(unit=PSF), pa.decimal128(12, 6)
    data = table(
        unit=PSF,
        nu_eff=[decimal.Decimal(value) for value in clean["nu_eff"].to_pylist()],
        samples=clean["samples"].cast(pa.list_(kind)),
        mu=clean["mu"].dictionary_encode(),
        background=pc.run_end_encode(clean["background"]),
    )
    assert outcome(data) == CLEAN_2D


@pytest.mark.parametrize(
    "kind", [pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()]
)
@pytest.mark.parametrize("dictionary", [False, True])
def test_name_types(kind, dictionary):
    names = pa.array(mixed()["unit"].to_pylist(), kind)
    if dictionary:
        names = pa.DictionaryArray.from_arrays(pa.array([2, 1] * 6, pa.uint8()), names.slice(0, 3))
    assert outcome(mixed().set_column(0, "unit", names).to_batches(5)) == CLEAN_MIXED


def test_dictionaries_that_change_and_entries_that_no_row_uses():
    decoder = Decoder(gaia(), "calibrate")
    other = "FOV2-ROW7-AF2-WC1"
    for words, index, name in [([LSF, other, PSF], 1, other), ([LSF], 0, LSF), ([other, LSF], 0, other)]:
        names = pa.DictionaryArray.from_arrays([index] * 12, words)
        (group,) = decoder.decode(table().set_column(0, "unit", names).to_batches()[0], "x").groups
        assert {decoder.units[unit_id].name for unit_id in group.unit_ids} == {name}
    assert [unit.name for unit in decoder.units] == [other, LSF]


def test_names_in_another_case_with_spaces_or_padding():
    data = mixed().set_column(0, "unit", pa.array([f" {LSF.lower()}-nogate", f"{PSF}\0\0"] * 6))
    assert outcome(data.rename_columns([f" {name.upper()} " for name in data.column_names])) == CLEAN_MIXED


def test_other_column_names_can_be_mapped():
    data = mixed().rename_columns({"time": "obmt", "flux": "background", "background": "sky"})
    assert outcome(data, columns={"time": "OBMT", "flux": "background", "background": "sky"}) == CLEAN_MIXED
    with pytest.raises(StreamcalError, match="Did you mean `obmt`"):
        outcome(data, columns={"time": "obtm"})
    with pytest.raises(StreamcalError, match="Did you mean time=obmt"):
        outcome(data, columns={"obmt": "time"})


def test_pandas(tmp_path):
    frame = mixed().to_pandas()
    assert outcome(frame) == CLEAN_MIXED
    assert outcome(frame.set_index("time")) == CLEAN_MIXED
    assert outcome(mixed().to_pandas(types_mapper=pd.ArrowDtype)) == CLEAN_MIXED
    frame = frame.astype({"unit": "category", "mu": "Int64", "reserved": "boolean"})
    assert outcome(frame) == CLEAN_MIXED
    frame.to_parquet(tmp_path / "p")
    frame.to_feather(tmp_path / "f")
    assert outcome(read(tmp_path / "p", tmp_path / "f")) == CLEAN_MIXED * 2
    assert outcome(table(unit=PSF).to_pandas().assign(samples=list(cube()))) == CLEAN_2D


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum([LSF, PSF])])
def test_polars(kind, tmp_path):
    frame = pl.DataFrame(columns(unit=PSF) | {"samples": cube()}).cast({"unit": kind})
    assert outcome(frame) == CLEAN_2D
    frame.write_parquet(tmp_path / "p")
    frame.write_ipc(tmp_path / "f", compression="zstd")
    frame.write_ipc_stream(tmp_path / "s")
    assert outcome(read(tmp_path)) == CLEAN_2D * 3


def test_duckdb(tmp_path):
    relation = duckdb.connect().from_arrow(mixed())
    relation = relation.project("* REPLACE (nu_eff::DECIMAL(6, 3) AS nu_eff, mu::HUGEINT AS mu)")
    assert outcome(relation) == CLEAN_MIXED
    relation.write_parquet(str(tmp_path / "w"))
    assert outcome(read(tmp_path / "w")) == CLEAN_MIXED


def test_astropy_with_masks(tmp_path):
    given = columns(unit=PSF)
    mask = np.zeros((12, 18, 12), bool)
    mask[2, 1, 3] = True
    data = Table(given | {"samples": MaskedColumn(cube(), mask=mask)})
    data["flux"] = MaskedColumn(given["flux"], mask=np.arange(12) == 4)
    samples = given["samples"][2].tolist()
    samples[15] = None
    expected = outcome(changed(changed(table(unit=PSF), "samples", 2, samples), "flux", 4, None))
    assert expected[2] != CLEAN_2D[2] and expected[4] != CLEAN_2D[4] and expected[4][0] == "ok"
    assert outcome(data) == expected
    data.write(tmp_path / "w.parquet")
    assert "flux.mask" in pq.read_schema(tmp_path / "w.parquet").names
    assert outcome(read(tmp_path / "w.parquet")) == expected


def test_astropy_from_fits_with_quantities(tmp_path):
    QTable(columns(unit=PSF) | {"samples": cube() * units.ct}).write(tmp_path / "w.fits")
    assert outcome(Table.read(tmp_path / "w.fits")) == CLEAN_2D
    assert outcome(QTable.read(tmp_path / "w.fits")) == CLEAN_2D


def test_swapped_axes_are_named_in_every_nested_form(tmp_path):
    turned = np.ascontiguousarray(cube().swapaxes(1, 2))
    Table(columns(unit=PSF) | {"samples": turned}).write(tmp_path / "w.parquet")
    for data in [
        columns(unit=PSF) | {"samples": turned},
        table(unit=PSF, samples=turned.tolist()),
        table(unit=PSF, samples=pa.FixedShapeTensorArray.from_numpy_ndarray(turned)),
        read(tmp_path / "w.parquet"),
    ]:
        assert reasons(data) == ["swapped_axes"] * 12


@pytest.mark.parametrize("shape", [(18, 1), (1, 18)])
def test_a_nested_1d_window_reads_either_way_round(shape):
    assert outcome(columns() | {"samples": columns()["samples"].reshape(12, *shape)}) == outcome(table())


def test_numpy_forms():
    given = columns(unit=PSF)
    assert outcome(given | {"unit": PSF, "background": 5, "samples": np.asfortranarray(cube())}) == CLEAN_2D
    records = np.zeros(12, [(name, values.dtype, values.shape[1:]) for name, values in given.items()])
    for name, values in given.items():
        records[name] = values
    assert outcome(records) == CLEAN_2D


def test_the_c_array_interface():
    class Exporter:
        def __arrow_c_array__(self, requested_schema=None):
            return mixed().to_batches()[0].__arrow_c_array__()

    assert outcome(Exporter()) == CLEAN_MIXED


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("windows.parquet", "To read a file"),
        (pl.LazyFrame({"a": [1]}), "collect"),
        (np.zeros((3, 18)), "not a table"),
        (pa.array([1.0]), "not a table"),
        ({"time": [1, 2], "mu": [1]}, "`time` has 2, `mu` has 1"),
    ],
)
def test_what_is_no_table_is_refused(data, message):
    with pytest.raises(StreamcalError, match=message):
        list(as_batches(data))


def test_a_column_without_an_arrow_form_matters_only_if_it_is_read():
    frame = mixed().to_pandas()
    with pytest.warns(StreamcalWarning, match="`notes` has no Arrow form"):
        assert outcome(frame.assign(notes=[1, "a"] * 6)) == CLEAN_MIXED
    with pytest.warns(StreamcalWarning), pytest.raises(StreamcalError, match="`flux` must be one number"):
        outcome(frame.assign(flux=[1, "a"] * 6))


def test_large_inputs_are_sliced():
    batches = list(as_batches({"row": np.arange(20_000), "samples": np.zeros((20_000, 216), np.float32)}))
    assert max(batch.nbytes for batch in batches) < 5e6
    assert np.array_equal(pa.Table.from_batches(batches)["row"], np.arange(20_000))


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
def test_parquet_compression(codec, tmp_path):
    pq.write_table(mixed(), tmp_path / "w", compression=codec)
    assert outcome(read(tmp_path / "w")) == CLEAN_MIXED


@pytest.mark.parametrize("codec", ["lz4", "zstd"])
def test_ipc_compression(codec, tmp_path):
    (tmp_path / "w").write_bytes(stream_bytes(mixed(), 5, compression=codec))
    assert outcome(read(tmp_path / "w")) == CLEAN_MIXED


def test_big_endian_ipc(tmp_path):
    """No writer at hand makes one, so swap the numbers and declare the byte order in the schema message."""
    given = columns(unit=PSF)
    del given["unit"]
    swapped = {name: values.byteswap() for name, values in given.items()}
    data = bytearray(stream_bytes(pa.Table.from_batches(as_batches(swapped))))
    (size,) = struct.unpack_from("<i", data, 4)
    message = data[8 : 8 + size]

    def fields(start):
        layout = start - struct.unpack_from("<i", message, start)[0]
        return struct.unpack_from(f"<{struct.unpack_from('<H', message, layout)[0] // 2}H", message, layout)

    root = struct.unpack_from("<I", message)[0]
    header = root + fields(root)[4]
    schema = header + struct.unpack_from("<I", message, header)[0]
    # A new FlatBuffers vtable for the schema, whose `endianness` is the 1 that follows it.
    message += struct.pack("<HHHHq", 8, fields(schema)[1], size + 8 - schema, fields(schema)[3], 1)
    struct.pack_into("<i", message, schema, schema - size)
    (tmp_path / f"unit={PSF}").mkdir()
    path = tmp_path / f"unit={PSF}" / "w"
    path.write_bytes(data[:4] + struct.pack("<i", len(message)) + message + data[8 + size :])
    assert outcome(read(tmp_path)) == CLEAN_2D


@pytest.mark.parametrize(
    "parts",
    [
        {"fov": [1, 2], "row": [2, 3], "strip": [4, 5], "window_class": [1, 0], "gate": [0, 0]},
        {"fov": [1.0, 2.0], "row": [2, 3], "strip": ["af4", "AF5"], "gate": [np.nan, 0.0]},
        {
            "fov": ["FOV1", "following"],
            "row": ["ROW2", "3"],
            "strip": [b"AF4", b"AF5"],
            "window_class": ["WC1", "WC0"],
            "gate": [None, "NOGATE"],
        },
        {
            "transit_id": [(7**13 << 17) + (2 << 12) + 99, (7**13 << 17) + (1 << 15) + (3 << 12) + 1900],
            "strip": ["AF4", "AF5"],
            "gate": ["NOGATE", "NOGATE"],
        },
    ],
)
def test_units_from_separate_columns(parts):
    data = mixed().drop_columns("unit")
    for name, pair in parts.items():
        data = data.append_column(name, pa.array(pair * 6))
    assert outcome(data.to_batches(5)) == CLEAN_MIXED


def test_the_sky_mapper_follows_its_field_of_view():
    parts = {"fov": [1, 2, 1], "row": [1] * 3, "strip": ["SM", "SM", "SM2"], "gate": [12, None, 12]}
    found = outcome(table(3, shape=(40, 6), **parts).drop_columns("unit"))
    assert [row[:2] for row in found] == [
        ["ok", "FOV1-ROW1-SM1-WC0"],
        ["ok", "FOV2-ROW1-SM2-WC0"],
        ["unknown_unit"],
    ]


def test_a_window_class_is_not_guessed_where_two_have_the_same_length():
    data = table(2, shape=(12,), fov=[1, 1], row=[1, 1], strip=["AF1", "AF2"]).drop_columns("unit")
    assert [row[:2] for row in outcome(data)] == [["unknown_unit"], ["ok", "FOV1-ROW1-AF2-WC2"]]


def test_fields_of_view_counted_from_zero_get_a_warning():
    data = table(2, fov=[0, 1], row=[2, 2], strip=[4, 4]).drop_columns("unit")
    with pytest.warns(StreamcalWarning, match="`fov` has the value '0'.*counts from another start"):
        assert reasons(data) == ["unknown_unit", "ok"]


def test_real_transit_ids_give_the_published_units():
    real = pq.read_table(shared("gaia-real.parquet"))
    names = real["unit"].to_pylist()
    data = real.drop_columns("unit").append_column("strip", pa.array([name.split("-")[2] for name in names]))
    data = data.append_column("gate", pa.array([name.split("-")[4] for name in names]))
    assert [row[1] for row in outcome(data, "locate")] == names
