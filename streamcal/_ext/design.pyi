from streamcal._ext.folds import Fold
from streamcal._ext.monomials import Monomials
from streamcal._ext.screen import Screen
from streamcal._ext.stencil import Sampling
from streamcal.arrays import Array, Floats

class Design:
    n_tiles: int
    def __init__(self, sampling: Sampling, table: Floats) -> None: ...
    def tiles(self, records: Floats) -> Floats: ...
    def sweep(
        self,
        records: Floats,
        order: Array,
        screen: Screen,
        monomials: Monomials,
        pilot: Floats,
        fold: Fold,
        weights: Floats | None = None,
    ) -> Floats: ...
