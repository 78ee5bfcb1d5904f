"""The `gaia` instrument against its two variants."""

import numpy as np
import pyarrow as pa

import streamcal
from experiments import lab
from experiments.drawing import Page
from streamcal.arrays import Floats

_EFFECTS = {"brighter_fatter": "flux", "cti": "charge_injection_distance", "ac_location": "source_ac"}


def edr3(page: Page) -> None:
    names = [*lab.GATES[:5], "1D"]
    results = np.empty((len(names), 2, 3))
    for name, result in zip(names, results, strict=True):
        unit = lab.LSF if name == "1D" else f"{lab.DEVICE}-WC0-{name}"
        fitted, scored = lab.windows(unit, 4000), lab.windows(unit, 1500, seed=2)
        for index, instrument in enumerate(("gaia-edr3", "gaia")):
            calibrator = lab.calibrated(fitted, instrument)
            located = streamcal.locate(scored, calibrator, constrain=False)
            errors = [
                1000 * lab.rms(lab.column(located, f"fit_{axis}") - lab.column(located, f"source_{axis}"))
                for axis in ("al", "ac")
            ]
            result[index] = lab.rms(lab.residuals(scored, calibrator)), *errors
        (old, old_al, old_ac), (new, new_al, new_ac) = result
        page.say(
            f"{name}: rms residual {old:.3f} to {new:.3f} % of the peak ({old / new:.1f} times); location "
            f"error AL {old_al:.2f} to {new_al:.2f}, AC {old_ac:.2f} to {new_ac:.2f} millipixel"
        )
    figure, axes = page.panels(1, 3)
    titles = ["rms residual, % of the peak", "AL location error, millipixel", "AC location error, millipixel"]
    for index, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        for variant, (label, style) in enumerate([("gaia-edr3", "C1s"), ("gaia", "C2o")]):
            panel.plot(names, results[:, variant, index], style, label=label, markersize=8 - 3 * variant)
        panel.set(title=title, **({"ylim": (0, 9)} if index else {"yscale": "log"}))
        panel.tick_params("x", labelrotation=45)
    axes[0].legend()
    page.save(figure)


def _thirds(table: pa.Table, calibrator: streamcal.Calibrator, cause: str) -> Floats:
    """(3, samples): the mean residual in each third of the windows, sorted by a column."""
    residuals = lab.residuals(table, calibrator)[np.argsort(lab.column(table, cause))]
    return np.array([part.mean(axis=0) for part in np.array_split(residuals, 3)])


def dr5(page: Page) -> None:
    figure, axes = page.panels(1, 3)
    for unit, usual in ((lab.LSF, 100_000), (lab.NOGATE, 8000)):
        for panel, (effect, cause) in zip(axes, _EFFECTS.items(), strict=True):
            if unit != lab.LSF and effect == "ac_location":
                continue
            # The AC location has a twentieth of the effect of the others, and drowns in noise sooner.
            count = 1_000_000 if effect == "ac_location" else usual
            fitted, scored = (
                lab.windows(unit, count, **{effect: 1}),
                lab.windows(unit, count // 2, 2, **{effect: 1}),
            )
            trends = []
            for instrument in ("gaia", "gaia-dr5"):
                low, _, high = _thirds(scored, lab.calibrated(fitted, instrument), cause)
                trends.append(lab.rms(high - low))
                if unit == lab.LSF:
                    panel.plot(np.arange(18) - 8.5, high - low, ".-", label=instrument)
            panel.set(title=f"by {cause}", xlabel="AL, pixels")
            page.say(
                f"{unit}, {effect}: trend {trends[0]:.4f} to {trends[1]:.4f} % of the peak "
                f"({trends[0] / trends[1]:.1f} times)"
            )
    axes[0].set_ylabel("upper − lower third, % of the peak")
    axes[0].legend(loc="lower left", handlelength=1, fontsize=8)
    page.save(figure)
