"""Transformers that prepare grouped data for a model."""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ._design.by_factor import resolve_factors
from ._design.spec import SAME_VALUE
from ._input.columns import align_columns, column_names, picked_by, resolve_schema
from ._input.factors import Factor
from ._input.labels import Groups, joint_groups, locate, read_groups
from ._input.table import as_frame, collected, fault_of, is_number_type, listing, read_covariates
from ._storage import pack, reduce_by_name, unpack
from ._typing import Array
from .exceptions import InputError, warn

__all__ = ["GroupMeans"]


def _read_table(X: Any) -> pd.DataFrame:
    if not (frame := as_frame(X)).size:
        what = "feature" if len(frame) else "sample"
        raise InputError(
            f"X has 0 {what}(s) (shape={frame.shape}) while a minimum of 1 is required. Pass rows "
            "with a group column."
        )
    return frame


def _groups_of(frame: pd.DataFrame, factor: Factor) -> Groups:
    columns = (frame.iloc[:, j] for j in factor.sources)
    parts = [read_groups(each, factor.name, allow_fractions=True) for each in columns]
    return joint_groups(parts, factor.name)


def _means(values: Array, groups: Groups) -> Array:
    return pd.DataFrame(values).groupby(groups.codes).mean().to_numpy()


def _may_be_numbers(column: pd.Series) -> bool:
    """Tell numbers from text, categories and dates. A faulty column is left to draw its error."""
    return is_number_type(column.dtype) or fault_of(column) in (None, "complex", "other")


def _is_response(column: pd.Series, y: Any) -> bool:
    """A formula's table holds its response, whose group means would give it away."""
    return y is not None and np.array_equal(column.to_numpy(), np.asarray(y).ravel())


def _varies_both_ways(values: Array, means: Array, groups: Groups) -> Array:
    """Mark the columns that vary within the groups, and whose means differ between them.

    The years of a balanced panel that lacks a few rows do not count. Most groups then share one
    mean, and the means vary less than chance would make them.
    """
    least = SAME_VALUE * values.std(axis=0) + 1e-14 * np.abs(values).max(axis=0)
    within, is_usual = (
        values - means[groups.codes],
        np.abs(means - np.median(means, axis=0)) <= least,
    )
    by_chance = (within**2).sum(axis=0) * (len(means) - 1) / max(len(values) - len(means), 1)
    is_slight = len(values) * means[groups.codes].var(axis=0) < by_chance
    is_balanced = is_usual.all(axis=0) | ((is_usual.mean(axis=0) > 0.5) & is_slight)
    return (np.abs(within).max(axis=0) > least) & ~is_balanced


def _warn_if_far(table: pd.DataFrame, means: Array) -> None:
    """Warn of means that lie further outside the training ones than those are spread."""
    low, high = table.min().to_numpy(), table.max().to_numpy()
    if (is_far := (means < 2 * low - high) | (means > 2 * high - low)).any():
        warn(
            f"{is_far.any(axis=1).sum()} new group(s) have means far outside the training groups' "
            f"in {listing(table.columns[is_far.any(axis=0)])}. If the model uses such a column, "
            "its predictions may be wild. Pass all of a group's rows together, or leave the column "
            "out of GroupMeans with columns=."
        )


