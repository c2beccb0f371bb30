"""Which column of X plays which part."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._errors.correlations import Correlation
from .._errors.structure import CORRELATIONS
from .._errors.visit_correlations import VisitCorrelation
from .._errors.visits import Visits
from .._storage import record
from .._typing import Array
from ..exceptions import InputError
from .clock import Clock
from .counts import GeneralizedResponse
from .encoding import Encoding, Variable
from .factors import Factor, column_of, factor_of
from .remedies import BY_FORMULA, BY_PARAMETERS, Remedies
from .table import listing
from .variance_covariate import VarianceCovariate

INTERCEPT = -1  # stands for the column of ones wherever columns are given by position
INTERCEPT_COLUMN = "intercept (column)"


@record("schema")
@dataclass(frozen=True)
class Schema:
    """The columns of the training table, ``names``, and the effects, as positions in ``columns``.

    The two lists are one unless an ``encoding`` makes the model's columns from the table's.
    """

    names: list[str]
    named: bool
    group: int | None
    fixed: Array
    random: Array
    random_by_name: bool
    keep_fixed: Array
    keep_random: Array
    weight_type: str | None = None
    numbers: list[int] | None = None  # the columns' own labels, where they are integers
    encoding: Encoding | None = None
    blocks: Array | None = None  # of the random effects; None leaves it to ``covariance``
    measured: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # read, but no effects
    has_intercept: bool | None = None  # None leaves it to ``fit_intercept``
    hierarchy: bool = False
    drops_missing: bool = False  # the fit left out incomplete rows, and its diagnostics do too
    time: int | None = None  # a column of X
    clock: Clock | None = None
    correlations: tuple[str | None, ...] = (None,)  # the names of those on offer
    strata: Variable | None = None  # whose levels each have a residual variance
    factors: list[Factor] = field(default_factory=list)  # unless ``group`` says it all
    inner: int | None = None  # the factor with the most levels
    named_factors: list[int] = field(
        default_factory=list
    )  # ``random_by_name``, for each of several
    visits: Visits | None = None  # unless there are too many distinct times
    implied_strata: bool = False  # they are the visits, for a correlation that has their variances
    power: VarianceCovariate | None = None
    generalized: GeneralizedResponse | None = None  # if the response is not normal

    @cached_property
    def offered_correlations(self) -> list[Correlation]:
        return [CORRELATIONS[name].over(self.visits) for name in self.correlations]

    @property
    def visit_correlations(self) -> list[VisitCorrelation]:
        """Those on offer that are a matrix over the visits, the simplest first."""
        return [each for each in self.offered_correlations if isinstance(each, VisitCorrelation)]

    def strata_under(self, correlation: Correlation) -> Variable | None:
        """Return the strata that have a variance each, if the errors have this correlation."""
        return None if self.implied_strata and not correlation.has_visit_variances else self.strata

    @property
    def may_correlate(self) -> bool:
        """Whether any correlation on offer links the errors of different rows."""
        return any(each.links_rows for each in self.offered_correlations)

    @property
    def has_factors(self) -> bool:
        return len(self.factors) > 1

    def is_named(self, effects: Array) -> Array:
        """Whether the user listed each of these random effects, or asked for all."""
        return self.random_by_name | np.isin(factor_of(effects), self.named_factors)

    def factor_position(self, factor: Any, parameter: str) -> int:
        """A factor is given by its name, or by the columns that it is made of."""
        names = [each.name for each in self.factors] or [self.group_name]
        parts = factor if isinstance(factor, tuple) else (factor,)
        name = ":".join(
            self.names[each] if is_integer(each) and not self.named else str(each) for each in parts
        )
        if name not in names:
            raise InputError(
                f"{parameter} names {factor!r}, which is no grouping factor. Choose from "
                f"{listing(names)}."
            )
        return names.index(name)

    def key_of(self, name: str) -> str | int:
        """What the user calls a column: its name, its integer label, or else its position."""
        if self.named or name not in self.names:
            return name
        return (self.numbers or range(len(self.names)))[self.names.index(name)]

    @property
    def time_name(self) -> str | None:
        return None if self.time is None else self.names[self.time]

    @property
    def error_sources(self) -> list[int]:
        """The columns of X that the errors' covariance depends on."""
        time = [] if self.time is None else [self.time]
        power = [] if self.power is None or self.power.source is None else [self.power.source]
        return time + ([] if self.strata is None else self.strata.sources) + power

    @property
    def offset(self) -> Variable | None:
        if self.generalized is not None and self.generalized.offset is not None:
            return self.generalized.offset
        return None if self.encoding is None else self.encoding.offset

    @property
    def standing_sources(self) -> list[int]:
        """The columns of X that a model needs whatever it selects: groups, errors and offsets."""
        offset = [] if self.offset is None else self.offset.sources
        return [*self.group_sources, *self.error_sources, *offset]

    def columns_at(self, factors: list[int]) -> Array:
        """The columns that a prediction reads if it uses the effects of only these factors."""
        random = self.random[np.isin(np.maximum(factor_of(self.random), 0), factors)]
        return np.setdiff1d(np.append(self.fixed, column_of(random)), INTERCEPT)

    @property
    def columns(self) -> list[str]:
        return (
            self.names if self.encoding is None else [each.name for each in self.encoding.columns]
        )

    @property
    def n_coef(self) -> int:
        """How many of the columns ``coef_`` covers."""
        return len(self.names) if self.encoding is None else self.encoding.n_coef

    @property
    def formula(self) -> str | None:
        return None if self.encoding is None else self.encoding.formula

    @property
    def remedies(self) -> Remedies:
        return BY_FORMULA if self.formula else BY_PARAMETERS

    @cached_property
    def covariates(self) -> Array:
        """The columns that are read as numbers, in order."""
        columns = np.concatenate([self.fixed, column_of(self.random), self.measured])
        return np.unique(columns[columns != INTERCEPT])

    @property
    def group_sources(self) -> list[int]:
        """The columns of X that hold group labels."""
        if self.factors:
            return list(dict.fromkeys(j for each in self.factors for j in each.sources))
        return [] if self.group is None else [self.group]

    @property
    def group_name(self) -> str:
        if self.factors:
            return self.factors[self.inner or 0].name
        return "groups" if self.group is None else self.names[self.group]

    def sources(self, columns: Array) -> list[int]:
        """The columns of X that these are made from."""
        columns = (plain := column_of(columns))[plain != INTERCEPT]
        return columns.tolist() if self.encoding is None else self.encoding.sources(columns)

    def terms_of(self, columns: Array) -> Array:
        if (encoding := self.encoding) is None:
            return columns
        plain = column_of(columns) if self.has_factors else columns
        terms = [j if j == INTERCEPT else encoding.columns[j].term for j in plain.tolist()]
        return np.array(terms, dtype=int) + (columns - plain)

    def blocks_of(self, random: Array) -> Array:
        if self.blocks is None:
            return np.zeros(len(random), dtype=int)
        return self.blocks[[self.random.tolist().index(j) for j in random]]

    def names_of(self, columns: Iterable[int]) -> list[str]:
        return self._with_bars(list(columns), self.columns)

    def term_names(self, columns: Array) -> list[str]:
        """The names of these columns' terms, each once."""
        names = self.names if self.encoding is None else [each.name for each in self.encoding.terms]
        return self._with_bars(list(dict.fromkeys(self.terms_of(columns).tolist())), names)

    def _with_bars(self, positions: list[int], names: list[str]) -> list[str]:
        if not self.has_factors:
            return _named(positions, names)
        plain = zip(_named(column_of(positions).tolist(), names), factor_of(positions), strict=True)
        return [name if k < 0 else f"{name} | {self.factors[k].name}" for name, k in plain]


def _named(positions: list[int], names: list[str]) -> list[str]:
    """Beside the intercept itself, a column of that name is marked as a column."""
    aliases = {"intercept": INTERCEPT_COLUMN} if INTERCEPT in positions else {}
    return ["intercept" if j == INTERCEPT else aliases.get(names[j], names[j]) for j in positions]


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
