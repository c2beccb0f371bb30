"""What a fit with serial errors keeps of its rows, and how it predicts an error at another time."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows
from .._errors.correlations import Correlation
from .._errors.kalman import SAME_TIME
from .._errors.operators import by_row
from .._errors.structure import ErrorLayout, ErrorStructure
from .._input.factors import Levels
from .._input.grouping import Grouping
from .._model.marginal_rows import MarginalRows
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

    @classmethod
    def of(cls, model: MarginalRows, residuals: Array, times: Array) -> "Series":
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
        cross, *squares = (np.array([weight @ (x[a] * x[b]) for x in rows.x.T]) for a, b in pairs)
        return cls(
            sizes=grouping.sizes[by_label],
            times=times[order],
            residuals=(residuals * root)[order],
            loadings=by_row(root, model.loadings)[order],
            units=units[by_label],
            weights=weights if (weights < 1).any() else None,
            persistence=cross / np.sqrt(squares[0] * squares[1] + 1e-300),
        )

    def rows_of(self, groups: Array) -> tuple[Array, Array]:
        """Return the positions of some groups' rows, and the group of each."""
        wanted = np.unique(groups[groups >= 0])
        sizes = self.sizes[wanted]
        shift = (self.sizes.cumsum() - self.sizes)[wanted] - (sizes.cumsum() - sizes)
        return np.arange(sizes.sum()) + np.repeat(shift, sizes), np.repeat(wanted, sizes)

    def weights_at(self, rows: Array) -> Array:
        """Return the working weights of some rows."""
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def predict(self, groups: Array, times: Array, correlation: Correlation) -> SerialPart:
        """Predict new rows' errors from the training rows of their groups at other times.

        ``groups`` are positions among the labels, and -1 is an unseen group.
        """
        rows, codes = self.rows_of(groups)
        values = np.column_stack([self.residuals[rows], np.ones(len(rows)), self.loadings[rows]])
        known = codes, self.times[rows], self.weights_at(rows), values
        mean, variance = (correlation if len(rows) else Correlation()).predict(known, groups, times)
        return SerialPart(mean[:, 0], mean[:, 2:], mean[:, 1], variance)

    def rows_at_other_times(
        self, groups: Array, times: Array, *, everything: bool
    ) -> tuple[Array, Array]:
        """Return what :meth:`rows_of` does, without the rows at these groups' given times.

        ``everything`` adds the rows of all the other groups.
        """
        rows, codes = self.rows_of(np.arange(len(self.sizes)) if everything else groups)
        keys, training_keys = np.sort(groups + 1j * times), codes + 1j * self.times[rows]
        is_other = keys.searchsorted(training_keys - 1j * SAME_TIME) == keys.searchsorted(
            training_keys + 1j * SAME_TIME
        )
        return rows[is_other], codes[is_other]


def series_deviance(
    structure: ErrorStructure,
    sigma2: float,
    levels: Levels,
    effect_factors: Array | None,
    times: Array,
    values: Array,
    weights: Array,
) -> float:
    """Return the deviance of standardized marginal residuals along some series.

    ``values`` holds the residuals, and then ``Z L``. With several factors, ``effect_factors`` has
    the factor of each column of ``Z L``.
    """
    if not len(times):
        return 0.0
    grouping = Grouping.from_codes(levels.codes[levels.inner], times)
    values, ones = grouping.sort(values), np.ones(len(times))
    layout = ErrorLayout(1.0, None, grouping.gaps(grouping.sort(times)))
    rows = Rows(values[:, :0], values[:, 1:], values[:, 0], ones, grouping.sort(weights), grouping)
    rows = replace(rows, layout=layout, errors=structure)
    if effect_factors is not None:
        rows = replace(rows, levels=levels.take(grouping.order), effect_factors=effect_factors)
    marginal = reduce_rows(rows).data.at(np.eye(rows.z.shape[1]))
    return marginal.deviance(float(marginal.information[0, 0]), sigma2)
