"""What a fit with serial errors keeps of its rows, and how it predicts an error at another time."""

from dataclasses import dataclass, fields, replace

import numpy as np

from .._design.rows import Rows
from .._errors.correlations import Correlation
from .._errors.kalman import SAME_TIME
from .._errors.operators import by_row
from .._errors.structure import ErrorLayout, ErrorStructure
from .._errors.visit_correlations import VisitCorrelation
from .._input.factors import Levels
from .._input.grouping import Grouping
from .._model.marginal_rows import MarginalRows
from .._model.posterior import Posterior
from .._model.reduction import reduce_rows
from .._storage import record
from .._typing import Array


@dataclass(frozen=True)
class SerialPart:
    """What their groups' training rows say of some new rows' errors, as weighted sums over them."""

    residuals: Array
    loadings: Array
    weights: Array  # the sum of the weights themselves
    variance: Array  # the share of the error's variance that is left


@record("training series")
@dataclass(frozen=True)
class Series:
    """The training rows, by label and then by time. Values are over the error's relative size."""

    sizes: Array
    times: Array  # in steps
    residuals: Array  # conditional
    loadings: Array  # Z L, through which the residuals depend on the predicted effects
    units: Array  # by group: the mean of one over the root of the precision weights
    weights: Array | None  # the working ones, if any is below 1
    persistence: Array  # each fixed column's correlation with its value in the row before
    latest_x: Array | None = None  # by group: the average of its rows of X that a forecast uses

    @classmethod
    def joined(cls, parts: "list[SeriesPart]") -> "Series":
        """Join the series of the parts of a table, which share no group."""
        pieces, ids = [each.series for each in parts], np.concatenate([each.ids for each in parts])

        def join(name: str) -> Array:
            return np.concatenate([getattr(each, name) for each in pieces])

        groups, rows = ids.argsort(), np.repeat(ids, join("sizes")).argsort(kind="stable")
        weights = np.concatenate([e.weights_at(np.arange(len(e.times))) for e in pieces])
        cross, *squares = np.sum([each.lagged_sums for each in parts], axis=0)
        return cls(
            sizes=join("sizes")[groups],
            times=join("times")[rows],
            residuals=join("residuals")[rows],
            loadings=join("loadings")[rows],
            units=join("units")[groups],
            weights=weights[rows] if (weights < 1).any() else None,
            persistence=cross / np.sqrt(squares[0] * squares[1] + 1e-300),
            latest_x=None if pieces[0].latest_x is None else join("latest_x")[groups],
        )

    @property
    def last_times(self) -> Array:
        return self.times[self.sizes.cumsum() - 1]

    def is_after_last(self, groups: Array, times: Array) -> Array:
        """Mark the rows that follow all rows of their groups, and those of unknown groups."""
        is_known = (groups >= 0) & (groups < len(self.sizes))
        return ~is_known | (times > self.last_times[groups * is_known] + SAME_TIME)

    def with_latest_x(self, x: Array, correlation: Correlation) -> "Series":
        """Average the rows of X with the weights that a forecast gives their errors."""
        if isinstance(correlation, VisitCorrelation):  # its weights differ from visit to visit
            return self
        groups, rows = np.arange(len(self.sizes)), np.arange(len(x))
        values = np.column_stack([np.ones(len(x)), x])
        known = np.repeat(groups, self.sizes), self.times, self.weights_at(rows), values
        sums = correlation.predict(known, groups, self.last_times + 1)[0]
        return replace(self, latest_x=sums[:, 1:] / np.where(sums[:, :1] == 0, 1.0, sums[:, :1]))

    def rows_of(self, groups: Array) -> tuple[Array, Array]:
        """Return the positions of some groups' rows, and the group of each."""
        wanted = np.unique(groups[groups >= 0])
        sizes = self.sizes[wanted]
        shift = (self.sizes.cumsum() - self.sizes)[wanted] - (sizes.cumsum() - sizes)
        return np.arange(sizes.sum()) + np.repeat(shift, sizes), np.repeat(wanted, sizes)

    def weights_at(self, rows: Array) -> Array:
        """Return the working weights of some rows."""
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def marginal_rows(self, rows: Array, effects: Posterior, levels: Levels) -> "SeriesRows":
        """Return some rows with their marginal residuals, and no x.

        ``levels`` supplies the number of levels of each factor, which may include new ones.
        """
        codes = [np.repeat(np.arange(len(self.sizes)), self.sizes)[rows]]
        if (sums := effects.sums) is not None:
            parents = (sums.crossing.parents(levels.inner, k) for k in range(len(levels.codes)))
            codes = [each[codes[0]] for each in parents]
        loadings = self.loadings[rows]
        residuals = self.residuals[rows] + effects.mean_of(codes, loadings)
        times, weights = self.times[rows], self.weights_at(rows)
        return SeriesRows(
            replace(levels, codes=codes), times, weights, residuals, loadings, loadings[:, :0]
        )

    def extended(
        self, rows: "SeriesRows", effects: Posterior, units: Array, correlation: Correlation
    ) -> "Series":
        """Return the series of these earlier rows followed by new ones, whose units are given."""
        codes = rows.levels.codes[rows.levels.inner]
        sizes, order = np.bincount(codes), np.lexsort([rows.times, codes])
        units = np.append(np.repeat(self.units, self.sizes), units)
        residuals = rows.residuals - effects.mean_of(rows.levels.codes, rows.loadings)
        series = replace(
            self,
            sizes=sizes,
            times=rows.times[order],
            residuals=residuals[order],
            loadings=rows.loadings[order],
            units=np.bincount(codes, units) / sizes,
            weights=rows.weights[order] if (rows.weights < 1).any() else None,
        )
        return series.with_latest_x(rows.x[order], correlation)

    def predict(self, groups: Array, times: Array, correlation: Correlation) -> SerialPart:
        """Predict new rows' errors from the training rows of their groups at other times.

        ``groups`` are positions among the labels, and -1 is an unseen group.
        """
        rows, codes = self.rows_of(groups)
        values = np.column_stack([self.residuals[rows], np.ones(len(rows)), self.loadings[rows]])
        known = codes, self.times[rows], self.weights_at(rows), values
        mean, variance = (correlation if len(rows) else Correlation()).predict(known, groups, times)
        return SerialPart(mean[:, 0], mean[:, 2:], mean[:, 1], variance)

    def rows_at_other_times(self, groups: Array, times: Array, *, everything: bool) -> Array:
        """Return the positions of some groups' rows, without those at the given times.

        ``everything`` adds the rows of all the other groups.
        """
        rows, codes = self.rows_of(np.arange(len(self.sizes)) if everything else groups)
        keys, training_keys = np.sort(groups + 1j * times), codes + 1j * self.times[rows]
        is_other = keys.searchsorted(training_keys - 1j * SAME_TIME) == keys.searchsorted(
            training_keys + 1j * SAME_TIME
        )
        return rows[is_other]


