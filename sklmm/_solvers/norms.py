"""The size of an effect: of a coefficient or a row of L, or of all those of a term."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._design.terms import Terms
from .._model.linalg import invert_gram, regressions, row_dots
from .._typing import Array

_FLOOR = 1e-9  # of a column's squares; it gives a column that its term implies a size


class Norm:
    """The plain norm, in which each row of L, or each coefficient, is a term by itself.

    In general the squared sizes add up to ``tr(values' Q values)``. Here Q is the identity.
    """

    def on(self, which: Array) -> "Norm":
        """Return the norm on only these effects."""
        return self

    def pool(self, values: Array) -> Array:
        """Replace each effect's value by the mean over its term."""
        return values

    def weigh(self, values: Array) -> Array:
        """Return ``Q values``."""
        return values

    def unweigh(self, values: Array) -> Array:
        """Return ``Q^-1 values``."""
        return values

    def matrix(self, rates: Array) -> Array:
        """Return Q with each term's block multiplied by its rate."""
        return np.diag(rates)

    def shares(self, rows: Array) -> Array:
        """Return the matrix that ``pool`` multiplies by, at these rows and columns."""
        return rows == rows[:, None]

    def inner(self, left: Array, right: Array) -> Array:
        """Return, for each row, its term's inner product of two matrices."""
        return self.pool(row_dots(left, self.weigh(right)))

    def sizes(self, values: Array) -> Array:
        """Return, for each row of a matrix or entry of a vector, the size of its term."""
        return np.abs(values) if values.ndim == 1 else np.sqrt(row_dots(values, values))

    def dual_sizes(self, gradient: Array) -> Array:
        """Return the weight on each term's size that would just balance this gradient."""
        return self.sizes(self.unweigh(gradient))


@dataclass(frozen=True)
class TermNorm(Norm):
    """A term's size is the root mean square of its effects in an orthonormal basis."""

    terms: Array
    metric: Array  # Q, with a block for each term

    @cached_property
    def _shares(self) -> Array:
        same = self.terms == self.terms[:, None]
        return same / same.sum(axis=1)

    @cached_property
    def _inverse(self) -> Array:
        return invert_gram(self.metric)

    @cached_property
    def is_shared(self) -> Array:
        """Whether each row's term has other rows."""
        return self._shares.diagonal() < 1

    def on(self, which: Array) -> Norm:
        terms = self.terms[which]
        is_plain = len(set(terms.tolist())) == len(terms)
        return Norm() if is_plain else TermNorm(terms, self.metric[which][:, which])

    def pool(self, values: Array) -> Array:
        return self._shares @ values

    def weigh(self, values: Array) -> Array:
        return self.metric @ values

    def unweigh(self, values: Array) -> Array:
        return self._inverse @ values

    def matrix(self, rates: Array) -> Array:
        return rates[:, None] * self.metric

    def shares(self, rows: Array) -> Array:
        return self._shares[rows][:, rows]

    def sizes(self, values: Array) -> Array:
        values = values[:, None] if values.ndim == 1 else values
        return np.sqrt(np.maximum(self.inner(values, values), 0.0))

    def curvature(self, coef: Array, weights: Array) -> Array:
        """Return the Hessian of ``weights' sizes(coef)``, which is 0 for a single column."""
        sizes = self.sizes(coef)
        sizes = np.where((sizes > 0) & self.is_shared, sizes, np.inf)
        radial = self.weigh(coef) / sizes
        return (weights / sizes)[:, None] * (self.metric - np.outer(radial, radial) * self._shares)


def term_norm(gram: Array, n: float, numbers: Array, terms: Terms) -> Norm:
    """Return the norm for columns with this Gram matrix and these term numbers.

    A term's basis is orthonormal after the terms that it needs are taken out, so neither its own
    coding nor theirs matters.
    """
    if len(set(numbers.tolist())) == len(numbers):
        return Norm()
    distinct, counts = np.unique(numbers, return_counts=True)
    metric = np.eye(len(numbers))
    for term in distinct[counts > 1].tolist():
        columns = (numbers == term).nonzero()[0]
        needed = np.isin(numbers, list(terms.needed_by([term]))).nonzero()[0]
        block = gram[columns][:, columns]
        rest = block - gram[columns][:, needed] @ regressions(gram, needed, columns)
        metric[np.ix_(columns, columns)] = (
            (rest + rest.T) / 2 + _FLOOR * np.diag(block.diagonal())
        ) / n
    return TermNorm(numbers, metric)
