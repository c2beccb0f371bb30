"""The user's choices about the search, and what a search asks of a method."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from .._solvers.newton import Control
from .._solvers.problem import Model


@dataclass(frozen=True)
class Plan:
    """With no ``lams`` and no ``bounds``, the method's own grid is searched."""

    method: str
    lams: tuple[float, ...] | None
    bounds: tuple[float, ...] | None
    refit: bool | str
    reml: bool

    @property
    def is_unpenalized(self) -> bool:
        return self.lams == (0.0,) and self.refit != "stepwise"


@dataclass(frozen=True)
class Settings:
    plan: Plan
    control: Control
    criterion: str | float


class Method(Protocol):
    """A source of penalized fits."""

    def grid(self, bounds: tuple[float, ...] | None) -> Iterable[Model]:
        """Fits under ever stronger penalties. They may be rough, and may have no end."""

    def is_exhausted(self, model: Model, is_hopeless: bool) -> bool:
        """Whether the grid ends here. ``is_hopeless``: its deviance alone is above the best."""

    def polish(self, model: Model) -> Model:
        """A fit of the grid, to the full tolerance."""

    def at(self, lam: float, *, polish: bool = True) -> Model:
        """The fit at any positive lam."""
