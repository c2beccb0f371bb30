"""The user's choices about the search, and what a search asks of a method."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from .._solvers.newton import Control
from .._solvers.problem import Model


@dataclass(frozen=True)
class Plan:
    """Which fits a search compares. With no ``lams`` and no ``bounds``, it runs along the grid."""

    method: str
    lams: tuple[float, ...] | None
    bounds: tuple[float, ...] | None
    refit: bool | str
    reml: bool

    @property
    def is_unpenalized(self) -> bool:
        """Whether the plan is one fit of the stated model, with no selection."""
        return self.lams == (0.0,) and self.refit != "stepwise"


@dataclass(frozen=True)
class Settings:
    plan: Plan
    control: Control
    criterion: str | float
    inference: str = "satterthwaite"
    estimates_dispersion: bool = True  # a sigma or a shape; without one a model may be saturated


class Method(Protocol):
    """A source of penalized fits: the path, or the EM algorithm."""

    def grid(self, bounds: tuple[float, ...] | None) -> Iterable[Model]:
        """Yield fits under ever stronger penalties. They may be rough, and may have no end."""

    def is_exhausted(self, model: Model, is_hopeless: bool) -> bool:
        """Tell whether the grid ends at this fit.

        ``is_hopeless`` says that the fit's deviance alone is above the best criterion so far.
        """

    def polish(self, model: Model) -> Model:
        """Refit one of the grid's fits to the full tolerance."""

    def at(self, lam: float, *, polish: bool = True) -> Model:
        """Return the fit at any positive lam, which may be rough unless it is polished."""
