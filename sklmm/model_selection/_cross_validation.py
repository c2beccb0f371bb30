"""Comparing models by cross-validated prediction error."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, check_cv
from sklearn.utils import check_random_state

from .._display import Section, Shown
from .._estimators.ordinary import MixedLassoRegressor
from .._estimators.wrappers import final_step, fit_with_groups, mixed_models, unwrap
from .._input.arguments import choice, number
from .._input.encoding import levels_may_be_missing
from .._input.schema import INTERCEPT
from .._input.table import listing
from .._memory import require_memory
from .._parallel import run_all
from .._storage import Stored
from .._typing import Array
from ..exceptions import GroupsWarning, InputError, warn
from ._estimates import Estimates, read_estimates, selection_frequency, stack_coefs
from ._grouped_table import GroupedTable, read_grouped, take_rows
from ._pooled import loss_to_pooled, pooled_predictions
from ._resampling import refuse_unrefitted, seeded_clone, seeded_splitter
from ._responses import Response
from ._rivals import (
    read_sharing,
    sees_labels,
    with_labels,
    withheld_labels,
    without_those_that_drop,
)
from ._split import WithinGroupKFold, WithinGroupTimeSplit, times_from_end

_MOST_EFFECTS = 20  # in a printed table


@dataclass(frozen=True, repr=False, eq=False)
class MSPEResult(Stored, Shown):
    """The result of :func:`cross_validate_mspe`.

    Attributes
    ----------
    mspe : DataFrame
        By model: the mean ``mspe`` over the folds and its ``se``; the paired difference ``diff``
        from the best model, and its ``diff_se``. For two classes ``mspe`` is the Brier score.
        Beside classes or successes stands the ``log_loss``, beside counts the ``poisson_deviance``,
        and beside a gamma model the ``gamma_deviance``.
    fold_mspe : DataFrame
        Folds by models.
    predictions : DataFrame
        The held-out predictions, on the input's index, by model. A classifier's is its probability
        of the second class, and a binomial model's the expected number of successes.
    coef_intervals : DataFrame
        Effects by (model, ``lower`` or ``upper``): the mean of the folds' coefficients, less and
        plus two of their standard deviations, as in Table 11 of Garcia (2021). Folds share most
        of their rows, so these show stability and are narrower than confidence intervals.
    selection_frequency : DataFrame
        Effects by (model, ``fixed`` or ``random``): the share of folds that selected each.
    folds : list of (train, test)
        The row positions that every model saw.
    target : str
        What the folds predicted, such as "new_groups".
    withheld : dict or None
        By rival, the columns of known groups' labels that it did not ask for, and did not get.
    saw_groups : list or None
        The models that got the group labels.
    pooled_mspe : Series or None
        For new groups: the error of each mixed model when it is refitted with no random effects.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
    >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
    >>> result = sklmm.model_selection.cross_validate_mspe(model, X, y, cv=3, random_state=0)
    >>> len(result.fold_mspe)
    3
    """

    mspe: pd.DataFrame
    fold_mspe: pd.DataFrame
    predictions: pd.DataFrame
    coef_intervals: pd.DataFrame
    selection_frequency: pd.DataFrame
    folds: list[tuple[Array, Array]]
    target: str
    withheld: dict[Any, list] | None = None
    saw_groups: list | None = None
    pooled_mspe: pd.Series | None = None
    _losses_to_pooled: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        target = self.target.replace("_", " ")
        title = f"Mean squared prediction error, {len(self.folds)} folds, {target}"
        notes = ["diff is the paired difference from the best model."]
        is_binary = "log_loss" in self.mspe and self.predictions.max(axis=None) <= 1
        notes += ["For two classes, mspe is the Brier score."] * bool(is_binary)
        if self.saw_groups is not None:
            others = [name for name in self.mspe.index if name not in self.saw_groups]
            notes.append(f"Saw the group labels: {listing(self.saw_groups) or 'no model'}.")
            notes[-1] += f" Did not: {listing(others)}." * bool(others)
        for name, columns in (self.withheld or {}).items():
            notes.append(f"{name!r} did not see the labels in {listing(columns)}.")
        notes += ["share_groups= hands them to a rival."] * bool(self.withheld and self.saw_groups)
        notes += self._losses_to_pooled
        sections = [
            Section(title, self.mspe, notes),
            self._first_effects(
                "Coefficients over the folds: mean ± 2 standard deviations",
                "coef_intervals",
                "These show stability. The folds share most rows, so they are no confidence "
                "intervals.",
            ),
            self._first_effects("Share of folds that selected each effect", "selection_frequency"),
        ]
        return sections if self.coef_intervals.size else sections[:1]

    def _first_effects(self, title: str, attribute: str, *notes: str) -> Section:
        """Show the top of a table, which a rival's indicators of the groups can make very long."""
        table = getattr(self, attribute)
        rest = [f"{attribute} has all {len(table)} effects."] * (len(table) > _MOST_EFFECTS)
        return Section(title, table.head(_MOST_EFFECTS), [*notes, *rest])


