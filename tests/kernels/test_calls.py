"""A kernel takes any array that NumPy would, and refuses those that do not fit together."""

import ast
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklmm import _kernels

STACK = np.arange(72.0).reshape(8, 3, 3)
UNALIGNED = np.zeros(STACK.shape, [("flag", "u1"), ("value", float)])["value"]
UNALIGNED[:] = STACK


@pytest.mark.parametrize(
    "left",
    [
        STACK[::-1, ::-1],
        STACK.swapaxes(1, 2),
        np.asfortranarray(STACK),
        np.broadcast_to(STACK[1], STACK.shape),
        UNALIGNED,
        STACK.astype(">f8"),
        STACK.astype(np.float32),
        STACK.astype(int),
        STACK > 30,
        STACK[:, :0],
    ],
)
def test_any_layout_and_type(kernels, left):
    assert_allclose(kernels.product(left, STACK), left @ STACK)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("product", [STACK, STACK[:, :2]]),
        ("product", [STACK, STACK[:7]]),
        ("product", [STACK, STACK[0]]),
        ("product", [STACK]),
        ("product", [STACK] * 3),
        ("triangular", [STACK[:, :2]]),
        ("cross", [STACK[0], STACK[0], np.array([2, 4])]),
        ("cross", [STACK[0], STACK[0], np.array([-1, 3])]),
        ("order_by", [np.array([0, 1]), np.array([0, 2])]),
        ("order_by", [np.array([0, 1]), np.array([1, 1])]),
        ("pivoted_roots", [STACK, 0.0, -1]),
    ],
)
def test_sizes_and_positions_are_checked(kernels, name, arguments):
    with pytest.raises(ValueError, match=f"{name}.*do not fit together"):
        getattr(kernels, name)(*arguments)


def test_no_reference_is_kept_or_lost(kernels):
    given = STACK.copy()
    before = sys.getrefcount(given)
    results = kernels.triangular(given), (kernels.product(given, given),), (given + 1,)
    with pytest.raises(ValueError, match="fit together"):
        kernels.product(given, given[:7])
    assert sys.getrefcount(given) == before
    assert len({sys.getrefcount(each[0]) for each in results}) == 1


def test_the_stub_gives_every_kernel_the_arguments_and_results_of_its_signature():
    folder = Path(_kernels.__file__).parent
    sources = " ".join(path.read_text() for path in folder.glob("*.cpp"))
    stub = next(
        n
        for n in ast.parse((folder / "_compiled.pyi").read_text()).body
        if isinstance(n, ast.ClassDef)
    )
    declared = {node.name: node for node in stub.body if isinstance(node, ast.FunctionDef)}
    declared |= {
        n.targets[0].id: declared[n.value.id] for n in stub.body if isinstance(n, ast.Assign)
    }
    signatures = re.findall(r'\{"(\w+)", "([^"]*) -> ([^"]*)"', sources)
    assert {name for name, *_ in signatures} == declared.keys() - {"allow_threads"}
    for name, inputs, outputs in signatures:
        expected = [{".": "float", "=": "int"}.get(word[0], "Array") for word in inputs.split()]
        assert [each.annotation.id for each in declared[name].args.args[1:]] == expected, name
        expected = [{"+": "float", "#": "int"}.get(word, "Array") for word in outputs.split()]
        assert re.findall("Array|float|int", ast.unparse(declared[name].returns)) == expected, name
