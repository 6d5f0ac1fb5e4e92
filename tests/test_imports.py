"""Data moves one way, and no files import each other."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_surprisal

PACKAGE = Path(pymc_surprisal.__file__).parent
PYMC = {"pymc", "pytensor", "compat"}
ARRAYS = {"utils", "stats", "results"}
# In the order of the table in docs/contributing.md.
ALLOWED = {
    "utils": set(),
    "graph": {*PYMC, "utils"},
    "stats": {"utils"},
    "model": {*PYMC, "utils", "graph", "stats"},
    "results": {"utils", "stats"},
    "pipeline": {*PYMC, *ARRAYS, "model"},
    "refitting": {*PYMC, *ARRAYS, "graph", "model", "pipeline", "arviz"},
    "api": {*PYMC, *ARRAYS, "model", "pipeline", "refitting"},
    "plots": {*ARRAYS, "api", "matplotlib"},
}
# A folder of `model` may import those before it.
MODEL_LAYERS = ["variables", "bambi", "inputs", "likelihood", "effects", "observations"]
# The other public functions, and the plots, work on saved scores.
TAKE_A_MODEL = {"refit", "score", "score_effects", "surprisal"}
ADD_ONS = {"bambi", "pymc_extras", "pymc_bart", "nutpie", "polars", "arviz_plots", "preliz"}
RESTRICTED = {*ALLOWED, *PYMC, *ADD_ONS, "arviz", "matplotlib"}


def imports_of(*paths):
    """Each imported name in full, also from inside a function."""
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                yield name.removeprefix("pymc_surprisal.")


def restricted_imports(*paths):
    return {name.split(".")[0] for name in imports_of(*paths)} & RESTRICTED


def test_every_folder_has_a_rule():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ALLOWED)
    assert {path.parent.name for path in PACKAGE.glob("model/*/__init__.py")} == set(MODEL_LAYERS)


@pytest.mark.parametrize("folder", ALLOWED)
def test_data_moves_one_way(folder):
    assert restricted_imports(*(PACKAGE / folder).rglob("*.py")) - {folder} <= ALLOWED[folder]


@pytest.mark.parametrize("folder", MODEL_LAYERS)
def test_data_moves_one_way_within_model(folder):
    names = imports_of(*(PACKAGE / "model" / folder).rglob("*.py"))
    used = {name.split(".")[1] for name in names if name.startswith("model.")}
    assert used <= set(MODEL_LAYERS[: MODEL_LAYERS.index(folder) + 1])


def test_the_functions_that_read_scores_know_nothing_of_pymc():
    paths = [path for path in PACKAGE.glob("api/*.py") if path.stem not in TAKE_A_MODEL]
    assert restricted_imports(*paths) <= ARRAYS


def test_each_public_function_is_in_a_file_of_its_name():
    public = {name: getattr(pymc_surprisal, name) for name in pymc_surprisal.__all__}
    functions = {name: each for name, each in public.items() if name.islower() and callable(each)}
    assert [each.__module__.rpartition(".")[2] for each in functions.values()] == list(functions)


def test_no_file_name_is_used_twice():
    counts = Counter(path.name for path in PACKAGE.rglob("*.py"))
    assert [name for name, count in counts.items() if count > 1] == ["__init__.py"]


def test_only_compat_imports_the_private_names_of_our_dependencies():
    names = imports_of(*(path for path in PACKAGE.rglob("*.py") if path.stem != "compat"))
    assert not [name for name in names if name.startswith(("pymc.", "pytensor.")) and "._" in name]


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
    chain = ["graph.tiles.rules", "graph.tiles.planner", "api.score"]
    assert sorted(chain, key=order.index) == chain
