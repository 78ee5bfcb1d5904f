"""Why a window was not used. The lower-case names are public; the numbers are not."""

from enum import IntEnum, auto


class Reason(IntEnum):
    OK = 0
    # Found by the decoder, in the order in which it looks.
    UNKNOWN_UNIT = auto()
    GATED_1D = auto()
    TOO_MANY_UNITS = auto()
    TRUNCATED = auto()
    SWAPPED_AXES = auto()
    WRONG_LENGTH = auto()
    BAD_TIME = auto()
    SOURCE_OUTSIDE = auto()
    NO_RATE_CALIBRATION = auto()
    BAD_RATE = auto()
    BAD_DEPENDENCE = auto()
    OUT_OF_RANGE = auto()
    NO_FLUX = auto()
    BAD_BACKGROUND = auto()
    PEDESTAL = auto()
    # Found by the calibration.
    BORROWED_UNIT = auto()
    TOO_FEW_SAMPLES = auto()
    OUTLIER = auto()
    THINNED = auto()
    BEFORE_RESET = auto()
    FUTURE_TIME = auto()
    TOO_WIDE = auto()
    BAD_ERROR = auto()  # found by the decoder, after PEDESTAL


_ADVICE = {
    Reason.OK: "The window was accepted.",
    Reason.UNKNOWN_UNIT: "The instrument has no unit of this name: check --instrument, and compare `unit` "
    "with the names that `streamcal instrument NAME` prints.",
    Reason.GATED_1D: "A 1D window taken through another gate than its unit's has no model: leave these "
    "windows out, or add units for them to the instrument.",
    Reason.TOO_MANY_UNITS: "The input names more units than the limit: check that `unit` names a "
    "calibration unit and not a source, or split the input between stores.",
    Reason.TRUNCATED: "The window is marked `truncated` or has rows cut short, so it is not nominal: leave "
    "it out, or pad it to its unit's shape with nulls.",
    Reason.SWAPPED_AXES: "The nested window is AC × AL: transpose it, so that the outer list runs along "
    "the scan.",
    Reason.WRONG_LENGTH: "`samples` or `variance` is not the size that the unit takes: check the `unit` "
    "column and `samples` in the instrument, and mask a missing sample with null in place of dropping it.",
    Reason.BAD_TIME: "`time` is missing or outside the instrument's `time.range`, as nanoseconds and Julian "
    "days would be: convert it to the instrument's `time.unit`.",
    Reason.SOURCE_OUTSIDE: "`source_al` or `source_ac` is missing or outside the window, as an absolute "
    "position would be: give the offset from the window's centre, in pixels.",
    Reason.NO_RATE_CALIBRATION: "The auxiliary tables do not cover this unit and time: extend those given "
    "to --pixel-scale and --native-rate.",
    Reason.BAD_RATE: "A rate is missing or too large, as one in mas/s would be: give `al_rate` and `ac_rate` "
    "in pixel/s relative to the charge (mas/s go in `eta_dot` and `zeta_dot`), or raise `scan.max_al_rate` "
    "and `scan.max_ac_rate` for fast movers.",
    Reason.BAD_DEPENDENCE: "A dependence is missing or implausible, as a wavelength or a wavenumber in 1/nm "
    "would be where 1/µm is wanted: convert it to the unit of its `range` in the instrument.",
    Reason.OUT_OF_RANGE: "A dependence is outside its `range` in the instrument: check its unit, then widen "
    'the range or set `outside = "clamp"`.',
    Reason.NO_FLUX: "The flux, given or estimated, is not a positive number: give `flux` in electrons (null "
    "to have it estimated), and check that the background was not removed twice.",
    Reason.BAD_BACKGROUND: "`background` is infinite or absurd: give it in electrons a sample, or as null.",
    Reason.BAD_ERROR: "A stated error is negative: give a standard deviation, or null.",
    Reason.PEDESTAL: "Even the faintest sample is far above zero, so bias or background is still in "
    "`samples`: subtract it or use --fit background, or raise `screening.pedestal` if the profile does "
    "fill the window.",
    Reason.BORROWED_UNIT: "This unit borrows its solution, so its own windows are not fitted: supply windows "
    "of the unit that its `borrows` names.",
    Reason.TOO_FEW_SAMPLES: "Too many samples are masked: check for nulls and NaNs in `samples`, and for a "
    "`variance` that is not positive.",
    Reason.OUTLIER: "The window disagrees with the others of its unit, as a double star or a wrong location "
    "or flux would: check those columns, or raise `screening.clip_sigma` or `screening.error_floor`.",
    Reason.TOO_WIDE: "The window is wider than the others of its unit, as a close pair or a galaxy is: if "
    "these are single stars, give the model the dependence that widens them, or use --no-screening.",
    Reason.THINNED: "The interval already had enough windows with such dependences: raise "
    "`screening.cell_cap`, or set it to 0, to use them all.",
    Reason.BEFORE_RESET: "The window arrived after a reset that follows it in time: sort the input by time, "
    "or use `streamcal replay`.",
    Reason.FUTURE_TIME: "`time` is far ahead of the windows around it: correct it, sort the input by time, "
    "or use `streamcal replay`.",
}


def advice(name: str) -> str:
    """The likely cause of the rejection with this public name, and its cure, in one sentence."""
    return _ADVICE[Reason[name.upper()]]
