import pytest

from sklmm import _kernels
from sklmm._selection.shared_paths import forget_paths


@pytest.fixture(autouse=True)
def kernels():
    return _kernels.compiled() or pytest.skip("The kernels are not built, or are switched off.")


@pytest.fixture
def both(monkeypatch):
    """A function's result with the kernels, and with NumPy alone."""

    def run(function):
        forget_paths()
        quick = function()
        forget_paths()
        with monkeypatch.context() as patch:
            patch.setattr(_kernels, "_module", None)
            return quick, function()

    return run