@dataclass(frozen=True)
class SeriesRows:
    """Rows of some series in any order, each divided by the relative size of its error."""

    levels: Levels
    times: Array
    weights: Array  # the working ones
    residuals: Array  # marginal
    loadings: Array
    x: Array

    def __add__(self, other: "SeriesRows") -> "SeriesRows":
        """Append rows, whose levels are these and then any new ones."""
        pairs = zip(self.levels.codes, other.levels.codes, strict=True)
        levels = replace(other.levels, codes=[np.concatenate(pair) for pair in pairs])
        arrays = (each.name for each in fields(self)[1:])
        return SeriesRows(
            levels,
            *(np.concatenate([getattr(self, each), getattr(other, each)]) for each in arrays),
        )

    def sorted_rows(self, errors: ErrorStructure, effect_factors: Array) -> Rows:
        """Sort the rows by series and time, with the loadings as z and the residuals as y."""
        grouping = Grouping.from_codes(self.levels.codes[self.levels.inner], self.times)
        x, z, y, weights = map(grouping.sort, (self.x, self.loadings, self.residuals, self.weights))
        times = grouping.sort(self.times)
        return Rows(
            x,
            z,
            y,
            np.ones(len(y)),
            weights,
            grouping,
            layout=ErrorLayout(1.0, None, grouping.gaps(times), times),
            errors=errors,
            levels=self.levels.take(grouping.order),
            effect_factors=effect_factors,
        )

    def deviance(self, errors: ErrorStructure, effect_factors: Array, sigma2: float) -> float:
        """Return the deviance of the residuals."""
        if not len(self.times):
            return 0.0
        rows = self.sorted_rows(errors, effect_factors)
        rows = rows if self.levels.codes[1:] else replace(rows, levels=None)
        marginal = reduce_rows(rows).data.at(np.eye(rows.z.shape[1]))
        return marginal.deviance(float(marginal.information[-1, -1]), sigma2)


@dataclass(frozen=True)
class SeriesPart:
    """The series of some of the groups, as a part of a table gives them."""

    ids: Array  # the groups' positions among the labels, in increasing order
    series: Series  # with no persistence yet
    lagged_sums: Array  # for each fixed column: its products with the row before, and both squares

    @classmethod
    def of(cls, model: MarginalRows, residuals: Array, times: Array) -> "SeriesPart":
        """Keep what forecasts need of a model's sorted rows."""
        rows, grouping = model.rows, model.grouping
        assert rows.layout is not None
        by_label = grouping.ids.argsort()
        order = grouping.repeat(grouping.ids).argsort(kind="stable")
        root, weights = np.sqrt(rows.precision), rows.working_weight[order]
        units = (
            grouping.total(np.ones(len(times)) / np.sqrt(rows.layout.precision)) / grouping.sizes
        )
        late = np.flatnonzero(np.isfinite(grouping.gaps(times)))
        weight = rows.working_weight[late] * rows.working_weight[late - 1]
        pairs = [(late, late - 1), (late, late), (late - 1, late - 1)]
        sums = np.array([[weight @ (x[a] * x[b]) for x in rows.x.T] for a, b in pairs])
        series = Series(
            sizes=grouping.sizes[by_label],
            times=times[order],
            residuals=(residuals * root)[order],
            loadings=by_row(root, model.loadings)[order],
            units=units[by_label],
            weights=weights,
            persistence=np.zeros(0),
        )
        series = series.with_latest_x(by_row(root, rows.x)[order], rows.errors.correlation)
        return cls(grouping.ids[by_label], series, sums)
