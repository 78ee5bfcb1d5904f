from streamcal.arrays import Floats

class Table:
    def __init__(self, planes: Floats, n_phases: int) -> None: ...
