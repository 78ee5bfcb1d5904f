"""Start an instrument file from what an extraction saw."""

import itertools
import math
from collections.abc import Sequence

from streamcal.bases.seeing import seeing_basis
from streamcal.choice.search import choose
from streamcal.choice.stars import Stars
from streamcal.choice.text import Camera
from streamcal.choice.text import instrument_text as text_of
from streamcal.errors import StreamcalError
from streamcal.images import sdss
from streamcal.images.frames import Frame, Image
from streamcal.images.headers import DAY
from streamcal.model.spec import Dependence, Geometry
from streamcal.process import single_threaded_blas

N_SEEING_COMPONENTS = 47


def instrument_text(name: str, frames: Sequence[Frame]) -> str:
    """`frames` are those that gave stars; a few of each unit have their windows."""
    images = [frame.image for frame in frames]
    camera, fwhm = scanning_camera(images) if images[0].scan else staring_camera(images), seeing_range(frames)
    # Units with windows of one size share a model, which a few frames of the first of them choose.
    sizes = {frame.unit: frame.size for frame in frames}
    needs = [(Geometry(size, size), N_SEEING_COMPONENTS) for size in dict.fromkeys(sizes.values())]
    choices = {}
    with single_threaded_blas:
        seeing = seeing_basis(fwhm, needs).entries["psf"]
        for size in dict.fromkeys(sizes.values()):
            sample = [frame.windows for frame in frames if frame.size == size and frame.windows is not None][
                :3
            ]
            stars = [
                one
                for windows in sample
                if len(one := Stars.of(windows, camera.dependences, camera.interval))
            ]
            if not stars:
                raise StreamcalError(
                    "Every star is reserved, so none can choose the model. Lower --reserved."
                )
            choices[size] = choose(stars, camera.dependences, seeing, None)
    remark = f"Started by `streamcal extract` from {len(images)} image(s). Edit it freely."
    return text_of(name, remark, camera, fwhm, {unit: choices[size] for unit, size in sizes.items()})


def seeing_range(frames: Sequence[Frame]) -> tuple[float, float]:
    """The stars' FWHM with room to spare, within the limits of a basis from seeing profiles."""
    low = min(max(0.8 * min(frame.fwhm[0] for frame in frames), 1.0), 20.0)
    return round(low, 1), round(min(max(1.2 * max(frame.fwhm[1] for frame in frames), 1.2 * low), 24.0), 1)


def scanning_camera(images: Sequence[Image]) -> Camera:
    interval = max((sdss.FIELD_LINES if one.is_sdss else one.extent[0]) * one.line_time for one in images)
    places = _place("mu", max(image.extent[1] for image in images)), _place("phase", 1)
    return Camera(images[0].time_unit, float(f"{interval:.10g}"), interval / 3, places)


def staring_camera(images: Sequence[Image]) -> Camera:
    interval = _exposure_interval(images)
    height, width = (max(image.shape[axis] for image in images) for axis in (0, 1))
    return Camera(images[0].time_unit, interval, interval / 30, (_place("x", width), _place("y", height)))


def _place(name: str, high: float) -> Dependence:
    return Dependence(name, 0, high, clamp=True, log=False)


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
    return float(f"{math.floor(shortest / step) * step:.2g}")
