"""Real and independent data, which live beside the checkout and not in it."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("STREAMCAL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def shared(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with streamcal; point STREAMCAL_DATA at a folder that has it")
    return path
