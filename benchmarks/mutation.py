"""Break the package in one place at a time, and see whether a test fails.

Every breakage is written into one copy of the checkout, behind a switch. A first run of the tests
notes which of them reach each switch, and then only those run with it on.
"""

import argparse
import ast
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from joblib import Parallel, delayed

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 90  # of tests for each breakage; one that outlasts them counts as a survivor

# Wrong results that would look plausible: the file, an expression in it, and its replacement.
NAMED = [
    ("diagnostics/_deletion.py",
     "chdtrc(mean ** 2 / variance, np.maximum(cooks, 0) * mean / variance)", "np.ones(len(cooks))"),
    ("diagnostics/_refits.py",
     "np.array(sizes) / full.random_cov.loc[name, name] - 1", "np.zeros(len(sizes))"),
    ("diagnostics/_refits.py", "self._model.fitted.criteria.reml", "False"),
    ("diagnostics/_refits.py", "restored if fitted.robust else 0.0", "0.0"),
    ("_robust/corrected.py", "max(1 - outlying / degrees_of_freedom, 0.5) ** (-2)", "1.0"),
    ("_robust/search.py", "len(seen) + 1 == _MOST_SEARCHES", "True"),
    ("_selection/stepwise.py", "_swaps(criterion, singles)", "[]"),
    ("_selection/screening.py",
     "marginal_rows(rows, cov_factor)", "marginal_rows(rows, 0 * cov_factor)"),
    ("metrics.py", "read_weights(self.sample_weight, len(errors))", "np.ones(len(errors))"),
    ("model_selection/_bootstrap.py", "_intervals(sds, alpha)", "_intervals(7 * sds, alpha)"),
    ("model_selection/_bootstrap.py", "rest.std()", "rest.var()"),
    ("_inference/fitted.py", "np.sqrt(variances)", "variances"),
]  # fmt: skip

_OPPOSITES = {
    ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.And: ast.Or,
    ast.Or: ast.And, ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq, ast.NotEq: ast.Eq,
}  # fmt: skip

_SWITCHES = """
import json, os, time
import pytest

reached, ON = set(), int(os.environ.get("BREAKAGE", -1))

def on(number):
    reached.add(number)
    return number == ON

@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    reached.clear()
    start = time.perf_counter()
    result = yield
    if ON < 0:
        entry = [item.nodeid.partition("@")[0], time.perf_counter() - start, sorted(reached)]
        with open("reached.jsonl", "a") as log:
            log.write(json.dumps(entry) + "\\n")
    return result

def pytest_collection_modifyitems(items):
    if ON >= 0:
        order = {name: k for k, name in enumerate(json.load(open(f"order{ON}.json")))}
        reaching = [each for each in items if each.nodeid in order]
        items[:] = sorted(reaching, key=lambda each: order[each.nodeid])
"""


@dataclass(frozen=True)
class Breakage:
    file: str
    node: ast.expr
    broken: str

    def overlaps(self, other: "Breakage") -> bool:
        first, second = self.node, other.node
        meet = first.lineno <= second.end_lineno and second.lineno <= first.end_lineno
        return self.file == other.file and meet

    def __str__(self) -> str:
        return f"{self.file}:{self.node.lineno}: {ast.unparse(self.node)} -> {self.broken}"


def expressions(node: ast.AST, inside: bool = False) -> Iterator[ast.expr]:
    """Those in the bodies of functions, without assertions and messages."""
    if inside and isinstance(node, ast.expr):
        yield node
    is_function = isinstance(node, ast.FunctionDef)
    for child in node.body if is_function else ast.iter_child_nodes(node):
        if not isinstance(child, ast.JoinedStr | ast.Raise | ast.Assert):
            yield from expressions(child, inside or is_function)


def parsed(file: str) -> Iterator[ast.expr]:
    return expressions(ast.parse((ROOT / "sklmm" / file).read_text()))


