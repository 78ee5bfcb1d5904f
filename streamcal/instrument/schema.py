"""The keys of an instrument file, with their types, bounds and defaults."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from streamcal.errors import StreamcalError
from streamcal.model.spec import MAX_NODES, MAX_TAU_ORDER, MAX_WINDOW_PIXELS

FORMAT_VERSION = 1

Document = dict[str, Any]
Check = Callable[[Any, str], Any]
_REQUIRED = object()


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if near := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean `{folded[near[0]]}`?"
    return f"Known: {', '.join(names[:20]) or 'none'}{' …' * (len(names) > 20)}."


def _wrong(place: str, value: Any, wanted: str) -> StreamcalError:
    return StreamcalError(f"`{place}` is {value!r}, but must be {wanted}.")


def _number(low: float = -1e300, high: float = 1e300, whole: bool = False) -> Check:
    wanted = "a whole number" if whole else "a number"
    wanted += f" from {low:g}" * (low > -1e300) + f" up to {high:g}" * (high < 1e300)

    def check(value: Any, place: str) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise _wrong(place, value, wanted)
        if whole and value != math.floor(value):
            raise _wrong(place, value, wanted)
        return int(value) if whole else float(value)

    return check


def _whole(low: int, high: int) -> Check:
    return _number(low, high, whole=True)


def _instance(kind: Any, wanted: str) -> Check:
    def check(value: Any, place: str) -> Any:
        if not isinstance(value, kind):
            raise _wrong(place, value, wanted)
        return value

    return check


def _choice(*options: str) -> Check:
    def check(value: Any, place: str) -> Any:
        if value not in options:
            raise _wrong(place, value, " or ".join(f'"{option}"' for option in options))
        return value

    return check


def _list(item: Check, length: int | None = None) -> Check:
    def check(value: Any, place: str) -> list[Any]:
        if not isinstance(value, list) or length not in (None, len(value)):
            raise _wrong(place, value, f"a list of {length} in [ ]" if length else "a list in [ ]")
        return [item(entry, f"{place}[{index}]") for index, entry in enumerate(value)]

    return check


def _range(value: Any, place: str) -> Any:
    low, high = _list(_NUMBER, 2)(value, place)
    if low >= high:
        raise _wrong(place, value, "[low, high], with low below high")
    return [low, high]


def _named(item: Check) -> Check:
    def check(value: Any, place: str) -> Document:
        return {name: item(entry, f"{place}.{name}") for name, entry in _TABLE(value, place).items()}

    return check


def _table(keys: Mapping[str, tuple[Check, Any]]) -> Check:
    """A table with fixed keys. A default of None leaves the key out."""

    def check(value: Any, place: str) -> Document:
        prefix = f"{place}." if place else ""
        for key in _TABLE(value, place):
            if key not in keys:
                raise StreamcalError(f"unknown key `{prefix}{key}`. {suggestion(key, keys)}")
        result = {}
        for key, (item, default) in keys.items():
            found = value.get(key, default)
            if found is _REQUIRED:
                raise StreamcalError(
                    f"`{prefix}{key}` is missing. `streamcal instrument sdss` prints an example."
                )
            if found is not None:
                result[key] = item(found, prefix + key)
        return result

    return check


_NUMBER, _POSITIVE = _number(), _number(1e-12)
_TEXT, _FLAG = _instance(str, "text in quotes"), _instance(bool, "true or false, without quotes")
_TABLE = _instance(dict, "a table")
_PIXELS = _list(_whole(1, MAX_WINDOW_PIXELS), 2)
_TAU_ORDER = _whole(1, MAX_TAU_ORDER)
_TERMS = _list(_named(_table({"order": (_whole(1, 6), _REQUIRED), "knots": (_list(_NUMBER), [])})))

_UNIT_KEYS: dict[str, tuple[Check, Any]] = {
    "samples": (_PIXELS, _REQUIRED),
    "binning": (_PIXELS, [1, 1]),
    "model": (_TEXT, _REQUIRED),
    "components": (_whole(3, 1000), _REQUIRED),
    "read_noise": (_number(0, 1e6), 0.0),
    "mosaic": (_list(_list(_number(0.01, 4), 2), 2), None),
    "gate": (_TEXT, None),
    "tau_order": (_TAU_ORDER, None),
    "borrows": (_TEXT, None),
    "basis_group": (_TEXT, None),
}

_DOCUMENT = _table({
    "format": (_whole(1, FORMAT_VERSION), FORMAT_VERSION),
    "name": (_TEXT, _REQUIRED),
    "basis": (_table({"shipped": (_TEXT, None), "seeing_fwhm": (_range, None)}), {}),
    "time": (_table({
        "unit": (_TEXT, "time unit"),
        "interval": (_POSITIVE, _REQUIRED),
        "lateness": (_number(0), None),
        "trend": (_FLAG, False),
        "range": (_range, None),
        "packed": (_table({
            "column": (_TEXT, _REQUIRED),
            "bits": (_list(_whole(0, 62), 2), _REQUIRED),
            "scale": (_number(1e-300), _REQUIRED),
        }), None),
    }), _REQUIRED),
    "resets": (_list(_table({"time": (_NUMBER, _REQUIRED), "units": (_TEXT, "*")})), []),
    "scan": (_table({
        "line_seconds": (_POSITIVE, _REQUIRED),
        "masked_lines": (_list(_whole(1, 10**6)), []),
        "quadrature_nodes": (_whole(1, MAX_NODES), 9),
        "ac_pixel_scale_mas": (_POSITIVE, None),
        "max_al_rate": (_POSITIVE, None),
        "max_ac_rate": (_POSITIVE, None),
    }), None),
    "gates": (_named(_table({"last_line": (_whole(2, 10**6), _REQUIRED), "tau_order": (_TAU_ORDER, 1)})), {}),
    "devices": (_table({
        "twins": (_list(_list(_TEXT, 2)), []),
        "pixel_scale_from": (_named(_TEXT), {}),
        "native_rate_by_mu": (_FLAG, False),
    }), {}),
    "dependences": (_named(_table({
        "range": (_range, _REQUIRED),
        "outside": (_choice("reject", "clamp"), "reject"),
        "scale": (_choice("linear", "log"), "linear"),
        "reference": (_NUMBER, None),
        "plausible": (_range, None),
    })), {}),
    "models": (_named(_table({
        "time_constant": (_POSITIVE, _REQUIRED),
        "shift": (_TERMS, [{}]),
        "shape": (_TERMS, [{}]),
        "smear": (_FLAG, True),
        "shift_tau_order": (_TAU_ORDER, MAX_TAU_ORDER),
        "prior_width": (_number(1e-6, 1e9), 3.0),
    })), _REQUIRED),
    "units": (_named(_table({
        "name": (_TEXT, _REQUIRED),
        "each": (_named(_list(_instance(int | str, "text or a whole number"))), {}),
        "except": (_list(_TEXT), []),
        **_UNIT_KEYS,
    })), _REQUIRED),
    "overrides": (_named(_table({
        "units": (_list(_TEXT), _REQUIRED),
        **{key: (check, None) for key, (check, _) in _UNIT_KEYS.items()},
    })), {}),
    "naming": (_table({
        "separator": (_TEXT, "-"),
        "parts": (_list(_table({
            "column": (_TEXT, _REQUIRED),
            "labels": (_list(_TEXT), _REQUIRED),
            "prefix": (_TEXT, ""),
            "aliases": (_named(_TEXT), {}),
            "missing": (_choice("error", "omit", "infer"), "error"),
            "packed": (_table({
                "column": (_TEXT, _REQUIRED),
                "bits": (_list(_whole(0, 62), 2), _REQUIRED),
                "add": (_whole(-(10**6), 10**6), 0),
            }), None),
        })), []),
    }), {}),
    "screening": (_table({
        "enabled": (_FLAG, True),
        "clip_sigma": (_number(2, 1e6), 5.0),
        "error_floor": (_number(0, 1), 0.0),
        "reweight": (_FLAG, False),
        "windows_a_term": (_number(1, 1000), None),
        "cell_cap": (_whole(0, 10**6), 0),
        "cell_bins": (_whole(1, 100), 8),
        "pedestal": (_number(0, 1), 0.2),
    }), {}),
    "errors": (_table({
        "enabled": (_FLAG, None),
        "source_al": (_number(0, MAX_WINDOW_PIXELS), 0.0),
        "source_ac": (_number(0, MAX_WINDOW_PIXELS), 0.0),
        "flux": (_number(0, 1), 0.0),
        "background": (_number(0, 1e15), 0.0),
        "fit_background": (_FLAG, False),
    }), {}),
    "changes": (_table({"reset": (_FLAG, False)}), {}),
})  # fmt: skip


def validate(document: Document) -> Document:
    """Check a whole instrument and return it with every default filled in."""
    version = document.get("format")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StreamcalError(f"format {version} is newer than this streamcal reads. Upgrade streamcal.")
    checked: Document = _DOCUMENT(document, "")
    return checked


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Document:
    """Tables merge key by key; anything else, lists included, is replaced."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = merge(base[key], value) if both_tables else value
    return merged
