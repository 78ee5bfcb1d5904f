"""FITS, VOTable and ECSV tables, as astropy writes them."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import streamcal
from streamcal import StreamcalError, StreamcalWarning
from streamcal.windows import Decoder, find_sources
from tests.helpers import LSF, PSF, assert_same, calibrate, cli, matrix, simulated, stored, with_values

WRITERS = {
    "fits": {"format": "fits"},
    "ecsv": {"format": "ascii.ecsv"},
    "votable": {"format": "votable"},
    "binary votable": {"format": "votable", "tabledata_format": "binary2"},
}


def windows(unit, count):
    table = simulated(unit, count, (4400, 4401), reserved=0.1).drop_columns("truth")
    flux = table["flux"].to_numpy()
    table = with_values(table, samples=matrix(table, "samples").astype(np.float32))
    return table.set_column(
        table.column_names.index("flux"), "flux", pa.array(flux, mask=flux < np.median(flux))
    )


ONE, TWO = windows(LSF, 40), windows(PSF, 12)
MIXED = pa.concat_tables([ONE, TWO])


def as_astropy(table, shape=None):
    columns = {
        name: np.array(table[name].to_pylist()) for name in set(table.column_names) - {"samples", "flux"}
    }
    cells = table["samples"].to_numpy(zero_copy_only=False)
    cells[:] = [np.ma.array(cell, mask=False) for cell in cells]  # as astropy's binary VOTable needs them
    columns["samples"] = cells if shape is None else np.array(list(cells)).reshape(-1, *shape)
    columns["flux"] = MaskedColumn(table["flux"].to_numpy(), mask=table["flux"].is_null().to_numpy())
    return Table(dict(sorted(columns.items())))


def read(path, skip=0):
    return pa.Table.from_batches(list(find_sources(path)[0].batches(skip)))


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(("table", "shape"), [(TWO, (18, 12)), (MIXED, None)], ids=["fixed", "variable"])
def test_a_table_calibrates_as_its_arrow_form_does(writer, table, shape, tmp_path):
    as_astropy(table, shape).write(tmp_path / "windows", **WRITERS[writer])
    solutions, counts = calibrate(table)
    assert streamcal.run(tmp_path / "windows", tmp_path / "cal") == counts and counts.used > len(table) / 2
    assert_same(stored(tmp_path / "cal"), solutions, sigma=0)
    with pytest.warns(StreamcalWarning, match="already read"):
        assert streamcal.run(table, tmp_path / "cal").read == 0


def test_fits_columns_of_every_kind_read_as_astropy_reads_them(tmp_path):
    ragged = np.array([np.arange(n, dtype=np.int16) for n in (2, 0, 3)], object)
    columns = [
        fits.Column("samples", "QD()", array=ragged),
        fits.Column("short", "PI()", array=ragged),
        fits.Column("id", "K", bzero=2**63, array=np.array([0, 2**63 + 1, 2**64 - 1], np.uint64)),
        fits.Column("gate", "I", null=-9, array=[4, -9, 12]),
        fits.Column("bits", "11X", array=np.ones((3, 11), bool)),
        fits.Column("complex", "C", array=[1j, 2, 3]),
        fits.Column("name", "6A", array=["a", "b c ", ""]),
        fits.Column("text", "PA()", array=np.array(["one", "", "three"], object)),
        fits.Column("flag", "2L", array=[[True, False]] * 3),
        fits.Column("scaled", "J", array=[1, 2, 3]),
    ]
    hdu, other = fits.BinTableHDU.from_columns(columns), fits.BinTableHDU(Table({"x": [1]}))
    fits.HDUList([fits.PrimaryHDU(np.ones((3, 3))), other, hdu, hdu.copy()]).writeto(
        path := tmp_path / "t.fits"
    )
    for number in (2, 3):
        fits.setval(path, "TSCAL10", value=0.5, ext=number)
    found, expected = read(path, skip=2).to_pydict(), fits.getdata(path, 2)
    for name in ("samples", "short", "id", "flag", "scaled"):
        assert found[name] == [expected[name][row].tolist() for row in (2, 0, 1, 2)], name
    assert found["scaled"][0] == 1.5 and found["gate"] == [12, 4, None, 12]
    assert found["name"] == ["", "a", "b c", ""] and found["text"] == ["three", "one", "", "three"]


def test_fits_is_read_in_constant_memory(tmp_path):
    """20,000 rows share one array of the heap, and so stand for 80 MB."""
    column = fits.Column("samples", "PE()", array=np.array([np.ones(1000, np.float32), np.ones(1)], object))
    header = fits.BinTableHDU.from_columns([column]).header
    header.update(NAXIS2=20_000, PCOUNT=4000)
    rows = np.tile(np.array([1000, 0], ">i4"), 20_000).tobytes() + np.ones(1000, ">f4").tobytes()
    content = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode() + rows
    (tmp_path / "t.fits").write_bytes(content + bytes(-len(content) % 2880))
    tracemalloc.start()
    total = sum(batch["samples"].values.to_numpy().sum() for batch in find_sources(tmp_path)[0].batches())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 20_000_000 and peak < 25e6


# Writing a name with a space warns, in a way that pytest-xdist cannot pass on.
@pytest.mark.filterwarnings("ignore:.*W03")
def test_in_a_folder_files_without_samples_are_passed_over(tmp_path):
    (folder := tmp_path / "in").mkdir()
    fits.writeto(folder / "image.fits", np.ones((4, 4)))
    (folder / "page.xml").write_text('<?xml version="1.0"?><a/>')
    for place, (name, options) in enumerate(WRITERS.items()):
        Table({"x": [1.0]}).write(folder / f"catalogue {name}", **options)
        table = as_astropy(ONE[10 * place : 10 * place + 10], (18,))
        table.rename_column("samples", "af samples")
        table.write(folder / name, **options)
    with pytest.warns(StreamcalWarning, match="passed over 6"):
        sources = find_sources(folder, {"samples": "af samples"})
    assert sum(len(batch["af samples"]) for source in sources for batch in source.batches()) == 40
    with pytest.raises(StreamcalError, match=r"no binary table.*streamcal extract"):
        read(folder / "image.fits")


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_that_is_cut_short_is_named(writer, tmp_path):
    as_astropy(MIXED).write(path := tmp_path / "windows", **WRITERS[writer])
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(StreamcalError, match="windows is damaged or incomplete"):
        read(path)


def test_an_array_outside_the_heap_is_refused(tmp_path):
    as_astropy(MIXED)[["samples"]].write(path := tmp_path / "t.fits")
    content = bytearray(path.read_bytes())
    content[2 * 2880] = 0x7F
    path.write_bytes(content)
    with pytest.raises(StreamcalError, match="outside the heap"):
        read(path)


@pytest.mark.parametrize(("size", "reason"), [("12x18", None), ("18x12", "swapped_axes")])
def test_a_votables_axes_are_the_standards_fastest_first(size, reason, tmp_path):
    as_astropy(TWO, (216,)).write(path := tmp_path / "t.vot", format="votable")
    path.write_text(path.read_text().replace('"216"', f'"{size}"').replace("astropy", "another"))
    decoder = Decoder(streamcal.Instrument.load("gaia"), "calibrate")
    decoder.decode(read(path).to_batches()[0], "")
    assert next(iter(decoder.examples), None) == reason


def test_a_votables_link_is_not_followed(tmp_path):
    (tmp_path / "data").write_bytes(bytes(4))
    (tmp_path / "t.vot").write_text(
        '<VOTABLE><RESOURCE><TABLE><FIELD name="samples" datatype="float"/><DATA><BINARY>'
        f'<STREAM href="{(tmp_path / "data").as_uri()}"/></BINARY></DATA></TABLE></RESOURCE></VOTABLE>'
    )
    with pytest.raises(StreamcalError, match="links are not followed"):
        read(tmp_path / "t.vot")


def test_such_a_file_is_not_replaced_by_parquet(tmp_path):
    as_astropy(ONE, (18,)).write(path := tmp_path / "t.fits")
    assert "is one of the inputs" in cli("locate", path, "-o", path, status=2).stderr
