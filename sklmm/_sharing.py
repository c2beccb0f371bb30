"""Letting fits that differ only in lam share the work that does not depend on it.

A grid search fits every fold once for each lam. What is shared does not depend on who asked for it,
so sharing changes no result.
"""

import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_ENTRIES = 100  # the folds of a repeated cross-validation
_MOST_NUMBERS = 5_000_000  # in all that are kept: 40 MB

_lock = threading.Lock()
_kept: dict[bytes, tuple[Any, int]] = {}  # with their sizes, the least recently used first


def forget_shared() -> None:
    """Empty the store."""
    with _lock:
        _kept.clear()


@contextmanager
def shared(inputs: list, size: int, make: Callable[[], T]) -> Iterator[T]:
    """Lend what was made from equal inputs, or make it now, and store it afterwards.

    ``size`` is about how many numbers it holds. It has one user at a time, and is not stored again
    if that user was interrupted.
    """
    if size > _MOST_NUMBERS / 2:
        yield make()
        return
    key = hashlib.sha256(pickle.dumps(inputs)).digest()
    with _lock:
        entry = _kept.pop(key, None)
    yield (made := entry[0] if entry else make())
    with _lock:
        _kept[key] = made, size
        while len(_kept) > _MOST_ENTRIES or sum(each[1] for each in _kept.values()) > _MOST_NUMBERS:
            del _kept[next(iter(_kept))]
