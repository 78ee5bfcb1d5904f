from streamcal.arrays import Floats

class Sampling:
    n_tau: int
    reach_al: int
    reach_ac: int
    plane: int
    def __init__(
        self,
        n_al: int,
        n_ac: int,
        bin_al: int,
        bin_ac: int,
        lags: Floats,
        node_weights: Floats,
        seconds: float,
        max_smear: float,
    ) -> None: ...