def opposite(node: ast.expr) -> ast.expr | None:
    """An operator turned round, or a negation dropped."""
    match node:
        case ast.BinOp(left, op, right) if type(op) in _OPPOSITES:
            return ast.BinOp(left, _OPPOSITES[type(op)](), right)
        case ast.BoolOp(op, values):
            return ast.BoolOp(_OPPOSITES[type(op)](), values)
        case ast.Compare(left, [op], others) if type(op) in _OPPOSITES:
            return ast.Compare(left, [_OPPOSITES[type(op)]()], others)
        case ast.UnaryOp(ast.Not() | ast.USub() | ast.Invert(), operand):
            return None if isinstance(operand, ast.Constant) else operand
    return None


def breakages(count: int, seed: int) -> list[Breakage]:
    """The named ones, and then an even draw from all the operators in the package."""
    chosen = [
        Breakage(file, next(each for each in parsed(file) if ast.unparse(each) == old), new)
        for file, old, new in NAMED
    ]
    files = sorted(str(each.relative_to(ROOT / "sklmm")) for each in ROOT.glob("sklmm/**/*.py"))
    pool = [
        Breakage(file, node, ast.unparse(broken))
        for file in files
        for node in parsed(file)
        if (broken := opposite(node))
    ]
    for each in random.Random(seed).sample(pool, len(pool)):
        if len(chosen) < len(NAMED) + count and not any(map(each.overlaps, chosen)):
            chosen.append(each)
    return chosen


def write_copy(folder: Path, chosen: list[Breakage]) -> None:
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    (folder.parent / "shared").symlink_to(ROOT.parent / "shared")  # optional test data
    (folder / "switches.py").write_text(_SWITCHES)
    for number, each in sorted(enumerate(chosen), key=lambda pair: -pair[1].node.lineno):
        path, node = folder / "sklmm" / each.file, each.node
        lines = path.read_bytes().splitlines(keepends=True)
        switch = f"__import__('switches').on({number})"
        both = f"(({each.broken}) if {switch} else ({ast.unparse(node)}))".encode()
        before = lines[node.lineno - 1][: node.col_offset]
        after = lines[node.end_lineno - 1][node.end_col_offset :]
        lines[node.lineno - 1 : node.end_lineno] = [before + both + after]
        path.write_bytes(b"".join(lines))


def run_tests(folder: Path, arguments: list[str], number: int = -1, **more) -> int:
    command = [sys.executable, "-m", "pytest", "-q", "-p", "switches", *arguments]
    environment = {**os.environ, "PYTHONPATH": str(folder), "BREAKAGE": str(number)}
    return subprocess.run(command, cwd=folder, env=environment, **more).returncode


def is_noticed(folder: Path, number: int, breakage: Breakage, log: list) -> bool:
    """The quickest tests run first, with a head start for those named after the package."""
    package = breakage.file.strip("_").partition("/")[0].removesuffix(".py")
    reaching = [each for each in log if number in each[2]]
    reaching.sort(key=lambda each: (each[1] + 0.05) * (0.1 if package in each[0] else 1))
    (folder / f"order{number}.json").write_text(json.dumps([each[0] for each in reaching]))
    files = sorted({each[0].partition("::")[0] for each in reaching})
    try:
        quiet = {"capture_output": True, "timeout": SECONDS}
        noticed = bool(files) and run_tests(folder, ["-x", *files], number, **quiet) == 1
    except subprocess.TimeoutExpired:
        noticed = False
    print("noticed " if noticed else "SURVIVED", number, breakage, flush=True)
    return noticed


def main(count: int, seed: int, jobs: int, folder: Path) -> None:
    write_copy(folder, chosen := breakages(count, seed))
    if run_tests(folder, ["-n", str(jobs)]):
        sys.exit("The tests fail with every switch off.")
    log = [json.loads(line) for line in (folder / "reached.jsonl").read_text().splitlines()]
    noticed = Parallel(jobs, prefer="threads")(
        delayed(is_noticed)(folder, number, each, log) for number, each in enumerate(chosen)
    )
    named = len(NAMED)
    print(f"{sum(noticed[:named])} of {named} named, {sum(noticed[named:])} of {count} drawn")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    with tempfile.TemporaryDirectory() as temporary:
        main(**vars(parser.parse_args()), folder=Path(temporary, "sklmm"))
