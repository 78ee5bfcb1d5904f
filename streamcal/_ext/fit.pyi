from streamcal._ext.profile import Profiles
from streamcal.arrays import Floats

AL: int
AC: int
FLUX: int
BACKGROUND: int
RATE: int
N_PARAMETERS: int
CHI2: int
DOF: int
OUTCOME: int
N_COLUMNS: int
CONVERGED: int
NOT_CONVERGED: int
NO_SOURCE: int

class Fitter:
    def __init__(
        self, profiles: Profiles, head: int, read_noise: float, fit_background: bool, fit_rate: bool
    ) -> None: ...
    def fit(self, records: Floats, amplitudes: Floats) -> Floats: ...
