"""The native AC rate of each device, from a stream of its 2D windows with the longest exposure."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamcal.arrays import groups
from streamcal.auxiliary.devices import device_of, scan_value
from streamcal.auxiliary.hyperbola import find_minimum
from streamcal.auxiliary.widths import Widths
from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument import Instrument, load_instrument
from streamcal.live.intake import count_reasons
from streamcal.model.windows import Windows
from streamcal.store.counts import Counts
from streamcal.telescope import InstrumentSource
from streamcal.windows import Decoder, advice, as_batches

_FASTEST_PIXEL_S = 3.0  # bounds the number of bins where the instrument sets no limit
_ADVICE = {
    "other_unit": "Only the 2D windows of each device's longest gate show enough smear: supply those, such "
    "as the windows of {example}.",
    "masked": "A window with a masked sample has no whole AC profile: supply complete ones.",
}


class NativeRates:
    """Takes windows with `zeta_dot`, in memory that depends on the number of devices only.

    Parameters
    ----------
    instrument : str or path
    columns : mapping, optional
        Our name for a column to the table's.

    Attributes
    ----------
    counts : Counts
        The account of all rows, as of the last call of `table`.
    """

    def __init__(
        self, instrument: InstrumentSource = "gaia", columns: Mapping[str, str] | None = None
    ) -> None:
        instrument = load_instrument(instrument)
        self._ac_scale_mas = scan_value(instrument, "ac_pixel_scale_mas")
        self._devices = _longest_exposures(instrument)
        self._rate_index = list({**instrument.document["dependences"], "zeta_dot": None}).index("zeta_dot")
        self._decoder = Decoder(_bare(instrument, self._ac_scale_mas), "calibrate", columns=columns)
        self._widths: dict[str, Widths] = {}
        self._taken: Counter[str] = Counter()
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

        A device whose rates do not bracket a minimum is left out, with a warning. If that leaves none, it
        is a StreamcalError.
        """
        rows, refusals, rejected, n_used = [], [], self._rejected.copy(), 0
        for device, widths in sorted(self._widths.items()):
            curve, n_outliers = widths.curve()
            count = int(curve.count.sum())
            rejected.update(outlier=n_outliers, sparse_bin=self._taken[device] - n_outliers - count)
            try:
                found = find_minimum(curve)
            except StreamcalError as error:
                refusals.append(f"{origin}: no native rate for {device}: {error}")
                rejected["no_minimum"] += count
                continue
            n_used += count
            rows.append((device, found.rate, found.error, found.fwhm, found.rms, count))
        self.counts = Counts(self._n_read, n_used, self._n_reserved, 0, +rejected)
        if not rows:
            others = f" The other {len(refusals) - 1} devices gave none either." * (len(refusals) > 1)
            raise StreamcalError(refusals[0] + others if refusals else self._why_none(origin))
        for refusal in refusals:
            warnings.warn(refusal, StreamcalWarning, stacklevel=2)
        names = ["device", "native_rate", "error", "fwhm", "rms", "n_windows"]
        return pa.table([list(column) for column in zip(*rows, strict=True)], names=names)

    def _add(self, unit_id: int, windows: Windows) -> None:
        unit = self._decoder.units[unit_id]
        if (device := self._devices.get(unit.name)) is None:
            self._rejected["other_unit"] += len(windows)
            return
        geometry = unit.spec.geometry
        profiles = windows.samples.reshape(-1, geometry.n_al, geometry.n_ac).sum(axis=1, dtype=float)
        flux = profiles.sum(axis=1)
        self._rejected.update(masked=int(np.isnan(flux).sum()), no_flux=int(np.sum(flux <= 0)))
        if (good := flux > 0).any():
            rate = windows.dependences[good, self._rate_index] / self._ac_scale_mas
            widths = self._widths.setdefault(device, Widths(geometry))
            widths.add(rate, windows.source_ac[good], profiles[good] / flux[good, None])
            self._taken[device] += int(good.sum())

    def _why_none(self, origin: str) -> str:
        cause = "Every row is `reserved`." if self._n_reserved else "The input has no rows."
        for name, count in (+self._rejected).most_common(1):
            cure = _ADVICE[name].format(example=min(self._devices)) if name in _ADVICE else advice(name)
            sentences = [f"The leading reason is {name} ({count:,}).", self._decoder.examples.get(name), cure]
            cause = " ".join(filter(None, sentences))
        return f"{origin}: no window was used, of {self._n_read:,} read. {cause}"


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


def _bare(instrument: Instrument, ac_scale_mas: float) -> Instrument:
    """The instrument with `zeta_dot` as its only dependence, so that the decoder asks for nothing else."""
    fastest = min(instrument.max_rates[1], _FASTEST_PIXEL_S) * ac_scale_mas
    model = {"smear": False, "shift": [{}], "shape": [{"zeta_dot": {"order": 1}}]}
    return instrument.updated(
        {
            "dependences": {"zeta_dot": {"range": [-fastest, fastest], "outside": "reject"}},
            "models": dict.fromkeys(instrument.document["models"], model),
            "errors": {"enabled": False, "fit_background": False},  # the profiles are aligned on `source_ac`
        }
    )
