"""MarginalMeans: adjusted means or slopes, and the comparisons among them."""

import importlib
import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.aliases import DEPARTURE
from .._display import Section, Shown
from .._families.distributions import Family
from .._input.arguments import choice, number
from .._input.columns import nearest
from .._input.labels import locate
from .._input.schema import INTERCEPT
from .._input.table import listing
from .._memory import require_memory
from .._storage import Stored, record
from .._typing import Array
from ..exceptions import InputError, warn
from .fitted import Fitted
from .hypotheses import UNADJUSTED, Sampling, caveats, for_display, method_of, require_tests
from .multiplicity import adjust_family, control_tail, range_tail
from .reference_grid import Grid, read_columns

_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0, "log1p": math.e}
_NOT_ESTIMABLE = (
    "cannot be estimated, because no training row has a combination of levels that it needs"
)


@record("linear functions")
@dataclass(frozen=True)
class Functions:
    """Linear functions of the scaled fixed effects, in a row for each."""

    combinations: Array
    shifts: Array
    departures: Array  # from what the training rows can estimate; all are 0 where they can

    @property
    def are_estimable(self) -> Array:
        return np.abs(self.departures).max(axis=1, initial=0.0) <= DEPARTURE

    def differences(self, first: Array, second: Array) -> "Functions":
        """Return the functions at the first positions less those at the second."""
        parts = self.combinations, self.shifts, self.departures
        return Functions(*(each[first] - each[second] for each in parts))


