"""The basis that an instrument gets when none is given."""

import functools
from importlib import resources

from streamcal.bases.files import read_basis
from streamcal.bases.seeing import Need, core_for, seeing_basis
from streamcal.errors import StreamcalError
from streamcal.instrument import Instrument
from streamcal.instrument.schema import suggestion
from streamcal.model.basis import Basis
from streamcal.model.spec import Geometry
from streamcal.process import single_threaded_blas

# The shipped files, and the range of FWHM that each was built for if it comes from seeing.
SHIPPED = {"gaia": None, "sdss": (2.5, 5.0)}


def default_basis(instrument: Instrument) -> Basis:
    """The shipped basis that the instrument names, or one built from its seeing. Shared, so read-only."""
    try:
        name, fwhm = _source(instrument)
        return _shipped(name) if fwhm is None else _seeing(fwhm, _needs(instrument))
    except StreamcalError as error:
        raise StreamcalError(f"{instrument.origin}: {error}") from None


def generic_basis(instrument: Instrument, seed: int = 0) -> Basis:
    """Build a basis afresh from the instrument's ensemble, as the shipped ones are built."""
    try:
        name, fwhm = _source(instrument)
        if (fwhm := fwhm or SHIPPED[name]) is None:
            from streamcal.bases.diffraction import diffraction_basis  # it brings in the whole simulator

            return diffraction_basis(seed)
        return seeing_basis(fwhm, _needs(instrument), seed, n_profiles=2000)
    except StreamcalError as error:
        raise StreamcalError(f"{instrument.origin}: {error}") from None


def _source(instrument: Instrument) -> tuple[str, tuple[float, float] | None]:
    """The name of a shipped file, and the range of FWHM if that file will not do."""
    settings = instrument.document["basis"]
    name = settings.get("shipped", "")
    if name and name not in SHIPPED:
        raise StreamcalError(
            f"`basis.shipped` is {name!r}, which is not shipped. {suggestion(name, SHIPPED)}"
        )
    if "seeing_fwhm" not in settings:
        if not name:
            raise StreamcalError(
                "no basis is named. Set `basis.seeing_fwhm = [low, high]`, in pixels, or pass --basis."
            )
        return name, None
    low, high = settings["seeing_fwhm"]
    if SHIPPED.get(name) == (low, high) and all(_covers(name, need, high) for need in _needs(instrument)):
        return name, None
    return name, (low, high)


def _needs(instrument: Instrument) -> tuple[Need, ...]:
    needs = [(unit.spec.geometry, unit.spec.n_components) for unit in instrument.units.values()]
    # A family that takes any name lists no units, and any override may apply to it.
    for family in instrument.document["units"].values():
        if family["name"] == "*":
            overridden = [{**family, **override} for override in instrument.document["overrides"].values()]
            for entry in [family, *overridden]:
                needs.append((Geometry(*entry["samples"], *entry["binning"]), entry["components"]))
    return tuple(dict.fromkeys(needs))


def _covers(name: str, need: Need, widest_fwhm: float) -> bool:
    geometry, n_components = need
    entry = _shipped(name).entries.get(geometry.kind)
    core = core_for(max(geometry.half_extent), widest_fwhm)
    return entry is not None and len(entry) >= n_components and entry.al.core >= core


@functools.cache
def _shipped(name: str) -> Basis:
    with resources.as_file(resources.files("streamcal.bases") / f"{name}.npz") as path:
        return _frozen(read_basis(path, is_shipped=True))


@functools.lru_cache(maxsize=4)
def _seeing(fwhm: tuple[float, float], needs: tuple[Need, ...]) -> Basis:
    # Thousands of small products: on a busy machine, BLAS threads make them ten times slower.
    with single_threaded_blas:
        return _frozen(seeing_basis(fwhm, needs))


def _frozen(basis: Basis) -> Basis:
    for entry in basis.entries.values():
        entry.alpha.flags.writeable = entry.scales.flags.writeable = False
    return basis
