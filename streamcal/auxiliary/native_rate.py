"""The native AC rate of each device, from a stream of its 2D windows with the longest exposure."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamcal.arrays import Floats, groups
from streamcal.auxiliary.devices import device_of, scan_value
from streamcal.auxiliary.hyperbola import Minimum, find_minimum
from streamcal.auxiliary.widths import Widths
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument import Instrument, load_instrument
from streamcal.live.intake import count_reasons
from streamcal.model.windows import Windows
from streamcal.store.counts import Counts
from streamcal.telescope import InstrumentSource
from streamcal.windows import Decoder, advice, as_batches

_FASTEST_PIXEL_S = 3.0  # bounds the number of bins where the instrument sets no limit
_N_BANDS = 4  # of columns, for a slope; each needs as many windows as a whole device does without one
_ADVICE = {
    "other_unit": "Only the 2D windows of each device's longest gate show enough smear: supply those, such "
    "as the windows of {example}.",
    "masked": "A window with a masked sample has no whole AC profile: supply complete ones.",
}


@dataclass
class _Band:
    """The windows that one device has in one range of columns."""

    widths: Widths
    count: int = 0
    mu_sum: float = 0.0


class NativeRates:
    """Takes windows with `zeta_dot`, in memory that depends on the number of devices only.

    Parameters
    ----------
    instrument : str or path
    columns : mapping, optional
        Our name for a column to the table's.
    by_mu : bool, optional
        Fit a straight line in `mu` for each device. By default the instrument's `devices.native_rate_by_mu`.

    Attributes
    ----------
    counts : Counts
        The account of all rows, as of the last call of `table`.
    """

    def __init__(
        self,
        instrument: InstrumentSource = "gaia",
        columns: Mapping[str, str] | None = None,
        by_mu: bool | None = None,
    ) -> None:
        instrument = load_instrument(instrument)
        self._ac_scale_mas = scan_value(instrument, "ac_pixel_scale_mas")
        self._devices = _longest_exposures(instrument)
        by_mu = instrument.document["devices"]["native_rate_by_mu"] if by_mu is None else by_mu
        self._edges = _band_edges(instrument) if by_mu else None
        bare = _bare(instrument, self._ac_scale_mas, bool(by_mu))
        self._places = {name: place for place, name in enumerate(bare.document["dependences"])}
        self._decoder = Decoder(bare, "calibrate", columns=columns)
        self._bands: dict[str, dict[int, _Band]] = {}
        self._rejected: Counter[str] = Counter()
        self._n_read = self._n_reserved = 0
        self.counts = Counts()

    def update(self, windows: Any, origin: str = "the windows", first_row: int = 0) -> None:
        """Take anything that `Calibrator.update` takes. `origin` and `first_row` place it, for messages."""
        for batch in as_batches(windows):
            decoded = self._decoder.decode(batch, origin, first_row)
            first_row += batch.num_rows
            self._n_read += batch.num_rows
            self._rejected += count_reasons(decoded.reasons)
            for group in decoded.groups:
                fitted = np.flatnonzero(~decoded.reserved[group.index])
                self._n_reserved += len(group.index) - len(fitted)
                for unit_id, index in groups(group.unit_ids[fitted]):
                    self._add(unit_id, group.windows[fitted[index]])

    def table(self, origin: str = "the windows") -> pa.Table:
        """`device`, `native_rate` and `error` in pixel/s, `fwhm` and `rms` in pixels, and `n_windows`.

        With `by_mu` a device has two rows, for the ends of its line, which a column `mu` tells apart.

        A device whose rates do not bracket a minimum is left out, with a warning. If that leaves none, it
        is a StreamcalError.
        """
        rows, refusals, rejected = [], [], self._rejected.copy()
        for device, bands in sorted(self._bands.items()):
            try:
                rows += [{"device": device, **row} for row in self._rows(bands, rejected)]
            except StreamcalError as error:
                refusals.append(f"{origin}: no native rate for {device}: {error}")
        n_used = sum({row["device"]: row["n_windows"] for row in rows}.values())
        self.counts = Counts(self._n_read, n_used, self._n_reserved, 0, +rejected)
        if not rows:
            others = f" The other {len(refusals) - 1} devices gave none either." * (len(refusals) > 1)
            raise StreamcalError(refusals[0] + others if refusals else self._why_none(origin))
        for refusal in refusals:
            warnings.warn(refusal, StreamcalWarning, stacklevel=2)
        return pa.Table.from_pylist(rows)

    def _rows(self, bands: dict[int, _Band], rejected: Counter[str]) -> list[dict[str, Any]]:
        """One device's. The windows that go unused are added to `rejected`."""
        minima, counts, refusal = dict[int, Minimum](), list[int](), "its windows span too few columns."
        for number, band in sorted(bands.items()):
            curve, n_outliers = band.widths.curve()
            count = int(curve.count.sum())
            rejected.update(outlier=n_outliers, sparse_bin=band.count - n_outliers - count)
            try:
                minima[number] = find_minimum(curve)
                counts.append(count)
            except StreamcalError as error:
                refusal = str(error)
                rejected["no_minimum"] += count
        if self._edges is None:
            if not minima:
                raise StreamcalError(refusal)
            ends = [{"native_rate": minima[0].rate, "error": minima[0].error}]
        elif len(minima) > 1:
            centres = np.array([bands[number].mu_sum / bands[number].count for number in minima])
            ends = _line(centres, list(minima.values()), self._edges[[min(minima), max(minima) + 1]])
        else:
            rejected["no_minimum"] += sum(counts)
            raise StreamcalError(
                f"a slope in `mu` needs a minimum in two of {_N_BANDS} bands of columns, but {refusal} "
                f"That holds for each band. For one rate a device, use --no-by-mu (`by_mu=False`)."
            )
        fwhm, rms = np.mean([(found.fwhm, found.rms) for found in minima.values()], axis=0).tolist()
        return [{**end, "fwhm": fwhm, "rms": rms, "n_windows": sum(counts)} for end in ends]

    def _add(self, unit_id: int, windows: Windows) -> None:
        unit = self._decoder.units[unit_id]
        if (device := self._devices.get(unit.name)) is None:
            self._rejected["other_unit"] += len(windows)
            return
        geometry = unit.spec.geometry
        profiles = windows.samples.reshape(-1, geometry.n_al, geometry.n_ac).sum(axis=1, dtype=float)
        flux = profiles.sum(axis=1)
        self._rejected.update(masked=int(np.isnan(flux).sum()), no_flux=int(np.sum(flux <= 0)))
        good = np.flatnonzero(flux > 0)
        rate = windows.dependences[:, self._places["zeta_dot"]] / self._ac_scale_mas
        mu, numbers = np.zeros(len(flux)), np.zeros(len(flux), int)
        if self._edges is not None:
            mu = windows.dependences[:, self._places["mu"]]
            numbers = np.digitize(mu, self._edges[1:-1])
        for number, index in groups(numbers[good]):
            band = self._bands.setdefault(device, {}).setdefault(number, _Band(Widths(geometry)))
            chosen = good[index]
            band.widths.add(rate[chosen], windows.source_ac[chosen], profiles[chosen] / flux[chosen, None])
            band.count += len(chosen)
            band.mu_sum += float(mu[chosen].sum())

    def _why_none(self, origin: str) -> str:
        cause = "Every row is `reserved`." if self._n_reserved else "The input has no rows."
        for name, count in (+self._rejected).most_common(1):
            cure = _ADVICE[name].format(example=min(self._devices)) if name in _ADVICE else advice(name)
            sentences = [f"The leading reason is {name} ({count:,}).", self._decoder.examples.get(name), cure]
            cause = " ".join(filter(None, sentences))
        return f"{origin}: no window was used, of {self._n_read:,} read. {cause}"


