"""Imports point one way, and the layers keep to their jobs."""

import ast
import re
from pathlib import Path

import pytest

import sklmm

PACKAGE = Path(sklmm.__file__).parent
# A layer may import only from those before it.
LAYERS = [
    *[
        "_typing",
        "_arrays",
        "exceptions",
        "_memory",
        "_kernels",
        "_threads",
        "_parallel",
        "_storage",
        "_display",
    ],
    *["_errors", "_input", "_design", "_model", "_solvers", "_selection", "_robust", "_inference"],
    *["_estimators", "diagnostics", "model_selection", "metrics", "plotting", "_report"],
    *["datasets", "__init__"],
]


def files(layer):
    return sorted((PACKAGE / layer).rglob("*.py")) or [PACKAGE / f"{layer}.py"]


def imported_layers(path):
    """Those of every import, even inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            base = path.relative_to(PACKAGE.parent).parts[:-level] if level else ()
            for alias in node.names:
                parts = ".".join(filter(None, [*base, module, alias.name])).split(".")
                if parts[0] == "sklmm":
                    yield parts[1] if parts[1:] and parts[1] in LAYERS else "__init__"


def test_every_part_of_the_package_has_a_layer():
    assert {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    } == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_back_along_the_flow_of_data(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    for path in files(layer):
        assert set(imported_layers(path)) <= allowed, path


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("_input") : LAYERS.index("_robust")])
def test_the_core_knows_nothing_of_the_robust_fit(layer):
    for path in files(layer):
        assert not re.search(
            "robust|huber|restored|clipp", path.read_text(encoding="utf-8"), re.I
        ), path


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("diagnostics") :])
def test_a_fit_is_reached_through_its_accessor(layer):
    for path in files(layer):
        assert not re.search(r"\._fitted\b", path.read_text(encoding="utf-8")), path
