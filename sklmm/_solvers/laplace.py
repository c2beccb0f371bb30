"""Laplace's approximation to the likelihood of a generalized mixed model, and its gradient.

Row j has the linear predictor ``eta = x' beta + a' u + offset``, with ``A = Z L`` and standard
normal effects u. At their mode, with the rows' scores r and weights W, let ``T = I + A' W A``. Then
the deviance is ``-2 sum(loglik) + u' u + log |T|``.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.rows import Rows
from .._families.distributions import Family, ShapedFamily, Terms
from .._input.counts import Counts
from .._input.rows import InMemory, Partitioned
from .._model.crossing import Crossing
from .._model.factor_sums import crossing_of
from .._model.joint_rows import marginal_rows
from .._model.linalg import row_dots
from .._model.marginal_rows import MarginalRows
from .._model.sparse_system import SparsePattern, SparseSystem, sparse_pattern
from .._model.stacks import flat
from .._typing import Array

LEAST_WEIGHT = 1e-10  # of a row that is all but certain
_MODE_TOLERANCE = 1e-5  # in eta; the last step is taken to first order, which leaves its square
_MOST_STEPS = 100
_LONGEST_STEP = 3.0  # in eta


@dataclass(frozen=True)
class GeneralizedRows:
    """Sorted rows, whose own y is not used, and their responses."""

    rows: Rows

    @property
    def counts(self) -> Counts:
        assert self.rows.counts is not None
        return self.rows.counts

    @property
    def n_random(self) -> int:
        return self.rows.z.shape[1]

    @property
    def parts(self) -> "Partitioned[GeneralizedRows]":
        return InMemory(self)

    def mode(
        self, family: Family, coef: Array, cov_factor: Array, near: "Mode | None" = None
    ) -> "Mode":
        """Find the mode at these parameters, starting from an earlier one if it is given."""
        return Mode.find(self, family, coef, cov_factor, None if near is None else near.effects)

    @cached_property
    def crossing(self) -> Crossing | None:
        return None if self.rows.levels is None else crossing_of(self.rows.levels)

    @cached_property
    def by_level(self) -> SparsePattern | MarginalRows:
        """What sums the rows by level, with ``collect``, and spreads effects, with ``apply``."""
        model = self.working_model(self.rows.z, self.rows.frequency)
        if self.crossing is not None:
            widths = np.bincount(self.rows.effect_factors, minlength=len(self.crossing.counts))
            if self.crossing.n_probes(widths.tolist()):
                return model
        return sparse_pattern(self.rows) or model

    def on_rows(self, loadings: Array, effects: Array) -> Array:
        """Return ``A u`` for one column of effects."""
        if not loadings.size:
            return np.zeros(len(loadings))
        return self.by_level.apply(loadings, effects)[:, 0]

    def working_model(self, loadings: Array, weight: Array) -> MarginalRows:
        """Return the normal model with these loadings A, and these weights as its precisions."""
        rows = replace(self.rows, z=loadings, precision=weight)
        return marginal_rows(rows, np.eye(loadings.shape[1]), self.crossing)

    def system(self, loadings: Array, weight: Array) -> MarginalRows | SparseSystem:
        """Return that model's T, in the form that is the quickest to factor."""
        if isinstance(self.by_level, SparsePattern):
            return SparseSystem.of(self.by_level, loadings, self.rows.frequency * weight)
        return self.working_model(loadings, weight)

    def terms(self, family: Family, eta: Array) -> Terms:
        """Return the family's terms for one copy of each row, with a weight that is positive."""
        terms = family.terms(self.counts.y, self.counts.trials, eta)
        return terms._replace(weight=np.maximum(terms.weight, LEAST_WEIGHT))

    def constant(self, family: Family) -> float:
        """Return the part of the deviance that does not depend on eta."""
        return -2 * float(self.rows.frequency @ family.constants(self.counts.y, self.counts.trials))


