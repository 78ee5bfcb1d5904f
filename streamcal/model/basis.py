"""A mean profile and the components that are added to it."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamcal.arrays import Floats
from streamcal.model.functions import Functions


@dataclass(frozen=True, eq=False)
class Components:
    """G_n(u, v) = Σ alpha[n, i, j] f_i(u) g_j(v), or H_n(u) = Σ alpha[n, i, 0] f_i(u) for an LSF.

    Attributes
    ----------
    alpha : (1 + n_components, n_al_functions, n_ac_functions or 1) array
        Row 0 is the mean and adds up to 1; every other row adds up to 0. The shift components come next
        (the mean's derivative AL, then AC for a PSF), then the shape components, most important first,
        orthogonal to the shifts.
    scales : (n_components,) array
        The rms that each component's weight is expected to have, which sets the width of the prior.
    """

    alpha: Floats
    scales: Floats

    def __len__(self) -> int:
        return len(self.scales)

    @property
    def al(self) -> Functions:
        return Functions((self.alpha.shape[1] - 3) // 4)

    @property
    def ac(self) -> Functions | None:
        return Functions((self.alpha.shape[2] - 3) // 4) if self.alpha.shape[2] > 1 else None

    @property
    def n_shifts(self) -> int:
        return 1 if self.ac is None else 2


@dataclass(frozen=True, eq=False)
class Basis:
    """The components of all units: generic ones under `lsf` and `psf`, trained ones under `psf/GROUP`."""

    entries: Mapping[str, Components]

    def find(self, kind: str, group: str) -> Components | None:
        """The components trained for a group of units, or else the generic ones."""
        return self.entries.get(f"{kind}/{group}", self.entries.get(kind))
