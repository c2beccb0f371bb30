"""WithinGroupKFold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from .._input.arguments import number
from .._input.sample import read_labels
from .._input.schema import group_position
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
            warn("random_state has no effect unless shuffle=True.", UserWarning)
        self.n_splits = int(n_splits)
        self.shuffle = shuffle
        self.random_state = random_state
        self.group = group

    __reduce_ex__ = reduce_by_name

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds."""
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
