"""Rerun the experiments behind the manual on simulated optics.

Prints the measured figures, and draws the pictures into docs/figures. Needs the extra `plot`.
"""

import argparse
from pathlib import Path

from experiments import beyond, companions, comparison, corner, drifts, motion, plans, shifts
from experiments.drawing import Page

from streamcal.process import single_threaded_blas

EXPERIMENTS = {
    "shear": motion.shear,
    "lsf-smear": motion.lsf_smear,
    "quadrature": motion.quadrature,
    "gate-widths": corner.gate_widths,
    "tau-residuals": corner.tau_residuals,
    "tau-constraint": corner.tau_constraint,
    "shifts": shifts.recovery,
    "edr3": comparison.edr3,
    "dr5": comparison.dr5,
    "plans": plans.gains,
    "auxiliary": beyond.auxiliary,
    "changes": beyond.changes,
    "companions": companions.limits,
    "drifts": drifts.errors,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Example: python tools/reproduce.py shifts")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"all by default: {', '.join(EXPERIMENTS)}")
    parser.add_argument(
        "--figures", type=Path, default=Path(__file__).parents[1] / "docs" / "figures", metavar="DIR"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in EXPERIMENTS]:
        parser.error(f"there is no experiment {unknown[0]!r}. Choose from: {', '.join(EXPERIMENTS)}.")
    arguments.figures.mkdir(parents=True, exist_ok=True)
    with single_threaded_blas:
        for name in arguments.names or EXPERIMENTS:
            print(f"\n{name}", flush=True)
            EXPERIMENTS[name](Page(arguments.figures / f"paper-{name}.png"))


if __name__ == "__main__":
    main()
