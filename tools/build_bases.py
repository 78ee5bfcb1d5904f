"""Rebuild the bases that ship in the package: python tools/build_bases.py [NAME...]"""

import sys
from pathlib import Path

from streamcal import bases
from streamcal.bases.defaults import SHIPPED
from streamcal.instrument import load_instrument


def main(names: list[str]) -> None:
    for name in names or SHIPPED:
        # Without `shipped`, a seeing basis is built without reading the file that it replaces.
        instrument = load_instrument(name).updated({"basis": {"shipped": ""}} if SHIPPED[name] else {})
        basis = bases.generic_basis(instrument)
        path = Path(bases.__file__).with_name(f"{name}.npz")
        bases.write_basis(basis, path)
        print(f"{path}: {path.stat().st_size:,} bytes, fingerprint {bases.fingerprint(basis)}")


if __name__ == "__main__":
    main(sys.argv[1:])
