from collections.abc import Sequence

from streamcal._ext.sampler import Sampler
from streamcal.arrays import Floats

N_VALUES: int
FLUX_BY_BACKGROUND: int
CHI2: int
DOF: int
NOISE_SLOPE: int
PEAK: int
N_COLUMNS: int

class Refitter:
    def __init__(
        self,
        sampler: Sampler,
        head: int,
        read_noise: float,
        error_floor: float,
        noise_slope: float,
        free: Sequence[bool],
    ) -> None: ...
    def fit(self, records: Floats, amplitudes: Floats) -> Floats: ...
