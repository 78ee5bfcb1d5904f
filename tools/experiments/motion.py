"""What the motion of an image does to its profile, and how well quadrature follows it."""

import dataclasses

import numpy as np

from experiments import lab
from experiments.drawing import Page, show
from streamcal.arrays import Floats
from streamcal.model.compiled import Model
from streamcal.model.estimate import model_of
from streamcal.simulate import Effects, TrueProfile


def shear(page: Page) -> None:
    fitted = lab.solution(lab.calibrated(lab.windows(lab.NOGATE, 4000)), lab.NOGATE).profile
    figure, axes = page.panels(2, 3, 2.1, sharex=True, sharey=True)
    for panel, (al_rate, ac_rate) in zip(axes[0], [(0, 0), (0.226, 0.974), (0.226, -0.974)], strict=True):
        image = lab.oversampled(fitted, al_rate=al_rate, ac_rate=ac_rate)
        drawn = show(
            panel, 100 * image / image.max(), f"AL {al_rate:g}, AC {ac_rate:g} pixel/s", step=1 / lab.FINE
        )
    figure.colorbar(drawn, ax=axes[0], label="% of the peak")

    peak = lab.oversampled(fitted, ac_rate=0.975).max()

    def shearing(profile: TrueProfile | None) -> Floats:
        """The part of the difference between the two AC rates that is odd in the AL rate."""
        images = [
            sign * lab.oversampled(profile or fitted, al_rate=al_rate, ac_rate=ac_rate)
            for al_rate, ac_rate, sign in [
                (-0.045, 0.975, 1),
                (-0.045, -0.975, -1),
                (0.045, 0.975, -1),
                (0.045, -0.975, 1),
            ]
        ]
        return np.asarray(100 * np.sum(images, axis=0) / 2 / peak)

    model, truth = shearing(None), shearing(TrueProfile(lab.NOGATE))
    limit = float(np.abs(truth).max())
    for panel, image, title in zip(
        axes[1],
        (model, truth, 10 * (truth - model)),
        ("shear at AL −0.045: model", "simulator", "10 × their difference"),
        strict=True,
    ):
        drawn = show(panel, image, title, limit, 1 / lab.FINE)
    figure.colorbar(drawn, ax=axes[1], label="% of the peak")
    page.say(f"largest shear: model {np.abs(model).max():.2f}, simulator {limit:.2f} % of the peak")
    page.say(f"largest disagreement: {np.abs(truth - model).max():.3f} % of the peak")
    page.save(figure)


def lsf_smear(page: Page) -> None:
    unit = "FOV1-ROW7-AF5-WC1"
    calibrator = lab.calibrated(lab.windows(unit, 20_000), trained_on=None)
    fitted, true = lab.solution(calibrator, unit).profile, TrueProfile(unit)
    figure, axes = page.panels(1, 3)
    u, still = lab.along_scan(fitted)
    for rate in (0.02, 0.04, 0.06):
        change = 100 * (lab.along_scan(fitted, al_rate=rate)[1] - still) / still.max()
        truth = 100 * (lab.along_scan(true, al_rate=rate)[1] - lab.along_scan(true)[1]) / still.max()
        axes[0].plot(u, change, label=f"{rate} pixel/s")
        axes[0].plot(u, truth, "k:", linewidth=1)
    axes[0].set(
        xlim=(-4, 4), title="smeared − still (dots: simulator)", ylabel="% of the peak", xlabel="AL, pixels"
    )
    axes[0].legend(loc="lower left", handlelength=1, fontsize=8)
    mirrored = np.abs(
        lab.along_scan(fitted, al_rate=-0.06)[1] - lab.along_scan(fitted, al_rate=0.06)[1]
    ).max()
    page.say(f"peak at 0.06 pixel/s: model {change.min():.3f} %, simulator {truth.min():.3f} %")
    page.say(f"change on reversing the rate: {100 * mirrored / still.max():.1g} % of the peak")

    # The same stars at each rate, so that the thirds differ in nothing else.
    table = lab.windows(unit, 3000, seed=2)
    rates = np.quantile(lab.column(table, "al_rate"), [1 / 6, 1 / 2, 5 / 6])
    stars = {name: lab.column(table, name) for name in ("nu_eff", "mu", "source_al")}
    for panel, title, own in zip(
        axes[1:], ("median rate for all", "each window's rate"), (0, 1), strict=True
    ):
        means = [
            (true(**stars, al_rate=rate)[..., 0] - fitted(**stars, al_rate=rate if own else rates[1])).mean(0)
            for rate in rates
        ]
        curves = 100 * np.array(means) / still.max()
        for rate, curve in zip(rates, curves, strict=True):
            panel.plot(np.arange(18) - 8.5, curve, ".-", label=f"{rate:+.3f} pixel/s")
        panel.set(title=f"residual, {title}", xlabel="AL, pixels", ylim=(-0.11, 0.07))
        page.say(
            f"{title}: the outer thirds differ by {np.abs(curves[0] - curves[2]).max():.4f} % of the peak"
        )
    plain = lab.solution(lab.calibrated(lab.windows(unit, 20_000, corner=0), trained_on=None), unit).profile
    true = TrueProfile(unit, effects=Effects(corner=0))
    low, high = (
        (true(**stars, al_rate=rate)[..., 0] - plain(**stars, al_rate=rate)).mean(0) for rate in rates[::2]
    )
    page.say(f"the same without the corner effect: {100 * np.abs(high - low).max() / still.max():.1g} %")
    axes[2].legend(loc="lower left", fontsize=8)
    page.save(figure)


def quadrature(page: Page) -> None:
    fitted = lab.solution(lab.calibrated(lab.windows(lab.NOGATE, 4000)), lab.NOGATE)
    model, table = model_of(fitted), lab.windows(lab.NOGATE, 300, seed=2)
    stars = {name: lab.column(table, name) for name in ("nu_eff", "mu", "source_al", "source_ac", "al_rate")}

    def profiles(count: int, ac_rate: float) -> Floats:
        assert model.spec.exposure is not None
        spec = dataclasses.replace(
            model.spec, exposure=dataclasses.replace(model.spec.exposure, n_nodes=count)
        )
        other = Model(spec, model.components, model.dependences)
        return other.evaluate(fitted.coefficients, other.windows({**stars, "ac_rate": ac_rate})[0])

    figure, axes = page.panels(1, 1)
    counts = [*range(2, 17), 20, 24, 32]
    for ac_rate in (0.1, 0.5, 1.0):
        exact = profiles(200, ac_rate)
        errors = {
            count: 100 * np.max(np.abs(profiles(count, ac_rate) - exact) / exact.max(axis=1, keepdims=True))
            for count in counts
        }
        axes.semilogy(counts, list(errors.values()), ".-", label=f"AC rate {ac_rate} pixel/s")
        listed = ", ".join(f"K = {count}: {errors[count]:.2g}" for count in (5, 9, 12, 16))
        page.say(f"AC rate {ac_rate}: worst error in % of the peak, {listed}")
    for count in (9, 16):
        calibrator = lab.calibrated(lab.windows(lab.NOGATE, 4000), lab.gaia(scan={"quadrature_nodes": count}))
        page.say(
            f"calibrated with K = {count}: rms residual {lab.rms(lab.residuals(table, calibrator)):.4f} %"
        )
    axes.axvline(9, color="0.7", zorder=0)
    axes.set(xlabel="Gauss-Legendre nodes, K", ylabel="worst error, % of the peak")
    axes.legend()
    page.save(figure)
