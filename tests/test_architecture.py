"""Imports point one way, and the layers keep to their jobs."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sklmm
from sklmm._errors.structure import CORRELATIONS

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
        "_sharing",
        "_versions",
    ],
    *[
        "_families",
        "_errors",
        "_input",
        "_design",
        "_model",
        "_solvers",
        "_selection",
        "_robust",
        "_inference",
    ],
    *[
        "_estimators",
        "preprocessing",
        "diagnostics",
        "_refitting",
        "model_selection",
        "metrics",
        "plotting",
        "_report",
    ],
    *["datasets", "__init__"],
]
FREE_OF_THE_NORMAL_MODEL = [
    *(
        f"_solvers.{name}"
        for name in ["geometry", "hessian", "newton", "objective", "penalty", "starts", "steps"]
    ),
    *(
        f"_selection.{name}"
        for name in ["adaptive_weights", "criteria", "moves", "near_misses", "path"]
    ),
    *(
        f"_selection.{name}"
        for name in ["paths", "pilot", "refit", "returns", "rung", "search", "stepwise"]
    ),
    "_selection.unpenalized",
]
FOR_ANY_LIKELIHOOD = {
    f"_model.{name}" for name in ["derivatives", "effect_tests", "linalg", "matrices", "removals"]
}


def files(layer):
    return sorted((PACKAGE / layer).rglob("*.py")) or [PACKAGE / f"{layer}.py"]


def module_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def imported_names(path):
    """The dotted name within the package of all that a file imports, even inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            base = path.relative_to(PACKAGE.parent).parts[:-level] if level else ()
            for alias in node.names:
                package, _, rest = ".".join(filter(None, [*base, module, alias.name])).partition(
                    "."
                )
                if package == "sklmm":
                    yield rest


def imported_modules(path):
    return {name.rpartition(".")[0] for name in imported_names(path)}


def imported_layers(path):
    firsts = (name.partition(".")[0] for name in imported_names(path))
    return {first if first in LAYERS else "__init__" for first in firsts}


def test_every_part_of_the_package_has_a_layer():
    assert {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    } == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_back_along_the_flow_of_data(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    for path in files(layer):
        assert imported_layers(path) <= allowed, path


def test_no_modules_of_the_core_import_one_another_in_a_circle():
    core = [path for layer in LAYERS[: LAYERS.index("_estimators")] for path in files(layer)]
    TopologicalSorter({module_of(path): imported_modules(path) for path in core}).prepare()


@pytest.mark.parametrize("module", FREE_OF_THE_NORMAL_MODEL)
def test_the_search_and_newtons_method_reach_the_data_through_a_likelihood(module):
    path = PACKAGE / f"{module.replace('.', '/')}.py"
    imported = imported_modules(path)
    assert {name for name in imported if name.startswith("_model.")} <= FOR_ANY_LIKELIHOOD
    assert "_solvers.normal" not in imported
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert not attributes & {"data", "d_gram", "information", "within"}


def test_no_package_names_one_correlation_but_their_own():
    kinds = map(type, CORRELATIONS.values())
    classes = {f"{kind.__module__.removeprefix('sklmm.')}.{kind.__name__}" for kind in kinds}
    classes.remove("_errors.correlations.Correlation")
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
        if not module_of(path).startswith("_errors."):
            assert not texts & set(filter(None, CORRELATIONS)), path
            assert not classes & set(imported_names(path)), path


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("diagnostics") :])
def test_a_fit_is_reached_through_its_accessor(layer):
    for path in files(layer):
        assert not re.search(r"\._fitted\b", path.read_text(encoding="utf-8")), path