@dataclass(frozen=True)
class Mode:
    """The random effects at their mode, for one beta, one square L and one family."""

    data: GeneralizedRows
    family: Family
    coef: Array
    cov_factor: Array
    loadings: Array  # A
    effects: Array  # u, as a stack of columns in the order that ``system`` uses
    eta: Array
    terms: Terms  # to first order about the point before the last step, as is ``system``
    system: MarginalRows | SparseSystem
    last_step: Array  # in eta
    conditional_deviance: float  # ``-2 sum(loglik) + u' u``, without the constant

    @classmethod
    def find(
        cls,
        data: GeneralizedRows,
        family: Family,
        coef: Array,
        cov_factor: Array,
        start: Array | None = None,
    ) -> "Mode":
        """Run Newton's method in u, from a start if there is one. A step that fails is halved.

        Where it does not reach the mode, the deviance is infinite.
        """
        frequency, loadings = data.rows.frequency, cov_factor.T.dot(data.rows.z.T).T
        fixed_part = data.rows.x @ coef + data.counts.offset
        collect = data.by_level.collect

        def evaluate(eta: Array, effects: Array) -> tuple[Terms, float]:
            terms = data.terms(family, eta)
            return terms, float(np.vdot(effects, effects) - 2 * frequency @ terms.loglik)

        effects = 0 * collect(loadings, fixed_part[:, None]) if start is None else start
        eta = fixed_part + data.on_rows(loadings, effects)
        terms, value = evaluate(eta, effects)
        for count in range(_MOST_STEPS):
            system = data.system(loadings, terms.weight)
            pull = collect(loadings, (frequency * terms.score)[:, None]) - effects
            step = system.t_solve(pull) if loadings.size else pull
            change = data.on_rows(loadings, step)
            # Differences of the gradient need the weights to follow even a tiny change.
            size = np.abs(change).max()
            is_found = size < (_MODE_TOLERANCE if count else _MODE_TOLERANCE**2)
            if is_found or not np.isfinite(size):
                break
            length = min(_LONGEST_STEP / size, 1.0)
            while True:
                trial = eta + length * change, effects + length * step
                terms, lower = evaluate(*trial)
                if lower <= value + 1e-12 * abs(value) or length * size < _MODE_TOLERANCE:
                    break
                length /= 2
            (eta, effects), value = trial, lower
        if is_found:
            terms = terms._replace(score=terms.score - terms.weight * change)
            value -= float(np.vdot(step, pull))
        else:  # the approximation holds only at the mode, so an optimizer must turn back
            step, change, value = np.zeros_like(step), np.zeros_like(change), np.inf
        state = loadings, effects + step, eta + change, terms, system, change, value
        return cls(data, family, coef, cov_factor, *state)

    @property
    def parts(self) -> "Partitioned[Mode]":
        return InMemory(self)

    def on_part(self, rows: Rows) -> "Mode":
        """Return the mode of a part of the table, which here is the whole."""
        return self

    def solve(self, columns: Array) -> Array:
        """Multiply by the working model's inverse covariance, ``W - W A T^-1 A' W``."""
        weight, by_level = (
            (self.data.rows.frequency * self.terms.weight)[:, None],
            self.data.by_level,
        )
        if self.loadings.size:
            effects = self.system.t_solve(by_level.collect(weight * self.loadings, columns))
            columns = columns - by_level.apply(self.loadings, effects)
        return weight * columns

    def information(self, columns: Array) -> Array:
        """Return ``columns.T @ solve(columns)``, with one pass over the rows less."""
        weighted = (self.data.rows.frequency * self.terms.weight) * columns.T
        if not self.loadings.size:
            return weighted @ columns
        sums = self.data.by_level.collect(self.loadings, weighted.T)
        return weighted @ columns - flat(sums).T @ flat(self.system.t_solve(sums))

    @cached_property
    def _solved_loadings(self) -> Array:
        """The matrix ``A T^-1``, at each row's own levels."""
        return self.system.times_t_inverse(self.loadings) if self.loadings.size else self.loadings

    @cached_property
    def variances(self) -> Array:
        """The variance of each row's random part given the data, ``a' T^-1 a``."""
        return row_dots(self._solved_loadings, self.loadings)

    @cached_property
    def logdet_slopes(self) -> Array:
        """The derivative t of ``log |T|`` in each row's eta."""
        return self.data.rows.frequency * self.terms.weight_slope * self.variances

    @cached_property
    def deviance(self) -> float:
        logdet = self.system.t_logdet if self.cov_factor.size else 0.0
        logdet += self.logdet_slopes @ self.last_step
        return self.conditional_deviance + float(logdet) + self.data.constant(self.family)

    @cached_property
    def _through_mode(self) -> tuple[Array, Array]:
        """``s = T^-1 A' t``, by which ``log |T|`` responds as the mode moves, and ``A s``."""
        data, loadings = self.data, self.loadings
        if not loadings.size:
            return self.effects, np.zeros(len(loadings))
        shifts = self.system.t_solve(data.by_level.collect(loadings, self.logdet_slopes[:, None]))
        return shifts, data.on_rows(loadings, shifts)

    @property
    def mean_eta(self) -> Array:
        """Eta's mean given the data, which skewness moves from the mode by about ``-A s / 2``."""
        return self.eta - self._through_mode[1] / 2

    @cached_property
    def eta_gradient(self) -> Array:
        """The deviance's derivative in each row's fixed part, ``v = -2 r + t - W A s``."""
        per_copy = 2 * self.terms.score + self.terms.weight * self._through_mode[1]
        return self.logdet_slopes - self.data.rows.frequency * per_copy

    def factor_gradient(self) -> Array:
        """Return the derivative in L, ``Z' (v u' + r s' + 2 W A T^-1)``, summed over the levels."""
        rows = self.data.rows
        if not self.cov_factor.size:
            return self.cov_factor
        columns = np.array([self.eta_gradient, rows.frequency * self.terms.score]).T
        shifts = self._through_mode[0]
        sums = self.data.by_level.collect(rows.z, columns)
        by_levels = sums[:, :, 0].T @ self.effects[:, :, 0] + sums[:, :, 1].T @ shifts[:, :, 0]
        weight = rows.frequency * self.terms.weight
        return by_levels + 2 * (rows.z.T * weight) @ self._solved_loadings

    def shape_gradient(self) -> float:
        """Return the derivative in the logarithm of the family's shape."""
        assert isinstance(self.family, ShapedFamily)
        loglik, score, weight = self.family.shape_derivatives(self.data.counts.y, self.eta)
        by_row = self.variances * weight + self._through_mode[1] * score - 2 * loglik
        return float(self.data.rows.frequency @ by_row)

    @cached_property
    def gradient(self) -> Array:
        """The derivatives in beta, in L row by row, and in any log shape."""
        in_shape = [self.shape_gradient()] if isinstance(self.family, ShapedFamily) else []
        in_coef = self.eta_gradient @ self.data.rows.x
        return np.concatenate([in_coef, self.factor_gradient().ravel(), in_shape])

    def working_response(self, *, with_logdet: bool) -> Array:
        """Return the response of the normal model with the same mode: eta plus score over weight.

        ``with_logdet`` shifts it so that the normal model also has Laplace's gradient in beta.
        """
        pull = self.terms.score - with_logdet * self.terms.weight_slope * self.variances / 2
        return self.eta - self.data.counts.offset + pull / self.terms.weight
