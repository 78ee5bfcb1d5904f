"""Every unit's newest solution as a coloured tile: on the focal plane if there is one, or else in rows."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.colors import to_hex

from streamcal.instrument import Instrument, Unit
from streamcal.pages.markup import Html, decimal, join, note, tag
from streamcal.pages.trends import Point

_COLUMN_LABELS = ("strip", "column", "col")
_MAX_CELLS = 2500  # in one panel
_MAX_NAMED = 60  # tiles that have room for their names


@dataclass(frozen=True)
class _Place:
    panel: str
    row: str
    column: str


class _Scale:
    """Colours for one quantity. Its ends leave out a few extreme units, which would flatten all the rest."""

    def __init__(self, title: str, values: Mapping[str, float]) -> None:
        is_fit = "FWHM" not in title
        self.title, self.values = title, values
        self._map = matplotlib.colormaps["YlOrRd" if is_fit else "viridis"]
        known = [value for value in values.values() if math.isfinite(value)]
        self.is_empty = not known
        low, high = map(float, np.percentile(known or [1.0], [2, 98] if len(known) > 50 else [0, 100]))
        # A good fit is pale whatever the other units do, and equal widths are not told apart by their noise.
        margin = max(0.1 - (high - low), 0) / 2
        self._low, self._high = (
            (float("χ²" in title), max(high, 2.0)) if is_fit else (low - margin, high + margin)
        )

    def style(self, name: str) -> str:
        if not math.isfinite(value := self.values[name]):
            return ""
        red, green, blue, _ = colour = self._map(
            float(np.clip((value - self._low) / (self._high - self._low), 0, 1))
        )
        ink = "#fff" if 0.3 * red + 0.6 * green + 0.1 * blue < 0.5 else "#111"
        return f"background-color:{to_hex(colour)};color:{ink}"

    def legend(self) -> Html:
        stops = ",".join(to_hex(self._map(share)) for share in np.linspace(0, 1, 9))
        bar = tag("span", class_="ramp", style=f"background:linear-gradient(90deg,{stops})")
        keys = [
            tag("span", tag("span", class_=f"tile {kind}"), text, class_="key")
            for kind, text in (
                ("poor", "poor fit"),
                ("weak", "weak"),
                ("failed", "failed"),
                ("borrowed", "no value"),
            )
        ]
        return tag("p", decimal(self._low, 2), bar, decimal(self._high, 2), *keys, class_="legend")


def focal_plane(instrument: Instrument, newest: Mapping[str, Point], links: Mapping[str, str]) -> Html:
    """One tab for each quantity. `links` gives the anchors of the units that are shown in detail."""
    quantities = {
        "χ²/dof": [point.chi2 for point in newest.values()],
        "Reserved χ²/dof": [point.reserved_chi2 for point in newest.values()],
        "Misfit (%)": [100 * point.misfit for point in newest.values()],
        "FWHM AL": [point.fwhm[0] for point in newest.values()],
        "FWHM AC": [[*point.fwhm, math.nan][1] for point in newest.values()],
    }
    scales = [_Scale(title, dict(zip(newest, values, strict=True))) for title, values in quantities.items()]
    places = _places(instrument)
    tabs = []
    for number, scale in enumerate(scale for scale in scales if not scale.is_empty):
        is_named = not places and len(newest) <= _MAX_NAMED
        tiles = {name: _tile(name, point, scale, links.get(name), is_named) for name, point in newest.items()}
        loose = tag("div", *(tile for name, tile in tiles.items() if name not in places), class_="loose")
        checked = {} if number else {"checked": "checked"}
        tabs += [
            tag("input", type="radio", name="quantity", id=f"quantity-{number}", **checked),
            tag("label", scale.title, for_=f"quantity-{number}"),
            tag(
                "div",
                scale.legend(),
                tag("div", *_panels(places, tiles), class_="panels"),
                loose,
                class_="tab",
            ),
        ]
    hint = "Each unit's newest solution; widths are in pixels. Point at a tile for its name and value."
    return join([note(hint), tag("div", *tabs, class_="tabs")])


def natural(text: str) -> list[tuple[int, str]]:
    """Orders CCD2 before CCD10."""
    return [(len(word) if index % 2 else 0, word) for index, word in enumerate(re.split(r"([0-9]+)", text))]


def _tile(name: str, point: Point, scale: _Scale, link: str | None, is_named: bool) -> Html:
    value = decimal(scale.values[name])
    return tag(
        "a",
        *([tag("span", name), tag("b", value)] if is_named else []),
        class_=f"tile {point.status}{' poor' * bool(point.poor_fit)}{' named' if is_named else ''}",
        style=scale.style(name),
        title=f"{name}: {value}, {point.verdict}",
        **({"href": f"#{link}"} if link else {}),
    )


def _panels(places: Mapping[str, _Place], tiles: Mapping[str, Html]) -> list[Html]:
    members: dict[str, dict[tuple[str, str], str]] = {}
    for name, place in places.items():
        members.setdefault(place.panel, {})[place.row, place.column] = name
    panels = []
    for title, cells in sorted(members.items(), key=lambda item: natural(item[0])):
        if any(name in tiles for name in cells.values()):
            rows = sorted({row for row, _ in cells}, key=natural)
            columns = _in_scan_order({column for _, column in cells})
            content = [tag("i"), *(tag("i", column) for column in columns)]
            for row in rows:
                names = [cells.get((row, column)) for column in columns]
                blanks = [tag("span", class_="tile absent" if name else "") for name in names]
                content += [
                    tag("i", row),
                    *(tiles.get(name or "", blank) for name, blank in zip(names, blanks, strict=True)),
                ]
            layout = f"grid-template-columns:auto repeat({len(columns)},auto)"
            panels.append(tag("div", tag("h4", title), tag("div", *content, class_="grid", style=layout)))
    return panels


def _in_scan_order(columns: set[str]) -> Sequence[str]:
    # A star crosses Gaia's sky mappers first.
    return sorted(columns, key=lambda column: (not column.startswith("SM"), natural(column)))


def _places(instrument: Instrument) -> dict[str, _Place]:
    """Empty unless the units have rows and columns, and no two of them share a place."""
    found = {name: place for name, unit in instrument.units.items() if (place := _place(instrument, unit))}
    n_cells = len({place.row for place in found.values()}) * len({place.column for place in found.values()})
    return found if len(set(found.values())) == len(found) and n_cells <= _MAX_CELLS else {}


def _place(instrument: Instrument, unit: Unit) -> _Place | None:
    """From the parts of the unit's name where the instrument describes them, or else from its labels."""
    naming = instrument.document["naming"]
    parts = [part["column"] for part in naming["parts"]]
    words = unit.name.split(naming["separator"]) if naming["separator"] else []
    labels = {key: f"{key} {value}" for key, value in unit.labels.items()}
    for found in (dict(zip(parts, words, strict=False)), labels):
        if "row" in found and (column := next((key for key in _COLUMN_LABELS if key in found), None)):
            row, column = (found.pop(key).removeprefix(f"{key} ") for key in ("row", column))
            return _Place(" ".join(found.values()), row, column)
    return None
