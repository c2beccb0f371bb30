"""The weights on the fixed effects that give marginal means and slopes.

The *grid* has every combination of the factors' levels, with numbers at their means. A marginal
mean averages the model's predictions over part of it. Each term depends on a few columns of X, so
it is averaged over its own small grid, and the whole one is never formed.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._input.columns import nearest
from .._input.labels import locate
from .._input.schema import INTERCEPT, Schema, is_integer
from .._input.table import listing
from .._memory import require_memory
from .._typing import Array
from ..exceptions import InputError
from .covariates import CovariateSummary, factor_levels, term_sources
from .fitted import Fitted

_STEP = 1e-5  # standard deviations of a column, for its slope by differences


def _position(schema: Schema, name: Any, parameter: str) -> int:
    """Find a column of X by its name, or by the name of a factor such as ``C(dose)``."""
    if is_integer(name) and not schema.named:
        keys = list(map(schema.key_of, schema.names))
        name = schema.names[keys.index(name)] if name in keys else name
    variables = schema.encoding.variables if schema.encoding else []
    known = {each.name: each.sources[0] for each in variables if each.levels is not None}
    known |= {schema.names[j]: j for j in range(len(schema.names))}
    if not isinstance(name, str) or name not in known:
        offered = [schema.names[j] for j in dict.fromkeys(schema.sources(schema.fixed))]
        raise InputError(
            f"{parameter}= names {name!r}, which is not a column of the model."
            f"{nearest(str(name), offered)} Choose from {listing(offered)}."
        )
    return known[name]


def _refuse_unused(schema: Schema, column: int, parameter: str) -> NoReturn:
    """Say why no selected fixed term uses a column of X."""
    response = schema.encoding and schema.encoding.response
    if column in schema.sources(schema.fixed):
        why = (
            "was dropped from the model. If the selection dropped it, name it in keep_fixed and "
            "fit again."
        )
    elif response and column in response.sources:
        why = "is the response. Name the factor whose levels are to be compared."
    elif column in schema.group_sources:
        why = "holds groups, and marginal means are over all groups. For one group, use predict."
    else:
        why = "is in no fixed term. Add it to the model."
    raise InputError(f"{parameter}= names {schema.names[column]!r}, which {why}")


def read_columns(fitted: Fitted, names: Any, parameter: str) -> list[int]:
    """Return the positions in X of one or more columns that selected fixed terms use."""
    schema = fitted.schema
    names = [] if names is None else list(names) if isinstance(names, list | tuple) else [names]
    positions = [_position(schema, name, parameter) for name in names]
    for j in set(positions) - set(schema.sources(fitted.design.fixed.columns)):
        _refuse_unused(schema, j, parameter)
    return positions


def _given_values(fitted: Fitted, summary: CovariateSummary, j: int, given: Any) -> pd.Index:
    """Check the values that ``at`` gives for a column."""
    name = fitted.schema.names[j]
    values = pd.Index(list(given) if np.ndim(given) else [given]).unique()
    if j in summary.moments:
        if not len(values) or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError(f"at must give finite numbers for {name!r}; got {given!r}.")
        return values
    levels = summary.levels[j]
    if levels.dtype.kind in "iuf" and len(values):
        if values.dtype.kind not in "biuf":
            raise InputError(
                f"The levels of {name!r} are numbers. In at, give them without quotes."
            )
        closest = levels[
            np.abs(np.subtract.outer(values.to_numpy(float), levels.to_numpy(float))).argmin(axis=1)
        ]
        values = closest if np.allclose(values, closest, rtol=1e-9, atol=0) else values
    if not len(values) or (places := locate(levels, values)).min() < 0:
        unknown = values[places < 0][0] if len(values) else given
        raise InputError(
            f"at gives {name!r} the level {listing([unknown])}, which it does not have."
            f"{nearest(str(unknown), list(map(str, levels)))} Choose from {listing(levels)}."
        )
    return levels[places]


@dataclass(frozen=True)
class Grid:
    """The values of each column of X that the selected terms use, and which of them are shown."""

    fitted: Fitted
    summary: CovariateSummary
    values: dict[int, pd.Index]
    shown: list[int]  # the columns that label the rows of the result, the outermost first
    is_proportional: bool

    @classmethod
    def of(
        cls, fitted: Fitted, shown: list[int], at: Any, weights: str, slope: int | None
    ) -> "Grid":
        """Lay out the grid. ``slope`` is a column that stands at its mean even if it has levels."""
        if (summary := fitted.covariates) is None:
            raise InputError(
                "Marginal means need the covariates' means and levels, which a fit on Dask or by "
                "an earlier release did not keep. Fit the model again, on a table in memory."
            )
        if len(set(shown)) < len(shown):
            raise InputError("of and by name one column twice. Name each once.")
        if slope is not None and slope not in summary.moments:
            raise InputError(
                f"{fitted.schema.names[slope]!r} is a factor, and has no slope. Use marginal_means."
            )
        if at is not None and not isinstance(at, Mapping):
            raise InputError(f"at must be a dict such as {{'week': [0, 8]}}; got {at!r}.")
        values = {j: pd.Index([mean]) for j, (mean, _) in summary.moments.items()}
        values |= {j: levels for j, levels in summary.levels.items() if j != slope}
        for name, given in (at or {}).items():
            if (j := _position(fitted.schema, name, "at")) not in values:
                _refuse_unused(fitted.schema, j, "at")
            values[j] = _given_values(fitted, summary, j, given)
        return cls(fitted, summary, values, shown, weights == "proportional")

    @property
    def index(self) -> pd.Index:
        """The labels of the result's rows."""
        names = [self.fitted.schema.names[j] for j in self.shown]
        if len(names) == 1:
            return self.values[self.shown[0]].rename(names[0])
        return (
            pd.MultiIndex.from_product([self.values[j] for j in self.shown], names=names)
            if names
            else pd.Index(["overall"])
        )

    def _weights(self, sources: list[int]) -> Array:
        """Return the weights over a term's grid, which add to 1 for each of the shown values.

        Proportional ones are the training rows' joint shares of the levels that are averaged over.
        """
        weights = np.ones([len(self.values[j]) for j in sources])
        with_levels = [j for j in sources if j in self.summary.levels]
        if self.is_proportional and with_levels:
            if (shares := self.summary.shares.get(tuple(with_levels))) is None:
                raise InputError("A term has too many cells for their shares. Use weights='equal'.")
            for axis, j in enumerate(with_levels):
                places = locate(self.summary.levels[j], self.values[j])
                is_even = j in self.shown or places.min() < 0
                shares = shares.sum(axis, keepdims=True) if is_even else shares.take(places, axis)
            weights *= np.expand_dims(
                shares, [k for k, j in enumerate(sources) if j not in with_levels]
            )
        averaged = tuple(k for k, j in enumerate(sources) if j not in self.shown)
        if not (totals := weights.sum(averaged, keepdims=True)).all():
            raise InputError("No training row has the levels in at. Use weights='equal'.")
        return weights / totals

    def _average(
        self, sources: list[int], evaluate: Callable[[pd.DataFrame, Array], Array]
    ) -> Array:
        """Average the model's columns that depend on these of X, for each row of the result."""
        names, shape = self.fitted.schema.names, [len(self.values[j]) for j in sources]
        places = np.indices(shape).reshape(len(shape), -1)
        frame = pd.DataFrame(
            {names[j]: self.values[j][each] for j, each in zip(sources, places, strict=True)}
        )
        at = np.full(len(names), -1)
        at[sources] = np.arange(len(sources))
        weighted = evaluate(frame, at) * self._weights(sources).reshape(-1, 1)
        shown = [(k, self.shown.index(j)) for k, j in enumerate(sources) if j in self.shown]
        averaged = tuple(k for k, j in enumerate(sources) if j not in self.shown)
        sizes = [len(self.values[j]) for j in self.shown]
        cells = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
        totals = weighted.reshape(*shape, -1).sum(averaged)[tuple(cells[k] for _, k in shown)]
        return np.broadcast_to(totals, (math.prod(sizes), weighted.shape[1]))

    def means(self) -> tuple[Array, Array]:
        """Return each row's weights on the intercept and the covariates, and its offset."""
        schema = self.fitted.schema
        count = math.prod(len(self.values[j]) for j in self.shown)
        require_memory(
            10 * count * (len(schema.covariates) + 1),
            f"{count} marginal means",
            "Name fewer columns.",
        )
        weights = np.zeros((count, len(schema.covariates) + 1))
        weights[:, 0] = INTERCEPT in self.fitted.design.fixed.columns
        for term, sources in term_sources(schema, self.fitted.design.fixed.columns).items():
            columns = schema.fixed[schema.terms_of(schema.fixed) == term]
            encode = (
                _plain
                if schema.encoding is None
                else partial(schema.encoding.encode, wanted=columns)
            )
            weights[:, 1 + schema.covariates.searchsorted(columns)] = self._average(sources, encode)
        if schema.offset is None:
            return weights, np.zeros(count)
        return weights, self._average(sorted(schema.offset.sources), schema.offset.numbers)[:, 0]

    def slopes(self, column: int) -> tuple[Array, Array]:
        """Return the derivatives of :meth:`means` in one column, by central differences."""
        step = _STEP * self.summary.moments[column][1]
        above, below = (
            replace(
                self, values=self.values | {column: self.values[column].astype(float) + shift}
            ).means()
            for shift in (step, -step)
        )
        return (above[0] - below[0]) / (2 * step), (above[1] - below[1]) / (2 * step)

    def describe(self) -> list[str]:
        """Say what the results are averaged over, and what is held."""
        names, factors = self.fitted.schema.names, factor_levels(self.fitted.schema)
        hidden = {j: values for j, values in sorted(self.values.items()) if j not in self.shown}
        averaged = [
            names[j]
            if j in factors and len(values) == len(factors[j])
            else f"{names[j]} ({listing(values, 4)})"
            for j, values in hidden.items()
            if len(values) > 1
        ]
        held = [
            f"{names[j]} = {values[0]:.4g}"
            if j in self.summary.moments
            else f"{names[j]} = {values[0]}"
            for j, values in hidden.items()
            if len(values) == 1
        ]
        how = "in proportion to their rows" if self.is_proportional else "equally"
        notes = [f"Averaged {how} over the levels of: {', '.join(averaged)}."] * bool(averaged)
        return notes + [f"Held at: {', '.join(held)}."] * bool(held)


def _plain(frame: pd.DataFrame, at: Array) -> Array:
    return frame.to_numpy(dtype=float)
