import ast
from pathlib import Path

import pytest

import lpsketch

ROOT = Path(lpsketch.__file__).parent
LAYERS = [
    "_core",
    "_kernels",
    "_metrics",
    "_sketch",
    "_exact",
    "_approximate",
    "_index",
    "_neighbors",
    "_migration",
]


def imported_layers(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would escape this test"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("lpsketch."))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    files = list((ROOT / layer).rglob("*.py"))
    assert files
    for file in files:
        assert set(imported_layers(file)) <= set(LAYERS[: LAYERS.index(layer) + 1]), file.name


def test_exact_search_knows_nothing_of_sketches():
    for file in (ROOT / "_exact").rglob("*.py"):
        assert "_sketch" not in set(imported_layers(file)), file.name


def test_the_loop_and_the_index_do_not_read_the_order_of_a_metric():
    loop = [ROOT / "_exact" / f"{name}.py" for name in ("search", "choice", "pruner", "refine")]
    for file in [*loop, *(ROOT / "_index").glob("*.py")]:
        nodes = ast.walk(ast.parse(file.read_text("utf-8")))
        assert "p" not in {node.attr for node in nodes if isinstance(node, ast.Attribute)}, file


def test_the_migrations_do_not_import_the_tuner():
    for file in (ROOT / "_migration").glob("*.py"):
        assert not {name for name in imported_modules(file) if name.endswith(("tuning", "fitting"))}


def test_the_layers_are_all_the_private_packages():
    assert {file.parent.name for file in ROOT.glob("_*/__init__.py")} == set(LAYERS)


def imported_modules(file):
    nodes = ast.walk(ast.parse(file.read_text("utf-8")))
    return {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


def test_the_compiled_loops_do_not_import_what_loads_them():
    for file in (ROOT / "_kernels" / "compiled").glob("*.py"):
        assert "lpsketch._kernels.loading" not in imported_modules(file), file.name


def test_the_estimators_know_sketched_searches_only_by_their_options():
    for file in (ROOT / "_neighbors").glob("*.py"):
        used = {name for name in imported_modules(file) if "_approximate" in name}
        assert used <= {"lpsketch._approximate.options", "lpsketch._approximate.shrinking"}
