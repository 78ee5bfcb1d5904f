from streamcal._ext.stencil import Sampling
from streamcal.arrays import Floats

SPARE: int

class Profiles:
    def __init__(self, sampling: Sampling, table: Floats) -> None: ...
    def evaluate(self, records: Floats, amplitudes: Floats) -> Floats: ...
