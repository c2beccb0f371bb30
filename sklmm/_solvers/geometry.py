"""The coordinates in which Newton's method moves L, for each pattern of covariance."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from .._design.covariance import (
    BlockCovariance,
    CovariancePattern,
    DiagonalCovariance,
    FullCovariance,
)
from .._kernels import compiled
from .._model.derivatives import FreeEntries
from .._model.linalg import block_diagonal, cholesky, eigh, row_dots
from .._typing import Array
from .likelihood import Point
from .norms import TermNorm
from .objective import Gradient, Objective
from .penalty import Penalty

MANY_EFFECTS = 24  # beyond this, one Hessian or evaluation is worth some trouble to save
_NEGLIGIBLE = 1e-9  # a component that adds less than this to the log-determinant is zero
_FAINT = 1e-3  # and one below this has so little gradient that it may pass for converged
_ZERO_ROW = 1e-24  # a squared norm that is only the rounding error of a rotation
_CONCAVE_SHARE = 0.8  # of its own curvature, the most that a variance's penalty may cancel
_ENTRY_MARGIN = 10  # tolerances by which a zero row's gradient must beat its penalty
_NEGATIVE_CURVATURE = -1e-7  # of a unit-free eigenvalue; above it is rounding
_LEAST_RESCALING = 0.01  # keeps a multiplicative update from zeroing a component for good


class Geometry(ABC):
    """How one pattern of covariance is written as L, and how a step changes that L."""

    power: int  # steps are straight in the entries of L raised to this power
    warm_up_gain: float  # per effect: below it, Newton steps pay better than rescaling

    @abstractmethod
    def canonical(self, objective: Objective, factor: Array) -> tuple[Array, FreeEntries]:
        """Rewrite L in this geometry's standard form, and list the entries that may move.

        The covariance stays the same, but for components that are negligible.
        """

    @abstractmethod
    def add_remaining_curvature(
        self,
        hessian: Array,
        objective: Objective,
        point: Point,
        gradient: Gradient,
        free: FreeEntries,
    ) -> None:
        """Add the Hessian's terms from the penalty, and from ``L L'`` being curved in these
        coordinates.
        """

    @abstractmethod
    def damping_metric(
        self, objective: Objective, expected: Array, point: Point, free: FreeEntries
    ) -> Array:
        """Turn the free entries' expected information into a positive matrix to damp with."""

    @abstractmethod
    def stops_at_zero(self, penalty: Penalty) -> Array | bool:
        """Mark the rows of L that a step must not carry through zero."""

    @abstractmethod
    def moved(self, factor: Array, step: Array) -> Array:
        """Return L after a step."""

    @abstractmethod
    def descent_directions_at_boundary(
        self, objective: Objective, point: Point, gradient: Gradient, tol: float
    ) -> tuple[Array, Array]:
        """Find the ways down from a stationary point at which some variances are zero.

        Return a change to L's rows of zeros, and directions for new columns of L.
        """

    def may_leave_boundary(self, objective: Objective, point: Point) -> bool:
        """Return False if it is plain, without the gradient, that no such way down exists."""
        return True

    @abstractmethod
    def rescaled(self, factor: Array, expected: Array, observed: Array) -> Array:
        """Rescale L so that the expected scatter of the groups' scores meets the observed one."""

    @abstractmethod
    def workspace(self, n_random: int, n_groups: int) -> int:
        """Return how many numbers a Hessian needs at its peak, as measured."""


def _nonzero_variances(objective: Objective, factor: Array) -> tuple[Array, FreeEntries]:
    """Return the diagonal L with these variances, with a column for each that is not negligible."""
    norms = np.sqrt(row_dots(factor, factor))
    rows = (norms**2 * objective.matrices.z_gram.diagonal() > _NEGLIGIBLE).nonzero()[0]
    return np.diag(norms)[:, rows], FreeEntries(rows, np.arange(len(rows)))


def _concavity(objective: Objective, point: Point) -> Array:
    """Return the c for which the penalty and the ridge add ``-c_k L_k L_k'`` to row k's Hessian."""
    concavity = point.row_rates(objective.penalty) / np.maximum(point.row_norms, 1e-30) ** 2
    return concavity + objective.guard.concavity(point.row_norms) if objective.ridge else concavity


