"""Tables as people type and export them, and the resets read from them."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument import load_instrument, read_resets, read_table
from tests.shared import shared

CLEAN = "unit,time,scale\nA,1316.49,58.927\nB,2000,-0.5\n"
EXPECTED = {"unit": ["A", "B"], "time": [1316.49, 2000], "scale": [58.927, -0.5]}


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "t.csv"

    return save


def read(path):
    return {name: values.tolist() for name, values in read_table(path, ["time", "scale"], ["unit"]).items()}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "# " + CLEAN.replace(",", "   "),
        CLEAN.replace(",", " | "),
        'The unit, its time and "scale\n\n' + CLEAN.replace("\n", "\n\n,,\n# a remark\n"),
        CLEAN.replace("\n", ",,\n") + "\x1a",
        CLEAN.replace("B", "unit,time,scale\nB"),
        ' Scale (mas) ,TIME [rev],other,Unit\n"58,927","1316,49",x, A \n"−0,5",2e3,"y,\nz",B',
        'unit,time,scale\nA,"1,316.49",58.927\nB,"2,000",-.5',
        "unit;time;scale\nA;1.316,49;58,927\nB;2.000;-0,5",
        "unit;time;scale\nA;1\u202f316,49;58,927\nB;2\xa0000;-0,5",
        ",unit,time,scale\n0,A,1316.49,58.927\n1,B,2000,-0.5",
    ],
    ids=range(17),
)
def test_dialects_give_the_same_columns(content, save):
    assert read(save(content)) == EXPECTED


def test_parquet(tmp_path):
    pq.write_table(pa.table(EXPECTED).rename_columns(["Unit", "time", "scale"]), tmp_path / "t")
    assert read(tmp_path / "t") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header row that names `time`, `scale`, `unit`"),
        (CLEAN.replace("scale", "size"), "no header row"),
        (CLEAN.replace("scale", "scale,Time"), "line 1: 2 columns could be `time`"),
        (CLEAN.replace(".", ","), "line 2: there are more values than headings"),
        (CLEAN.replace("2000", '"2,000"'), "line 3: `time` is 2,000.*Write 2,0000 or 2000"),
        (CLEAN.replace("2000", "2015-03-01"), "line 3: `time` is '2015-03-01', which is not a finite number"),
        (CLEAN.replace("2000", "1e999"), "not a finite number"),
        (CLEAN.replace("2000", "1_0"), "not a finite number"),
        (CLEAN.replace("2000", ""), "line 3: `time` has no value"),
        ('time,scale,unit\n1,2,"A\n3,4,B\n', "line 2: a quotation mark is never closed"),
        (b"PK\x03\x04\0\0\xff", "is not text"),
        ("time,scale,unit\n#VALUE!,2,A", "line 2: `time` is '#VALUE!'"),
        (b"PAR1 cut short", "damaged Parquet"),
    ],
    ids=range(13),
)
def test_what_is_unclear_is_named_with_its_line(content, message, save):
    with pytest.raises(StreamcalError, match=rf"t\.csv.*{message}"):
        read(save(content))


def test_optional_columns_may_be_absent_or_blank(save):
    table = read_table(save("time,stop\n1,\n2,3"), ["time", "stop"], ["note"], optional=["stop", "note"])
    assert list(table) == ["time", "stop"]
    np.testing.assert_array_equal(table["stop"], [np.nan, 3])


def test_one_column_with_decimal_commas(save):
    assert read_resets(save("time\n1316,49\n12")) == [
        {"time": 12, "units": "*"},
        {"time": 1316.49, "units": "*"},
    ]


def test_a_reset_applies_to_its_units_or_to_the_field_of_view_that_it_names(save):
    rows = ["1;*-AF1-*;FoV-1", "2;;Refocus FoV 2", "3;;FOV1 and FOV2", "4;;FoV 1 and 2", "5;;"]
    resets = read_resets(save("\n".join(["Start time of each event", "time;units;description", *rows])))
    assert [reset["units"] for reset in resets] == ["*-AF1-*", "FOV2-*", "*", "*", "*"]


def test_words_that_match_nothing_are_an_error(save):
    with pytest.raises(StreamcalError, match=r"no description contains 'refocuss'\. Did you mean `refocus`"):
        read_resets(save("time,event\n1,Refocus"), ["refocus", "refocuss"])
    with pytest.raises(StreamcalError, match="no `description` to match"):
        read_resets(save("time\n1"), ["refocus"])


def test_the_published_gaps_give_decontaminations_and_refocusings():
    resets = read_resets(shared("gaia-gaps.csv"), ["decontamination", "refocus"])
    gaia = load_instrument("gaia").updated({"resets": resets})
    assert gaia.require_unit("FOV1-ROW2-AF4-WC1").resets == (1316.49, 2322.3, 2574.64, 4112.463)
    assert gaia.require_unit("FOV2-ROW2-AF4-WC1").resets == (1316.49, 1443.8, 2322.3, 4112.463)
    with pytest.warns(StreamcalWarning, match="list of gaps"):
        assert len(read_resets(shared("gaia-gaps.csv"))) > 100