def _future_splitter(table: GroupedTable, cv: Any, time: Any) -> WithinGroupTimeSplit:
    """With no more folds than leave a typical group half of its times."""
    number("cv", cv, "a positive integer or a splitter", lambda v: v >= 1 and v % 1 == 0)
    if time is None:
        raise InputError(
            "target='future' needs the column that orders each group's rows. Name it with time=."
        )
    count = times_from_end(table.frame, time, table.groups)[1]
    return WithinGroupTimeSplit(min(cv, max(int(np.median(count)) // 2, 1)), time=time)


def _make_folds(
    table: GroupedTable, cv: Any, target: str, time: Any, random_state: Any
) -> list[tuple[Array, Array]]:
    codes, n_groups = table.groups.codes, len(table.groups.labels)
    if isinstance(cv, numbers.Real) and target == "future":
        cv = _future_splitter(table, cv, time)
    elif isinstance(cv, numbers.Real):
        cv = int(number("cv", cv, "an integer >= 2 or a splitter", lambda v: v >= 2 and v % 1 == 0))
        kind = GroupKFold if target == "new_groups" else WithinGroupKFold
        cv = kind(cv, shuffle=random_state is not None, random_state=random_state)
    if isinstance(cv, GroupKFold) and n_groups < cv.n_splits:
        raise InputError(
            f"{n_groups} groups cannot fill {cv.n_splits} folds. Use cv={n_groups} or fewer, or "
            "target='new_rows'."
        )
    splitter = seeded_splitter(check_cv(cv), random_state)
    ignores = (
        isinstance(splitter, KFold | ShuffleSplit) or getattr(splitter, "group", None) is not None
    )
    groups = None if ignores else codes
    count = splitter.get_n_splits(table.frame, table.y, groups)
    work = f"The positions of {len(codes)} rows in {count} folds"
    require_memory(count * len(codes), work, "Use fewer: cv=10.")
    folds = [
        (np.asarray(a), np.asarray(b)) for a, b in splitter.split(table.frame, table.y, groups)
    ]
    shared = sum(np.isin(codes[test], codes[train]).any() for train, test in folds)
    if target == "new_groups" and shared:
        warn(
            f"In {shared} of {len(folds)} folds the training and test rows share groups, so this "
            "is not the error for new groups. Use GroupKFold, or target='new_rows'.",
            GroupsWarning,
        )
    return folds


@levels_may_be_missing()
def _fit_fold(
    estimator: Any,
    X: Any,
    response: Response,
    labels: pd.Index,
    weights: Array | None,
    with_pooled: bool,
    train: Array,
    test: Array,
) -> tuple[Array, Array, Estimates]:
    """Return the test rows' predictions, those of a mixed model's pooled version, and the fit."""
    y = response.for_estimator(estimator)
    training, held_out = (take_rows(X, train), y.iloc[train]), take_rows(X, test)
    weights = None if weights is None else weights[train]
    fitted = fit_with_groups(estimator, *training, labels[train].to_numpy(), weights)
    unwrapped, pooled = unwrap(fitted), None
    if unwrapped.is_mixed:
        with_pooled = with_pooled and not unwrapped.is_generalized
        predicted = unwrapped.predict(held_out, groups=unwrapped.groups_argument(labels[test]))
        pooled = (
            pooled_predictions(unwrapped, *training, weights, held_out) if with_pooled else None
        )
    elif is_classifier(fitted):
        is_second = np.asarray(fitted.classes_) == response.second_class
        predicted = fitted.predict_proba(held_out) @ is_second
    else:
        predicted = np.ravel(fitted.predict(held_out))
    return predicted, predicted if pooled is None else pooled, read_estimates(fitted, X)


def _mean_errors(table: GroupedTable, test: Array, predicted: Array, pooled: Array) -> Array:
    """Return the mean squared errors of two predictions, and the family's loss of the first."""
    weights = np.ones(len(test)) if table.weights is None else table.weights[test]
    y, family = table.y.to_numpy()[test], table.response.family
    losses = 0 * y if family is None else family.losses(y, table.response.trials[test], predicted)
    errors, used = np.array([(y - predicted) ** 2, (y - pooled) ** 2, losses]), weights > 0
    return np.average(errors[:, used], 1, weights[used]) if used.any() else np.full(3, np.nan)


def _side_by_side(tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    tables = {name: table for name, table in tables.items() if table.size}
    return pd.concat(tables, axis=1, sort=False) if tables else pd.DataFrame()


def _interval(fits: list[Estimates]) -> pd.DataFrame:
    coefs = stack_coefs(fits).drop(columns=INTERCEPT)
    mean, sd = coefs.mean(), coefs.std()
    return pd.DataFrame({"lower": mean - 2 * sd, "upper": mean + 2 * sd})


def cross_validate_mspe(
    estimators: Any,
    X: Any,
    y: Any = None,
    *,
    group: str | int | None = None,
    groups: Any = None,
    cv: Any = 10,
    target: str = "new_groups",
    time: str | int | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = False,
    sample_weight: Any = None,
    share_groups: Any = False,
) -> MSPEResult:
    """Compare models by their mean squared prediction error on the same folds.

    For new groups, each mixed model of a normal response is also refitted with no random effects,
    and draws a warning if it clearly loses to that version.

    Parameters
    ----------
    estimators : estimator or dict of estimators
        Anyone's regressors, or classifiers with ``predict_proba``; Pipelines and searches too.
    X, y
        The table and the response. A formula's left side can stand in for y; its columns are
        withheld from the other estimators. A level that a fold's training rows lack is predicted
        at the average over the other levels, with a warning.
    group : str or int, default=None
        The column of labels; by default, the mixed models' factor with the fewest levels. It may
        be a coarser one, such as schools for a model of pupils. Columns of labels are withheld
        from every estimator that does not name them: as ``group``, in a ColumnTransformer or in
        ``categorical_features``.
    groups : array-like, default=None
        The labels, when they are not a column of X.
    cv : int, splitter or iterable of (train, test), default=10
        The number of folds, which ``target`` then lays out, or the folds themselves.
    target : {"new_groups", "new_rows", "future"}, default="new_groups"
        What is to be predicted. An integer ``cv`` then means ``GroupKFold``,
        :class:`WithinGroupKFold` or :class:`WithinGroupTimeSplit`. The last forecasts one time
        ahead, in no more folds than leave a typical group half of its times.
    time : str or int, default=None
        The column that orders a group's rows; by default, the one that the mixed models name.
        Unless it holds numbers, it is withheld from the estimators that do not name it.
    n_jobs : int, default=None
        The number of joblib workers. It does not change the result.
    random_state : int, RandomState or None, default=None
        Shuffles the folds, and seeds any estimator or splitter that has no seed. With None the
        folds are not shuffled.
    verbose : bool, default=False
        Show a progress bar.
    sample_weight : array-like, default=None
        Passed to every fit, and used to average the squared errors.
    share_groups : bool, list of names, encoder or dict, default=False
        The rivals that get the group labels without naming them; True is all. They get a DataFrame
        in which the labels are categories. An encoder such as ``TargetEncoder()``, or a dict of
        them by rival, is fitted in each fold and turns the labels into numbers first.

    Returns
    -------
    MSPEResult
        Each model's error, overall and by fold, and its held-out predictions.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklmm import MixedLassoRegressor
    >>> from sklmm.datasets import load_sleepstudy
    >>> from sklmm.model_selection import cross_validate_mspe
    >>> X, y = load_sleepstudy(return_X_y=True)
    >>> models = {"mixed": MixedLassoRegressor("subject"), "pooled": LinearRegression()}
    >>> cross_validate_mspe(models, X, y, cv=5, target="new_rows").mspe["mspe"].idxmin()
    'mixed'
    """
    choice("target", target, ("new_groups", "new_rows", "future"))
    named = (
        estimators if isinstance(estimators, Mapping) else {type(estimators).__name__: estimators}
    )
    if not named or not all(hasattr(estimator, "fit") for estimator in named.values()):
        raise InputError("estimators must be one regressor, or a dict of names and regressors.")
    for name, each in named.items():
        if is_classifier(each) and not hasattr(each, "predict_proba"):
            raise InputError(f"{name!r} gives no probabilities. Wrap it in CalibratedClassifierCV.")
    refuse_unrefitted(list(named.values()))
    time = getattr(cv, "time", None) if time is None else time
    table = read_grouped(list(named.values()), X, y, group, groups, time, sample_weight)
    folds = _make_folds(table, cv, target, table.time, random_state)
    seed = None if random_state is None else check_random_state(random_state).randint(2**31 - 1)
    shared, jobs = without_those_that_drop(read_sharing(share_groups, named), named, table), []
    withheld, saw_groups, with_pooled = {}, [], target == "new_groups"
    for name, estimator in named.items():
        view = table.view_for(estimator)
        saw_groups += [name] * (name in shared or sees_labels(estimator, table, view))
        if name in shared:
            estimator, seen = with_labels(name, estimator, shared[name], table, view)
        else:
            seen = table.seen_through(view)
            if not mixed_models(estimator):
                withheld[name] = withheld_labels(name, estimator, table, view, folds)
        job = seen, table.response, table.row_labels, table.weights, with_pooled
        jobs += [(seeded_clone(estimator, seed), *job, *fold) for fold in folds]
    cure = "Use fewer folds."
    results = iter(
        run_all(_fit_fold, jobs, n_jobs=n_jobs, verbose=verbose, title="Folds", cure=cure)
    )

    predictions = np.full((len(table.y), len(named)), np.nan)
    errors = np.empty((3, len(folds), len(named)))
    fits: dict[Any, list[Estimates]] = {name: [] for name in named}
    for column, name in enumerate(named):
        for row, (_, test) in enumerate(folds):
            predictions[test, column], by_pooled, estimates = next(results)
            errors[:, row, column] = _mean_errors(table, test, predictions[test, column], by_pooled)
            fits[name].append(estimates)
    fold_mspe, pooled, fold_losses = (
        pd.DataFrame(each, columns=list(named)).rename_axis("fold") for each in errors
    )
    mixed = [
        name for name, each in named.items() if isinstance(final_step(each), MixedLassoRegressor)
    ]
    losses = [
        loss
        for name in mixed
        if (loss := loss_to_pooled(name, named[name], fold_mspe[name], pooled[name]))
    ]
    for loss in losses:
        warn(loss, GroupsWarning)
    paired = fold_mspe.sub(fold_mspe[fold_mspe.mean().idxmin()], axis=0)
    family = table.response.family
    return MSPEResult(
        mspe=pd.DataFrame(
            {
                "mspe": fold_mspe.mean(),
                "se": fold_mspe.sem(),
                "diff": paired.mean(),
                "diff_se": paired.sem(),
            }
            | ({} if family is None else {family.loss_name: fold_losses.mean()})
        ),
        fold_mspe=fold_mspe,
        predictions=pd.DataFrame(predictions, index=table.frame.index, columns=list(named)),
        coef_intervals=_side_by_side(
            {name: _interval(fold_fits) for name, fold_fits in fits.items()}
        ),
        selection_frequency=_side_by_side(
            {name: selection_frequency(fold_fits) for name, fold_fits in fits.items()}
        ),
        folds=folds,
        target=target,
        withheld={name: columns for name, columns in withheld.items() if columns},
        saw_groups=saw_groups,
        pooled_mspe=pooled[mixed].mean() if with_pooled else None,
        _losses_to_pooled=tuple(losses),
    )
