"""One unit's calibrated profile for one interval, as a program gets it."""

import html
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from streamcal.arrays import Floats
from streamcal.errors import import_extra
from streamcal.model.compiled import Model
from streamcal.model.estimate import Estimate, model_of
from streamcal.model.poor_fit import explain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Estimate):
    """An immutable solution.

    The methods take the instrument's dependences (such as `nu_eff` and `mu`) and `source_al`, `source_ac`,
    `al_rate` and `ac_rate` as keywords, scalars or arrays that broadcast. Location and rates default to
    zero; a dependence defaults to its reference value or the middle of its range, and is clamped.

    Attributes
    ----------
    start, stop : float
        The interval.
    coefficients, errors : (n_parameters,) array
        Under exponential weights the formal errors overstate the scatter, by up to √2.
    status : str
        `ok`; `weak` if the profile is uncertain somewhere in the range of its dependences; `borrowed` from
        another unit; or `failed`, with the mean profile's coefficients.
    n_used, n_rejected, n_reserved : int
        The interval's own windows: fitted, screened or thinned out, and held back.
    n_late : int
        Windows of earlier intervals that were folded in since the previous solution.
    chi2, dof : float
        Of the interval's own windows against this solution.
    reserved_chi2 : float or None
        The median χ²/dof of the interval's first reserved windows.
    changed : bool
        The interval disagrees with the running solution before it, far beyond noise and recent drift.
    provisional : bool
        The interval was still open.
    two_sided : bool
        From a replay, which also uses later intervals.
    misfit : float or None
        The rms of data less model in the core, beyond noise, over the model's. No weighting hides it.
    poor_fit : str or None
        The likely cause, if the misfit is too large.
    al_scatter, ac_scatter, flux_scatter, background_scatter, background_offset : float or None
        How wrong the table's locations (pixels), fluxes (a share) and backgrounds (electrons) were found to
        be. None where it had none. All of these, and `misfit`, are None from an earlier release.
    """

    def plot(self, **where: float) -> "Figure":
        """A figure of the profile, which a notebook shows and `savefig` writes. Needs the extra `plot`."""
        import_extra("matplotlib", "plot")
        from streamcal.figures.profiles import portrait

        return portrait(self, where)

    def export(
        self,
        output: str | os.PathLike[str],
        *,
        oversample: int | None = None,
        at: Mapping[str, float] | None = None,
        grid: Mapping[str, int | tuple[float, float, int]] | None = None,
        scan: str | None = None,
        time: float | None = None,
        **where: float,
    ) -> None:
        """Write the solution for another program.

        Parameters
        ----------
        output : path
            `.fits` for an image or a grid of them, `.psf` for PSFEx's format (both need the extra `fits`);
            `.csv` or `.parquet` for the coefficients.
        oversample : int, optional
            Points to a sample. By default 4, or for `.psf` as many as the profile's sharpness needs.
        at, **where
            Values of dependences and rates.
        grid : mapping, optional
            For one or two names, a count of images over the whole range, or (low, high, count).
        scan : {"+y", "-y", "+x", "-x"}, optional
            Where AL points on the image, as given to `extract`. By default "+y".
        time : float, optional
            Sets the dependences `time` and `phase`. By default the middle of the interval.
        """
        from streamcal.exports.writing import export

        export(self, output, oversample, {**(at or {}), **where}, grid or {}, scan, time)

    def to_photutils(self, oversample: int = 4, scan: str = "+y", **where: float) -> Any:
        """A `GriddedPSFModel` over the image, or an `ImagePSF` if the position is given or unused."""
        from streamcal.exports.objects import photutils_model

        return photutils_model(self, oversample, scan, where)

    def to_galsim(
        self, oversample: int = 4, scan: str = "+y", pixel_scale: float = 1.0, **where: float
    ) -> Any:
        """A GalSim `InterpolatedImage`. It includes the pixel, so draw it with `method="no_pixel"`."""
        from streamcal.exports.objects import galsim_object

        return galsim_object(self, oversample, scan, pixel_scale, where)

    def _repr_html_(self) -> str:
        from streamcal.figures.widths import AXES, view

        model = model_of(self)
        spec, used = model.spec, [model.dependences[index] for index in model.spec.dependences]
        notes = [name for name in ("provisional", "two_sided", "changed") if getattr(self, name)]
        verdict = f"A poor fit. {explain(self.poor_fit)}" if self.poor_fit else ""
        widths = zip(AXES, view(self).cuts, strict=False)
        rows = {
            "Interval": f"{self.start:.10g} to {self.stop:.10g} ({model.origin.time_unit})",
            "Status": ", ".join([self.status, *notes]),
            "Windows": f"{self.n_used:,} used, {self.n_rejected:,} rejected, {self.n_reserved:,} reserved",
            "χ²/dof": f"{self.chi2 / self.dof:.3f}" if self.dof > 0 else "–",
            "Misfit": "–" if self.misfit is None else f"{self.misfit:.1%}. {verdict}".strip(". "),
            "FWHM": ", ".join(f"{cut.fwhm():.2f} pixels {axis}" for axis, cut in widths),
            "Model": f"{spec.geometry.n_al} × {spec.geometry.n_ac} samples, {spec.n_components} components, "
            f"{len(self.coefficients):,} parameters",
            "Depends on": ", ".join(f"{one.name} ({one.low:g} to {one.high:g})" for one in used) or "nothing",
        }
        cells = "".join(
            f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in rows.items()
        )
        return f"<table><caption>Solution {html.escape(self.unit)}</caption>{cells}</table>"


def make_solution(model: Model, root: Callable[[], Floats] | None, *values: Any, **fields: Any) -> Solution:
    return Solution(*values, **fields, _model=model, _root=root)
