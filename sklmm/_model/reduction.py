"""From rows to the data that the solvers see, for one grouping factor or several."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.rows import Rows, with_own_levels
from .._input.rows import InMemory, Partitioned
from .._typing import Array
from .crossing import Crossing
from .factor_data import FactorData
from .factor_sums import FactorSums, level_sums
from .group_reduction import Reduction, reduce_sums
from .pieces import is_worth_pieces, reduce_in_pieces
from .sums import GroupSums, ResponseSums, group_sums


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


def _of_part(rows: Rows) -> list[tuple[FactorData, list[Array]]]:
    """Sum a part of a table over its own levels, and say which those are."""
    rows, places = with_own_levels(rows)
    return [(_factor_data(rows), places)] if len(rows.y) else []


def _joined(parts: list[tuple[FactorData, list[Array]]]) -> FactorData:
    """Join the sums of parts that share no level."""
    pieces, places = [each for each, _ in parts], [each for _, each in parts]
    orders = [np.concatenate(each).argsort() for each in zip(*places, strict=True)]

    def by_level(values: list[list[Array]]) -> list[Array]:
        by_factor = zip(zip(*values, strict=True), orders, strict=True)
        return [np.concatenate(each)[order] for each, order in by_factor]

    sums, cells, cross = [each.sums for each in pieces], {}, {}
    for a, b in sums[0].cross:
        pairs = [each.crossing.cells[a, b] for each in sums]
        cells[a, b] = np.hstack(
            [[at[a][pair[0]], at[b][pair[1]]] for pair, at in zip(pairs, places, strict=True)]
        )
        cross[a, b] = np.concatenate([each.cross[a, b] for each in sums])
    crossing = Crossing(by_level([each.crossing.sizes for each in sums]), cells)
    zz = by_level([each.zz for each in sums])
    n_probes = crossing.n_probes(sums[0].widths)
    return FactorData(
        FactorSums(crossing, sums[0].effect_factors, zz, cross, n_probes=n_probes),
        by_level([each.zd for each in pieces]),
        np.sum([each.d_gram for each in pieces], axis=0),
        sum(each.n for each in pieces),
        sum(each.log_precision for each in pieces),
    )


def _sums_of_part(rows: Rows) -> GroupSums | list:
    return group_sums(rows) if rows.levels is None else _of_part(rows)


AnyReduction = Reduction | FactorReduction


def reduce_rows(rows: Partitioned[Rows] | Rows) -> AnyReduction:
    """Read rows, in memory or on a cluster, into the sums that the likelihood needs."""
    rows = InMemory(rows) if isinstance(rows, Rows) else rows
    if (local := rows.local()) is not None and local.levels is not None:
        return FactorReduction(_factor_data(local))
    if local is not None and is_worth_pieces(local):
        return reduce_in_pieces(local)
    sums = rows.total(_sums_of_part)
    return FactorReduction(_joined(sums)) if isinstance(sums, list) else reduce_sums(sums)
