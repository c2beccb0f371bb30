"""The covariance over visits: as fitted, as observed, and a test of the difference."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._errors.visits import MOST_VISITS, VisitGrid
from .._input.factors import row_levels
from .._typing import Array
from ._checks import LEVEL, Check
from ._linearized import Linearized

_FEWEST_GROUPS = 10  # with both of two visits, for that pair to count in the test
_FEWEST_SHOWN = 5  # the same, for its empirical correlation to be given
_EXTREME = 3.0  # a residual counts for no more, so that no few rows decide
_LEAST_DEPARTURE = 0.08  # the root mean square over the pairs, as a correlation


@dataclass(frozen=True)
class ByVisit:
    """A model's sorted rows, in a table of series by visits."""

    model: Linearized
    grid: VisitGrid
    labels: pd.Index

    @classmethod
    def of(cls, model: Linearized, times: pd.Series) -> "ByVisit | None":
        """Lay out the sorted rows by their times, or return None if those are no visits."""
        rows, visits = model.rows, model.fitted.schema.visits
        visit, labels = pd.factorize(times, sort=True)
        if model.fitted.groups.labels is None or not 1 < len(labels) <= MOST_VISITS:
            return None
        series = row_levels(rows.grouping, rows.levels)[model.fitted.schema.inner or 0]
        grid = VisitGrid(series, visit, (int(series.max()) + 1, len(labels)))
        if grid.spread(np.ones(len(visit))).sum() != rows.frequency.sum():  # ties, or copies
            return None
        if visits is not None and times.name == "step":  # the model's own time holds labels
            at = visits.find(labels.to_numpy())
            return None if (at < 0).any() else cls(model, grid, visits.labels[at])
        return cls(model, grid, labels.rename(times.name))

    @classmethod
    def find(cls, model: Linearized, columns: pd.DataFrame) -> "ByVisit | None":
        """Take for the visits the first column that has most of its values once in each group."""
        sizes = model.grouping.sizes
        if model.fitted.schema.has_factors or sizes.max() > MOST_VISITS:
            return None
        for _, column in columns.items():
            is_like_visits = 2 < column.nunique() < 2 * sizes.mean() and column.notna().all()
            if is_like_visits and (found := cls.of(model, column)):
                return found
        return None

    def _products(self, columns: Array) -> Array:
        """Sum the products of two visits' rows, over the series and the columns."""
        table = self.grid.spread(columns.reshape(len(self.grid.visit), -1))
        return np.tensordot(table, table, ([0, 2], [0, 2]))

    def covariances(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the fitted covariance of the responses, and that of the marginal residuals.

        Each correlation is that among the series with both visits. The empirical one is NaN if
        they are few.
        """
        model, ones = self.model, np.ones(len(self.grid.visit))
        counts, at_visit = self._products(ones), np.eye(len(self.labels))[self.grid.visit]
        errors = replace(model.rows, working_weight=ones).error_operator()
        fitted = at_visit.T @ errors.multiply(at_visit) + self._products(model.loadings)
        residuals = self.grid.spread(model.observed_marginal)
        squares = (residuals**2).T @ self.grid.spread(ones)  # of one visit, in those with the other
        sds = np.sqrt(squares.diagonal() / counts.diagonal())
        is_shown = (counts >= _FEWEST_SHOWN) | np.eye(len(counts), dtype=bool)
        scale = np.where(is_shown & (squares * squares.T > 0), np.sqrt(squares * squares.T), np.nan)
        return (
            pd.DataFrame(
                model.sigma2 * fitted / np.where(counts, counts, np.nan), self.labels, self.labels
            ),
            pd.DataFrame(
                residuals.T @ residuals / scale * np.outer(sds, sds), self.labels, self.labels
            ),
        )

    def check(self, cholesky: Array) -> Check | None:
        """Test that the sorted rows' Cholesky residuals have the covariance I over the visits.

        Each mean product is judged by the products' own spread, so heavy tails do not fail it. Nor
        does a wrong mean at a visit.
        """
        if self.model.fitted.errors.correlation.has_visit_variances:
            return None
        values = np.nan_to_num(cholesky).clip(-_EXTREME, _EXTREME)
        values = (
            values
            - (np.bincount(self.grid.visit, values) / np.bincount(self.grid.visit))[self.grid.visit]
        )
        values = values / np.sqrt(np.mean(values**2))
        counts, squares = self._products(np.ones(len(values))), self._products(values**2)
        is_used, is_variance = np.tril(counts >= _FEWEST_GROUPS), np.eye(len(counts), dtype=bool)
        if not (is_pair := is_used & ~is_variance).any():
            return None
        spreads = np.where(
            is_variance, np.var(values**2), squares[is_pair].sum() / counts[is_pair].sum()
        )
        excess = self._products(values) - counts * is_variance
        statistic, df = (excess**2 / (counts * spreads))[is_used].sum(), is_used.sum() - 1
        size = math.sqrt(max(statistic - df, 0.0) / counts[is_used].sum())
        p_value, gain = chdtrc(df, statistic), statistic - df - math.log(len(values))
        failed = p_value < LEVEL and size > _LEAST_DEPARTURE
        return Check("covariance", str(self.labels.name), p_value, size, gain, failed)
