from streamcal.arrays import Floats

ACCEPTED: int
OUTLIER: int
NO_FLUX: int
TOO_FEW_SAMPLES: int
N_LEVELS: int
VERDICT: int
FLUX_USED: int
CHI2_A_SAMPLE: int
SAMPLES_USED: int
N_RESULTS: int

class Screen:
    def __init__(
        self,
        head: int,
        n_samples: int,
        read_noise: float,
        error_floor: float,
        clip_sigma: float,
        chi2_limit: float,
        max_masked: int,
        scatter: Floats,
        reweight: bool,
        for_pilot: bool,
        noise_slope: float,
    ) -> None: ...
