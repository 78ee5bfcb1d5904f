"""What a user can say about how a window table is to be read."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument
from streamcal.instrument.rates import Rates, TablePath
from streamcal.windows.checks import Purpose
from streamcal.windows.decoder import Decoder


@dataclass(frozen=True)
class Reading:
    """Our column names to the table's, and the auxiliary tables for `eta_dot` and `zeta_dot`."""

    columns: Mapping[str, str] | None = None
    pixel_scale: TablePath | None = None
    native_rate: TablePath | None = None

    @property
    def files(self) -> list[TablePath]:
        return [path for path in (self.pixel_scale, self.native_rate) if path is not None]

    def decoder(self, instrument: Instrument, purpose: Purpose) -> Decoder:
        if self.native_rate is not None and self.pixel_scale is None:
            raise StreamcalError(
                "--native-rate needs --pixel-scale too: the nominal scale is not good enough."
            )
        rates = None if self.pixel_scale is None else Rates(instrument, self.pixel_scale, self.native_rate)
        return Decoder(instrument, purpose, columns=self.columns, rates=rates)
