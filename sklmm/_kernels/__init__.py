"""Optional compiled stand-ins for the inner loops.

Each caller has NumPy code beside the call, which defines the result and serves where the kernels
were not built, where the processor lacks their instructions, or with ``SKLMM_KERNELS=0``.
"""

import importlib
import os
from types import ModuleType

LARGEST = 64  # rows or columns of a group's matrix; beyond it BLAS is quicker


def _load() -> ModuleType | None:
    if os.environ.get("SKLMM_KERNELS") == "0":
        return None
    try:
        return importlib.import_module("._compiled", __name__)
    except ImportError:
        return None


_module = _load()


def compiled(*sizes: int) -> ModuleType | None:
    """The kernels, if they are there and suit matrices with these numbers of rows and columns."""
    return None if sizes and max(sizes) > LARGEST else _module
