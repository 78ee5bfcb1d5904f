"""What is ordinarily wrong with a table of windows: the catalogue's errors, and pairs that it misses."""

import numpy as np

from streamcal.arrays import Array
from streamcal.simulate.effects import Effects
from streamcal.simulate.imaging import Imager, Stars


def miscatalogued(rng: np.random.Generator, stars: Stars, effects: Effects) -> dict[str, Array]:
    """The columns that a catalogue would give for these stars."""
    al, ac, flux = rng.normal(size=(3, *stars.time.shape))
    return {
        "source_al": stars.source_al + effects.location_error * al,
        "source_ac": stars.source_ac + effects.location_error * ac,
        "flux": stars.flux * (1 + effects.flux_error * flux),
    }


def split_in_two(rng: np.random.Generator, imager: Imager, stars: Stars, effects: Effects) -> Array:
    """The change in electrons when each star becomes a pair with the same flux and photocentre."""
    count = len(stars.time)
    ratio, distance = rng.uniform(0.1, 1, count), rng.uniform(0.3, 1, count)
    angle = rng.uniform(0, 2 * np.pi, count)
    if imager.geometry.kind == "lsf":
        angle = np.where(angle > np.pi, np.pi, 0.0)
    share = ratio / (1 + ratio)
    change = -imager.profiles(stars, effects)
    for part, arm in ((1 - share, -share * distance), (share, (1 - share) * distance)):
        moved = stars._replace(
            source_al=stars.source_al + arm * np.cos(angle), source_ac=stars.source_ac + arm * np.sin(angle)
        )
        change += part[:, None, None] * imager.profiles(moved, effects)
    return np.asarray(change * stars.flux[:, None, None])
