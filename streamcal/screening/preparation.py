"""Find out how wrong a block's locations, fluxes and backgrounds are, and make it ready for the fold."""

import math
from dataclasses import replace

import numpy as np

from streamcal.instrument import Instrument, Unit
from streamcal.model.compiled import Model
from streamcal.model.refit import BACKGROUND, EVERYTHING, Fits, Noise, with_first_locations
from streamcal.model.windows import Windows
from streamcal.screening.corrections import Corrected, Survey, stated_kinds
from streamcal.screening.pilot import Pilot, PilotFit, pilot_sample
from streamcal.screening.scatter import middle

_MOST_TURNS = 5
# The turns end when the corrections move a typical window's profile by less than this share of its peak.
_SETTLED = 0.003


def prepare(instrument: Instrument, unit: Unit, model: Model, block: Windows) -> tuple[Corrected, Pilot]:
    """The corrected block, and the pilot to screen it against. A clean block comes back as it is.

    The pilot and the corrections of its own windows are improved in turns. Only then is the whole block
    corrected, so that all its windows have a say in the gauges, and the pilot is brought into line.
    """
    settings, errors = instrument.screening, instrument.errors
    noise = Noise(unit.read_noise, settings.error_floor)
    if errors.enabled:
        block = with_first_locations(block, model.spec.geometry)
    sample = current = pilot_sample(model, block, settings)
    if not errors.enabled:
        found = Corrected.unchanged(block)
        found.findings.scatter[:] = math.nan
        return found, PilotFit(model, sample, noise, settings).from_mean()

    stated = stated_kinds(block, errors)
    if errors.fit_background:
        current, mean = sample.copy(), Pilot.mean(model, len(sample) / settings.windows_a_term)
        fits = Fits.of(mean.sampler(model), mean.amplitudes(sample), sample, noise)
        current.subtract(np.nan_to_num(fits.values[:, BACKGROUND]))
    pilot = PilotFit(model, current, noise, settings).from_mean()
    # Half of a 2D pilot's windows show any error that matters, and cost a clean block half as much.
    glance = (
        sample[: len(sample) // 2] if model.spec.n_shifts > 1 and len(block) > 8 * len(sample) else sample
    )
    survey = Survey(model, pilot, glance, noise, errors)
    suspects = stated | survey.suspects()
    if not (suspects.any() or survey.noise_slope() or (settings.enabled and survey.has_wide_tail())):
        return Corrected.unchanged(block), pilot

    if glance is not sample:
        survey = Survey(model, pilot, sample, noise, errors)
    if slope := survey.noise_slope():
        noise = replace(noise, slope=slope)
        survey = Survey(model, pilot, sample, noise, errors)
    for _ in range(_MOST_TURNS):
        found = survey.corrected(settings.enabled, np.array(EVERYTHING))
        suspects |= survey.suspects() | found.findings.loose
        if _movement(current, found) < _SETTLED and not (found.too_wide.any() and current is sample):
            break
        current = found.windows
        pilot = PilotFit(model, found.narrow, noise, settings).improved(pilot)
        survey = Survey(model, pilot, sample, noise, errors)
    if len(sample) < len(block):
        survey = Survey(model, pilot, block, noise, errors)
    found = survey.corrected(settings.enabled, suspects)
    found.findings.noise_slope = slope
    sample = pilot_sample(model, found.narrow, settings)
    return found, PilotFit(model, sample, noise, settings).finished(pilot)


def _movement(before: Windows, found: Corrected) -> float:
    """Roughly, for a profile that is two pixels wide."""
    after = found.windows
    peaks = np.fmax.reduce(after.samples, axis=1)
    changes = [
        0.5 * (after.source_al - before.source_al),
        0.5 * (after.source_ac - before.source_ac),
        after.flux / before.flux - 1,
        np.fmax.reduce(after.samples - before.samples, axis=1)
        / np.fmax(peaks, 1)
        * math.sqrt(after.n_samples),
    ]
    return max(middle(np.abs(np.nan_to_num(change))) for change in changes)
