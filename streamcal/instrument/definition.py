"""From a checked instrument document to its units."""

import functools
import itertools
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import translate
from typing import Any

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument.schema import Document, merge, suggestion, validate
from streamcal.model import spec as limits
from streamcal.model.spec import Dependence, Exposure, Geometry, ModelSpec, Spline, Term, own_splines


@dataclass(frozen=True)
class Screening:
    """The `[screening]` table."""

    enabled: bool
    clip_sigma: float
    error_floor: float
    reweight: bool
    cell_cap: int
    cell_bins: int
    pedestal: float = 0.2
    windows_a_term: float = 6  # with fewer, the pilot would bend to take in a bad window


@dataclass(frozen=True)
class Errors:
    """The `[errors]` table. A file that leaves `enabled` out goes on as its store began."""

    source_al: float
    source_ac: float
    flux: float
    background: float
    fit_background: bool
    enabled: bool = True


@dataclass(frozen=True)
class Unit:
    """Windows that share one solution. `labels` holds the values that filled its name's template."""

    name: str
    spec: ModelSpec
    read_noise: float
    time_constant: float
    resets: tuple[float, ...]
    basis_group: str
    borrows: str | None
    gate: str | None
    labels: Mapping[str, int | str]


class Instrument:
    """A checked instrument. Accepted wherever the name of one is.

    Attributes
    ----------
    name : str
    document : dict
        The whole of it as plain data, with every default filled in. Change it through `updated` only.
    units : dict
        Its keys are the names of the units.
    """

    def __init__(self, document: Mapping[str, Any], origin: str = "instrument") -> None:
        self.origin = origin
        self._specs: dict[str, ModelSpec] = {}
        try:
            self._read(validate(dict(document)))
        except StreamcalError as error:
            raise StreamcalError(f"{origin}: {error}") from None

    @staticmethod
    def load(source: "str | os.PathLike[str] | Mapping[str, Any]") -> "Instrument":
        """A built-in instrument by name, the one in a TOML file, or a dict with the keys of such a file."""
        from streamcal.instrument.files import load_instrument

        return load_instrument(source)

    def __repr__(self) -> str:
        return f"<Instrument {self.name!r}: {len(self.units):,} named units>"

    def unit(self, name: str) -> Unit | None:
        """The unit of this name, or None. A family named `*` takes any name that is not listed."""
        if name in self.units or self._any is None or not name:
            return self.units.get(name)
        return self._unit(name, self._any, {})

    def require_unit(self, name: str) -> Unit:
        if (unit := self.unit(name)) is None:
            raise StreamcalError(f"{self.name} has no unit {name!r}. {suggestion(name, self.units)}")
        return unit

    def borrowers(self, name: str) -> list[Unit]:
        """The units that take their solution from this one."""
        return self._borrowers.get(name, [])

    def updated(self, changes: Mapping[str, Any]) -> "Instrument":
        """A copy with some keys changed, as by a file that extends this one."""
        return Instrument(merge(self.document, as_document(changes)), self.origin) if changes else self

    def exposure(self, gate: str) -> Exposure:
        last_line = self._named("gates", gate)["last_line"]
        if (scan := self.document.get("scan")) is None:
            raise StreamcalError("gates need a `[scan]` table with `line_seconds`.")
        masked = {line for line in scan["masked_lines"] if line <= last_line}
        count = last_line - len(masked)
        if count == 0:
            raise StreamcalError(f"every line of gate {gate} is masked. Check `scan.masked_lines`.")
        fiducial = (last_line * (last_line + 1) / 2 - sum(masked)) / count
        return Exposure(last_line, fiducial, count * scan["line_seconds"], scan["quadrature_nodes"])

    def _read(self, document: Document) -> None:
        self.document = document
        self.name: str = document["name"]
        time = document["time"]
        self.time_unit: str = time["unit"]
        self.interval: float = time["interval"]
        self.lateness: float = time.get("lateness", self.interval / 4)
        self.trend: bool = time["trend"]
        # Beyond 10¹² intervals, float64 no longer tells one interval's edge from the next.
        low, high = time.get("range", (-math.inf, math.inf))
        self.time_range: tuple[float, float] = (
            max(low, -1e12 * self.interval),
            min(high, 1e12 * self.interval),
        )
        self.screening = Screening(**document["screening"])
        self.errors = Errors(**document["errors"])
        if self.errors.fit_background and not self.errors.enabled:
            raise StreamcalError(
                "the plain fit (`errors.enabled = false`) cannot fit backgrounds. Leave out --plain-fit or "
                "--fit background; a store that began with the plain fit needs --no-plain-fit."
            )
        self.reset_on_change: bool = document["changes"]["reset"]
        self.dependences = tuple(_dependence(name, entry) for name, entry in document["dependences"].items())
        scan = document.get("scan", {})
        self.max_rates: tuple[float, float] = (
            scan.get("max_al_rate", math.inf),
            scan.get("max_ac_rate", math.inf),
        )
        _check_naming(document["naming"]["parts"])
        self._read_units(document["units"])
        self._check_patterns()

    def _check_patterns(self) -> None:
        """A reset or override with a mistyped pattern would do nothing, unnoticed."""
        patterns = {reset["units"]: "a reset" for reset in self.document["resets"]}
        for key, override in self.document["overrides"].items():
            patterns |= dict.fromkeys(override["units"], f"`overrides.{key}`")
        for pattern, owner in patterns.items():
            if self._any is None and not any(map(_matcher(pattern), self.units)):
                warnings.warn(
                    f"{self.origin}: {owner} is for the units {pattern!r}, but there are none. A pattern "
                    f"must match whole names, such as {next(iter(self.units))}; * stands for any text.",
                    StreamcalWarning,
                    stacklevel=2,
                )
        low, high = self.time_range
        if outside := [
            reset["time"] for reset in self.document["resets"] if not low <= reset["time"] <= high
        ]:
            warnings.warn(
                f"{self.origin}: a reset at {outside[0]:.10g} is outside `time.range` and does nothing. "
                f"Give its time in units of one {self.time_unit}, from {low:g} to {high:g}, or remove it.",
                StreamcalWarning,
                stacklevel=2,
            )

    def _read_units(self, families: Document) -> None:
        count = sum(math.prod(map(len, family["each"].values())) for family in families.values())
        if not 0 < count <= limits.MAX_UNITS:
            raise StreamcalError(f"`units` names {count:,} units; it must be from 1 to {limits.MAX_UNITS:,}.")
        self.units: dict[str, Unit] = {}
        self._any: Document | None = None
        for key, family in families.items():
            if family["name"] == "*":
                self._any = family
                self._spec(family)
                for entry in self.document["overrides"].values():
                    self._spec({**family, **entry})
                continue
            for unit in self._expand(family):
                if self.units.setdefault(unit.name, unit) is not unit:
                    raise StreamcalError(f"`units.{key}` names {unit.name} a second time. Make names unique.")
        if not self.units and self._any is None:
            raise StreamcalError("`except` leaves no unit at all. Check its patterns.")
        self._borrowers: dict[str, list[Unit]] = {}
        for unit in self.units.values():
            if unit.borrows is not None:
                _check_loan(unit, self.units.get(unit.borrows))
                self._borrowers.setdefault(unit.borrows, []).append(unit)

    def _expand(self, family: Document) -> Iterator[Unit]:
        for values in itertools.product(*family["each"].values()):
            labels = dict(zip(family["each"], values, strict=True))
            name = _fill(family["name"], labels)
            if not _matcher(*family["except"])(name):
                yield self._unit(name, family, labels)

    def _unit(self, name: str, family: Document, labels: dict[str, int | str]) -> Unit:
        entry = dict(family)
        for override in self.document["overrides"].values():
            if _matcher(*override["units"])(name):
                entry.update(override)
        for key in ("gate", "borrows", "basis_group"):
            if key in entry:
                entry[key] = _fill(entry[key], labels)
        resets = {reset["time"] for reset in self.document["resets"] if _matcher(reset["units"])(name)}
        return Unit(
            name=name,
            spec=self._spec(entry),
            read_noise=entry["read_noise"],
            time_constant=self._named("models", entry["model"])["time_constant"],
            resets=tuple(sorted(resets)),
            basis_group=entry.get("basis_group", name),
            borrows=entry.get("borrows"),
            gate=entry.get("gate"),
            labels=labels,
        )

    def _spec(self, entry: Document) -> ModelSpec:
        names = "samples", "binning", "model", "components", "gate", "tau_order", "mosaic"
        key = repr([entry.get(name) for name in names])
        if key not in self._specs:
            self._specs[key] = self._build_spec(entry)
        return self._specs[key]

    def _build_spec(self, entry: Document) -> ModelSpec:
        model = self._named("models", entry["model"])
        geometry = Geometry(*entry["samples"], *entry["binning"])
        if geometry.size > limits.MAX_SAMPLES or 2 * max(geometry.half_extent) > limits.MAX_WINDOW_PIXELS:
            raise StreamcalError(
                f"`samples` {entry['samples']} is past the limit of {limits.MAX_SAMPLES:,} samples and "
                f"{limits.MAX_WINDOW_PIXELS} pixels a side. Cut smaller windows."
            )
        if geometry.n_al < 4:
            raise StreamcalError(f"`samples` is {entry['samples']}, but AL comes first and needs at least 4.")
        exposure = self.exposure(entry["gate"]) if "gate" in entry and model["smear"] else None
        tau_order = 1
        if exposure is not None and geometry.kind == "psf":
            tau_order = entry.get("tau_order", self.document["gates"][entry["gate"]]["tau_order"])
        spec = ModelSpec(
            geometry=geometry,
            exposure=exposure,
            n_components=entry["components"],
            shift_terms=self._terms(model["shift"], f"models.{entry['model']}.shift"),
            shape_terms=self._terms(model["shape"], f"models.{entry['model']}.shape"),
            tau_order=tau_order,
            shift_tau_order=min(tau_order, model["shift_tau_order"]),
            reference=tuple(
                (index, self.dependences[index].scaled(found["reference"]))
                for index, found in enumerate(self.document["dependences"].values())
                if "reference" in found
            ),
            prior_width=model["prior_width"],
            mosaic=tuple(value for row in entry.get("mosaic", ()) for value in row),
        )
        if spec.mosaic and not (
            {"x", "y"} <= self.document["dependences"].keys()
            and geometry.kind == "psf"
            and geometry.size % 2 == geometry.bin_al * geometry.bin_ac == 1
        ):
            raise StreamcalError("`mosaic` needs the dependences `x` and `y`, and odd, unbinned 2D windows.")
        if spec.n_parameters > limits.MAX_PARAMETERS:
            raise StreamcalError(
                f"`models.{entry['model']}` has {spec.n_parameters:,} parameters; the limit is "
                f"{limits.MAX_PARAMETERS:,}. Use fewer components, orders or knots, or additive terms."
            )
        return spec

    def _terms(self, entries: list[Document], place: str) -> tuple[Term, ...]:
        terms = tuple(
            tuple(self._spline(name, found, place) for name, found in term.items()) for term in entries
        )
        if not terms:
            raise StreamcalError(f"`{place}` has no term. For a constant, write [{{}}].")
        for index, term in enumerate(terms[1:], 1):
            own = [spline for spline, new in zip(term, own_splines(terms, index), strict=True) if new]
            if not own or any(spline.size < 2 for spline in own):
                raise StreamcalError(
                    f"`{place}[{index}]` must bring in a new dependence, of order 2 or more."
                )
        return terms

    def _spline(self, name: str, entry: Document, place: str) -> Spline:
        self._named("dependences", name)
        index = list(self.document["dependences"]).index(name)
        dependence = self.dependences[index]
        edges = [dependence.low, *entry["knots"], dependence.high]
        if any(left >= right for left, right in itertools.pairwise(edges)):
            raise StreamcalError(
                f"the knots of `{name}` in `{place}` must increase, strictly inside its range."
            )
        low, *knots, high = map(dependence.scaled, edges)
        return Spline(index, low, high, entry["order"], tuple(knots))

    def _named(self, table: str, name: str) -> Document:
        known: dict[str, Document] = self.document[table]
        if name not in known:
            raise StreamcalError(f"`[{table}]` has no `{name}`. {suggestion(name, known)}")
        return known[name]


