"""Reducing a few groups at a time, where the sums of all of them would dwarf the table."""

import numpy as np

from .._design.rows import Rows
from .._input.grouping import Batch
from .._threads import in_threads
from .group_reduction import Reduction, group_roots, reduction_of, solve_by_pivots
from .stacks import transposed
from .sums import weighted_gram, with_independent_errors

_MANY_SUMS = 2e7  # numbers
_PIECE = 1_000_000  # sums that are held at once


def _sums_per_group(rows: Rows) -> int:
    return rows.z.shape[1] * (rows.z.shape[1] + rows.x.shape[1] + 1)


def is_worth_pieces(rows: Rows) -> bool:
    """Tell whether the groups' sums would take much more memory than their rows do."""
    is_wide = rows.z.shape[1] > 2 * rows.grouping.sizes.max(initial=0)
    return is_wide and len(rows.grouping.ids) * _sums_per_group(rows) > _MANY_SUMS


def reduce_in_pieces(given: Rows) -> Reduction:
    """Return what ``reduce_sums(group_sums(rows))`` does, holding few groups' sums at once."""
    (rows, weight), grouping = with_independent_errors(given), given.grouping
    shape = len(grouping.ids), min(int(grouping.sizes.max()), rows.z.shape[1])
    z, d = (np.zeros((*shape, width)) for width in (rows.z.shape[1], rows.x.shape[1] + 1))
    whole = z, d, np.zeros(shape, dtype=int), np.zeros(shape)
    places = grouping.ids.argsort().argsort()

    def reduce(piece: Batch) -> int:
        root = np.sqrt(piece.stack(weight))[:, :, None]
        weighted_z = piece.stack(rows.z) * root
        columns = np.dstack([piece.stack(rows.x), piece.stack(rows.y)]) * root
        upper, pivots, scales = group_roots(
            transposed(weighted_z) @ weighted_z, min(piece.size, shape[1])
        )
        # Only the pivots' rows of Z' W D are needed.
        weighted_z, square = (
            np.take_along_axis(each, pivots[:, None], axis=2) for each in (weighted_z, upper)
        )
        in_order = np.broadcast_to(np.arange(pivots.shape[1]), pivots.shape)
        parts = (
            upper,
            solve_by_pivots(square, in_order, scales, transposed(weighted_z) @ columns),
            pivots,
            scales,
        )
        for into, part in zip(whole, parts, strict=True):
            into[places[piece.groups], : part.shape[1]] = part
        return upper.shape[1]

    count = max(_PIECE // _sums_per_group(rows), 1)
    pieces = [each for batch in grouping for each in batch.pieces(count * batch.size)]
    rank = max(in_threads(reduce, pieces))
    z, d, pivots, scales = (np.ascontiguousarray(each[:, :rank]) for each in whole)
    dd, n = weighted_gram(np.column_stack([rows.x, rows.y]), weight), float(given.frequency.sum())
    return reduction_of((z, d, pivots, scales), dd, n, given.error_operator().log_precision)
