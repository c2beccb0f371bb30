"""Using the threads that BLAS was allowed for whole chunks of work, and BLAS itself on one.

Most matrices here are small, and more threads within one product would only slow it down.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ._kernels import compiled

S = TypeVar("S")
T = TypeVar("T")

_MOST_THREADS = 8  # the steps between two chunks of work hold Python's lock
_COLUMN_CHUNK = 200_000  # numbers
_owner = threading.Lock()


_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _allow_kernels(threads: int) -> None:
    if kernels := compiled():
        kernels.allow_threads(threads)


def _forget_threads() -> None:
    """A forked process inherits the pool without its threads, and would wait for them forever."""
    _pool.set(None)
    _allow_kernels(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, and only the thread that set it can lift it.

    So the first fit owns it, and fits that start meanwhile share it for as long as that one lasts.
    They run in one thread each.
    """
    if not _owner.acquire(blocking=False):
        yield
        return
    try:
        allowed = min((each.num_threads or 1 for each in _blas().lib_controllers), default=1)
        count = min(allowed, _MOST_THREADS)
        with _blas().limit(limits=1), ThreadPoolExecutor(count, "sklmm") as pool:
            _pool.set(pool if count > 1 else None)
            _allow_kernels(count)
            yield
    finally:
        _pool.set(None)
        _allow_kernels(1)
        _owner.release()


def in_threads(
    function: Callable[[S], T], chunks: Sequence[S], *, is_worth_it: bool = True
) -> list[T]:
    """The results in order. No result depends on how many threads there are."""
    if len(chunks) < 2 or not is_worth_it or (pool := _pool.get()) is None:
        return [function(each) for each in chunks]
    errors = np.geterr()

    def run(chunk: S) -> T:
        _pool.set(None)  # a worker that inherited the pool would wait for itself
        with np.errstate(**errors):
            return function(chunk)

    return list(pool.map(run, chunks))


def runs(count: int, most: int) -> list[slice]:
    """``range(count)`` in nearly equal runs of at most this length; one or an even number."""
    if count <= most:
        return [slice(0, count)]
    step = -(-count // (2 * -(-count // (2 * max(most, 1)))))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def by_columns(function: Callable[[slice], T], n_rows: int, n_columns: int) -> list[T]:
    """A function of a few columns of a table at a time: as many as stay in the cache."""
    return in_threads(function, runs(n_columns, max(_COLUMN_CHUNK // max(n_rows, 1), 1)))


def by_rows(function: Callable[[slice], T], n_rows: int) -> list[T]:
    """The same for work that takes a column at a time, on runs of rows."""
    return in_threads(function, runs(n_rows, _COLUMN_CHUNK // 4))
