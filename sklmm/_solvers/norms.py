"""The size of an effect: of a coefficient or a row of L, or of all those of a term."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._design.terms import Terms
from .._model.linalg import invert_gram, regressions, row_dots
from .._typing import Array

_FLOOR = 1e-9  # of a column's squares; it gives a column that its term implies a size


class Norm:
    """Every row of a matrix is an effect of its own."""

    def on(self, which: Array) -> "Norm":
        return self

    def pool(self, values: Array) -> Array:
        """For each row, the mean of these values over its term."""
        return values

    def weigh(self, values: Array) -> Array:
        """``Q values``, where ``tr(values' Q values)`` adds up the squared sizes."""
        return values

    def unweigh(self, values: Array) -> Array:
        return values

    def matrix(self, rates: Array) -> Array:
        """Q, with each term's block times its rate."""
        return np.diag(rates)

    def shares(self, rows: Array) -> Array:
        """``pool`` as a matrix, at these rows and columns."""
        return rows == rows[:, None]

    def inner(self, left: Array, right: Array) -> Array:
        return self.pool(row_dots(left, self.weigh(right)))

    def sizes(self, values: Array) -> Array:
        """For each row of a matrix, or entry of a vector, the size of its term."""
        return np.abs(values) if values.ndim == 1 else np.sqrt(row_dots(values, values))

    def dual_sizes(self, gradient: Array) -> Array:
        """The penalty on a term's size that would just balance this gradient."""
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
        """The Hessian of ``weights' sizes(coef)``, which is zero for a term of one column."""
        sizes = self.sizes(coef)
        sizes = np.where((sizes > 0) & self.is_shared, sizes, np.inf)
        radial = self.weigh(coef) / sizes
        return (weights / sizes)[:, None] * (self.metric - np.outer(radial, radial) * self._shares)


def term_norm(gram: Array, n: float, numbers: Array, terms: Terms) -> Norm:
    """The norm for columns with this Gram matrix and these term numbers.

    A term's basis is orthonormal after the terms that it needs are taken out, so neither its own
    coding nor theirs matters.
    """
    if len(set(numbers.tolist())) == len(numbers):
        return Norm()
    distinct, counts = np.unique(numbers, return_counts=True)
    metric = np.eye(len(numbers))
    for term in distinct[counts > 1].tolist():
        own = (numbers == term).nonzero()[0]
        needed = np.isin(numbers, list(terms.needed_by([term]))).nonzero()[0]
        block = gram[own][:, own]
        rest = block - gram[own][:, needed] @ regressions(gram, needed, own)
        metric[np.ix_(own, own)] = ((rest + rest.T) / 2 + _FLOOR * np.diag(block.diagonal())) / n
    return TermNorm(numbers, metric)
