import math

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from streamcal import StreamcalError
from streamcal.auxiliary import pixel_scales, simulate_fiducial_lines, write_table
from tests.helpers import cli

# The mean of lines 1 to N without the six masked ones, which add up to 33.
LINES = {
    gate: (last * (last + 1) / 2 - 33) / (last - 6)
    for gate, last in {"NOGATE": 4500, "GATE12": 2906, "GATE11": 2054, "GATE10": 1030, "GATE9": 518}.items()
}


def written(tmp_path, header, rows):
    path = tmp_path / "lines.csv"
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


def rows(prefix="FOV1-ROW1-AF7", scale=58.927, gates=LINES):
    return [f"{prefix},{gate},{scale * (LINES[gate] - 9000)!r}" for gate in gates]


def test_simulated_scale_comes_back_to_a_thousandth_of_a_mas_with_honest_errors(tmp_path):
    write_table(simulate_fiducial_lines(58.927), tmp_path / "lines.parquet")
    table = pixel_scales(tmp_path / "lines.parquet")
    missed = table["pixel_scale_mas"].to_numpy() - 58.927
    assert len(table["device"].unique()) == 2 * 62 + 14
    assert np.abs(missed).max() < 0.001
    assert np.mean(missed**2) == pytest.approx(np.mean(table["error_mas"].to_numpy() ** 2), rel=0.25)


@pytest.mark.parametrize(("name", "mas"), [("mas", 1), ("deg", 3.6e6), ("rad", 3.6e6 * 180 / math.pi)])
def test_the_heading_gives_the_unit(tmp_path, name, mas):
    path = written(tmp_path, f"device,gate,eta_{name}", rows(scale=58.927 / mas))
    assert pixel_scales(path)["pixel_scale_mas"].to_pylist() == [pytest.approx(58.927, abs=1e-9)]


def test_parts_and_gate_numbers_may_stand_in_for_names(tmp_path):
    lines = [row.replace("NOGATE", "0").replace("GATE", "") for row in rows("following,3,af5")]
    assert pixel_scales(written(tmp_path, "fov,row,strip,gate,eta_mas", lines))["device"].to_pylist() == [
        "FOV2-ROW3-AF5"
    ]


def test_only_the_five_longest_gates_count(tmp_path):
    short = ["FOV1-ROW1-AF7,GATE8,1e6", "FOV1-ROW1-AF7,GATE2,0"]
    (found,) = pixel_scales(written(tmp_path, "device,gate,eta_mas", rows() + short)).to_pylist()
    assert (found["pixel_scale_mas"], found["n_gates"]) == (pytest.approx(58.927, abs=1e-9), 5)


def test_each_time_and_position_has_its_own_scale_and_sm_takes_that_of_af1(tmp_path):
    scales = {(10, 14): 58.92, (10, 1979): 58.93, (20, 14): 58.94}
    lines = [row for (time, mu), one in scales.items() for row in rows(f"FOV2-ROW3-AF1,{time},{mu}", one)]
    path = written(tmp_path, "device,time,mu,gate,eta_mas", [*lines, "FOV2-ROW3-SM2,10,14,GATE12,5"])
    found = {
        (row["device"], row["time"], row["mu"]): row["pixel_scale_mas"]
        for row in pixel_scales(path, sm_factor=1.0001).to_pylist()
    }
    assert found == pytest.approx(
        {
            (f"FOV2-ROW3-{strip}", *place): factor * scale
            for strip, factor in (("AF1", 1), ("SM2", 1.0001))
            for place, scale in scales.items()
        },
        abs=1e-9,
    )


@pytest.mark.parametrize(
    ("header", "lines", "message"),
    [
        ("device,gate,eta", rows(), "Name the column of η after its unit"),
        ("device,gate,eta_deg", rows(), "unit that its heading names"),
        ("device,gate,eta_mas", rows(scale=-58.927), "rises with the TDI line"),
        (
            "device,gate,eta_mas",
            rows(gates=["NOGATE", "GATE9", "GATE9"]),
            "AF7: the table has 2 of the gates",
        ),
        ("device,gate,eta_mas", [*rows(), "FOV1-ROW1-AF7,GATE9,0"], "off a straight line"),
        ("device,gate,eta_mas", [*rows(), "FOV1-ROW1-AF7,GATE9,"], "no value in data row 6"),
        ("device,gate,eta_mas", [*rows(), "FOV1-ROW1-AF7,GATE13,0"], "no gate 'GATE13'"),
        ("device,gate,eta_mas", [*rows(), "FOV1-ROW1-AF6,GATE8,0"], "AF6: the table has 0 of the gates"),
        ("device,gate,eta_mas", rows("FOV1-ROW4-AF9"), "no device 'FOV1-ROW4-AF9'"),
        ("device,gate,eta_mas", ["FOV1-ROW1-SM1,GATE12,0"], "no device with several gates"),
        ("device,gate,eta_mas", [], "has no rows"),
        ("row,gate,eta_mas", rows("1"), "or all of `fov`, `row`, `strip`"),
    ],
)
def test_refusals_name_the_file_and_the_cure(tmp_path, header, lines, message):
    with pytest.raises(StreamcalError, match=f"lines.csv.*{message}"):
        pixel_scales(written(tmp_path, header, lines))


def test_command_writes_the_same_table_in_each_form(tmp_path):
    cli("pixel-scale", "--example", "-o", tmp_path / "lines.csv")
    for name in ("scale.csv", "scale.parquet"):
        cli("pixel-scale", tmp_path / "lines.csv", "-o", tmp_path / name)
    text = cli("pixel-scale", tmp_path / "lines.csv", "-o", "-").stdout
    assert text == (tmp_path / "scale.csv").read_text()
    assert (
        pyarrow.csv.read_csv(tmp_path / "scale.csv").to_pylist()
        == pq.read_table(tmp_path / "scale.parquet").to_pylist()
    )


def test_command_refuses_wrong_usage_and_a_missing_folder(tmp_path):
    path = written(tmp_path, "device,gate,eta_mas", rows())
    assert "either INPUT" in cli("pixel-scale", "-o", "-", status=2).stderr
    assert "cannot be written" in cli("pixel-scale", path, "-o", tmp_path / "no" / "s.csv", status=1).stderr
    assert "scan.ac_pixel" in cli("pixel-scale", path, "--instrument", "sdss", "-o", "-", status=1).stderr
