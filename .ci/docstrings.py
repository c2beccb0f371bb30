"""Check by numpydoc that everything public documents its parameters, its result and an example."""

import importlib
import inspect
import sys
from collections.abc import Iterator
from dataclasses import is_dataclass

from numpydoc.validate import validate

MODULES = ["datasets", "diagnostics", "metrics", "model_selection", "plotting", "preprocessing"]
# A docstring, known sections in order, every parameter and the result described, and an example.
# Parameters may share an entry that points elsewhere, so their order and their types are free.
CHECKS = {"GL08", "GL06", "GL07", "SS01", "PR01", "PR02", "PR07", "RT01", "RT03", "EX01"}
# What the plots and the findings ask of a report. The manual does not list them.
INTERNAL = {f"sklmm.Report.{name}" for name in ["called", "column", "of", "some_groups", "times"]}


def public() -> Iterator[tuple[str, object]]:
    """Yield the exported functions and classes, and the methods that sklmm gives those."""
    for module in map(importlib.import_module, ["sklmm", *(f"sklmm.{each}" for each in MODULES)]):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.ismodule(item):
                yield path, item
            for member, method in inspect.getmembers(item) if inspect.isclass(item) else ():
                is_ours = (
                    inspect.isroutine(method)
                    and "sklmm" in (inspect.getmodule(method) or sys).__name__
                )
                if is_ours and not member.startswith("_"):
                    yield f"{path}.{member}", method


faults = [
    f"{path}: {message}"
    for path, item in public()
    if path not in INTERNAL
    for code, message in validate(path)["errors"]
    # A result is a dataclass that only sklmm builds, so it lists attributes and no parameters.
    if code in CHECKS and not (code == "PR01" and is_dataclass(item))
]
sys.exit("\n".join(faults) or None)
