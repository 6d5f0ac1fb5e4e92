"""Data moves one way, and no files import each other."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_surprisal

PACKAGE = Path(pymc_surprisal.__file__).parent
PYMC = {"pymc", "pytensor", "compat"}
MODEL = {*PYMC, "symbolic", "fit", "likelihood", "tiles", "latent", "targets"}
ARRAYS = {"arrays", "tasks", "densities", "integrals", "tails", "scores"}
# In the order of the table in docs/contributing.md.
ALLOWED = {
    "arrays": set(),
    "symbolic": PYMC,
    "fit": {*PYMC, "symbolic", "arrays"},
    "tiles": {*PYMC, "symbolic"},
    "likelihood": {*PYMC, "symbolic", "fit", "tiles"},
    "latent": {*MODEL, "tasks"} - {"targets"},
    "targets": {*MODEL, "arrays"},
    "tasks": set(),
    "densities": {"tasks"},
    "integrals": {"tasks", "densities"},
    "tails": {"arrays"},
    "scores": {"arrays", "tails"},
    "tables": {"arrays", "scores"},
    "plots": {"arrays", "tails", "scores", "matplotlib"},
    "series": {"arrays", "tails", "scores"},
    "scoring": MODEL | ARRAYS,
    "effects": MODEL | ARRAYS,
    "refitting": {*MODEL, *ARRAYS, "scoring", "arviz"},
}
ADD_ONS = {"bambi", "pymc_extras", "pymc_bart", "nutpie", "polars", "arviz_plots", "preliz"}
RESTRICTED = {*ALLOWED, *PYMC, *ADD_ONS, "arviz", "matplotlib"}


def imports_of(path):
    """Each imported name in full, also from inside a function."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                yield name.removeprefix("pymc_surprisal.")


def test_every_folder_has_a_rule():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ALLOWED)


@pytest.mark.parametrize("folder", ALLOWED)
def test_data_moves_one_way(folder):
    paths = (PACKAGE / folder).rglob("*.py")
    imported = {name.split(".")[0] for path in paths for name in imports_of(path)}
    assert imported & RESTRICTED - {folder} <= ALLOWED[folder]


def test_no_files_import_each_other():
    files = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    needs = {
        file: {each for name in imports_of(path) for each in (name, name.rpartition(".")[0])}
        & files.keys()
        for file, path in files.items()
    }
    order = list(TopologicalSorter(needs).static_order())  # Raises at a circle, and names it.
    assert order.index("tiles.rules") < order.index("tiles.planner") < order.index("scoring.calls")