def as_document(keys: Mapping[str, Any]) -> Document:
    """A program's tuples, arrays and NumPy numbers, as TOML would have given them."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return dict(value)
        return value.tolist() if hasattr(value, "tolist") else repr(value)

    document: Document = json.loads(json.dumps(keys, default=plain))
    return document


def _dependence(name: str, entry: Document) -> Dependence:
    low, high = entry["range"]
    log = entry["scale"] == "log"
    if log and low <= 0:
        raise StreamcalError(f"`dependences.{name}.range` must be positive on a log scale.")
    if not low <= entry.get("reference", low) <= high:
        raise StreamcalError(f"`dependences.{name}.reference` must lie within its range.")
    return Dependence(name, low, high, clamp=entry["outside"] == "clamp", log=log)


def _check_naming(parts: list[Document]) -> None:
    for index, part in enumerate(parts):
        place = f"naming.parts[{index}]"
        for alias, label in part["aliases"].items():
            if label not in part["labels"]:
                raise StreamcalError(
                    f"`{place}.aliases.{alias}` must be one of `labels`. {suggestion(label, part['labels'])}"
                )
        if "packed" in part and part["packed"]["bits"][0] > part["packed"]["bits"][1]:
            raise StreamcalError(f"`{place}.packed.bits` must be [lowest, highest].")
    # The labels of a row are combined into one 64-bit key, together with its number of samples.
    if math.prod(len(part["labels"]) + 2 for part in parts) > 10**12:
        raise StreamcalError("`naming.parts` has over 10¹² combinations of labels. List only those in use.")


_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def _fill(template: str, labels: Mapping[str, int | str]) -> str:
    parts = _PLACEHOLDER.split(template)
    try:
        parts[1::2] = [str(labels[name]) for name in parts[1::2]]
    except KeyError as error:
        raise StreamcalError(
            f"{template!r} uses `{error.args[0]}`, which is not in `each`. Add it there."
        ) from None
    return "".join(parts)


@functools.lru_cache(maxsize=256)
def _matcher(*patterns: str) -> Callable[[str], object]:
    """Whether a name matches any of these shell patterns."""
    return re.compile("|".join(map(translate, patterns)) or "(?!)").match


def _check_loan(unit: Unit, lender: Unit | None) -> None:
    if lender is None or lender.borrows is not None:
        raise StreamcalError(
            f"{unit.name} borrows from {unit.borrows}, which must be a unit that does not borrow."
        )

    def form(spec: ModelSpec) -> object:
        return spec.geometry.kind, spec.n_components, spec.shift_terms, spec.shape_terms

    taus = [(spec.tau_order, spec.shift_tau_order) for spec in (unit.spec, lender.spec)]
    same_form = form(unit.spec) == form(lender.spec) and unit.basis_group == lender.basis_group
    if not same_form or taus[0] not in (taus[1], (1, 1)):
        raise StreamcalError(
            f"{unit.name} borrows from {lender.name}, so it needs the same model, components and "
            "basis_group, and either the same tau_order or 1."
        )
