import pickle

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest

from streamcal import StreamcalError, StreamcalWarning
from streamcal.auxiliary import NativeRates
from streamcal.auxiliary.hyperbola import find_minimum
from streamcal.auxiliary.widths import Curve
from streamcal.instrument import load_instrument
from streamcal.instrument.rates import Rates
from tests.helpers import LSF, NOGATE, PSF, cli, matrix, saved, simulated, with_values

NATIVE = 0.083


def angular(units=NOGATE, windows=2000, native=NATIVE, **effects):
    return simulated(units, windows, (4400, 4401), rates="angular", native_ac_rate=native, **effects)


def measured(table, batch_size=None):
    rates = NativeRates()
    rates.update(table.to_batches(batch_size))
    return rates.table().to_pylist(), rates.counts


@pytest.fixture(scope="module")
def windows():
    return angular()


@pytest.mark.parametrize(
    ("unit", "count", "native"),
    [(NOGATE, 2000, 0.083), ("FOV1-ROW2-AF1-WC0-NOGATE", 4000, -0.21), ("FOV2-ROW2-SM2-WC0", 4000, 0.012)],
)
def test_native_rate_comes_back_to_five_thousandths_despite_bad_windows(unit, count, native):
    (found,), _ = measured(angular(unit, count, native, spoilt=0.1))
    assert unit.startswith(found["device"] + "-WC0")
    assert abs(found["native_rate"] - native) < min(0.005, 4 * found["error"])
    assert found["error"] < 0.003


@pytest.mark.slow
def test_error_matches_the_scatter_of_repeated_fits():
    rng, rate = np.random.default_rng(0), np.arange(-0.95, 1, 0.025)
    fwhm, noise = np.hypot(1.7, 4 * (rate - NATIVE)), 0.04 / (1 + 9 * rate**2)
    fits = [find_minimum(Curve(rate, rng.normal(fwhm, noise), np.full(len(rate), 50))) for _ in range(30)]
    pulls = np.array([(fit.rate - NATIVE) / fit.error for fit in fits])
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.3)


def test_garbage_is_rejected_and_every_row_is_accounted_for(windows):
    samples, zeta_dot = matrix(windows, "samples"), windows["zeta_dot"].to_numpy().copy()
    samples[0::40, 5] = np.nan
    samples[1::40] = 0
    samples[2::40] = np.random.default_rng(0).normal(1, 1e4, samples[2::40].shape)
    samples[3::40, 3] = 1e9
    zeta_dot[4::40], zeta_dot[5::40] = np.nan, 1e9
    table = with_values(windows, samples=samples, zeta_dot=zeta_dot, reserved=np.arange(2000) % 40 == 6)
    (found,), counts = measured(table)
    assert found["native_rate"] == pytest.approx(NATIVE, abs=0.005)
    assert (counts.rejected["masked"], counts.reserved, counts.used) == (50, 50, found["n_windows"])
    assert counts.read == 2000 == counts.used + counts.reserved + counts.rejected.total()
    assert counts.rejected.total() >= 300


def test_batches_and_unneeded_columns_change_nothing(windows):
    needed = windows.select(["unit", "time", "samples", "source_al", "source_ac", "zeta_dot"])
    assert measured(needed, 37) == measured(windows)


def test_state_does_not_grow_with_the_stream(windows):
    rates, sizes = NativeRates(), []
    for _ in range(30):
        rates.update(windows)
        sizes.append(len(pickle.dumps(rates._bands)))
    assert max(sizes[15:]) < 1.2 * max(sizes[:15]) < 1.2e6


@pytest.mark.parametrize(("low", "high"), [(0.2, 1), (-1, 0.1), (0.07, 1)])
def test_rates_on_one_side_are_refused(windows, low, high):
    rate = windows["zeta_dot"].to_numpy() / 176.8
    with pytest.raises(StreamcalError, match=r"FOV1-ROW2-AF4.*do not bracket a minimum"):
        measured(windows.filter(pa.array((rate > low) & (rate < high))))


def test_rates_that_have_nothing_to_do_with_the_smear_are_refused(windows):
    shuffled = np.random.default_rng(0).permutation(windows["zeta_dot"].to_numpy())
    with pytest.raises(StreamcalError, match="do not bracket a minimum"):
        measured(with_values(windows, zeta_dot=shuffled))


