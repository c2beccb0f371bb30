"""Letting fits of one problem at different values of lam share the walk to them.

A grid search fits every fold once for each lam, and each fit would climb the same ladder. A rung
does not depend on who asked for it, so sharing changes no result.
"""

import hashlib
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

from .._model.reduced import Reduced
from .criteria import Problem
from .paths import Paths

_MOST_PATHS = 100  # the folds of a repeated cross-validation
_MOST_NUMBERS = 5_000_000  # in all that are kept: 40 MB
_COPIES = 4  # of its data that a path holds, as measured
_RUNGS = 30

_lock = threading.Lock()
_kept: dict[bytes, tuple[Paths, int]] = {}  # with their sizes, the least recently used first


def _size(data: Reduced) -> int:
    """Return about how many numbers a path on these sums holds."""
    held = data.z.size + data.d.size + data.within.size
    hessian = (data.n_random * (data.n_random + 1) // 2) ** 2
    return _COPIES * held + hessian + _RUNGS * (data.n_random**2 + 8 * data.n_fixed + 400)


def _key(problem: Problem) -> bytes:
    """Hash every field of the problem, so that a new field cannot be forgotten."""
    stated = [getattr(problem, each.name) for each in fields(problem) if each.name != "on_progress"]
    return hashlib.sha256(pickle.dumps(stated)).digest()


def forget_paths() -> None:
    """Empty the store of paths."""
    with _lock:
        _kept.clear()


@contextmanager
def shared_path(problem: Problem) -> Iterator[Paths]:
    """Lend the path of an equal problem, or a new one, and store it afterwards.

    A path has one user at a time, and one that was interrupted is not stored again.
    """
    data = problem.matrices
    if not isinstance(data, Reduced) or (size := _size(data)) > _MOST_NUMBERS / 2:
        yield Paths(problem)
        return
    key = _key(problem)
    with _lock:
        entry = _kept.pop(key, None)
    path = entry[0] if entry else Paths(problem)
    path.report_to(problem.on_progress)
    yield path
    with _lock:
        _kept[key] = path, size
        while len(_kept) > _MOST_PATHS or sum(each[1] for each in _kept.values()) > _MOST_NUMBERS:
            del _kept[next(iter(_kept))]
