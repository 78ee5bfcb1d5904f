from streamcal._ext.stencil import Sampling
from streamcal.arrays import Floats

class Table:
    def __init__(self, planes: Floats, n_phases: int) -> None: ...

class Sampler:
    def __init__(self, sampling: Sampling, table: Table) -> None: ...