def test_other_refusals_give_the_cure(windows):
    with pytest.raises(StreamcalError, match="`zeta_dot` in mas/s"):
        measured(with_values(windows, zeta_dot=pc.divide(windows["zeta_dot"], 176.8).to_numpy()))
    with pytest.raises(StreamcalError, match="no column `zeta_dot`"):
        measured(windows.drop_columns("zeta_dot"))
    with pytest.raises(StreamcalError, match=r"other_unit \(20\).*longest gate"):
        measured(angular([LSF, PSF], 10))
    with pytest.raises(StreamcalError, match="no rows"):
        measured(windows.slice(0, 0))


def test_a_device_with_too_few_windows_is_left_out_with_a_warning(windows):
    with pytest.warns(StreamcalWarning, match="no native rate for FOV2-ROW2-AF4: only 0 bins"):
        found, _ = measured(pa.concat_tables([windows, angular("FOV2-ROW2-AF4-WC0-NOGATE", 20)]))
    assert [row["device"] for row in found] == ["FOV1-ROW2-AF4"]


def test_command_takes_several_files_and_a_renamed_column(tmp_path, windows):
    renamed = windows.rename_columns({"zeta_dot": "zdot"})
    halves = [saved(renamed.slice(start, 1000), tmp_path / f"{start}.parquet") for start in (0, 1000)]
    result = cli("native-rate", *halves, "--column", "zeta_dot=zdot", "-o", tmp_path / "native.csv")
    assert "2,000 read" in result.stderr
    assert pyarrow.csv.read_csv(tmp_path / "native.csv").to_pylist() == measured(windows)[0]
    cli("native-rate", halves[0], "--column", "zeta_dot=zdot", "--instrument", "sdss", "-o", "-", status=1)


def tilted(table):
    """The native rate rises by 0.04 pixel/s every 1000 columns."""
    extra = 176.8 * 4e-5 * (table["mu"].to_numpy() - 1000)
    return with_values(table, zeta_dot=table["zeta_dot"].to_numpy() + extra)


@pytest.mark.parametrize("options", [["--by-mu"], ["--instrument", "gaia-dr5b"]])
def test_a_rate_that_changes_across_the_ccd_comes_back_and_is_applied(tmp_path, options):
    table = tilted(simulated(NOGATE, 5000, (4400, 4401), rates="both", native_ac_rate=NATIVE))
    result = cli(
        "native-rate", saved(table, tmp_path / "in.parquet"), *options, "-o", tmp_path / "native.csv"
    )
    assert "FOV1-ROW2-AF4: +0.04" in result.stderr
    low, high = pyarrow.csv.read_csv(tmp_path / "native.csv").to_pylist()
    assert (low["mu"], high["mu"]) == (14, 1979) and f"{low['n_windows']:,} used" in result.stderr
    for end in (low, high):
        assert abs(end["native_rate"] - NATIVE - 4e-5 * (end["mu"] - 1000)) < 4 * end["error"] < 0.008

    (tmp_path / "scale.csv").write_text("device,pixel_scale_mas\nFOV1,58.931\n")
    gaia = load_instrument("gaia")
    columns = (table[name].to_numpy() for name in ("time", "mu", "eta_dot", "zeta_dot"))
    rates = Rates(gaia, tmp_path / "scale.csv", tmp_path / "native.csv")
    _, ac_rate = rates.relative_rates([gaia.units[NOGATE]], np.zeros(len(table), int), *columns)
    assert np.abs(ac_rate - table["ac_rate"].to_numpy()).max() < 0.004


def test_a_line_ends_where_the_windows_do_and_needs_two_bands():
    table = tilted(simulated(NOGATE, 5000, (4400, 4401), rates="both", native_ac_rate=NATIVE))
    rates = NativeRates(by_mu=True)
    rates.update(table.filter(pc.field("mu") < 500))
    with pytest.raises(StreamcalError, match=r"two of 4 bands.*too few columns.*--no-by-mu"):
        rates.table()
    assert rates.counts.rejected.total() == rates.counts.read
    rates.update(table.filter((pc.field("mu") >= 500) & (pc.field("mu") < 1000)))
    assert rates.table()["mu"].to_pylist() == [14, 996.5]
    assert rates.counts.read == rates.counts.used + rates.counts.rejected.total()
