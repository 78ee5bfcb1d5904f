"""Imports run one way, and no package reaches into another's underscore names."""

import ast
from pathlib import Path

import streamcal

# Each may import only those before it. docs/architecture.md says what they are.
LAYERS = [
    "arrays",
    "errors",
    "process",
    "progress",
    "outputs",
    "_ext",
    "model",
    "instrument",
    "windows",
    "simulate",
    "bases",
    "figures",
    "exports",
    "solution",
    "telescope",
    "store",
    "ledger",
    "solving",
    "screening",
    "live",
    "training",
    "archive",
    "measure",
    "auxiliary",
    "choice",
    "images",
    "diagnostics",
    "pages",
    "pipeline",
    "cli",
]
NAMED_TUPLE = {"_asdict", "_fields", "_replace"}


def nodes():
    """Every node of the source, with its package."""
    root = Path(streamcal.__file__).parent
    for path in root.rglob("*.py"):
        if not (own := path.relative_to(root).parts[0].removesuffix(".py")).startswith("__"):
            yield from ((own, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports_ours(node):
    return isinstance(node, ast.ImportFrom) and (node.module or "").startswith("streamcal.")


def test_no_module_imports_from_a_layer_above_it():
    pairs = {(own, node.module.split(".")[1]) for own, node in nodes() if imports_ours(node)}
    assert {(own, other) for own, other in pairs if LAYERS.index(other) > LAYERS.index(own)} == set()


def test_underscore_names_stay_in_their_package():
    defined, used = set(), set()
    for own, node in nodes():
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add((own, node.name))
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add((own, node.id))
        elif isinstance(node, ast.Attribute):
            is_mine = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            (defined if is_mine else used).add((own, node.attr))
        elif imports_ours(node) and node.module.split(".")[1] != own:
            used |= {(f"{own}, by import", alias.name) for alias in node.names}
    private = {(own, name) for own, name in used if name.startswith("_") and not name.endswith("__")}
    assert {(own, name) for own, name in private - defined if name not in NAMED_TUPLE} == set()
