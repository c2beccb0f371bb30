"""Optional compiled stand-ins for the inner loops.

Each caller has NumPy code beside the call, which defines the result and serves where the kernels
were not built, where the processor lacks their instructions, or with ``SKLMM_KERNELS=0``.
"""

import importlib
import os
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from ._compiled import Kernels

LARGEST = 64  # rows or columns of a group's matrix; beyond it BLAS is quicker


def _load() -> "Kernels | None":
    if os.environ.get("SKLMM_KERNELS") == "0":
        return None
    try:
        return cast("Kernels", importlib.import_module("._compiled", __name__))
    except ImportError:
        return None


_module = _load()


def compiled(*sizes: int) -> "Kernels | None":
    """Return the kernels, if they are built and suit matrices of these sizes, or else None."""
    return None if sizes and max(sizes) > LARGEST else _module
