"""How faint a companion `locate` finds. It prints a table, and draws nothing."""

import numpy as np
import pyarrow as pa

import streamcal
from experiments import lab
from experiments.drawing import Page
from streamcal.arrays import Floats
from streamcal.simulate import Effects, TrueProfile

_SEPARATIONS = (0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 4.0)
_STEP_MAG, _N_STEPS = 0.25, 40
_N_STARS = 100


def _companion_light(unit: str, stars: pa.Table, separation: float, rng: np.random.Generator) -> Floats:
    """(windows, samples): the electrons of a companion as bright as each star."""
    names = "nu_eff", "mu", "source_al", "source_ac", "al_rate", "ac_rate"
    where = {name: lab.column(stars, name) for name in names}
    angle = rng.uniform(0, 2 * np.pi, len(stars))
    where["source_al"] = where["source_al"] + separation * (np.sign if unit == lab.LSF else np.array)(
        np.cos(angle)
    )
    where["source_ac"] = where["source_ac"] + separation * np.sin(angle) * (unit != lab.LSF)
    profiles = TrueProfile(unit, "gaia", Effects(evolution=0))(**where).reshape(len(stars), -1)
    return np.asarray(np.maximum(profiles, 0) * lab.column(stars, "flux")[:, None])


def _limit(calibrator: streamcal.Calibrator, stars: pa.Table, light: Floats, rng: np.random.Generator) -> str:
    """By bisection over the contrast."""
    found, missed = -1, _N_STEPS
    while missed - found > 1:
        step = (found + missed) // 2
        samples = lab.column(stars, "samples") + rng.poisson(light * 10 ** (-0.4 * _STEP_MAG * step))
        pairs = stars.drop_columns("samples").append_column("samples", [list(samples)])
        counts = lab.column(streamcal.locate(pairs, calibrator, sources=2), "n_sources")
        found, missed = (step, missed) if np.mean(counts == 2) >= 0.9 else (found, step)
    return "–" if found < 0 else f"{found * _STEP_MAG:g}"


def limits(page: Page) -> None:
    rng = np.random.default_rng(0)
    page.say(f"| Separation, pixels | {' | '.join(f'{apart:g}' for apart in _SEPARATIONS)} |")
    for label, unit, count, magnitudes in (
        ("NOGATE", lab.NOGATE, 2000, (13, 17)),
        ("1D", lab.LSF, 20_000, (13, 16, 19)),
    ):
        calibrator = lab.calibrated(lab.windows(unit, count), trained_on=unit)
        for magnitude in magnitudes:
            stars = lab.windows(unit, _N_STARS, seed=2, magnitudes=(magnitude, magnitude))
            row = [
                _limit(calibrator, stars, _companion_light(unit, stars, apart, rng), rng)
                for apart in _SEPARATIONS
            ]
            page.say(f"| {label}, G = {magnitude} | {' | '.join(row)} |")
