"""Imports run one way."""

import ast
from pathlib import Path

import streamcal

# Each may import only those before it. docs/architecture.md says what they are.
LAYERS = [
    *(
        "arrays",
        "errors",
        "process",
        "_ext",
        "model",
        "instrument",
        "windows",
        "simulate",
        "bases",
        "telescope",
    ),
    *("store", "calibrate", "replay", "measure", "auxiliary", "extract", "report", "cli"),
]
# Solution.plot() loads the plotting code when it is called.
EXCEPTIONS = {("model", "report")}


def test_no_module_imports_from_a_layer_above_it():
    root, upward = Path(streamcal.__file__).parent, set()
    for path in root.rglob("*.py"):
        if (own := path.relative_to(root).parts[0].removesuffix(".py")).startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("streamcal."):
                other = node.module.split(".")[1]
                if LAYERS.index(other) > LAYERS.index(own):
                    upward.add((own, other))
    assert upward == EXCEPTIONS
