from streamcal._ext.monomials import Monomials
from streamcal._ext.screen import Screen
from streamcal._ext.stencil import Sampling
from streamcal.arrays import Array, Floats

def extents(sampling: Sampling, records: Floats) -> Array: ...

class BandFold:
    def __init__(self, sampling: Sampling, monomials: Monomials, n_taps: int) -> None: ...
    def sweep(
        self,
        records: Floats,
        order: Array,
        screen: Screen,
        monomials: Monomials,
        pilot: Floats,
        weights: Floats | None = None,
    ) -> Floats: ...

class HouseholderBandFold(BandFold):
    triangles: Floats

class CondensedBandFold(BandFold):
    moments: Floats
