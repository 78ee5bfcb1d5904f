from streamcal._ext.fit import Fitter
from streamcal.arrays import Floats

class PairFitter(Fitter):
    def fit_pairs(self, records: Floats, amplitudes: Floats) -> tuple[Floats, Floats]: ...