def _rescaling(expected: Array, observed: Array) -> Array:
    """Return the symmetric R with ``R expected R = observed``, kept away from singular."""
    values, vectors = eigh(expected)
    root = np.sqrt(np.maximum(values, 1e-10 * max([0.0, *values[-1:].tolist()]) + 1e-100))
    middle, turn = eigh((scaled := vectors * root).T.dot(observed).dot(scaled))
    half = (vectors / root).dot(turn) * np.maximum(middle, 0) ** 0.25
    return half.dot(half.T) + _LEAST_RESCALING * np.eye(len(values))


def _pivoted(factor: Array, z_gram: Array) -> tuple[Array, Array]:
    """Return a factor that is triangular in some order of its rows, and a mask of its entries."""
    packed, pivots = lapack.dgeqp3(factor.T)[:2]
    rank, place = min(factor.shape), pivots.argsort()
    allowed = place[:, None] >= np.arange(rank)
    factor = packed[:rank].T[place] * allowed * np.copysign(1.0, packed.diagonal())
    sizes = row_dots(factor.T @ z_gram, factor.T)
    rank = (sizes > _NEGLIGIBLE).nonzero()[0].max(initial=-1) + 1
    return factor[:, :rank], allowed[:, :rank]


class PivotedTriangle(Geometry):
    """A full covariance, as a triangle whose rows are pivoted anew at every step.

    A fixed order of the rows would stall where the covariance is singular.
    """

    power, warm_up_gain = 1, 0
    is_one_block = True

    def _triangle(self, objective: Objective, factor: Array) -> tuple[Array, Array]:
        return _pivoted(factor, objective.matrices.z_gram)

    def canonical(self, objective: Objective, factor: Array) -> tuple[Array, FreeEntries]:
        if not factor.size:
            return _nonzero_variances(objective, factor)
        penalty = objective.penalty
        is_plain = self.is_one_block and not isinstance(penalty.random_norm, TermNorm)
        if is_plain and (kernels := compiled()):
            z_gram = objective.matrices.z_gram
            factor, rank, rows, columns, count = kernels.pivoted(
                factor, z_gram, penalty.random, _NEGLIGIBLE, _ZERO_ROW, factor.size
            )
            return factor[:, :rank], FreeEntries(rows[:count], columns[:count])
        factor, allowed = self._triangle(objective, factor)
        dropped = penalty.penalized_random & (penalty.random_norm.inner(factor, factor) < _ZERO_ROW)
        factor[dropped], allowed[dropped] = 0.0, False
        return factor, FreeEntries(*allowed.nonzero())

    def add_remaining_curvature(
        self,
        hessian: Array,
        objective: Objective,
        point: Point,
        gradient: Gradient,
        free: FreeEntries,
    ) -> None:
        rows, columns = free.rows, free.columns
        weighted, radial = gradient.norm.weigh(point.cov_factor), _concavity(objective, point)
        if kernels := compiled():
            shares = gradient.norm.pool(np.eye(len(radial)))
            hessian += kernels.penalty_curvature(
                gradient.in_covariance, weighted, radial, shares, rows, columns
            )
            return
        in_covariance = gradient.in_covariance.astype(hessian.dtype, copy=False)
        hessian += in_covariance.take(rows, 0).take(rows, 1) * (columns == columns[:, None])
        if gradient.row_rates is not None:
            entries = weighted[rows, columns]
            outer = np.multiply.outer(radial[rows] * entries, entries, dtype=hessian.dtype)
            hessian -= outer * gradient.norm.shares(rows)

    def damping_metric(
        self, objective: Objective, expected: Array, point: Point, free: FreeEntries
    ) -> Array:
        return expected

    def stops_at_zero(self, penalty: Penalty) -> Array | bool:
        return penalty.is_on_random and penalty.penalized_random

    def moved(self, factor: Array, step: Array) -> Array:
        return factor + step

    def descent_directions_at_boundary(
        self, objective: Objective, point: Point, gradient: Gradient, tol: float
    ) -> tuple[Array, Array]:
        """Let a zero row grow if its gradient beats its penalty, and add rank if that lowers it.

        More rank helps along an eigenvector of the gradient in ``L L'`` with a negative eigenvalue.
        """
        information = np.maximum(gradient.score.expected.diagonal(), 1e-300)
        held = (point.row_norms == 0) & objective.penalty.penalized_random
        change, directions = np.zeros(point.cov_factor.shape), np.zeros((len(held), 0))
        if np.count_nonzero(held):
            pull = gradient.norm.dual_sizes(gradient.values)
            pooled = gradient.norm.pool(information)
            excess = (pull - objective.penalty.random * point.sigma) * held
            enter = excess > _ENTRY_MARGIN * tol * np.sqrt(pooled)
            change[enter] = (
                -gradient.norm.unweigh(gradient.values)[enter] * (excess / pooled)[enter, None]
            )
            change[enter] /= pull[enter, None]
        columns = point.cov_factor.T
        rank = np.count_nonzero(row_dots(columns.dot(gradient.score.expected), columns) > _FAINT)
        if len(live := (~held).nonzero()[0]) > rank:
            scale = information[live] ** -0.5
            unit_free = gradient.in_covariance[live][:, live] * scale * scale[:, None]
            if cholesky(unit_free - _NEGATIVE_CURVATURE * np.eye(len(live))) is None:
                directions = np.zeros((len(held), 1))
                directions[live, 0] = eigh(unit_free)[1][:, 0] * scale
        return change, directions

    def rescaled(self, factor: Array, expected: Array, observed: Array) -> Array:
        return factor.dot(
            _rescaling(*(factor.T.dot(each).dot(factor) for each in (expected, observed)))
        )

    def workspace(self, n_random: int, n_groups: int) -> int:
        return 2 * n_random**4 + 12 * n_random**2 * min(n_groups, n_random**2)


