"""The corner effect: how the PSF changes along a CCD, and what it takes to calibrate that."""

import itertools

import numpy as np

from experiments import lab
from experiments.drawing import Page, show
from streamcal.model.estimate import model_of
from streamcal.simulate import TrueProfile


def gate_widths(page: Page) -> None:
    figure, axes = page.panels(1, 2, sharey=True)
    lines = [lab.gaia().exposure(gate).fiducial_line for gate in lab.GATES]
    for (panel, (kind, ccd)), fov in itertools.product(zip(axes, lab.TYPES.items(), strict=True), (1, 2)):
        device = f"FOV{fov}-{ccd}"
        units = [f"{device}-WC0-{gate}" for gate in lab.GATES]
        calibrator = lab.calibrated(lab.windows(units, 1200), trained_on=units[0])
        model = np.array([lab.fwhm(*lab.along_scan(lab.solution(calibrator, one).profile)) for one in units])
        truth = np.array([lab.fwhm(*lab.along_scan(TrueProfile(unit))) for unit in units])
        panel.plot(lines, model - truth[0], "so"[fov - 1], color=f"C{fov - 1}", label=f"FOV{fov}, model")
        panel.plot(lines, truth - truth[0], color=f"C{fov - 1}", linewidth=1, label=f"FOV{fov}, simulator")
        panel.set(title=f"{ccd}, {kind}", xlabel="fiducial line of the gate")
        page.say(
            f"{device} {kind}: NOGATE {model[0]:.3f} pixel; GATE4 less that: {model[-1] - model[0]:+.4f}, "
            f"simulator {truth[-1] - truth[0]:+.4f}; worst error {np.abs(model - truth).max():.4f}"
        )
    axes[0].set_ylabel("AL FWHM − true NOGATE, pixels")
    axes[0].legend()
    page.save(figure)


def tau_residuals(page: Page) -> None:
    figure, axes = page.panels(2, 4, 2.0)
    for index, (kind, ccd) in enumerate(lab.TYPES.items()):
        unit = f"FOV1-{ccd}-WC0-NOGATE"
        fitted, scored = (lab.windows(unit, 4000, seed) for seed in (1, 2))
        rate = lab.column(scored, "ac_rate")
        for row, order in zip(axes, (1, 3), strict=True):
            instrument = lab.gaia(gates={"NOGATE": {"tau_order": order}})
            residuals = lab.residuals(scored, lab.calibrated(fitted, instrument, unit)).reshape(-1, 18, 12)
            maps = [np.median(residuals[sign * rate > 0.37], axis=0) for sign in (-1, 1)]
            for panel, image, side in zip(row[2 * index :], maps, ("< −0.37", "> 0.37"), strict=False):
                drawn = show(panel, image, f"{kind}, τ order {order}\nAC rate {side}", 0.5)
            page.say(
                f"{kind}, τ order {order}: largest median residual {np.abs(maps).max():.3f}, "
                f"rms {lab.rms(residuals):.3f} % of the peak"
            )
    figure.colorbar(drawn, ax=axes, label="median residual, % of the peak")
    page.save(figure)


def tau_constraint(page: Page) -> None:
    figure, axes = page.panels(1, 2)
    true, rates, errors = TrueProfile(lab.NOGATE), np.linspace(-1, 1, 41), []
    for scale, name in ((1.0, "full range"), (0.25, "a quarter")):
        fitted = lab.solution(lab.calibrated(lab.windows(lab.NOGATE, 4000, ac_rate_scale=scale)), lab.NOGATE)
        groups = [group for group in model_of(fitted).layout.groups if group.is_shape]
        errors.append([fitted.errors[group.parameters] for group in groups])
        peaks = true(ac_rate=rates, **lab.STAR).max(axis=(1, 2))
        missed = (fitted.profile(ac_rate=rates, **lab.STAR) - true(ac_rate=rates, **lab.STAR)) ** 2
        actual = 100 * np.sqrt(missed.mean(axis=(1, 2))) / peaks
        variance = np.einsum("nii->ni", fitted.profile_covariance(ac_rate=rates, **lab.STAR))
        (line,) = axes[1].semilogy(rates, actual, label=f"{name}: actual")
        formal = 100 * np.sqrt(variance.mean(axis=1)) / peaks
        axes[1].semilogy(rates, formal, "--", color=line.get_color(), label="formal")
        page.say(f"{name}: rms error {actual[20]:.3f} % of the peak at rest, {actual[-1]:.3f} at 1 pixel/s")
    ratios = [narrow / wide for wide, narrow in zip(*errors, strict=True)]
    names = ["constant", "linear", "quadratic"]
    axes[0].boxplot(ratios, showfliers=False)
    axes[0].set_xticks([1, 2, 3], names)
    axes[0].set(xlabel="term in τ", ylabel="formal error, quarter ÷ full range", ylim=(0, None))
    axes[1].set(xlabel="AC rate of the prediction, pixel/s", ylabel="rms error, % of the peak")
    axes[1].legend(ncols=2, loc="upper center", fontsize=8)
    axes[1].margins(y=0.25)
    listed = ", ".join(f"{name} {np.median(ratio):.1f}" for name, ratio in zip(names, ratios, strict=True))
    page.say(f"median growth of the formal errors: {listed}")
    page.save(figure)
