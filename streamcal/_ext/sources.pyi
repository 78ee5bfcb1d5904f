from streamcal.arrays import Array, Floats

NO_BASIN: int
BAD_PIXEL: int
LIGHT: int
POWER: int
POWER_X: int
POWER_Y: int
POWER_XX: int
POWER_XY: int
POWER_YY: int
X: int
Y: int
XX: int
XY: int
YY: int
FLUX: int
BAD_SHARE: int
N_SHAPE: int

def cell_statistics(image: Array, skip: Array, row_edges: Array, column_edges: Array) -> Floats: ...
def smoothed(image: Array) -> Array: ...
def basins(image: Array, lit: Array) -> tuple[Array, Array, Array, Array, Floats]: ...
def moments(
    image: Array, labels: Array, owners: Array, own: Array, shapes: Floats, tolerances: Floats, widest: float
) -> None: ...
def stamp_moments(stamps: Array, shapes: Floats, tolerances: Floats, adapt: bool) -> None: ...
