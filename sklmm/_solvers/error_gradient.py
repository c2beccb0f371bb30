"""The gradient of ``-loglik`` in the errors' coordinates, with L and sigma held."""

from collections.abc import Callable

import numpy as np

from .._design.rows import Rows, with_errors
from .._errors.operators import by_row
from .._errors.visit_correlations import VisitCorrelation
from .._errors.visits import VisitErrors, VisitGrid
from .._model.joint_rows import marginal_rows
from .._model.linalg import row_dots
from .._model.marginal_rows import MarginalRows
from .._model.posterior import Posterior, full_rank
from .._model.stacks import transposed
from .._typing import Array
from .error_coordinates import ErrorCoordinates
from .likelihood import Point

_DIFFERENCE = 1e-5  # in a coordinate; it balances truncation against rounding


def error_columns(rows: Rows, point: Point, effects: Posterior, reml_half: Array | None) -> Array:
    """Return E with ``E E'`` the errors' second moment given the data, over sigma^2."""
    grouping, loadings = rows.grouping, rows.z @ point.cov_factor
    residuals = rows.y - rows.x @ point.coef - grouping.dot(loadings, effects.mean[grouping.ids])
    parts = [
        residuals[None] / point.sigma,
        grouping.apply(loadings, transposed(effects.root[grouping.ids])).T,
    ]
    if reml_half is not None:
        parts.append(reml_half @ (rows.x - grouping.apply(loadings, effects.slope[grouping.ids])).T)
    return np.vstack(parts).T


def gradient_of_one_factor(
    rows: Rows,
    coordinates: ErrorCoordinates,
    position: Array,
    columns_of: Callable[[Rows], Array],
) -> Array:
    """Return the gradient of ``-loglik`` in the errors' coordinates, for some of the rows.

    By Fisher's identity it is the gradient of ``(log |R| + tr(E' R^-1 E)) / 2`` with E held.
    """
    rows = with_errors(rows, coordinates.structure(position))
    columns = columns_of(rows)

    def expected_deviance(moved: Array) -> float:
        errors = with_errors(rows, coordinates.structure(moved)).error_operator()
        white = errors.whiten(columns).ravel(order="K")
        return float(white @ white) - errors.log_precision

    serial = [
        (expected_deviance(position + step) - expected_deviance(position - step)) / 4 / _DIFFERENCE
        for step in _DIFFERENCE * np.eye(coordinates.correlation.n_parameters, len(position))
    ]
    if len(serial) == len(position):
        return np.array(serial)
    assert rows.layout is not None
    excess = rows.frequency - row_dots(columns, rows.error_operator().solve(columns))
    return np.append(serial, coordinates.variance_gradient(rows.layout, excess))


def gradient_over_visits(
    rows: Rows,
    coordinates: ErrorCoordinates,
    position: Array,
    point: Point,
    reml_half: Array | None,
) -> Array:
    """Return the same gradient for a correlation over visits, with one factor or nested ones.

    Along a change A of R it is ``tr(A (V^-1 - F F')) / 2``. F holds ``V^-1 r / sigma``, and under
    REML ``V^-1 X H^(-1/2)`` too. A links only the rows of a series, so the rest of V^-1 is not
    needed.
    """
    rows = with_errors(rows, coordinates.structure(position))
    model = marginal_rows(rows, full_rank(point.cov_factor, rows.effect_factors))
    errors, correlation = model.errors, rows.errors.correlation
    assert isinstance(errors, VisitErrors)
    assert isinstance(correlation, VisitCorrelation)
    assert rows.layout is not None
    within = model.split(rows.y - rows.x @ point.coef)[1][:, None] / point.sigma
    if reml_half is not None:
        within = np.hstack([within, model.x_within @ reml_half.T])
    solved, sizes = errors.solve(within), rows.precision**-0.5
    excess = rows.frequency - model.random_leverage - row_dots(within, solved)
    table = errors.grid.spread(by_row(sizes, solved))
    score = errors.summed_inverse - np.tensordot(table, table, ([0, 2], [0, 2]))
    score -= _shared_part(model, errors.grid, by_row(sizes, model.weighted_loadings))
    in_correlation = np.tensordot(correlation.derivatives, score, 2) / 2
    return np.append(in_correlation, coordinates.variance_gradient(rows.layout, excess))


def _shared_part(model: MarginalRows, grid: VisitGrid, loadings: Array) -> Array:
    """Sum ``loadings T^-1 loadings'`` over the pairs of rows in a series, by their visits."""
    size = grid.shape[1]
    total = np.zeros(size**2)
    for lag in range(1, size) if loadings.shape[1] else ():
        is_pair = grid.series[lag:] == grid.series[:-lag]
        forms = model.forms(loadings, np.roll(loadings, -lag, axis=0))[:-lag]
        total += np.bincount(grid.visit[:-lag] * size + grid.visit[lag:], forms * is_pair, size**2)
    return total.reshape(size, size) + total.reshape(size, size).T
