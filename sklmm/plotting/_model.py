"""Plots of a fitted model, and of a comparison of models."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._estimators.base import fitted_state
from .._input.factors import factor_of
from .._input.table import listing
from .._model.linalg import row_dots
from .._model.stacks import transposed
from .._typing import Array
from ..exceptions import InputError, InputTypeError
from ..model_selection import MSPEResult, cross_validate_mspe
from ._base import Display, ModelDisplay, fitted_model
from ._style import (
    BLUE,
    GREY,
    VERMILION,
    group_axis,
    ink,
    legend,
    line_style,
    mark,
    names_of,
    note,
    scatter,
    text,
)

_MOST_CURVES = 10
_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))  # of the dropped effects that are named


class PathDisplay(ModelDisplay):
    """The fixed effects, the random effects' standard deviations and the criterion along a search.

    Effects are per standard deviation of their column, so that they can be compared. The selected
    ones are in colour, the largest dropped ones are named, and a dashed line marks the chosen
    value.

    Parameters
    ----------
    tuning : Series
        The values of lam, or of the bound.
    coef, random_sd : DataFrame
        One row for each value.
    criterion : Series
        The criterion at each value.
    chosen : float
        The value that the search chose.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
    >>> from sklmm.plotting import PathDisplay
    >>> display = PathDisplay.from_estimator(model)
    """

    _panel = (4.6, 3.2)

    def __init__(
        self,
        tuning: pd.Series,
        coef: pd.DataFrame,
        random_sd: pd.DataFrame,
        criterion: pd.Series,
        chosen: float,
    ) -> None:
        self.tuning = tuning
        self.coef = coef
        self.random_sd = random_sd
        self.criterion = criterion
        self.chosen = chosen

    @classmethod
    def _prepare(cls, source: Any) -> Self:  # type: ignore[override]
        model = fitted_model(source)
        fitted, name = fitted_state(model), "lam" if model.bound_ is None else "bound"
        name = name if name in model.path_ and model.path_[name].notna().all() else "lam"
        coef = pd.DataFrame(fitted.search.scaled_coef_path, columns=model.coef_names_)
        return cls(
            model.path_[name],
            coef.iloc[:, fitted.schema.fixed],
            pd.DataFrame(fitted.search.scaled_sd_path, columns=fitted.random_names),
            model.path_["criterion"].rename(fitted.criteria.criterion_name),
            getattr(model, f"{name}_"),
        )

    def _count(self) -> int:
        return 3

    def _draw_curves(self, ax: Any, curves: pd.DataFrame) -> dict[str, Any]:
        best = curves.iloc[int(np.argmin(np.abs(self.tuning - self.chosen)))].abs()
        named = best[best > 0].nlargest(_MOST_CURVES).index.tolist()
        peaks = curves.abs().max()[best == 0]
        dropped = (
            peaks[peaks > 0].nlargest(min(_MOST_CURVES - len(named), len(_DASHES))).index.tolist()
        )
        lines = {}
        for name in curves.columns[curves.any()]:
            style: Mapping[str, Any] = (
                line_style(named.index(name))
                if name in named
                else {"color": GREY, "lw": 0.7, "zorder": 1}
            )
            if name in dropped:
                style = {"color": GREY, "lw": 1.3, "linestyle": _DASHES[dropped.index(name)]}
            lines[name] = ax.plot(
                self.tuning, curves[name], marker="o" * (len(curves) < 4), **style
            )[0]
        handles = [lines[name] for name in named + dropped]
        labels = [text(name, 14) + ", dropped" * (name in dropped) for name in named + dropped]
        if others := [line for name, line in lines.items() if name not in named + dropped]:
            handles.append(others[0])
            labels.append(
                "others" if (best > 0).sum() > len(named) else f"{len(others)} more dropped"
            )
        if handles:
            legend(ax, handles, labels, beside=True)
        return lines

    def _draw(self, axes: list) -> dict[str, Any]:
        artists = {
            "coef": self._draw_curves(axes[0], self.coef),
            "random_sd": self._draw_curves(axes[1], self.random_sd),
            "criterion": axes[2].plot(self.tuning, self.criterion, "o-", ms=3, color=BLUE)[0],
        }
        names = ["Fixed effect, scaled", "Random effect's SD, scaled", self.criterion.name]
        for ax, name in zip(axes, names, strict=True):
            ax.axvline(self.chosen, color=ink(), lw=0.8, ls="--")
            ax.set(xlabel=self.tuning.name, ylabel=name)
            if self.tuning.name == "lam" and 0 < 30 * self.tuning.min() < self.tuning.max():
                ax.set_xscale("log")
        return artists


def random_columns(model: Any) -> list[str]:
    fitted = fitted_state(model)
    return fitted.schema.names_of(fitted.design.random.columns)


class CaterpillarDisplay(ModelDisplay):
    """Each group's predicted random effects with 95% intervals, sorted, one panel an effect.

    The intercept is the one at the covariates' means where the covariance is full. The intervals
    allow for the error in the fixed effects, so they are wider than those of lme4's ``dotplot``.

    Parameters
    ----------
    effects, margins : DataFrame
        Groups by effects: the predictions, and half the widths of their intervals. With several
        factors, an effect is NaN for the other factors' groups.
    at_means : list of str, default=()
        The intercepts that stand at the covariates' means, where ``random_effects_`` has them at 0.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
    >>> from sklmm.plotting import CaterpillarDisplay
    >>> display = CaterpillarDisplay.from_estimator(model)
    """

    at_means: Sequence[str] = ()

    def __init__(
        self, effects: pd.DataFrame, margins: pd.DataFrame, at_means: Sequence[str] = ()
    ) -> None:
        self.at_means = at_means
        self.effects = effects
        self.margins = margins
        count = max(effects.count(), default=len(effects))
        self._panel = (3.6, max(0.14 * count + 0.8, 3.0) if count <= 60 else 4.2)

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, effects: list[str] | None = None, ax: Any = None
    ) -> Self:
        """Draw a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            A mixed model, or a Pipeline or search that ends in one.
        effects : list of str, default=None
            The random effects that get a panel. None takes the selected ones.
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> from sklmm.plotting import CaterpillarDisplay
        >>> display = CaterpillarDisplay.from_estimator(model, effects=["days"])
        """
        return cls._prepare(estimator, effects).plot(ax)

    @classmethod
    def _prepare(cls, source: Any, effects: list[str] | None = None) -> Self:  # type: ignore[override]
        model = fitted_model(source)
        fitted, terms = fitted_state(model), fitted_state(model).design.random
        if unknown := [name for name in effects or () if name not in fitted.random_names]:
            raise InputError(
                f"The model has no random effect {listing(unknown)}. "
                f"Choose from {listing(fitted.random_names)}."
            )
        factor = fitted.estimates.cov_factor / terms.scale[:, None]
        predicted = fitted.estimates.effects
        spread, slope = factor @ transposed(predicted.root), factor @ predicted.slope
        variance = fitted.estimates.sigma2 * row_dots(spread, spread) + row_dots(
            slope @ fitted.uncertainty.coef_cov, slope
        )
        scales = (
            1.0 if fitted.groups.scales is None else fitted.groups.scales.of_effects(terms.columns)
        )
        names, indexes = random_columns(model), [labels for _, labels, _ in fitted.factors]
        index = indexes[0].append(indexes[1:])
        tables = [
            pd.DataFrame(values[: len(index)], index, names).reindex(
                columns=effects or names, fill_value=0.0
            )
            for values in (
                predicted.mean @ factor.T * scales,
                ndtri(0.975) * np.sqrt(variance) * scales,
            )
        ]
        effect_factors = np.repeat(np.arange(len(indexes)), list(map(len, indexes)))
        for name, owner in zip(
            fitted.random_names, factor_of(fitted.random_candidates), strict=True
        ):
            if owner >= 0 and name in tables[0]:
                tables[0].loc[effect_factors != owner, name] = np.nan
        return cls(
            tables[0], tables[1], fitted.schema.names_of(terms.columns[terms.moved_intercepts])
        )

    @classmethod
    def _prepare_all(cls, sources: list, effects: list[str] | None = None) -> list[Self]:  # type: ignore[override]
        selected = [name for source in sources for name in random_columns(fitted_model(source))]
        return [
            cls._prepare(source, effects or list(dict.fromkeys(selected))) for source in sources
        ]

    def _count(self) -> int:
        return max(self.effects.shape[1], 1)

    def _draw(self, axes: list) -> dict[str, Any]:
        if not self.effects.shape[1]:
            note(axes[0], "No random effects")
        artists = {}
        for ax, (name, values) in zip(axes, self.effects.items(), strict=False):
            order = values.to_numpy().argsort(kind="stable")[: values.count()]
            many = len(order) > 100
            values, margin = values.iloc[order], self.margins[name].iloc[order]
            at = np.arange(len(order))
            artists[name] = {
                "intervals": ax.hlines(
                    at, values - margin, values + margin, color=GREY, lw=0.4 if many else 1.2
                ),
                "points": ax.plot(values, at, "o", ms=1.5 if many else 3.5, color=BLUE)[0],
            }
            ax.axvline(0, color=ink(), lw=0.8)
            kind = "" if str(name).partition(" | ")[0] == "intercept" else " slope"
            ax.set_xlabel(
                text(name, 32) + kind + " at the covariates' means" * (name in self.at_means)
            )
            ax.locator_params(axis="x", nbins=4)
            group_axis(ax, values.index, vertical=True)
        return artists


class RobustWeightsDisplay(ModelDisplay):
    """The leverage weight of each training row of a robust fit, with the clipped rows marked.

    If ``c_group`` lowered the weight of any group, a further panel for its factor names it.

    Parameters
    ----------
    weights, outliers : ndarray
        Each row's weight, and whether it was clipped.
    group_weights : list of Series, default=()
        One for each further panel.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> model = sklmm.RobustMixedLassoRegressor("subject").fit(X, y)
    >>> from sklmm.plotting import RobustWeightsDisplay
    >>> display = RobustWeightsDisplay.from_estimator(model)
    """

    group_weights: Sequence[pd.Series] = ()

    def __init__(
        self, weights: Array, outliers: Array, group_weights: Sequence[pd.Series] = ()
    ) -> None:
        self.weights = weights
        self.outliers = outliers
        self.group_weights = group_weights

    @classmethod
    def _prepare(cls, source: Any) -> Self:  # type: ignore[override]
        model = fitted_model(source)
        if getattr(model, "weights_", None) is None:
            raise InputTypeError(
                "The weights need a RobustMixedLassoRegressor that was fitted in memory."
            )
        groups = [each for each in fitted_state(model).group_weights if (each < 1).any()]
        return cls(model.weights_, model.outliers_, groups)

    @classmethod
    def _prepare_all(cls, sources: list) -> list[Self]:  # type: ignore[override]
        displays = [cls._prepare(source) for source in sources]
        names = {by_factor.index.name for each in displays for by_factor in each.group_weights}
        for display, source in zip(displays, sources, strict=True):
            weights = fitted_state(fitted_model(source)).group_weights
            display.group_weights = [each for each in weights if each.index.name in names]
        return displays

    def _count(self) -> int:
        return 1 + len(self.group_weights)

    @staticmethod
    def _draw_groups(ax: Any, weights: pd.Series) -> Any:
        values = weights.to_numpy()
        low = np.argsort(values, kind="stable")[: (values < 1).sum()]
        whole = np.flatnonzero(values == 1)
        kept = scatter(ax, whole, values[whole])
        marked = mark(ax, low, values[low], names_of(weights.index[low]))
        legend(ax, [kept, marked], ["full weight", f"down-weighted ({len(low)})"])
        ax.set(
            xticks=[],
            xlabel=text(weights.index.name, 40),
            ylabel="Group weight",
            ylim=(-0.04, 1.06),
        )
        return marked

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, rows, clipped = axes[0], np.arange(len(self.weights)), self.outliers
        kept = scatter(ax, rows[~clipped], self.weights[~clipped])
        size = 5 if clipped.sum() < 200 else 3
        marked = ax.plot(
            rows[clipped], self.weights[clipped], "x", ms=size, mew=size / 5, color=VERMILION
        )[0]
        legend(ax, [kept, marked], ["response kept", f"response clipped ({clipped.sum()})"])
        ax.set(xlabel="Row", ylabel="Leverage weight", ylim=(-0.04, 1.06))
        groups = list(map(self._draw_groups, axes[1:], self.group_weights))
        return {"kept": kept, "clipped": marked} | ({"groups": groups} if groups else {})


class GroupWeightsPanel(RobustWeightsDisplay):
    """The panel of the factor with the lowest weight, alone."""

    def _count(self) -> int:
        return 1

    def _draw(self, axes: list) -> dict[str, Any]:
        return {"groups": [self._draw_groups(axes[0], min(self.group_weights, key=np.min))]}


class MSPEDisplay(Display):
    """Each model's cross-validated error with one standard error, over the folds' own errors.

    Parameters
    ----------
    mspe, fold_mspe : DataFrame
        As in the result of ``cross_validate_mspe``.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
    >>> result = sklmm.model_selection.cross_validate_mspe(model, X, y, cv=3)
    >>> from sklmm.plotting import MSPEDisplay
    >>> display = MSPEDisplay.from_result(result)
    """

    def __init__(self, mspe: pd.DataFrame, fold_mspe: pd.DataFrame) -> None:
        self.mspe = mspe
        self.fold_mspe = fold_mspe

    @classmethod
    def _prepare(cls, source: MSPEResult) -> Self:  # type: ignore[override]
        return cls(source.mspe, source.fold_mspe)

    @classmethod
    def from_result(cls, result: MSPEResult, *, ax: Any = None) -> Self:
        """Draw the result of ``cross_validate_mspe``.

        Parameters
        ----------
        result : MSPEResult
            What ``cross_validate_mspe`` returned.
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> result = sklmm.model_selection.cross_validate_mspe(model, X, y, cv=3)
        >>> from sklmm.plotting import MSPEDisplay
        >>> display = MSPEDisplay.from_result(result)
        """
        return cls._prepare(result).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimators: Any, X: Any, y: Any = None, *, ax: Any = None, **options: Any
    ) -> Self:
        """Run ``cross_validate_mspe`` with these arguments, and draw its result.

        Parameters
        ----------
        estimators, X, y
            As in :func:`~sklmm.model_selection.cross_validate_mspe`.
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.
        **options
            Further keywords of that function, such as ``cv`` or ``target``.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> from sklmm.plotting import MSPEDisplay
        >>> display = MSPEDisplay.from_estimator(model, X, y, cv=3)
        """
        return cls.from_result(cross_validate_mspe(estimators, X, y, **options), ax=ax)

    def _draw(self, axes: list) -> dict[str, Any]:
        ax, at = axes[0], np.arange(len(self.mspe))[::-1]
        folds = ax.plot(
            self.fold_mspe.to_numpy().ravel(),
            np.tile(at - 0.15, len(self.fold_mspe)),
            "|",
            color="#777777",
        )[0]
        means = ax.errorbar(
            self.mspe["mspe"], at, xerr=self.mspe["se"], fmt="o", color=BLUE, capsize=3
        )
        ax.set_yticks(at, [text(name, 26) for name in self.mspe.index])
        ax.set(xlabel="Mean squared prediction error", ylim=(-0.6, len(at) - 0.4))
        legend(ax, [means, folds], ["mean ± standard error", "folds"])
        return {"means": means, "folds": folds}