@dataclass(frozen=True, repr=False, eq=False)
class MarginalMeans(Stored, Shown):
    """The result of a model's ``marginal_means`` or ``marginal_slopes``.

    Attributes
    ----------
    table : DataFrame
        The columns of ``summary().fixed_effects``, indexed by the levels of ``by`` and then those
        of ``of``. A row that cannot be estimated is NaN.
    notes : list of str
        What was averaged over and what was held, and the reason for any NaN.
    quantity : str
        What the estimates are, such as ``"Mean of weight"``.
    of, by : list of str
        The columns whose levels are compared, and those within whose levels they are.
    alpha : float
        The intervals have level ``1 - alpha``.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> means = model.marginal_means("sex", at={"age": 14})
    >>> means.table["estimate"].round(1).to_dict()
    {'Female': 24.1, 'Male': 27.3}
    """

    table: pd.DataFrame
    notes: list[str]
    quantity: str
    of: list[str]
    by: list[str]
    alpha: float
    _functions: Functions
    _sampling: Sampling
    _caveats: list[str]
    _logarithm: tuple[float, str] | None  # its base and its argument, if the response is one
    _base: float | None = None  # by which the results have been transformed back
    _family: Family | None = None  # through whose link they have yet to be transformed back

    def _sections(self) -> list[Section]:
        title = f"{self.quantity}, with {100 * (1 - self.alpha):g}% intervals"
        return [Section(title, for_display(self.table), self.notes)]

    def _estimated(self, functions: Functions, index: pd.Index) -> pd.DataFrame:
        table = self._sampling.t_tests(functions.combinations, functions.shifts, index, self.alpha)
        if not functions.are_estimable.all():
            table.loc[~functions.are_estimable] = np.nan
        return table

    def _in_units(self, table: pd.DataFrame) -> pd.DataFrame:
        """Transform a table back, if that was asked for. The errors follow by the delta method."""
        if self._base is None:
            return table
        names = table.columns.intersection(["estimate", "unshrunk", "lower", "upper"])
        table = table.assign(**{name: self._base ** table[name] for name in names})
        centre = table.get("unshrunk", table["estimate"])
        return table.assign(std_error=table["std_error"] * centre * math.log(self._base))

    @property
    def _levels(self) -> pd.Index:
        """The levels that are compared within each level of ``by``."""
        if not self.of:
            raise InputError(
                "There is only one slope, and nothing to compare. Name a factor in by."
            )
        return (
            self.table.index.droplevel(list(range(len(self.by)))).unique()
            if self.by
            else self.table.index
        )

    def _compare(
        self,
        pairs: list[tuple[int, int]],
        adjust: str | None,
        tail: Callable[[Array, Array], Array],
    ) -> pd.DataFrame:
        """Test the first of each pair of levels less the second, as one family for each ``by``.

        ``tail`` gives the distribution of the largest comparison, from a family's combinations
        and a mask of the estimable ones.
        """
        if not pairs:
            raise InputError(f"{listing(self.of)} has one value here. Give it several in at.")
        names = [" ".join(map(str, each)) if self.of[1:] else str(each) for each in self._levels]
        labels = [f"{names[a]} {'/' if self._base else '-'} {names[b]}" for a, b in pairs]
        starts = np.arange(0, len(self.table), len(names))
        index = pd.Index(labels * len(starts), name="contrast")
        if self.by:
            outer = self.table.index[starts.repeat(len(pairs))]
            levels = [*map(outer.get_level_values, range(len(self.by))), index]
            index = pd.MultiIndex.from_arrays(levels)
        first, second = (np.add.outer(starts, each).ravel() for each in np.array(pairs).T)
        functions = self._functions.differences(first, second)
        table = self._estimated(functions, index)
        if adjust is not None and len(pairs) > 1:
            families = []
            for rows in np.split(np.arange(len(table)), len(starts)):
                tests = table if len(starts) == 1 else table.iloc[rows]
                known = tests["p_value"].notna().to_numpy()
                is_exact = adjust in ("tukey", "dunnett") and known.sum() > 1
                method = tail(functions.combinations[rows], known) if is_exact else adjust
                families.append(adjust_family(tests, self.alpha, method))
            table = pd.concat(families) if families[1:] else families[0]
        family = ", among those that can be estimated" * bool(table["p_value"].isna().any())
        is_adjusted = adjust is not None and len(pairs) > 1
        notes = [f"{str(adjust).title()}'s adjustment{family}"] * is_adjusted + self._caveats
        return self._in_units(table).rename_axis(columns="; ".join(notes) or None)

    def pairs(self, adjust: str | None = "tukey") -> pd.DataFrame:
        """Compare every later level with every earlier one, within each level of ``by``.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni"} or None, default="tukey"
            How the p-values and the intervals are made to hold for all the pairs within one level
            of ``by``. Holm's method has Bonferroni's intervals.

        Returns
        -------
        DataFrame
            The columns of ``table``, for the differences, or after :meth:`back_transformed` the
            ratios.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> means = model.marginal_means("sex", at={"age": 14})
        >>> means.pairs()["estimate"].round(1).to_dict()
        {'Male - Female': 3.2}
        """
        choice("adjust", adjust, ("tukey", "holm", "bonferroni", None))
        count = len(self._levels)
        numbers = len(self.table) * count * (self._functions.combinations.shape[1] + 20)
        require_memory(
            numbers, f"All pairs of {count} levels", "Use versus, or fewer levels in at."
        )
        pairs = [(later, earlier) for earlier, later in itertools.combinations(range(count), 2)]

        def tail(combinations: Array, known: Array) -> Array:
            return range_tail(len(np.unique(np.array(pairs)[known])))

        return self._compare(pairs, adjust, tail)

    def versus(self, level: Any, adjust: str | None = "dunnett") -> pd.DataFrame:
        """Compare every other level with one, such as a control, within each level of ``by``.

        Parameters
        ----------
        level : label or tuple
            The level that is subtracted; a tuple if ``of`` named several columns.
        adjust : {"dunnett", "holm", "bonferroni"} or None, default="dunnett"
            As in :meth:`pairs`. Dunnett's method uses the comparisons' own correlations.

        Returns
        -------
        DataFrame
            As from :meth:`pairs`.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> means = model.marginal_means("sex", at={"age": 14})
        >>> means.versus("Male")["estimate"].round(1).to_dict()
        {'Female - Male': -3.2}
        """
        choice("adjust", adjust, ("dunnett", "holm", "bonferroni", None))
        levels = pd.Index(self._levels.tolist(), tupleize_cols=False)
        if (control := locate(levels, pd.Index([level], tupleize_cols=False))[0]) < 0:
            raise InputError(
                f"{listing(self.of)} has no level {level!r}."
                f"{nearest(str(level), list(map(str, levels)))} Choose from {listing(levels)}."
            )

        def tail(combinations: Array, known: Array) -> Array:
            return control_tail(combinations[known] @ self._sampling.cov @ combinations[known].T)

        return self._compare(
            [(k, control) for k in range(len(levels)) if k != control], adjust, tail
        )

    def _through_link(self, family: Family) -> "MarginalMeans":
        """Apply the inverse link to means, or the exponential to slopes."""
        ratio = family.ratio_name and family.ratio_name.replace("_", " ")
        compared = f"Comparisons are {ratio}s" if ratio else "Comparisons stay on the link's scale"
        notes = [*self.notes, f"They are for a group whose random effects are 0. {compared}."]
        notes.append("The tests are of 0 on the link's scale.")
        back = replace(self, notes=notes, _base=math.e if ratio else None, _family=None)
        if self.quantity.startswith("Slope"):
            if ratio is None:
                raise InputError(
                    f"Under the {family.link_name} link a slope is no ratio. Compare "
                    "marginal_means at two values in at."
                )
            quantity = f"{ratio.capitalize()} per unit in {self.quantity.rpartition(' in ')[2]}"
            return replace(back, quantity=quantity, table=back._in_units(self.table))
        table = self.table
        names = table.columns.intersection(["estimate", "unshrunk", "lower", "upper"])
        slopes = family.mean_slope(table.get("unshrunk", table["estimate"]).to_numpy())
        table = table.assign(
            std_error=table["std_error"] * slopes,
            **{name: family.mean(table[name].to_numpy()) for name in names},
        )
        response = self.quantity.partition(" of the mean of ")[2]
        kind = "Probability" if family.has_trials else "Mean"
        return replace(back, quantity=f"{kind} of {response} in a typical group", table=table)

    def back_transformed(self, base: float | None = None) -> "MarginalMeans":
        """Undo a link, or a logarithm of the response.

        A link gives way to probabilities or means, whose comparisons are odds or rate ratios. A
        logarithm gives way to geometric means and their ratios, and ``log(y + 1)`` to those of
        ``y + 1``. The tests stay as they were.

        Parameters
        ----------
        base : float, default=None
            The base of the logarithm, which is needed only if no formula shows it.

        Returns
        -------
        MarginalMeans
            The same means on the scale of the response.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("log(distance) ~ age + sex + (1 | subject)", data)
        >>> model.marginal_means("sex").back_transformed().table["estimate"].round(1).tolist()
        [22.5, 24.8]
        """
        if self._family is not None:
            return self._through_link(self._family)
        if self._base is not None or self.quantity.startswith("Probability"):
            return self
        stated, name = self._logarithm or (None, "the response")
        if base is None and stated is None:
            raise InputError(
                "The model's formula does not show a logarithm of the response. If y is one, give "
                "its base, as in back_transformed(base=np.e)."
            )
        base = number(
            "base", stated if base is None else base, "above 1", lambda v: 1 < v < math.inf
        )
        if stated is not None and not math.isclose(base, stated):
            raise InputError(f"The formula's logarithm has the base {stated:g}. Leave out base.")
        slope = self.quantity.startswith("Slope")
        quantity = (
            f"Ratio of {name} per unit in {self.quantity.rpartition(' in ')[2]}"
            if slope
            else f"Geometric mean of {name}"
        )
        back = replace(self, quantity=quantity, _base=base)
        return replace(
            back,
            table=back._in_units(self.table),
            notes=[*self.notes, "The tests are of the logarithms."],
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimates with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default on a new figure.

        Returns
        -------
        sklmm.plotting.MeansDisplay
            The display, whose ``figure_`` and ``ax_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> means = model.marginal_means("sex", at={"age": 14})
        >>> display = means.plot()
        """
        return importlib.import_module("sklmm.plotting").MeansDisplay.from_result(self, ax=ax)


def _logarithm(fitted: Fitted) -> tuple[float, str] | None:
    """Return the base and the argument of a response that a formula states as one logarithm."""
    if not (fitted.schema.encoding and (response := fitted.schema.encoding.response)):
        return None
    argument, base = r"((?:[^(),]|\([^()]*\))*)", r"(?:,\s*(?:base\s*=\s*)?(\d+\.?\d*)\s*)?"
    match = re.fullmatch(rf"(?:np\.)?({'|'.join(_BASES)})\({argument}{base}\)", response.name)
    if match is None or response.is_column:
        return None
    return float(match[3] or _BASES[match[1]]), match[2] + " + 1" * (match[1] == "log1p")


def _functions(fitted: Fitted, weights: Array, offsets: Array, unit: float) -> Functions:
    """Turn weights on the intercept and the covariates into functions. ``unit`` is their scale."""
    places = np.append(INTERCEPT, fitted.schema.covariates).searchsorted(
        fitted.design.fixed.columns
    )
    combinations, shifts = fitted.scaled_combinations(weights[:, places])
    aliases, departures = fitted.aliases, weights[:, :0]
    if aliases is not None:
        departures = unit * weights @ np.vstack([aliases.offsets, aliases.weights])
    return Functions(combinations, shifts + offsets, departures)


def marginal_means(
    fitted: Fitted, of: Any, by: Any, at: Any, weights: str, alpha: float, *, of_slope: bool
) -> MarginalMeans:
    """Estimate the means by the levels of ``of`` and ``by``, or the slope in ``of`` by ``by``."""
    require_tests(fitted, "Marginal means")
    choice("weights", weights, ("equal", "proportional"))
    alpha = number("alpha", alpha, "between 0 and 1", lambda value: 0 < value < 1)
    compared, within = read_columns(fitted, of, "of"), read_columns(fitted, by, "by")
    if not compared or (of_slope and compared[1:]):
        raise InputError(
            f"of must name {'one column' if of_slope else 'a column or several'}; got {of!r}."
        )
    names, response = fitted.schema.names, fitted.response_name
    quantity = f"Mean of {response}"
    if fitted.family is not None:
        given = fitted.schema.generalized
        assert given is not None
        response = given.stated.name if given.stated else response  # of a cbind, the successes
        response += "" if given.classes is None else f" = {given.classes[1]}"
        response = f"{fitted.family.link_name} of the mean of {response}"
        quantity = response[0].upper() + response[1:]
        response = f"the {response}"
    if of_slope:
        slope, compared, within = compared[0], within, []
        grid = Grid.of(fitted, compared, at, weights, slope)
        functions = _functions(fitted, *grid.slopes(slope), grid.summary.moments[slope][1])
        quantity = f"Slope of {response} in {names[slope]}"
    else:
        grid = Grid.of(fitted, within + compared, at, weights, None)
        functions = _functions(fitted, *grid.means(), 1.0)
    notes = [*grid.describe(), f"Intervals and tests with {method_of(fitted)}."]
    notes += [
        f"{names[j]} is a number, and stands at its mean. For other values give them in at, or "
        "make it a factor."
        for j in grid.shown
        if len(grid.values[j]) == 1 and j in grid.summary.moments and names[j] not in (at or {})
    ]
    notes += [f"They {UNADJUSTED}."] * fitted.is_selected
    notes += [
        "They are of what is left beside the hybrid's estimator."
    ] * fitted.is_beside_estimator
    index = grid.index
    if not functions.are_estimable.all():
        lost = index[~functions.are_estimable]
        notes.append(f"The result for {listing(lost)} {_NOT_ESTIMABLE}.")
        warn(f"{notes[-1]} It is NaN. Leave out the empty levels with at, or drop the interaction.")
    of_names, by_names = ([names[j] for j in each] for each in (compared, within))
    state = functions, Sampling.of(fitted), caveats(fitted), _logarithm(fitted)
    blank = MarginalMeans(pd.DataFrame(), notes, quantity, of_names, by_names, alpha, *state)
    return replace(blank, table=blank._estimated(functions, index), _family=fitted.family)
