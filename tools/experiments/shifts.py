"""How far the linearised shift holds, and what the non-chromatic constraint leaves of a shift."""

import numpy as np
import pyarrow as pa

import streamcal
from experiments import lab
from experiments.drawing import Page

_SHIFTS = np.linspace(-0.5, 0.5, 11)
_INSIDE = np.abs(_SHIFTS) < 0.21
_COLOURS = np.array([1.43, 1.2, 1.49, 1.8])  # the shift is linear in colour, so 1.49 gives its mean
_AXES = ("al", "ac")
_CASES = [
    ("LSF, shipped basis", lab.LSF, 0, None),
    ("LSF, trained", lab.LSF, 0, lab.LSF),
    ("PSF AL, trained", lab.NOGATE, 0, lab.NOGATE),
    ("PSF AC, trained", lab.NOGATE, 1, lab.NOGATE),
]


def _moved(table: pa.Table, axis: int, shift: float) -> pa.Table:
    name = f"source_{_AXES[axis]}"
    return lab.replaced(table, name, lab.column(table, name) + shift)


def recovery(page: Page) -> None:
    figure, axes = page.panels(1, 2)
    curved = {"shift": lab.gaia().document["models"]["psf"]["shape"]}
    flexible = lab.gaia(models={"lsf": curved, "psf": curved})
    for name, unit, axis, trained_on in _CASES:
        table = lab.windows(unit, 5000 if unit == lab.LSF else 1200)
        fits = [lab.calibrated(_moved(table, axis, shift), trained_on=trained_on) for shift in _SHIFTS]
        found = [lab.solution(fit, unit) for fit in fits]
        weights = np.array([one.weights(nu_eff=_COLOURS, mu=1000)[:, axis] for one in found])
        chi2 = np.array([one.chi2 / one.dof for one in found])
        # The optics have an origin of their own, so only differences mean anything.
        missed = weights[:, 0] - weights[5, 0] - _SHIFTS
        axes[0].plot(_SHIFTS, missed, ".-", label=name)
        axes[1].plot(_SHIFTS, chi2, ".-")
        slopes = np.polyfit(_SHIFTS[_INSIDE], weights[_INSIDE], 1)[0]
        others = [
            lab.solution(lab.calibrated(_moved(table, axis, shift), flexible, trained_on), unit)
            for shift in _SHIFTS[_INSIDE]
        ]
        bent = np.polyfit(_SHIFTS[_INSIDE], [one.weights(nu_eff=1.43, mu=1000)[axis] for one in others], 1)[0]
        page.say(f"{name}: slopes {slopes.round(3)} at colours {_COLOURS}; curved in colour {bent:.3f}")
        page.say(
            f"  worst miss {np.abs(missed[_INSIDE]).max():.3f} by ±0.2, {np.abs(missed).max():.3f} by ±0.5; "
            f"χ²/dof {chi2[5]:.2f} at 0, {chi2[_INSIDE].max():.2f} by ±0.2, {chi2.max():.1f} by ±0.5"
        )
        for constrain in (False, True):
            before, after = (
                lab.column(streamcal.locate(table, fit, constrain=constrain), f"fit_{_AXES[axis]}")
                for fit in fits[5:7]
            )
            page.say(f"  a shift of 0.1 moves locations by {np.mean(after - before):.4f}, {constrain=}")
    for panel, label in zip(axes, ("recovered − applied, pixels", "χ²/dof"), strict=True):
        panel.axvspan(-0.2, 0.2, color="0.93", zorder=0)
        panel.set(xlabel="applied shift, pixels", ylabel=label)
    axes[0].legend(fontsize=8)
    page.save(figure)
