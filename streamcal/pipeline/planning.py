"""Give each new frame a store, a unit and an interval: in a store whose model serves it, or in a new one."""

import functools
import itertools
import math
import shutil
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamcal.bases.seeing import seeing_basis
from streamcal.choice.fitting import Map
from streamcal.choice.search import Choice, choose
from streamcal.choice.stars import MOST_STACKED, Stars
from streamcal.choice.text import Camera, instrument_text
from streamcal.choice.trial import Trial, stars_needed, try_model
from streamcal.errors import StreamcalError
from streamcal.images.frames import Image
from streamcal.images.headers import DAY
from streamcal.images.starter import N_SEEING_COMPONENTS, scanning_camera, seeing_range, staring_camera
from streamcal.instrument import Instrument
from streamcal.live.calibrator import Calibrator
from streamcal.model.basis import Basis
from streamcal.model.compiled import Model
from streamcal.model.spec import Dependence, Geometry
from streamcal.outputs import STORE_MANIFEST, save
from streamcal.pipeline.intake import Waiting
from streamcal.pipeline.record import Entry, Record
from streamcal.progress import Advance, log
from streamcal.store.reader import Reader

_COUNTED = "image"  # the unit of time where the images have no clock
_SMALLEST_SHARE = 0.7  # of a store's range of x and y, that an image must fill
# Neither formal errors nor cross-validation see what a polynomial does beyond the outermost of a few stars.
_LARGE_CHANGE, _STARS_FOR_LARGE_CHANGE = 0.3, 40
_MOSAIC_CHANGE = 0.12  # of a pixel's response: more than airmass and the stars' colours bring
_SEEING_PROFILES = 96  # enough for a basis that is only a start
_N_CHOOSING, _N_COMPARED = 7, 48  # frames that choose a unit's model, and those that they are picked from


