"""The built-in instruments against the paper, and a user's own file."""

import json
import re
from collections import Counter
from pathlib import Path

import pytest

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument import Instrument, builtin_text, load_instrument

GAIA = load_instrument("gaia")


def load(text, folder, encoding="utf-8"):
    (folder / "mine.toml").write_bytes(text.encode(encoding))
    return load_instrument(folder / "mine.toml")


def test_gaia_has_the_published_units():
    kinds = Counter(("SM" if "SM" in name else unit.spec.geometry.kind) for name, unit in GAIA.units.items())
    assert len(GAIA.units) == 1268
    assert kinds == {"psf": 992, "lsf": 248, "SM": 28}
    assert [unit.name for unit in GAIA.borrowers("FOV2-ROW2-SM2-WC0")] == ["FOV2-ROW2-SM2-WC1"]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("AF4-WC1", 294),
        ("AF1-WC1", 198),
        ("AF4-WC0-GATE9", 348),
        ("AF4-WC0-GATE10", 696),
        ("AF4-WC0-NOGATE", 1044),
        ("SM1-WC0", 1044),
        ("SM1-WC1", 348),
    ],
)
def test_parameter_counts_match_the_paper(name, count):
    assert GAIA.require_unit(f"FOV1-ROW2-{name}").spec.n_parameters == count


@pytest.mark.parametrize(
    ("gate", "last_line", "fiducial_line", "milliseconds", "tau_order"),
    [
        ("NOGATE", 4500, 2253.497, 4416.70, 3),
        ("GATE12", 2906, 1456.496, 2850.12, 3),
        ("GATE11", 2054, 1030.494, 2012.77, 2),
        ("GATE10", 1030, 518.488, 1006.39, 2),
        ("GATE9", 518, 262.477, 503.19, 1),
        ("GATE8", 262, 134.453, 251.60, 1),
        ("GATE7", 134, 70.406, 125.80, 1),
        ("GATE4", 22, 13.750, 15.72, 1),
    ],
)
def test_gates_match_the_published_table(gate, last_line, fiducial_line, milliseconds, tau_order):
    spec = GAIA.require_unit(f"FOV1-ROW2-AF4-WC0-{gate}").spec
    assert (spec.exposure.last_line, spec.tau_order) == (last_line, tau_order)
    assert spec.exposure.fiducial_line == pytest.approx(fiducial_line, abs=5e-4)
    assert spec.exposure.seconds * 1000 == pytest.approx(milliseconds, abs=5e-3)


def test_refocusing_resets_one_field_of_view():
    assert GAIA.require_unit("FOV1-ROW2-AF4-WC1").resets == (1316.49, 2322.30, 2574.64, 4112.46)
    assert GAIA.require_unit("FOV2-ROW2-AF4-WC1").resets == (1316.49, 1443.95, 2322.30, 4112.46)


def test_sdss_takes_any_name():
    unit = load_instrument("sdss").require_unit("8162-r6")
    assert (unit.spec.geometry.size, unit.spec.exposure) == (441, None)


def test_the_document_survives_json():
    assert Instrument(json.loads(json.dumps(GAIA.document))).units == GAIA.units


def test_a_file_can_extend_a_built_in(tmp_path):
    mine = load('extends = "gaia"\nresets = []\n[models.lsf]\ntime_constant = 5', tmp_path)
    unit = mine.require_unit("FOV1-ROW2-AF4-WC1")
    assert (unit.time_constant, unit.resets, unit.spec.n_parameters) == (5, (), 294)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline, tmp_path):
    text = builtin_text("sdss").replace("\n", newline)
    assert load(text, tmp_path, encoding).document == load_instrument("sdss").document


def test_a_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(StreamcalWarning, match="line 2: not UTF-8"):
        assert load('extends = "sdss"\nname = "Göttingen"', tmp_path, "cp1252").name == "Göttingen"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time.intervall = 2", "unknown key `time.intervall`. Did you mean `interval`"),
        ("TIME.interval = 2", "Did you mean `time`"),
        ('time.interval = "2"', "`time.interval` is '2', but must be a number"),
        ("time.interval = nan", "must be a number"),
        ("time.interval = 2,5", "line 2.*decimals with a point"),
        ("name = “mine”", "straight quotation marks"),
        ("format = 2", "Upgrade"),
        ("dependences.mu.range = [5, 1]", "low below high"),
        ('dependences.mu.scale = "log"', "positive on a log scale"),
        ("dependences.mu.reference = -1", "within its range"),
        ("models.psf.shape = [{ muu = { order = 2 } }]", "Did you mean `mu`"),
        ("models.psf.shape = [{ mu = { order = 2, knots = [3000] } }]", "knots of `mu`"),
        ('units.any.gate = "G"', r"`\[gates\]` has no `G`"),
        ('units.any.name = "CCD{n}"', "not in `each`"),
        ('units.any = { name = "A", borrows = "B" }', "A borrows from B"),
        ('units.any = { name = "A", except = ["*"] }', "leaves no unit"),
        ('naming.parts = [{ column = "c", labels = ["A"], aliases = { x = "B" } }]', "one of `labels`"),
        ("units.any.samples = [200, 200]", "limit of 16,384 samples"),
        ("units.any.binning = [20, 1]", "256 pixels a side"),
        ("units.any.components = 1000\nmodels.psf.shape = [{ mu = { order = 6, knots = [9] } }]", "6,000"),
        (f"units.any.each = {{ a = {list(range(400))}, b = {list(range(400))} }}", "160,000 units"),
    ],
    ids=lambda value: value[:24],
)
def test_mistakes_name_the_file_and_the_key(text, message, tmp_path):
    with pytest.raises(StreamcalError, match=rf"mine\.toml: .*{message}"):
        load(f'extends = "sdss"\n{text}', tmp_path)


def test_unknown_instruments_and_units_get_a_suggestion(tmp_path):
    with pytest.raises(StreamcalError, match="Did you mean `gaia`"):
        load_instrument("GAIA")
    with pytest.raises(StreamcalError, match=r"`extends`.*Known: gaia, gaia-dr5, gaia-dr5b, gaia-edr3, sdss"):
        load("extends = 5", tmp_path)
    with pytest.raises(StreamcalError, match="Did you mean `FOV1-ROW2-AF4-WC1`"):
        GAIA.require_unit("FOV1-ROW2-AF4-WC1 ")


@pytest.mark.parametrize(
    ("reset", "message"),
    [
        ({"time": 5, "units": "FOV1"}, "'FOV1', but there are none"),
        ({"time": 2457500.5}, "outside `time.range`"),
    ],
)
def test_a_reset_that_would_do_nothing_gets_a_warning(reset, message):
    with pytest.warns(StreamcalWarning, match=message):
        GAIA.updated({"resets": [reset]})


def test_the_examples_in_the_guide_load(tmp_path):
    guide = (Path(__file__).parents[2] / "docs" / "instruments.md").read_text(encoding="utf-8")
    whole, extension = (load(text, tmp_path) for text in re.findall(r"```toml\n(.*?)```", guide, re.S))
    assert list(whole.units) == ["CCD1", "CCD2", "CCD3", "CCD4"]
    assert extension.require_unit("FOV1-ROW2-AF4-WC1").time_constant == 10
