import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

from streamcal.cli import main
from streamcal.errors import StreamcalError
from streamcal.instrument import load_instrument
from streamcal.simulate import Effects, TrueProfile, simulate

GAIA = load_instrument("gaia")


def table(instrument=GAIA, **options):
    return pa.Table.from_batches(simulate(instrument, **options))


def columns(**options):
    return {name: np.array(values) for name, values in table(**options).to_pydict().items()}


def test_units_are_interleaved_in_time_with_the_count_asked_for():
    found = table(
        units=["FOV1-ROW2-AF1-WC[12]", "*-ROW2-SM1-*", "*1-ROW2-AF1-WC1"], windows=700, reserved=0.2
    )
    time, unit = found["time"].to_numpy(), np.array(found["unit"].to_pylist())
    assert (np.diff(time) >= 0).all()
    assert np.mean(unit[1:] != unit[:-1]) > 0.5
    lengths = found["samples"].combine_chunks().value_lengths().to_numpy()
    for name, size in {"AF1-WC1": 12, "AF1-WC2": 12, "SM1-WC0": 240, "SM1-WC1": 60}.items():
        own = unit == f"FOV1-ROW2-{name}"
        assert np.bincount(time[own].astype(int) - 4400).tolist() == [700] * 4
        assert set(lengths[own]) == {size}
    assert found["reserved"].to_numpy().mean() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(
    ("unit", "read_noise"), [("FOV2-ROW5-AF1-WC2", 8.56), ("FOV1-ROW2-AF4-WC0-GATE9", 4.33)]
)
def test_samples_scatter_about_the_truth_by_photon_and_read_noise(unit, read_noise):
    data = columns(units=unit, windows=500, truth=True)
    signal = data["flux"][:, None] * data["truth"]
    pulls = (data["samples"] - signal) / np.sqrt(signal + data["background"][:, None] + read_noise**2)
    assert abs(pulls.mean()) < 4 / np.sqrt(pulls.size)
    assert abs(pulls.std() - 1) < 3 / np.sqrt(pulls.size)


def test_the_truth_follows_from_the_row_whatever_the_seed_and_the_other_units():
    effects = Effects(evolution=2, brighter_fatter=1, cti=1, ac_location=1, native_ac_rate=0.1)
    data = columns(units="FOV?-ROW2-AF[34]-WC0-NOGATE", windows=10, seed=7, truth=True, effects=effects)
    own = data["unit"] == "FOV2-ROW2-AF4-WC0-NOGATE"
    names = "time nu_eff mu source_al source_ac al_rate ac_rate flux charge_injection_distance".split()  # noqa: SIM905
    expected = TrueProfile("FOV2-ROW2-AF4-WC0-NOGATE", GAIA, effects)(
        **{name: data[name][own] for name in names}
    )
    np.testing.assert_allclose(data["truth"][own], expected.reshape(40, -1), atol=1e-6)


def test_a_seed_fixes_the_stars_and_effects_leave_them_alone():
    plain = table(windows=20, seed=3)
    assert plain.equals(table(windows=20, seed=3))
    assert not plain["nu_eff"].equals(table(windows=20, seed=4)["nu_eff"])
    other = table(windows=20, seed=3, effects=Effects(noise=False, spoilt=0.5))
    assert plain.drop_columns("samples").equals(other.drop_columns("samples"))


def test_rates_have_the_published_sizes():
    data = columns(units="FOV?-ROW1-AF4-WC2", windows=500)
    first = data["unit"] == "FOV1-ROW1-AF4-WC2"
    assert np.abs(data["ac_rate"]).max() * 4.4167 == pytest.approx(4.33, abs=0.01)
    assert data["al_rate"][~first].mean() - data["al_rate"][first].mean() == pytest.approx(0.058, abs=0.001)
    assert np.ptp(data["al_rate"][first]) / 2 * 58.933 == pytest.approx(1.05, abs=0.06)
    assert abs(np.corrcoef(data["al_rate"][first], data["ac_rate"][first])[0, 1]) < 0.02


def test_angular_rates_convert_with_the_true_pixel_scale_and_native_rate():
    settings = {"pixel_scale_mas": 58.927, "native_ac_rate": 0.04, "ac_rate_scale": 0.25}
    data = columns(windows=50, effects=Effects(rates="both", **settings))
    np.testing.assert_allclose(data["eta_dot"] / 58.927 + 1017.501, data["al_rate"], atol=1e-4)
    np.testing.assert_allclose(data["zeta_dot"] / 176.8 - 0.04, data["ac_rate"])
    assert data["zeta_dot"].max() == pytest.approx(173.3 / 4, rel=0.01)
    assert not {"al_rate", "ac_rate"} & set(table(windows=1, effects=Effects(rates="angular")).column_names)


@pytest.mark.parametrize("unit", ["FOV1-ROW2-AF4-WC1", "FOV1-ROW2-AF4-WC0-GATE4"])
def test_exactly_the_windows_marked_spoilt_have_extra_charge(unit):
    data = columns(units=unit, windows=100, truth=True, effects=Effects(noise=False, spoilt=0.2))
    extra = (data["samples"] / data["flux"][:, None] - data["truth"]).sum(axis=1)
    np.testing.assert_array_equal(extra > 1e-3, data["spoilt"])
    assert 0.14 < data["spoilt"].mean() < 0.26


def test_a_dependence_of_the_users_own_gets_a_column():
    instrument = GAIA.updated({"dependences": {"temperature": {"range": [160, 165]}}})
    values = table(instrument, windows=20)["temperature"].to_numpy()
    assert 160 <= values.min() < values.max() <= 165


def test_memory_does_not_grow_with_the_stream():
    def peak(stop):
        tracemalloc.start()
        for _ in simulate(GAIA, revolutions=(4400, stop), windows=4000, effects=Effects(evolution=1)):
            pass
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(4408) * 1.3 > peak(4440)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instrument": "sdss"}, "knows only Gaia's optics"),
        ({"units": "FOV1-ROW4-AF9-WC1"}, "No unit of gaia matches"),
        ({"units": []}, "`units` is empty"),
        ({"revolutions": (5, 4)}, "must rise"),
        ({"windows": 0}, "`windows` is 0"),
        ({"reserved": 20}, "a fraction"),
    ],
)
def test_a_wrong_request_fails_before_the_first_batch(options, message):
    with pytest.raises(StreamcalError, match=message):
        simulate(**options)


def test_the_command_writes_what_the_library_gives(tmp_path):
    arguments = [
        "simulate",
        "--windows",
        "5",
        "--revolutions",
        "10:12",
        "--truth",
        "--cti",
        "2",
        "--no-noise",
    ]
    expected = table(windows=5, revolutions=(10, 12), truth=True, effects=Effects(cti=2, noise=False))
    assert CliRunner().invoke(main, [*arguments, "-o", str(tmp_path / "w.parquet")]).exit_code == 0
    assert pq.read_table(tmp_path / "w.parquet").to_pydict() == expected.to_pydict()
    piped = CliRunner().invoke(main, [*arguments, "-o", "-"]).stdout_bytes
    assert pa.ipc.open_stream(piped).read_all().to_pydict() == expected.to_pydict()


@pytest.mark.parametrize("wrong", ["--revolutions=4400", "--revolutions=2:1", "--spoilt=2", "--corner=nan"])
def test_wrong_options_are_wrong_usage(wrong, tmp_path):
    assert CliRunner().invoke(main, ["simulate", wrong, "-o", str(tmp_path / "w.parquet")]).exit_code == 2
    assert not list(tmp_path.iterdir())
