"""Start an instrument file from what an extraction saw."""

import itertools
import json
import math
import statistics
from collections.abc import Sequence

from streamcal.images.frames import Frame, Image
from streamcal.images.headers import DAY

_TEMPLATE = """\
# Started by `streamcal extract` from {n_images} image(s), with about {n_stars} stars in each. Edit it freely.
format = 1
name = {name}

[basis]
seeing_fwhm = [{low:.1f}, {high:.1f}]  # pixels: the stars' range, with room to spare

[time]
unit = "{time_unit}"
interval = {interval:.10g}  # {interval_note}

[dependences]
{dependences}

[models.psf]
time_constant = {time_constant:.3g}  # short, since seeing changes quickly; raise it to average over intervals
shift = {terms}
shape = {terms}

[screening]
reweight = true  # real stars differ from one another by more than their noise
error_floor = 0.01  # or one bright star would decide its part of the field alone

[units.any]
name = "*"
samples = [{size}, {size}]
model = "psf"
components = {components}
"""


def instrument_text(name: str, frames: Sequence[Frame]) -> str:
    """`frames` are those that gave stars."""
    images = [one.image for one in frames]
    n_stars = round(statistics.median(one.n_stars for one in frames))
    # About ten stars to each coefficient of a weight.
    order = 3 if n_stars >= 90 else 2 if n_stars >= 30 else 1
    if images[0].scan:
        interval = max(image.extent[0] * image.line_time for image in images)
        note, time_constant = "one image's length of scan", interval / 3
        dependences = [
            f"mu = {{ range = [0, {max(image.extent[1] for image in images)}] }}  # pixels across the scan",
            "phase = { range = [0, 1] }  # how far through its interval a window is",
        ]
        terms = f"[{{ mu = {{ order = {order} }} }}, {{ phase = {{ order = {order} }} }}]"
    else:
        interval = _exposure_interval(images)
        note, time_constant = "short enough to give each exposure its own solution", interval / 10
        dependences = [
            f"{axis} = {{ range = [0, {max(image.shape[index] for image in images)}] }}  # pixels, from 0"
            for axis, index in (("x", 1), ("y", 0))
        ]
        terms = f"[{{ x = {{ order = {order} }}, y = {{ order = {order} }} }}]"
    # The limits are those of a basis from seeing profiles.
    low = min(max(0.8 * min(one.fwhm[0] for one in frames), 1.0), 20.0)
    return _TEMPLATE.format(
        n_images=len(images),
        n_stars=n_stars,
        name=json.dumps(name, ensure_ascii=False),
        low=low,
        high=min(max(1.2 * max(one.fwhm[1] for one in frames), 1.2 * low), 24.0),
        time_unit=images[0].time_unit,
        interval=interval,
        interval_note=note,
        dependences="\n".join(dependences),
        time_constant=time_constant,
        terms=terms if order > 1 else "[{}]  # too few stars to follow the dependences",
        size=frames[0].size,
        components=45,
    )


def _exposure_interval(images: Sequence[Image]) -> float:
    """No longer than the time between two exposures of a unit, whether in these images or in later ones."""
    if images[0].time_unit != DAY:
        return 1.0
    starts = sorted({(image.unit, image.start) for image in images})
    spans = [later - earlier for (one, earlier), (other, later) in itertools.pairwise(starts) if one == other]
    spans += [image.exposure_seconds / 86400 for image in images if image.exposure_seconds]
    # An MJD can be split into no more than 10¹² intervals.
    shortest = max(0.99 * min(spans, default=1 / 86400), 1e-7)
    step = 10.0 ** (math.floor(math.log10(shortest)) - 1)
    return math.floor(shortest / step) * step
