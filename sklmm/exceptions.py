"""The errors and warnings that sklmm raises."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

__all__ = ["DataWarning", "GroupsWarning", "InputError", "InputTypeError"]

_PACKAGE = str(Path(__file__).parent) + os.sep


class InputError(ValueError):
    """The data or a parameter cannot be used; the message says what to change."""


class InputTypeError(InputError, TypeError):
    """An :class:`InputError` caused by the type of a column or an argument."""


class DataWarning(UserWarning):
    """The fit went ahead, but something in the data may make it mislead."""


class GroupsWarning(DataWarning):
    """The groups were lost, or may not be the ones that were meant."""


_collected: ContextVar[list | None] = ContextVar("collected_warnings", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Hold back sklmm's warnings in this thread, so that a worker can send them home."""
    issued: list[tuple[str, type[Warning]]] = []
    token = _collected.set(issued)
    try:
        yield issued
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the first caller outside sklmm."""
    if (issued := _collected.get()) is not None:
        issued.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
