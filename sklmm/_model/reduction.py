"""From rows to the data that the solvers see, for one grouping factor or several."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows
from .._input.rows import InMemory, Partitioned
from .factor_data import FactorData
from .factor_sums import FactorSums, level_sums
from .group_reduction import Reduction, reduce_sums
from .pieces import is_worth_pieces, reduce_in_pieces
from .sums import ResponseSums, group_sums


@dataclass(frozen=True)
class FactorReduction:
    """The counterpart of ``Reduction`` for several grouping factors."""

    data: FactorData

    def with_response(self, sums: ResponseSums) -> FactorData:
        """Return the sums of the same X and Z with another response."""
        data, dd = self.data, self.data.d_gram.copy()
        dd[-1] = dd[:, -1] = sums.dy
        columns = data.sums.unstacked(sums.zy.values[:, :, None])
        zd = [
            np.concatenate([old[:, :, :-1], new], axis=2)
            for old, new in zip(data.zd, columns, strict=True)
        ]
        return replace(data, zd=zd, d_gram=dd)


def _factor_data(rows: Rows) -> FactorData:
    errors, columns = rows.error_operator(), [rows.x, rows.y[:, None]]
    if rows.are_correlated or (rows.weight != 1).any():  # a series keeps to one level of each
        rows, columns = replace(rows, z=errors.whiten(rows.z)), list(map(errors.whiten, columns))
    zd = [
        np.concatenate(each, axis=2)
        for each in zip(*(level_sums(rows, rows.z, part) for part in columns), strict=True)
    ]
    dd = np.block([[left.T @ right for right in columns] for left in columns])
    n = float(rows.frequency.sum())
    return FactorData(FactorSums.of(rows, rows.z), zd, dd, n, errors.log_precision)


AnyReduction = Reduction | FactorReduction


def reduce_rows(rows: Partitioned[Rows] | Rows) -> AnyReduction:
    """Read rows, in memory or on a cluster, into the sums that the likelihood needs."""
    rows = InMemory(rows) if isinstance(rows, Rows) else rows
    if (local := rows.local()) is not None and local.levels is not None:
        return FactorReduction(_factor_data(local))
    if local is not None and is_worth_pieces(local):
        return reduce_in_pieces(local)
    return reduce_sums(rows.total(group_sums))
