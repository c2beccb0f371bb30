"""From rows to the data that the solvers see, for one grouping factor or several."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows
from .._input.rows import InMemory, Partitioned
from .errors import errors_of
from .factor_data import FactorData
from .factor_sums import FactorSums, level_sums
from .reduced import Reduction, reduce_sums
from .sums import ResponseSums, group_sums


@dataclass(frozen=True)
class FactorReduction:
    data: FactorData

    def with_response(self, sums: ResponseSums) -> FactorData:
        """The same design with a new response."""
        data, dd = self.data, self.data.dd.copy()
        dd[-1] = dd[:, -1] = sums.dy
        columns = data.sums.unstacked(sums.zy.values[:, :, None])
        zd = [
            np.concatenate([old[:, :, :-1], new], axis=2)
            for old, new in zip(data.zd, columns, strict=True)
        ]
        return replace(data, zd=zd, dd=dd)


def _factor_data(rows: Rows) -> FactorData:
    errors, d = errors_of(rows), np.empty((len(rows.y), rows.x.shape[1] + 1), order="F")
    d[:, :-1], d[:, -1] = rows.x, rows.y
    if rows.errors.correlation or (rows.weight != 1).any():  # a series keeps to one level of each
        rows, d = replace(rows, z=errors.whiten(rows.z)), errors.whiten(d)
    sums, zd = FactorSums.of(rows, rows.z), level_sums(rows, rows.z, d)
    return FactorData(sums, zd, d.T @ d, float(rows.frequency.sum()), errors.log_precision)


AnyReduction = Reduction | FactorReduction


def reduce_rows(rows: Partitioned[Rows] | Rows) -> AnyReduction:
    rows = InMemory(rows) if isinstance(rows, Rows) else rows
    if (local := rows.local()) is not None and local.levels is not None:
        return FactorReduction(_factor_data(local))
    return reduce_sums(rows.total(group_sums))