class GroupMeans(TransformerMixin, BaseEstimator):
    """Keep X, and append each group's mean of the columns that vary within groups.

    A column's slope between groups often differs from its slope within them. A mixed model mostly
    fits the second, and then mispredicts new groups, for which it needs the first. With the group
    mean as a further column it can fit both (Mundlak, 1978).

    A known group gets the mean of its training rows. A new group gets the mean of its own rows in
    the table that is transformed. This is the one place in sklmm where a prediction depends on the
    other rows that are predicted with it, so pass all of a new group's rows together.

    Parameters
    ----------
    group : str, int, tuple or list
        The column of X that holds the group labels. A tuple of columns makes one factor, and a list
        gives several, as in :class:`~sklmm.MixedLassoRegressor`.
    columns : list of columns or callable, default=None
        The columns to average. None takes each numeric one that varies within groups, unless its
        mean is the same in all of them, but for a few missing rows, or it equals y. Before a
        formula whose response is a column of X, list the columns.

    Attributes
    ----------
    means_ : DataFrame, or a dict of them by factor
        The training groups by the new columns. These are named ``<column>_mean``, or with several
        factors ``<column>_<factor>_mean``.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if it has any.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklmm.preprocessing import GroupMeans
    >>> X = pd.DataFrame({"site": ["a", "a", "b", "b"], "dose": [1.0, 3.0, 6.0, 8.0]})
    >>> GroupMeans("site").fit(X).transform(X.assign(site=["a", "c", "c", "b"]))
      site  dose  dose_mean
    0    a   1.0        2.0
    1    c   3.0        4.5
    2    c   6.0        4.5
    3    b   8.0        7.0
    """

    def __init__(self, group: Any, columns: Any = None) -> None:
        self.group = group
        self.columns = columns

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the columns, and learn each group's means.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            An array, or a pandas or polars DataFrame.
        y : array-like of shape (n_samples,), default=None
            Used only to leave out a column of X that is the response itself.

        Returns
        -------
        self
            The fitted transformer.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_munnell(return_X_y=True)
        >>> means = sklmm.preprocessing.GroupMeans("state", ["unemp"])
        >>> means.fit(X).n_features_in_
        8
        """
        frame = _read_table(X)
        names, named = column_names(frame)
        if not (factors := resolve_factors(frame, self.group)):
            raise InputError("GroupMeans needs the column of labels. Name it with group=.")
        offered = self._offered(frame, y, factors)
        values = read_covariates(frame.iloc[:, offered], [names[j] for j in offered])
        sources, tables = [], []
        for factor in factors:
            groups = _groups_of(frame, factor)
            means = _means(values, groups)
            used = _varies_both_ways(values, means, groups) | (self.columns is not None)
            suffix = f"_{factor.name}_mean" if factors[1:] else "_mean"
            sources.append(offered[used])
            index, columns = (
                groups.labels.rename(factor.name),
                [names[j] + suffix for j in offered[used]],
            )
            tables.append(pd.DataFrame(means[:, used], index, columns))
        if taken := [name for table in tables for name in table if name in names]:
            raise InputError(
                f"X already has {listing(taken)}, which GroupMeans would add. Rename those "
                "columns, or list the others in columns=."
            )
        self._factors, self._sources = factors, sources
        self._schema = resolve_schema(
            frame,
            group=None,
            fixed=[],
            random=None,
            keep_fixed=(),
            keep_random=(),
            weight_type=None,
        )
        self._keep(tables)
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    def _offered(self, frame: pd.DataFrame, y: Any, factors: list[Factor]) -> Array:
        """Return the positions of the columns that may be averaged."""
        if self.columns is None:
            columns = enumerate(column for _, column in frame.items())
            offered = [
                j for j, each in columns if _may_be_numbers(each) and not _is_response(each, y)
            ]
        else:
            offered = picked_by(self.columns, frame, "columns")
        labels = [j for each in factors for j in each.sources]
        return np.array([j for j in offered if j not in labels], dtype=int)

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return list(self.means_.values()) if isinstance(self.means_, dict) else [self.means_]

    def _in_training_order(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        frame = _read_table(X)
        return frame.iloc[
            :, align_columns(frame, self._schema, type(self).__name__, need_group=True)
        ]

    def _with_new_groups(self, frame: pd.DataFrame) -> list[tuple[Groups, pd.DataFrame]]:
        """Return each factor's groups in a table, and the known means followed by the new ones."""
        result = []
        for factor, sources, table in zip(self._factors, self._sources, self._tables, strict=True):
            groups = _groups_of(frame, factor)
            values = read_covariates(frame.iloc[:, sources], self._schema.names_of(sources))
            is_new = locate(table.index, groups.labels) < 0
            _warn_if_far(table, means := _means(values, groups)[is_new])
            labels = table.index.append(groups.labels[is_new]) if is_new.any() else table.index
            result.append(
                (
                    groups,
                    pd.DataFrame(
                        np.vstack([table, means]), labels.rename(factor.name), table.columns
                    ),
                )
            )
        return result

    def condition_on(self, X: Any) -> Self:
        """Return a copy to which the new groups in X are known, with the means of these rows.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            Further rows. Those of known groups change nothing.

        Returns
        -------
        GroupMeans
            A fitted copy.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_munnell(return_X_y=True)
        >>> means = sklmm.preprocessing.GroupMeans("state", ["unemp"])
        >>> informed = means.fit(X[17:]).condition_on(X[:17])
        >>> informed.transform(X[:1])["unemp_mean"].round(1).tolist()
        [8.0]
        """
        informed = copy.copy(self)
        informed._keep([table for _, table in self._with_new_groups(self._in_training_order(X))])
        return informed

    def _keep(self, tables: list[pd.DataFrame]) -> None:
        self.means_ = {each.index.name: each for each in tables} if tables[1:] else tables[0]

    def transform(self, X: Any) -> Any:
        """Append the group means.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The training columns, in any order if they have names.

        Returns
        -------
        table of shape (n_samples, n_features + n_means)
            A DataFrame for a DataFrame, and otherwise an array.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_munnell(return_X_y=True)
        >>> means = sklmm.preprocessing.GroupMeans("state", ["unemp"])
        >>> means.fit(X).transform(X).columns[-1]
        'unemp_mean'
        """
        frame = self._in_training_order(X := collected(X))
        added: dict[str, Array] = {}
        for groups, table in self._with_new_groups(frame):
            means = table.to_numpy()[locate(table.index, groups.labels)[groups.codes]]
            added |= dict(zip(table.columns, means.T, strict=True))
        if hasattr(X, "get_columns"):  # polars
            return X.select(list(frame.columns)).with_columns(**added)
        if not hasattr(X, "columns"):
            return np.column_stack([frame.to_numpy(), *added.values()])
        new = pd.DataFrame(added, frame.index)
        if not column_names(frame)[1]:  # text may not stand beside integer labels
            new.columns = (
                max(self._schema.numbers or [frame.shape[1] - 1]) + 1 + np.arange(len(added))
            )
        return pd.concat([frame, new], axis=1)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of X's columns, and then those of the means.

        Parameters
        ----------
        input_features : list of str, default=None
            Names for X's columns, if it had none in ``fit``.

        Returns
        -------
        ndarray of str
            The names of the columns of X, and then those of the means.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_munnell(return_X_y=True)
        >>> means = sklmm.preprocessing.GroupMeans("state", ["unemp"])
        >>> str(means.fit(X).get_feature_names_out()[-1])
        'unemp_mean'
        """
        check_is_fitted(self)
        known = self._schema.names
        names = known if input_features is None else list(input_features)
        if len(names) != len(known) or (self._schema.named and names != known):
            raise InputError(f"input_features must be the training columns, {listing(known)}.")
        added = [
            names[j] + name.removeprefix(known[j])
            for sources, table in zip(self._sources, self._tables, strict=True)
            for j, name in zip(sources, table, strict=True)
        ]
        return np.array([*names, *added], dtype=object)

    __reduce_ex__ = reduce_by_name

    def __getstate__(self) -> dict[str, Any]:
        return pack(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(unpack(state))
