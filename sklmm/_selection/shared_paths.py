"""Letting fits of one problem at different values of lam share the climb to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial

from .._model.reduced import Reduced
from .._sharing import shared
from .criteria import Problem
from .paths import Paths

_COPIES = 4  # of its data that a path holds, as measured
_RUNGS = 30


def _size(data: Reduced) -> int:
    """Return about how many numbers a path on these sums holds."""
    held = data.z.size + data.d.size + data.within.size
    hessian = (data.n_random * (data.n_random + 1) // 2) ** 2
    return _COPIES * held + hessian + _RUNGS * (data.n_random**2 + 8 * data.n_fixed + 400)


@contextmanager
def shared_path(problem: Problem) -> Iterator[Paths]:
    """Lend the path of an equal problem, or a new one."""
    if not isinstance(data := problem.matrices, Reduced):
        yield Paths(problem)
        return
    # Every field is an input, so that a new field cannot be forgotten.
    stated = [getattr(problem, each.name) for each in fields(problem) if each.name != "on_progress"]
    with shared(stated, _size(data), partial(Paths, problem)) as path:
        path.report_to(problem.on_progress)
        yield path
