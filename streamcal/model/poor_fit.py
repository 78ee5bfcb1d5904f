"""Why a solution does not fit its windows. The names are public, in the `poor_fit` column."""

from streamcal.model.estimate import Estimate

_CAUSES = {
    "locations": "The stars are not where `source_al` and `source_ac` say. Calibrate without the plain fit "
    "(--no-plain-fit); with few windows an interval, state the error in `source_al_error`.",
    "fluxes": "The stars are not as bright as `flux` says. Check that it is in electrons, or leave it out.",
    "flux_scale": "The windows hold more light than `flux`, or far less, so the profile's scale is wrong. "
    "Give the total flux in electrons, or leave the column out.",
    "background": "Background is left in the samples, or too much was removed. Use --fit background.",
    "time": "The windows fit each other but not the running solution, so the optics have changed. Add a "
    "reset, shorten `time_constant`, or use --trend.",
    "brightness": "Bright and faint stars differ, as on a detector that is not linear. Leave out the "
    "brightest, or give the model the dependence `signal`.",
    "basis": "The windows share a shape that the basis cannot make. Train one with `streamcal basis train`, "
    "or raise `components`.",
    "dependences": "The windows differ from one another in a way that the model cannot follow. Check that "
    "each dependence (such as `nu_eff`) and each rate belongs to its row, that the windows are single stars, "
    "and that the model has every dependence that matters, at a high enough order.",
    "mixture": "Over a third of the windows are unlike the rest, and the solution is that of the rest. Check "
    "the `unit` column, and look at the others with --rejects.",
}


def explain(cause: str) -> str:
    """The likely cause and its cure."""
    return _CAUSES.get(cause, "")


def warning(solution: Estimate) -> str:
    return (
        f"{solution.unit}: the solution at {solution.start:.10g} fits poorly, with a misfit of "
        f"{solution.misfit or 0:.1%}. {explain(solution.poor_fit or '')} `streamcal status` lists every "
        "unit that does."
    )
