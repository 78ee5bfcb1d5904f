"""Write down the chosen models as an instrument file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from streamcal.arrays import Floats
from streamcal.choice.search import Choice
from streamcal.choice.stars import ERROR_FLOOR, N_FOLDS
from streamcal.model.spec import Dependence

_HEAD = """\
# {remark}
format = 1
name = {name}

[basis]
seeing_fwhm = [{low:.1f}, {high:.1f}]  # pixels: the stars' range, with room to spare

[time]
unit = {time_unit}
interval = {interval:.10g}  # {interval_note}

[dependences]
{dependences}

[screening]
reweight = true  # real stars differ from one another by more than their noise
error_floor = {error_floor}  # or one bright star would decide its part of the field alone
windows_a_term = 1.7  # the stars were vetted already, so the pilot may be as free as the model
"""
_MODEL = """
# Chosen by {n_folds}-fold cross-validation over {n_stars} stars, with {basis}.
[models.{key}]
time_constant = {time_constant:.3g}  # short, since seeing changes quickly; raise it to average over intervals
shift = {terms}
shape = {terms}
prior_width = {prior_width}
"""
_UNIT = """
[units.{key}]
{name}
samples = [{side}, {side}]
model = "{model}"
components = {components}
"""
_NOTES = {
    "x": "pixels, from 0",
    "y": "pixels, from 0",
    "mu": "pixels across the scan",
    "phase": "how far through its interval a window is",
}


@dataclass(frozen=True)
class Camera:
    """What all units share. The first two dependences are places; another is a colour, with a reference."""

    time_unit: str
    interval: float
    time_constant: float
    dependences: tuple[Dependence, ...]
    reference: float | None = None

    @property
    def is_scan(self) -> bool:
        return self.dependences[1].name == "phase"


def instrument_text(
    name: str,
    remark: str,
    camera: Camera,
    fwhm: tuple[float, float],
    units: Mapping[str, Choice],
    mosaics: Mapping[str, Floats] | None = None,
) -> str:
    """The first unit's model also serves any unit that is not named."""
    text = _HEAD.format(
        remark=remark,
        name=_quoted(name),
        low=fwhm[0],
        high=fwhm[1],
        time_unit=_quoted(camera.time_unit),
        interval=camera.interval,
        interval_note="one image's length of scan"
        if camera.is_scan
        else "gives each exposure its own solution",
        dependences="\n".join(_dependence(one, camera) for one in camera.dependences),
        error_floor=ERROR_FLOOR,
    )
    keys: dict[Choice, str] = {}
    for number, (unit, choice) in enumerate(units.items(), 1):
        if is_new := choice not in keys:
            keys[choice] = f"psf{len(keys) + 1}" if keys else "psf"
            text += _MODEL.format(
                n_folds=N_FOLDS,
                n_stars=len(choice.scores),
                basis="a basis learnt from them, which the store holds"
                if choice.is_learnt
                else "the seeing basis",
                key=keys[choice],
                time_constant=camera.time_constant,
                terms=_terms(choice),
                prior_width=choice.prior_width,
            )
        # Through `each`, braces in the name stay as they are.
        named = (
            f'name = "{{unit}}"\neach.unit = [{_quoted(unit)}]' if "{" in unit else f"name = {_quoted(unit)}"
        )
        if is_new or choice is not next(iter(keys)):
            text += _UNIT.format(
                key=f"unit{number}" if number > 1 else "any",
                name=named if number > 1 else 'name = "*"',
                side=choice.side,
                model=keys[choice],
                components=choice.n_components,
            )
            if mosaics and unit in mosaics:
                rows = mosaics[unit].reshape(2, 2).round(3).tolist()
                text += (
                    f"mosaic = {rows}  # the response of a block of pixels, which the windows are free of\n"
                )
    return text


def _quoted(text: str) -> str:
    plain = text.encode(errors="replace").decode()
    return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _quoted(name)


def _dependence(one: Dependence, camera: Camera) -> str:
    entry = f"{_key(one.name)} = {{ range = [{one.low:.10g}, {one.high:.10g}]"
    if one in camera.dependences[:2]:
        return f'{entry}, outside = "clamp" }}  # {_NOTES[one.name]}'
    return f'{entry}, outside = "clamp", reference = {camera.reference} }}'


def _terms(choice: Choice) -> str:
    terms = []
    for term in choice.form.terms:
        splines = [
            f"{_key(choice.form.dependences[one.dependence].name)} = {{ order = {one.order}"
            + f", knots = {list(one.knots)}" * bool(one.knots)
            + " }"
            for one in term
        ]
        terms.append(f"{{ {', '.join(splines)} }}" if splines else "{}")
    return f"[{', '.join(terms)}]"
