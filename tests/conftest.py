import os
import sys

import pytest
from hypothesis import HealthCheck, Phase, settings

from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor

from .data import panel

os.environ["MPLBACKEND"] = "agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    phases=[Phase.generate],  # no shrinking: every example is a whole fit
    suppress_health_check=list(HealthCheck),
)
# For a longer hunt: pytest --hypothesis-profile explore --hypothesis-seed N
settings.register_profile(
    "explore", settings.get_profile("seeded"), derandomize=False, max_examples=200
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Give each worker one thread, since the workers already fill the cores."""
    if config.getoption("numprocesses", None):
        for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
            os.environ.setdefault(name, "1")


@pytest.fixture(
    scope="session",
    params=[MixedLassoRegressor, RobustMixedLassoRegressor],
    ids=["ordinary", "robust"],
)
def Model(request):
    return request.param


@pytest.fixture
def table():
    return panel()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
