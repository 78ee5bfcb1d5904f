from streamcal._ext.sampler import Sampler
from streamcal.arrays import Floats

AL: int
AC: int
FLUX: int
AL_2: int
AC_2: int
FLUX_2: int
BACKGROUND: int
RATE: int
N_PARAMETERS: int
CHI2: int
DOF: int
CHI2_RAY: int
OUTCOME: int
N_COLUMNS: int
CONVERGED: int
NOT_CONVERGED: int
NO_SOURCE: int

class Fitter:
    def __init__(
        self, sampler: Sampler, head: int, read_noise: float, fit_background: bool, fit_rate: bool
    ) -> None: ...
    def fit(self, records: Floats, amplitudes: Floats) -> Floats: ...