def _band_edges(instrument: Instrument) -> Floats:
    mu = instrument.document["dependences"].get("mu")
    if mu is None or mu["scale"] != "linear":
        raise StreamcalError(
            f"{instrument.origin}: a native rate by column needs a dependence `mu` on a linear scale. Add it."
        )
    return np.linspace(mu["range"][0], mu["range"][1], _N_BANDS + 1)


def _line(centres: Floats, minima: list[Minimum], ends: Floats) -> list[dict[str, float]]:
    """The weighted straight line through the bands' rates, at its two ends, which are its parameters."""
    rates, errors = np.array([(found.rate, found.error) for found in minima]).T
    along = (centres - ends[0]) / (ends[1] - ends[0])
    influence = np.linalg.pinv(np.column_stack([1 - along, along]) / errors[:, None])
    return [
        {"mu": float(mu), "native_rate": float(row @ (rates / errors)), "error": float(np.linalg.norm(row))}
        for mu, row in zip(ends, influence, strict=True)
    ]


def _longest_exposures(instrument: Instrument) -> dict[str, str]:
    """The name of one 2D unit for each device, to the device. For Gaia: NOGATE in AF, and WC0 in SM."""
    gates = instrument.document["gates"]
    units = [
        unit
        for unit in instrument.units.values()
        if unit.gate and unit.spec.geometry.kind == "psf" and unit.borrows is None
    ]
    if not units:
        raise StreamcalError(
            f"{instrument.origin} lists no 2D unit with a gate. Choose another --instrument."
        )
    units.sort(key=lambda unit: gates[unit.gate]["last_line"])
    longest = {device_of(instrument, unit): unit.name for unit in units}
    return {name: device for device, name in longest.items()}


def _bare(instrument: Instrument, ac_scale_mas: float, by_mu: bool) -> Instrument:
    """The instrument with no dependence in use but `zeta_dot` and `mu`, so the decoder asks for no other."""
    fastest = min(instrument.max_rates[1], _FASTEST_PIXEL_S) * ac_scale_mas
    term = {name: {"order": 1} for name in (("zeta_dot", "mu") if by_mu else ("zeta_dot",))}
    model = {"smear": False, "shift": [{}], "shape": [term]}
    return instrument.updated(
        {
            "dependences": {"zeta_dot": {"range": [-fastest, fastest], "outside": "reject"}},
            "models": dict.fromkeys(instrument.document["models"], model),
            "errors": {"enabled": False, "fit_background": False},  # the profiles are aligned on `source_ac`
        }
    )
