"""The errors and warnings that sklmm raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType

__all__ = ["DataWarning", "GroupsWarning", "InputError", "InputTypeError"]

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The data or a parameter cannot be used; the message says what to change."""


class InputTypeError(InputError, TypeError):
    """An :class:`InputError` caused by the type of a column or an argument."""


class DataWarning(UserWarning):
    """The fit went ahead, but something in the data may make it mislead."""


class GroupsWarning(DataWarning):
    """The groups were lost, or may not be the ones that were meant."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the first caller outside sklmm."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
