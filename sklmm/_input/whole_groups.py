"""Moving each outermost group of a Dask table into one partition.

Serial errors, nested factors and Laplace's method need a group's rows together. The client sees an
*outline* of the table: the labels, the time and the response of every row, and no other column.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.sizeof import sizeof

from .._typing import Array
from ..exceptions import InputError
from .cluster import OnCluster, all_labels, read_partition
from .counts import Counts
from .factors import Levels, outermost_factor
from .labels import Groups, locate
from .rows import RawRows, sort_rows
from .sample import Sample
from .schema import Schema
from .table import listing

_OPTIONAL = ("times", "strata", "log_covariate")  # the fields of a sample that may be None


@sizeof.register(RawRows)
def _bytes_held(rows: RawRows) -> int:
    """Tell the workers about how much memory a partition takes, so that they can spill it."""
    return rows.values.nbytes + 16 * rows.response.nbytes


def _factors(sample: Sample) -> list[Groups]:
    return sample.known_factors or [each for each in [sample.groups] if each is not None]


def _outline(partition: tuple, schema: Schema) -> list[tuple[Sample, pd.Series | None, int]]:
    sample, frame = read_partition(partition, schema), partition[0]
    times = None if schema.time is None else frame.iloc[sample.positions, schema.time]
    return [
        (replace(sample, values=sample.values[:, :0].copy(), index=pd.Index([])), times, len(frame))
    ]


def _recoded(groups: Groups, labels: pd.Index) -> Groups:
    return Groups(labels, locate(labels, groups.labels)[groups.codes])


def _with_factors(sample: Sample, factors: list[Groups], inner: int) -> Sample:
    """Give a sample these groups: those of one factor, or of several."""
    several: list[Groups | None] = [*factors] if factors[1:] else []
    return replace(sample, groups=factors[inner] if factors else None, factors=several, inner=inner)


def _in_whole_table(partition: tuple, schema: Schema, labels: list[pd.Index]) -> Sample:
    """Read a partition, with its groups numbered as in the whole table."""
    sample = read_partition(partition, schema)
    return _with_factors(sample, list(map(_recoded, _factors(sample), labels)), schema.inner or 0)


def _as_columns(sample: Sample, first_row: int, outermost: int) -> pd.DataFrame:
    """Put a sample into one frame of numbers, which Dask can shuffle."""
    codes = [each.codes for each in _factors(sample)]
    columns = {"row": first_row + sample.positions, "outermost": codes[outermost]}
    columns |= {"response": sample.response, "weight": sample.weight}
    columns |= {name: each for name in _OPTIONAL if (each := getattr(sample, name)) is not None}
    columns |= {} if sample.counts is None else sample.counts._asdict()
    columns |= {f"codes {k}": each for k, each in enumerate(codes)}
    return pd.DataFrame(columns | {f"x {j}": each for j, each in enumerate(sample.values.T)})


def _from_columns(frame: pd.DataFrame, schema: Schema, counts: list[int]) -> RawRows:
    """Undo ``_as_columns``. The rows are put in order, since a shuffle delivers them in any."""
    frame = frame.sort_values("row")
    columns: dict[str, Any] = {str(name): each.to_numpy() for name, each in frame.items()}
    sample = Sample(
        values=frame.filter(regex="^x ").to_numpy(dtype=float),
        response=columns["response"],
        weight=columns["weight"],
        groups=None,
        positions=columns["row"],
        index=pd.Index([]),
        is_precision=schema.weight_type == "precision",
        counts=Counts(*(columns[name] for name in Counts._fields)) if "y" in columns else None,
        **{name: columns[name] for name in _OPTIONAL if name in columns},
    )
    factors = [Groups(pd.RangeIndex(n), columns[f"codes {k}"]) for k, n in enumerate(counts)]
    return sort_rows(_with_factors(sample, factors, schema.inner or 0))


def _only(partition: tuple) -> RawRows:
    return partition[0]


def _n_rows(rows: RawRows) -> list[int]:
    return [len(rows.response)]


def _without_empty(rows: OnCluster, sizes: Any) -> OnCluster:
    return replace(rows, partitions=list(itertools.compress(rows.partitions, sizes)))


@dataclass(frozen=True)
class Outline:
    """All the rows of positive weight, with no column of X."""

    sample: Sample
    times: pd.Series | None  # the time column, as it was given
    first_rows: Array  # of the partitions, in the whole table

    @classmethod
    def of(cls, partitions: OnCluster, schema: Schema) -> "Outline":
        """Read the outline from the workers."""
        parts, times, sizes = zip(*partitions.total(_outline, schema), strict=True)
        first_rows = np.cumsum([0, *sizes[:-1]])
        positions = [first + each.positions for first, each in zip(first_rows, parts, strict=True)]
        if not (used := [each for each in parts if len(each.weight)]):
            raise InputError("X has 0 sample(s) with any weight. Pass at least 2 rows.")
        factors = []
        for pieces in zip(*map(_factors, used), strict=True):
            labels = all_labels([each.labels for each in pieces])
            factors.append(
                Groups(labels, np.concatenate([_recoded(e, labels).codes for e in pieces]))
            )
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in used], axis=int(name == "counts"))
            for name in ("values", "response", "weight", "counts", *_OPTIONAL)
            if getattr(used[0], name) is not None
        }
        joined["counts"] = Counts(*joined["counts"]) if "counts" in joined else None
        sample = replace(used[0], **joined, positions=np.concatenate(positions), offset=0.0)
        inner = int(np.argmax([len(each.labels) for each in factors] or [0]))
        column = None if schema.time is None else pd.concat([each for each in times if len(each)])
        return cls(_with_factors(sample, factors, inner), column, first_rows)

    def gathered(self, partitions: OnCluster, schema: Schema, levels: Levels | None) -> OnCluster:
        """Return the sorted rows, in partitions that hold whole outermost groups.

        Partitions that do so already are read afresh in every pass. Others are shuffled once, and
        then kept by the workers.
        """
        factors, outermost = _factors(self.sample), outermost_factor(levels)
        if outermost is None:
            raise InputError(
                f"{listing(each.name for each in schema.factors)} are crossed, and on Dask one "
                "factor must hold all the others. Pass X.compute(), or keep the nested factors."
            )
        if not factors and schema.time is not None:
            raise InputError(
                "With no groups, all rows form one series, which cannot be split among Dask's "
                "partitions. Name the series with group=, or pass X.compute()."
            )
        samples = partitions.map(_in_whole_table, schema, [each.labels for each in factors])
        if not factors or self._is_whole(factors[outermost]):
            return _without_empty(samples.map(sort_rows), np.diff(self._first_used))
        frames = [
            dask.delayed(_as_columns)(each, int(first), outermost)
            for each, first in zip(samples.tasks(), self.first_rows, strict=True)
        ]
        table = dd.from_delayed(frames, verify_meta=False)
        shuffled = table.shuffle("outermost", shuffle_method="tasks").to_delayed()
        stated = dask.delayed(schema, traverse=False), [len(each.labels) for each in factors]
        kept = dask.persist(*(dask.delayed(_from_columns)(each, *stated) for each in shuffled))
        rows = OnCluster([(each,) for each in kept]).map(_only)
        return _without_empty(rows, rows.total(_n_rows))

    @property
    def _first_used(self) -> Array:
        """Where each partition starts among the outline's rows, and where the last one ends."""
        return np.append(
            self.sample.positions.searchsorted(self.first_rows), len(self.sample.weight)
        )

    def _is_whole(self, groups: Groups) -> bool:
        """Tell whether each of these groups lies within one partition."""
        partition = self.first_rows.searchsorted(self.sample.positions, side="right")
        one_of_its_own = np.zeros(len(groups.labels), dtype=int)
        one_of_its_own[groups.codes] = partition
        return bool((one_of_its_own[groups.codes] == partition).all())