class Triangles(PivotedTriangle):
    """A covariance in blocks, each of which has columns of L to itself."""

    is_one_block = False

    def _triangle(self, objective: Objective, factor: Array) -> tuple[Array, Array]:
        assert isinstance(objective.covariance, BlockCovariance)
        blocks, z_gram = objective.covariance.blocks, objective.matrices.z_gram
        members = [(blocks == block).nonzero()[0] for block in np.unique(blocks)]
        parts = [_pivoted(factor[rows], z_gram[rows][:, rows]) for rows in members]
        back = np.concatenate(members).argsort()
        factor, allowed = (block_diagonal(list(each))[back] for each in zip(*parts, strict=True))
        return factor, allowed


class Variances(Geometry):
    """A diagonal covariance. Steps are straight in the variances, and many may rest at zero."""

    power, warm_up_gain = 2, 2

    def canonical(self, objective: Objective, factor: Array) -> tuple[Array, FreeEntries]:
        return _nonzero_variances(objective, factor)

    def add_remaining_curvature(
        self,
        hessian: Array,
        objective: Objective,
        point: Point,
        gradient: Gradient,
        free: FreeEntries,
    ) -> None:
        # The penalty is concave in the variances. An effect on its way out must not make the
        # matrix indefinite, and so hold back all the others.
        concave = (_concavity(objective, point) * point.row_norms**2)[free.rows]
        convex = np.maximum(hessian.diagonal(), 0.0)
        hessian.flat[:: len(hessian) + 1] -= np.minimum(concave, _CONCAVE_SHARE * convex)

    def damping_metric(
        self, objective: Objective, expected: Array, point: Point, free: FreeEntries
    ) -> Array:
        per_group = point.row_norms**2 / objective.matrices.groups_by_effect
        return expected * expected * per_group[free.rows]

    def stops_at_zero(self, penalty: Penalty) -> bool:
        return True

    def moved(self, factor: Array, step: Array) -> Array:
        return np.sqrt(np.maximum(factor * (factor + 2 * step), 0))

    def may_leave_boundary(self, objective: Objective, point: Point) -> bool:
        return bool(((point.row_norms == 0) & ~objective.penalty.penalized_random).any())

    def descent_directions_at_boundary(
        self, objective: Objective, point: Point, gradient: Gradient, tol: float
    ) -> tuple[Array, Array]:
        """Let an unpenalized variance grow from zero if its derivative there is negative.

        A penalized one stays at zero, since the standard deviation has an infinite slope there.
        """
        waiting = (point.row_norms == 0) & ~objective.penalty.penalized_random
        falling = gradient.in_covariance.diagonal() < 0
        return np.zeros_like(point.cov_factor), np.eye(len(waiting))[:, waiting & falling]

    def rescaled(self, factor: Array, expected: Array, observed: Array) -> Array:
        ratio = np.maximum(observed.diagonal(), 0) / np.maximum(expected.diagonal(), 1e-300)
        return factor * np.sqrt(np.maximum(ratio, _LEAST_RESCALING))[:, None]

    def workspace(self, n_random: int, n_groups: int) -> int:
        return 12 * n_random**2


_GEOMETRIES = {
    FullCovariance: PivotedTriangle(),
    BlockCovariance: Triangles(),
    DiagonalCovariance: Variances(),
}


def geometry_of(covariance: CovariancePattern) -> Geometry:
    """Return the geometry of a pattern of covariance."""
    return _GEOMETRIES[type(covariance)]
