"""Least confounded residuals (Hilden-Minton, 1995), in a basis that stays local to groups.

Each group's rows are rotated into independent coordinates: most lie outside the span of
``Z L`` and owe nothing to the random effects. X is then removed, first from those coordinates
alone so that they stay pure, and last from what is left.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import qr

from .._model.linalg import row_dots
from .._model.stacks import transposed
from .._typing import Array
from ._linearized import Linearized


@dataclass(frozen=True)
class _Coordinates:
    """Independent combinations of the rows of [X y], each with variance sigma^2."""

    values: Array
    confounding: Array
    rows: Array  # the sorted row that each stands closest to, or -1

    def take(self, which: Array) -> "_Coordinates":
        return _Coordinates(self.values[which], self.confounding[which], self.rows[which])


def _join(parts: list[_Coordinates]) -> _Coordinates:
    return _Coordinates(
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.confounding for part in parts]),
        np.concatenate([part.rows for part in parts]),
    )


def _complement(basis: Array, values: Array) -> tuple[Array, Array, Array]:
    """Coordinates along an orthonormal basis, and in its complement, for stacks or single matrices.

    The first rows are given up, and each other row gets the coordinate nearest to it (Theil's
    construction): its residual, less ``basis_j @ mixing`` times the residuals of the first rows.
    """
    size = basis.shape[-1]
    along = transposed(basis) @ values
    residual = values - basis @ along
    left, sizes, right = np.linalg.svd(basis[..., :size, :])
    mixing = transposed(right) / (1 + sizes[..., None, :]) @ transposed(left)
    rest = residual[..., size:, :] - basis[..., size:, :] @ (mixing @ residual[..., :size, :])
    return along, rest, mixing


def _rotate_groups(model: Linearized) -> _Coordinates:
    inner, order = model.innermost
    rows, count = inner.rows, len(order)
    errors = replace(rows, frequency=np.ones(count)).error_operator()  # copies say nothing new
    values = errors.whiten(
        model.without_outer(np.column_stack([model.rows.x, model.observed_marginal]))[order]
    )
    loadings, confounding = errors.whiten(inner.loadings), np.zeros(count)
    for batch in inner.grouping if loadings.shape[1] else ():
        basis, sizes, _ = np.linalg.svd(batch.stack(loadings), full_matrices=False)
        # A sign convention, so that the result does not hang on LAPACK's.
        basis *= np.copysign(1.0, (np.sqrt(np.arange(2.0, batch.size + 2)) @ basis))[:, None, :]
        along, rest, _ = _complement(basis, batch.stack(values))
        rank = sizes.shape[1]
        batch.stack(values)[:, :rank] = along / np.sqrt(1 + sizes**2)[:, :, None]
        batch.stack(values)[:, rank:] = rest
        batch.stack(confounding)[:, :rank] = sizes**2 / (1 + sizes**2)
    return _Coordinates(values, confounding, order)


def _remove_x(coordinates: _Coordinates, scale: Array) -> tuple[_Coordinates, _Coordinates]:
    """Split coordinates into those orthogonal to X, and those along it."""
    x = coordinates.values[:, :-1] / scale
    sizes, vectors = np.linalg.eigh(x.T @ x)
    basis = x @ (vectors[:, sizes > 1e-13] / np.sqrt(sizes[sizes > 1e-13]))
    rank = basis.shape[1]
    if not rank:
        return coordinates, coordinates.take(np.arange(0))
    basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ basis)).T  # repairs the rounding
    # Give up rows that span X well. The slight tilt settles ties.
    tilted = basis * (1 + 1e-6 * np.linspace(1, 0, len(basis)))[:, None]
    given_up = qr(tilted.T, mode="r", pivoting=True, check_finite=False, overwrite_a=True)[1][:rank]
    order = np.concatenate([given_up, np.delete(np.arange(len(basis)), given_up)])
    basis, share = basis[order], coordinates.confounding[order]
    _, rest, mixing = _complement(basis, coordinates.values[order, -1:])
    confounding = share[rank:]
    if share.any():
        # A coordinate is its row, less `direct` of the first rows and `through` of the basis.
        direct = basis[rank:] @ mixing
        through = basis[rank:] - direct @ basis[:rank]
        confounding = (
            confounding * (1 - 2 * row_dots(through, basis[rank:]))
            + (direct * (direct + 2 * through @ basis[:rank].T)) @ share[:rank]
            + row_dots(through @ (basis.T * share @ basis), through)
        )
    along = basis.T @ coordinates.values[order]
    return (
        _Coordinates(rest, confounding, coordinates.rows[order[rank:]]),
        _Coordinates(along, np.zeros(rank), np.full(rank, -1)),
    )


def least_confounded(model: Linearized) -> pd.DataFrame:
    rotated = _rotate_groups(model)
    scale = np.maximum(np.linalg.norm(rotated.values[:, :-1], axis=0), 1e-150)
    is_pure = rotated.confounding < 1e-12
    pure, spent = _remove_x(rotated.take(is_pure.nonzero()[0]), scale)
    parts = [pure, _remove_x(_join([rotated.take((~is_pure).nonzero()[0]), spent]), scale)[0]]
    coordinates = _join(
        [_Coordinates(part.values[:, -1], part.confounding, part.rows) for part in parts]
    )
    confounding = np.where(
        coordinates.confounding < 1e-12, 0.0, np.minimum(coordinates.confounding, 1.0)
    )
    positions = np.where(
        coordinates.rows < 0, -1, model.sample.positions[model.grouping.order][coordinates.rows]
    )
    order = np.lexsort((positions, confounding))
    codes = np.where(positions < 0, -1, model.row_codes[positions])[order]
    return pd.DataFrame(
        {
            "residual": coordinates.values[order] / model.sigma2**0.5,
            "confounding": confounding[order],
            "group": pd.Categorical.from_codes(codes, model.labels.rename(None)),
            "position": positions[order],
        }
    )
