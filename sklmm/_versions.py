"""``show_versions``: what a report of a fault or of a slow fit needs to say."""

import os
import platform
from importlib import metadata

from threadpoolctl import threadpool_info

from ._kernels import compiled

_PACKAGES = (
    *("sklmm", "scikit-learn", "numpy", "scipy", "pandas", "formulaic", "quadprog"),
    *("matplotlib", "dask"),
)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _kernels() -> str:
    if compiled():
        return "in use"
    if os.environ.get("SKLMM_KERNELS") == "0":
        return "not in use, because SKLMM_KERNELS=0"
    return (
        "not in use, so fits take about twice as long. They need a C++ compiler at installation, "
        "on 64-bit Arm or on x86-64 with AVX2."
    )


def show_versions() -> None:
    """Print the versions of sklmm and its dependencies, and whether the kernels are in use.

    Examples
    --------
    >>> import sklmm
    >>> sklmm.show_versions()  # doctest: +ELLIPSIS
    Python: ...
    kernels: ...
    """
    blas = [each for each in threadpool_info() if each["user_api"] == "blas"]
    lines = {
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{package: _version(package) for package in _PACKAGES},
        "BLAS": ", ".join(f"{e['internal_api']} ({e['num_threads']} threads)" for e in blas),
        "kernels": _kernels(),
    }
    print("\n".join(f"{name}: {value}" for name, value in lines.items()))
