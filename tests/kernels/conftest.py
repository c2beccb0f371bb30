import pytest

from sklmm import _kernels
from sklmm._sharing import forget_shared


@pytest.fixture(autouse=True)
def kernels():
    return _kernels.compiled() or pytest.skip("The kernels are not built, or are switched off.")


@pytest.fixture
def both(monkeypatch):
    """A function's result with the kernels, and with NumPy alone."""

    def run(function):
        forget_shared()
        quick = function()
        forget_shared()
        with monkeypatch.context() as patch:
            patch.setattr(_kernels, "_module", None)
            return quick, function()

    return run
