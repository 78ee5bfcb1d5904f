"""`predict` and `locate` for tables in memory."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from streamcal.errors import StreamcalError, StreamcalWarning
from streamcal.instrument.rates import TablePath
from streamcal.measure.locating import Locator
from streamcal.measure.matching import Calibration, Matcher
from streamcal.measure.predicting import Predictor
from streamcal.process import single_threaded_blas
from streamcal.progress import Progress
from streamcal.telescope import BasisSource, InstrumentSource
from streamcal.windows import each_batch, find_sources
from streamcal.windows.reading import Reading


def predict(
    windows: Any,
    store: Calibration,
    *,
    errors: bool = False,
    columns: Mapping[str, str] | None = None,
    pixel_scale: TablePath | None = None,
    native_rate: TablePath | None = None,
    progress: Progress | None = None,
) -> pa.Table:
    """The windows with `model`: the profile of unit flux, as calibrated, laid out as `samples`.

    Parameters
    ----------
    windows
        Paths, or anything that `Calibrator.update` takes.
    store : path, Store or Calibrator
        A store gives each row the solution for its time, a calibrator its current one. For many small
        batches, open a `Store` once.
    errors : bool
        Add `model_error`, each sample's standard error.
    columns, pixel_scale, native_rate
        As for `Calibrator`.
    progress : callable, optional
        As for `run`.
    """
    matcher = Matcher(store, "predict", Reading(columns, pixel_scale, native_rate))
    return _apply(Predictor(matcher, errors), windows, columns, progress)


def locate(
    windows: Any,
    store: Calibration | None = None,
    *,
    fit: str | Iterable[str] = (),
    sources: int = 1,
    constrain: bool = True,
    instrument: InstrumentSource | None = None,
    basis: BasisSource | None = None,
    columns: Mapping[str, str] | None = None,
    pixel_scale: TablePath | None = None,
    native_rate: TablePath | None = None,
    progress: Progress | None = None,
) -> pa.Table:
    """The windows with `fit_al`, `fit_ac`, `fit_flux`, their `*_error`, `chi2`, `dof` and `flags`.

    Parameters
    ----------
    windows, columns, pixel_scale, native_rate, progress
        As for `predict`. No predicted location is needed.
    store : path, Store or Calibrator, optional
        Without one, the mean profile of `basis` for `instrument` (by default Gaia's) is fitted.
    fit : iterable of {"background", "ac-rate"}
        Fit these too, and add `model`, `fit_background` and, if asked for, `fit_ac_rate`.
    sources : {1, 2}
        With 2, look for a companion, and add `n_sources`; `fit_al_2`, `fit_ac_2` and `fit_flux_2` of the
        fainter source, with their errors; `delta_chi2`; and `fit_samples`, the whole fitted window.
    constrain : bool
        Apply the non-chromatic constraint, so that locations are relative to the origin of a source of the
        reference colour. Otherwise they are in the frame of the calibration's predicted locations.
    """
    matcher = Matcher(store, "locate", Reading(columns, pixel_scale, native_rate), instrument, basis)
    return _apply(Locator(matcher, fit, constrain, sources), windows, columns, progress)


def _apply(
    measure: Predictor | Locator, windows: Any, columns: Mapping[str, str] | None, progress: Progress | None
) -> pa.Table:
    matcher = measure.matcher
    with single_threaded_blas:
        given = each_batch(find_sources(windows, columns), progress, measure.stage)
        batches = [measure(*placed) for placed in given]
    if 2 * matcher.skipped.total() > matcher.n_rows:
        warnings.warn(matcher.complaint(), StreamcalWarning, stacklevel=3)
    tables = [pa.table(batch) for batch in batches or [measure(pa.record_batch({}), "the windows", 0)]]
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise StreamcalError(
            f"The inputs do not make one table ({error}). Give them one at a time."
        ) from None
