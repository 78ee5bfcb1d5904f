"""Build, read and write the mean profiles and components that solutions are made of."""

from streamcal.bases.components import build_components
from streamcal.bases.defaults import default_basis, generic_basis
from streamcal.bases.files import basis_bytes, fingerprint, read_basis, write_basis
from streamcal.bases.projection import project

__all__ = [
    "basis_bytes",
    "build_components",
    "default_basis",
    "fingerprint",
    "generic_basis",
    "project",
    "read_basis",
    "write_basis",
]
