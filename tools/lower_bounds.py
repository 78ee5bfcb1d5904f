"""Print pip constraints that hold every dependency, those of the extras too, at its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())["project"]
extras = [names for extra, names in project["optional-dependencies"].items() if extra != "test"]
for requirement in sorted({*project["dependencies"], *(name for names in extras for name in names)}):
    if ">=" not in requirement:
        raise SystemExit(f"pyproject.toml gives {requirement} no lower bound.")
    print(requirement.replace(">=", "=="))
