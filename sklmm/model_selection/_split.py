"""Splitters that hold out some rows of every group."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from .._input.arguments import number
from .._input.clock import learn_clock
from .._input.columns import column_position, group_position
from .._input.labels import Groups
from .._input.sample import read_labels
from .._input.table import as_frame
from .._storage import reduce_by_name
from .._typing import Array
from ..exceptions import InputError, warn


class WithinGroupKFold(BaseCrossValidator):
    """K folds that spread each group's rows as evenly as they can.

    It measures the error on new rows of known groups, where ``GroupKFold`` measures it on new
    groups. A group with a single row is unseen when that row is held out.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=False
        Whether a group's rows are dealt in random order rather than in turn.
    random_state : int, RandomState or None, default=None
        The seed of ``shuffle``.
    group : str or int, default=None
        A column of X to take the labels from, in place of ``groups``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklmm.model_selection import WithinGroupKFold
    >>> [test.tolist() for _, test in WithinGroupKFold(2).split(np.eye(4), groups=list("aabb"))]
    [[0, 3], [1, 2]]
    """

    __metadata_request__split = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        random_state: Any = None,
        group: str | int | None = None,
    ) -> None:
        number("n_splits", n_splits, "an integer >= 2", lambda v: v >= 2 and v % 1 == 0)
        if random_state is not None and not shuffle:
            warn(
                "random_state has no effect unless shuffle=True. Set that, or leave it out.",
                UserWarning,
            )
        self.n_splits = int(n_splits)
        self.shuffle = shuffle
        self.random_state = random_state
        self.group = group

    __reduce_ex__ = reduce_by_name

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Give the number of folds.

        Parameters
        ----------
        X, y, groups
            Not used. They are there because scikit-learn passes them.

        Returns
        -------
        int
            It is ``n_splits``.

        Examples
        --------
        >>> import sklmm
        >>> sklmm.model_selection.WithinGroupKFold(3).get_n_splits()
        3
        """
        return self.n_splits

    def _iter_test_masks(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[Array]:
        frame = as_frame(np.empty((np.shape(X)[0], 0)) if self.group is None else X)
        at = group_position(self.group, frame)
        membership = read_labels(frame, at, groups, str(self.group))
        if membership is None:
            raise InputError("WithinGroupKFold needs labels. Pass groups= to split, or set group=.")
        codes, n_rows = membership.codes, len(frame)
        if n_rows < self.n_splits:
            raise InputError(f"{n_rows} rows cannot fill {self.n_splits} folds. Use fewer folds.")
        order = np.arange(n_rows)
        if self.shuffle:
            order = check_random_state(self.random_state).permutation(n_rows)
        order = order[codes[order].argsort(kind="stable")]
        sizes, group = np.bincount(codes), codes[order]
        first = (sizes.cumsum() - sizes)[group]
        # Each group starts one row later, so that no fold is a single point in time.
        turn = (np.arange(n_rows) - first + group) % sizes[group]
        folds = np.empty(n_rows, dtype=int)
        folds[order] = (first + turn) % self.n_splits
        return (folds == fold for fold in range(self.n_splits))


def times_from_end(frame: pd.DataFrame, time: Any, groups: Groups | None) -> tuple[Array, Array]:
    """For each row, how many of its group's distinct times are later, and how many there are."""
    at = column_position(time, frame, "time")
    codes = np.zeros(len(frame), dtype=int) if groups is None else groups.codes
    steps = np.arange(len(frame), dtype=float)
    if at is not None:
        column = frame.iloc[:, at]
        steps = learn_clock(column, groups).steps(column, groups)
    ranks = pd.Series(steps).groupby(codes).rank(method="dense", ascending=False)
    return ranks.to_numpy(dtype=int) - 1, ranks.groupby(codes).transform("max").to_numpy(dtype=int)


class WithinGroupTimeSplit(BaseCrossValidator):
    """Folds that predict each group's later rows from its earlier ones.

    The last fold holds out every group's last ``test_size`` times, the one before it the times
    before those, and so on. Each trains on the earlier rows alone. A group with no earlier row
    is left out of that fold.

    Parameters
    ----------
    n_splits : int, default=3
        The number of folds.
    time : str or int, default=None
        The column of X that orders a group's rows. By default they are taken to be in order.
    test_size : int, default=1
        How many times ahead each fold reaches.
    group : str or int, default=None
        A column of X to take the labels from, in place of ``groups``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklmm.model_selection import WithinGroupTimeSplit
    >>> for train, test in WithinGroupTimeSplit(2).split(np.eye(6), groups=list("aaabbb")):
    ...     print(train, test)
    [0 3] [1 4]
    [0 1 3 4] [2 5]
    """

    __metadata_request__split = {"groups": True}

    def __init__(
        self,
        n_splits: int = 3,
        *,
        time: str | int | None = None,
        test_size: int = 1,
        group: str | int | None = None,
    ) -> None:
        for name, value in [("n_splits", n_splits), ("test_size", test_size)]:
            number(name, value, "a positive integer", lambda v: v >= 1 and v % 1 == 0)
        self.n_splits = int(n_splits)
        self.time = time
        self.test_size = int(test_size)
        self.group = group

    __reduce_ex__ = reduce_by_name

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Give the number of folds.

        Parameters
        ----------
        X, y, groups
            Not used. They are there because scikit-learn passes them.

        Returns
        -------
        int
            It is ``n_splits``.

        Examples
        --------
        >>> import sklmm
        >>> sklmm.model_selection.WithinGroupTimeSplit(3, time="days").get_n_splits()
        3
        """
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Deal the rows into folds, each of which tests on later rows than it trains on.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows, with the column of their times.
        y : array-like, default=None
            Not used.
        groups : array-like of shape (n_samples,), default=None
            The group labels.

        Yields
        ------
        train, test : ndarray
            The positions of a fold's training rows and of its test rows.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> splitter = sklmm.model_selection.WithinGroupTimeSplit(2, time="days")
        >>> [len(test) for _, test in splitter.split(X, groups=X["subject"])]
        [18, 18]
        """
        frame = as_frame(X)
        labels = read_labels(frame, group_position(self.group, frame), groups, str(self.group))
        if labels is None:
            raise InputError(
                "WithinGroupTimeSplit needs labels. Pass groups= to split, or set group=."
            )
        later, count = times_from_end(frame, self.time, labels)
        if count.max() <= self.n_splits * self.test_size:
            raise InputError(
                f"No group has over {count.max()} times, too few for {self.n_splits} folds of "
                f"{self.test_size}. Use fewer folds."
            )
        for cut in self.test_size * np.arange(self.n_splits, 0, -1):
            is_test = (later < cut) & (later >= cut - self.test_size) & (count > cut)
            yield np.flatnonzero(later >= cut), np.flatnonzero(is_test)