@dataclass
class Planner:
    """`spread` maps a function over frames or units, perhaps on several threads."""

    record: Record
    colour: str | None
    spread: Map
    advance: Advance

    def __post_init__(self) -> None:
        self._last = {(entry.store, entry.unit): entry for entry in self.record.entries}

    def place(self, frames: list[Waiting]) -> None:
        """Fill in the entries of frames that have stars, which are in order of time."""
        for number in range(1, len(self.record.stores) + 1):
            self._join(number, frames)
            frames = [one for one in frames if not one.entry.store]
        while frames:
            self._begin(frames)
            frames = [one for one in frames if not one.entry.store]

    def _join(self, number: int, frames: list[Waiting]) -> None:
        reader, names = Reader(self.record.path("cal", number)), self.record.stores[number - 1]
        instrument = reader.instrument
        camera = Camera(instrument.time_unit, instrument.interval, 0.0, instrument.dependences)
        for unit, name in names.items():
            model = reader.telescope.model(instrument.require_unit(name))
            alike = [
                one
                for one in frames
                if (one.frame.unit, one.frame.size) == (unit, model.spec.geometry.n_al)
                and _is_like(one.frame.mosaic, model.spec.mosaic)
                and self._suits(camera, one.frame.image)
                and self._time(number, name, camera, one.frame.image) is not None
            ]
            for one, trial in zip(
                alike, self.spread(functools.partial(_try, camera, model), alike), strict=True
            ):
                if trial.serves:
                    self._assign(one, number, name, camera, trial)

    def _begin(self, frames: list[Waiting]) -> None:
        """A store for the first frame and those like it. It takes at least one frame of each unit."""
        number, camera = len(self.record.stores) + 1, self._camera(frames)
        members: dict[str, list[Waiting]] = {}
        for one in frames:
            if self._suits(camera, one.frame.image):
                group = members.setdefault(one.frame.unit, [])
                if not group or _is_like(one.frame.mosaic, group[0].frame.mosaic):
                    group.append(one)
        in_use = {name for store in self.record.stores for name in store.values()}
        names, choices, mosaics = {}, {}, {}
        # One pool must not wait on itself, so either the units or their frames share it.
        outer, inner = (self.spread, map) if len(members) > 1 else (map, self.spread)
        found = outer(functools.partial(_choose_and_try, camera, inner), members.values())
        for unit, (choice, served) in zip(members, found, strict=True):
            options = itertools.chain(
                [unit], (f"{unit}-{count}" for count in itertools.count(max(number, 2)))
            )
            name = names[unit] = next(
                one for one in options if one not in in_use and (one == unit or one not in members)
            )
            choices[name] = choice
            if responses := [
                one.frame.mosaic for one, _ in served if one.frame.mosaic and not camera.is_scan
            ]:
                mosaics[name] = np.mean(responses, axis=0)
            for one, trial in served:
                self._assign(one, number, name, camera, trial)
            basis = "learnt from the stars" if choice.is_learnt else "of the seeing basis"
            log.info(f"Model for {name}: {choice.form}, with {choice.n_components} components {basis}.")

        store = self.record.path("cal", number)
        _clear(store)
        remark = f"A copy of what `streamcal psf` chose. It goes with --basis {store.name}/basis.npz."
        fwhm = seeing_range([one.frame for group in members.values() for one in group])
        text = instrument_text(self.record.folder.resolve().name, remark, camera, fwhm, choices, mosaics)
        first, *others = choices
        entries = {"psf": choices[first].components} | {
            f"psf/{name}": choices[name].components for name in others
        }
        Calibrator(Instrument(tomllib.loads(text)), store, basis=Basis(entries)).close()
        save(self.record.path("instrument.toml", number), text.encode())
        self.record.stores.append(names)
        self.record.reported.append(0)

    def _camera(self, frames: Sequence[Waiting]) -> Camera:
        """An SDSS field is an interval of its scan. Any other image is an exposure, with an x and a y."""
        first = frames[0].frame.image
        alike = [one for one in frames if _kind(one.frame.image) == _kind(first)]
        images = [one.frame.image for one in alike]
        if first.is_sdss:
            camera = scanning_camera(images)
        else:
            low, high = (
                math.sqrt(_SMALLEST_SHARE) * np.array(first.shape),
                first.shape / np.sqrt(_SMALLEST_SHARE),
            )
            camera = staring_camera([one for one in images if np.all((low < one.shape) & (one.shape < high))])
        camera = replace(camera, time_unit=_kind(first)[1], time_constant=camera.interval / 30)
        return camera if self.colour is None else _with_colour(camera, self.colour, alike[:20])

    def _suits(self, camera: Camera, image: Image) -> bool:
        colours = [one.name for one in camera.dependences[2:]]
        if (camera.is_scan, camera.time_unit) != _kind(image) or colours != [self.colour] * bool(self.colour):
            return False
        lengths = zip(image.shape[::-1], camera.dependences[: 1 if camera.is_scan else 2], strict=False)
        return all(_SMALLEST_SHARE * one.high <= length <= one.high for length, one in lengths)

    def _time(self, number: int, unit: str, camera: Camera, image: Image) -> float | None:
        """A time in an interval after the unit's last. None for an image that is older than that one's."""
        last = self._last.get((number, unit))
        if camera.time_unit == _COUNTED:
            return 0.0 if last is None else last.time + 1
        if last is None or image.start // camera.interval > last.time // camera.interval:
            return image.start
        if image.is_sdss or image.start < last.taken:
            return None
        return (last.time // camera.interval + 1.5) * camera.interval

    def _assign(self, one: Waiting, number: int, unit: str, camera: Camera, trial: Trial) -> None:
        time, entry = self._time(number, unit, camera, one.frame.image), one.entry
        assert time is not None
        entry.store, entry.unit, entry.taken, entry.time = number, unit, one.frame.image.start, time
        entry.chi2, entry.misfit = trial.chi2, trial.misfit
        if not trial.serves:
            entry.doubts.append(
                f"Even its own model leaves a pattern of {trial.left:.1%} of the peak in all stars."
                if trial.left > trial.missed / 10
                else "The PSF varies over the field more than its stars can pin down."
            )
        elif trial.change > _LARGE_CHANGE and one.frame.n_stars < _STARS_FOR_LARGE_CHANGE:
            entry.doubts.append(
                f"The PSF's peak changes by {trial.change:.0%} over the field, which "
                f"{one.frame.n_stars} stars follow only roughly. Near the edges it may be off by 5% or more."
            )
        self._last[number, unit] = entry
        self.advance(1)


def relabelled(entry: Entry, windows: pa.RecordBatch, is_sdss: bool) -> pa.RecordBatch:
    """With the unit and the time that were planned."""
    for name, value in {"unit": entry.unit, **({} if is_sdss else {"time": entry.time})}.items():
        windows = windows.set_column(
            windows.schema.get_field_index(name), name, pa.repeat(value, windows.num_rows)
        )
    return windows


def _kind(image: Image) -> tuple[bool, str]:
    return image.is_sdss, image.time_unit if image.is_sdss or image.time_unit == DAY else _COUNTED


def _clear(store: Path) -> None:
    """A run that was killed may have begun this store, with another model. It had given it no window."""
    if (store / STORE_MANIFEST).exists():
        if Reader(store).position:
            raise StreamcalError(f"{store} is a store that `psf` has no record of. Move it away.")
        shutil.rmtree(store)


def _is_like(mosaic: Sequence[float] | None, other: Sequence[float] | None) -> bool:
    """Not if the pattern starts on another pixel, as in a crop or a flipped frame."""
    return bool(np.abs(np.subtract(mosaic or 1.0, other or 1.0)).max() < _MOSAIC_CHANGE)


def _with_colour(camera: Camera, name: str, frames: Sequence[Waiting]) -> Camera:
    values = np.concatenate(
        [one.windows()[name].cast(pa.float64()).to_numpy(zero_copy_only=False) for one in frames]
    )
    if len(np.unique(values := values[np.isfinite(values)])) < 2:
        raise StreamcalError(f"--colour {name}: the stars have no range of colours. Check that column.")
    # The range leaves out such values as 99, with which catalogues mark what they lack.
    low, middle, high = np.percentile(values, [16, 50, 84])
    usual = values[np.abs(values - middle) <= 4 * (high - low)] if high > low else values
    ends = [float(f"{value:.6g}") for value in (usual.min(), usual.max(), middle)]
    colour = Dependence(name, ends[0], ends[1], clamp=True, log=False)
    return replace(camera, dependences=(*camera.dependences, colour), reference=ends[2])


def _stars(camera: Camera, one: Waiting, most: int | None = None) -> Stars:
    if not len(stars := Stars.of(one.windows(), camera.dependences, camera.interval, most)):
        raise StreamcalError(f"{one.entry.image}: none of its stars stands above the sky. Check the image.")
    return stars


def _try(camera: Camera, model: Model, one: Waiting) -> Trial:
    return try_model(_stars(camera, one, stars_needed(model)), model)


def _unlike(camera: Camera, frames: list[Waiting]) -> list[Stars]:
    """The stars of a few frames that show how the night varies: each is the farthest from those before."""
    usual = np.median([one.frame.n_stars for one in frames])
    rich = sorted(
        (one for one in frames if one.frame.n_stars >= usual / 2), key=lambda one: sum(one.frame.fwhm)
    )
    rich = [
        rich[place] for place in np.unique(np.linspace(0, len(rich) - 1, _N_COMPARED).round().astype(int))
    ]
    stacks = np.array([_stars(camera, one, MOST_STACKED).stack().ravel() for one in rich])
    picked = [0]
    while len(picked) < min(_N_CHOOSING, len(rich)):
        distances = np.linalg.norm(stacks[:, None] - stacks[picked], axis=2).min(axis=1)
        distances[picked] = -1
        picked.append(int(np.argmax(distances)))
    return [_stars(camera, rich[place]) for place in sorted(picked)]


def _choose_and_try(
    camera: Camera, spread: Map, frames: list[Waiting]
) -> tuple[Choice, list[tuple[Waiting, Trial]]]:
    """One unit's model, and the frames that it serves."""
    low, high = fwhm = seeing_range([one.frame for one in frames])
    needs = [(Geometry(frames[0].frame.size, frames[0].frame.size), N_SEEING_COMPONENTS)]
    seeing = seeing_basis(fwhm, needs, n_profiles=_SEEING_PROFILES).entries["psf"]
    choice = choose(_unlike(camera, frames), camera.dependences, seeing, math.log(high / low) / 2, spread)
    tried = list(zip(frames, spread(functools.partial(_try, camera, choice.model()), frames), strict=True))
    if len(frames) == 1:
        return choice, tried
    served = [(one, trial) for one, trial in tried if trial.serves]
    return (choice, served) if served else _choose_and_try(camera, spread, frames[:1])
