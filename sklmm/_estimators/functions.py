"""lmer, select and compare: the estimators for those who think in formulas."""

import numbers
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._arrays import column_at
from .._design.by_factor import resolve_factors
from .._design.formula import Formula, parse_formula
from .._families.distributions import FAMILIES
from .._inference.comparison import compare_fits
from .._inference.fitted import Fitted
from .._inference.ordering import find_serial_column
from .._inference.summary import selection_notes
from .._input.arguments import choice
from .._input.columns import column_names, column_position, nearest
from .._input.counts import family_advice
from .._input.expressions import has_basis, shown, sources_of
from .._input.missing import complete_rows, keep_rows, warn_of_gaps
from .._input.table import as_frame, empty_head, is_dask, is_number_type
from .._input.times import time_columns
from .._model.joint_rows import marginal_rows
from .._typing import Array
from ..exceptions import InputError, InputTypeError, warn
from .base import MixedModel, fitted_state, read_rows
from .columns import resolve_columns
from .error_parameters import error_columns
from .generalized import GeneralizedMixedLassoRegressor, MixedLassoClassifier
from .generalized_base import NORMAL_ONLY, GeneralizedModel
from .generalized_columns import response_of
from .ordinary import MixedLassoRegressor
from .prediction import model_rows
from .robust import RobustMixedLassoRegressor

M = TypeVar("M", bound=MixedModel)

C_GROUP = 3  # few ordinary groups are this far out
_STATED, _SELECTED = {"lam": 0, "reml": True}, {"refit": "stepwise", "reml": True}
_ELSEWHERE = {
    "weights": "For lme4's weights, pass sample_weight= with weight_type='precision'.",
    "REML": "Write reml=.",
    "family": "For a response that is not normal, use sklmm.glmer.",
    "nAGQ": "Write quadrature=.",
    "ddf": "Write inference='kenward-roger' or inference='satterthwaite'.",
    **dict.fromkeys(("c", "delta", "leverage", "c_group"), "It needs robust=True."),
}


def _estimator(robust: Any, params: dict[str, Any]) -> MixedLassoRegressor:
    is_robust = choice("robust", robust, (False, True))
    model = RobustMixedLassoRegressor(c_group=C_GROUP) if is_robust else MixedLassoRegressor()
    return _with_parameters(model, params)


def _with_parameters(model: M, params: dict[str, Any]) -> M:
    known = list(vars(model))
    for name in params.keys() - known:
        raise InputTypeError(
            f"{name}= is no parameter of {type(model).__name__}. "
            + _ELSEWHERE.get(name, nearest(name, known).strip())
        )
    model.__dict__.update(params)
    return model


def _differences(model: MixedModel, usual: MixedModel) -> dict[str, Any]:
    """Return the parameters in which a fitted model differs from another, as plain values."""
    defaults, schema = usual.get_params(), fitted_state(model).schema
    params = {k: each for k, each in model.get_params().items() if repr(each) != repr(defaults[k])}
    for name in {"keep_fixed", "keep_random"} & params.keys():
        values = params[name].values() if isinstance(params[name], Mapping) else [params[name]]
        if any(map(callable, values)):  # it cannot be written as code, but what it picked can
            params[name] = schema.term_names(getattr(schema, name))
    return params


def stated_parameters(model: MixedLassoRegressor) -> tuple[str, dict[str, Any]]:
    """The function and the keywords that give this model again."""
    is_stated = isinstance(model.lam, numbers.Real) and model.lam == 0
    robust = isinstance(model, RobustMixedLassoRegressor)
    params = _differences(model, _estimator(robust, _STATED if is_stated else _SELECTED))
    return "lmer" if is_stated else "select", params | ({"robust": True} if robust else {})


def generalized_parameters(model: Any) -> tuple[str, dict[str, Any]]:
    """The same for a classifier or a generalized regressor."""
    is_stated = isinstance(model.lam, numbers.Real) and model.lam == 0
    usual = type(model)(lam=0) if is_stated else type(model)(refit="stepwise")
    family = {"family": model._family().name}
    return "glmer" if is_stated else "select", family | _differences(model, usual)


def _advise_a_family(model: MixedLassoRegressor, data: Any) -> None:
    encoding = fitted_state(model).schema.encoding
    if encoding and encoding.response and encoding.response.is_column and not is_dask(data):
        values = column_at(as_frame(data), encoding.response.sources[0]).to_numpy(dtype=float)
        if advice := family_advice(values):
            warn(advice)


def _warn_if_bases_lose_rows(parsed: Formula, frame: pd.DataFrame, complete: Array) -> None:
    """R builds a basis before it drops the incomplete rows, and sklmm afterwards."""
    names = column_names(frame)[0]
    bases = [
        shown(code, names)
        for code in filter(has_basis, [parsed.response or "", *parsed.variables])
        if frame.iloc[~complete, sources_of(code)].notna().all(axis=1).any()
    ]
    if bases:
        warn(
            f"The knots, centres and scales of {', '.join(bases)} come from the complete rows. R "
            "takes them from all rows, so its coefficients differ. Drop the incomplete rows first "
            "to get the same in both."
        )


def _without_gaps(
    data: Any, formula: str, sample_weight: Any, params: dict[str, Any], further: Sequence = ()
) -> list[Any]:
    head = empty_head(data) if is_dask(data) else as_frame(data)
    names = column_names(head)[0]
    parsed = parse_formula(formula, names)
    if parsed.response is None:
        raise InputError(
            f"The formula needs the response on its left: 'y ~ {formula.lstrip('~ ')}'."
        )
    series = [j for each in resolve_factors(head, params["group"]) for j in each.sources]
    series += [
        at
        for each in further
        if (at := column_position(each, head, "offset or trials")) is not None
    ]
    used = [
        names[j] for j in dict.fromkeys([*parsed.sources, *series, *error_columns(params, head)])
    ]
    if not is_dask(data):
        if not (complete := complete_rows(data, used)).all():
            _warn_if_bases_lose_rows(parsed, head, complete)
        return keep_rows(complete, data, sample_weight)
    import dask

    gaps = data[used].isna()
    is_complete = ~gaps.any(axis=1)
    counts, n_complete, n_rows = dask.compute(gaps.sum(), is_complete.sum(), is_complete.size)
    warn_of_gaps(counts, n_rows - n_complete, n_rows)
    if n_complete == n_rows:
        return [data, sample_weight]
    return [data[is_complete], None if sample_weight is None else sample_weight[is_complete]]


def _warn_if_serial(model: MixedLassoRegressor, data: Any, sample_weight: Any) -> None:
    fitted = fitted_state(model)
    if fitted.schema.time is not None or fitted.groups.labels is None or is_dask(data):
        return
    if fitted.estimates.effects.is_iterative:
        return
    sample = read_rows(model, data, sample_weight=sample_weight)
    rows, response = model_rows(fitted, sample, trust_training=True)
    columns, positions = time_columns(as_frame(data)), sample.positions[rows.grouping.order]
    marginal = response - rows.x @ fitted.estimates.coef
    if sign := find_serial_column(
        marginal_rows(rows, fitted.estimates.cov_factor), marginal, columns, positions
    ):
        warn(sign.describe(fitted.schema))


def _weights_in(params: dict[str, Any]) -> Any:
    """Take ``sample_weight`` out of the keywords."""
    sample_weight = params.pop("sample_weight", None)
    if isinstance(sample_weight, str):
        raise InputTypeError(
            f"sample_weight takes the weights themselves: data[{sample_weight!r}]."
        )
    return sample_weight


def _fit(
    formula: str, data: Any, robust: bool, params: dict[str, Any], *, advise: bool = False
) -> MixedLassoRegressor:
    sample_weight = _weights_in(params)
    model = _estimator(robust, {"formula": formula, **params})
    data, sample_weight = _without_gaps(data, formula, sample_weight, model.__dict__)
    resolve = partial(resolve_columns, model.__dict__, False, drops_missing=True)
    model._fit(data, None, sample_weight, None, resolve)
    _advise_a_family(model, data)
    if advise:
        for note in selection_notes(fitted_state(model)):
            warn(note)
        _warn_if_serial(model, data, sample_weight)
    return model


def _fit_generalized(
    formula: str, data: Any, family: Any, params: dict[str, Any]
) -> GeneralizedModel:
    """Fit the classifier to a response of two values under "binomial", and else the regressor."""
    sample_weight = _weights_in(params)
    if family in ("gaussian", "normal"):
        raise InputError("For a normal response use sklmm.lmer, or select without family=.")
    choice("family", family, tuple(FAMILIES))
    if "weights" in params:
        raise InputTypeError(
            "weights= is no parameter. For numbers of trials write cbind(successes, failures), and "
            "for repeated rows pass sample_weight=."
        )
    for name in (each for each in ("offset", "trials") if np.ndim(params.get(each, 0))):
        raise InputTypeError(f"{name}= takes the name of a column. Add its values to the data.")
    for name, idle in NORMAL_ONLY.items():
        if name in params and params.pop(name) != idle:
            raise InputError(
                f"{name}= is for a normal response, and cannot go with family={family!r}. Leave "
                "out one of them."
            )
    if params.pop("robust", False):
        raise InputError(
            f"robust=True is for a normal response, and cannot go with family={family!r}. For "
            "tests that withstand a wrong model, use inference='cluster'."
        )
    columns = {"group": params.get("group")} | NORMAL_ONLY
    further = [params[name] for name in ("offset", "trials") if params.get(name) is not None]
    data, sample_weight = _without_gaps(data, formula, sample_weight, columns, further)
    model: GeneralizedModel = GeneralizedMixedLassoRegressor(family=family)
    if FAMILIES[family].has_trials:
        stated = {"trials": None, "offset": None} | params | {"formula": formula}
        response, values = response_of(stated, data, None)
        if response.trials is None and (values.nunique() <= 2 or not is_number_type(values.dtype)):
            model = MixedLassoClassifier()
    model = _with_parameters(model, {"formula": formula, **params})
    return model._fit(data, None, sample_weight, None, drops_missing=True)


def glmer(formula: str, data: Any, family: str, **params: Any) -> GeneralizedModel:
    """Fit the generalized mixed model that a formula states, with no selection.

    Parameters
    ----------
    formula, data
        As in :func:`lmer`. The left side may be ``cbind(successes, failures)``.
    family : {"binomial", "poisson", "negative_binomial", "gamma"}
        The distribution of the response.
    **params
        Further parameters of the estimator, and ``sample_weight`` for its ``fit``.

    Returns
    -------
    MixedLassoClassifier or GeneralizedMixedLassoRegressor
        Fitted, with ``lam=0``. It is the classifier for a response of two values under "binomial".

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_cbpp().frame
    >>> formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
    >>> sklmm.glmer(formula, data, "binomial").coef_.round(2)
    array([-0.99, -1.13, -1.58])
    """
    if "lam" in params:
        raise InputError("glmer fits the model as stated, with lam=0. For a penalty, use select.")
    return _fit_generalized(formula, data, family, {"lam": 0, **params})


def lmer(
    formula: str, data: Any, reml: bool = True, robust: bool = False, **params: Any
) -> MixedLassoRegressor:
    """Fit the mixed model that a formula states, with no selection.

    Parameters
    ----------
    formula : str
        In lme4's syntax, with the response on the left. A formula is code: never take one from a
        source that you do not trust.
    data : DataFrame
        Rows with a missing value in a column that the formula uses are dropped, with a warning.
    reml : bool, default=True
        False gives maximum likelihood.
    robust : bool, default=False
        True gives a :class:`RobustMixedLassoRegressor` with ``c_group=3``.
    **params
        Further parameters of the estimator, and ``sample_weight`` for its ``fit``.

    Returns
    -------
    MixedLassoRegressor
        Fitted, with ``lam=0``.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_sleepstudy().frame
    >>> model = sklmm.lmer("reaction ~ days + (days | subject)", data)
    >>> model.anova().round(2)
          num_df  den_df      F  p_value
    days       1    17.0  45.85      0.0
    """
    if "lam" in params or "bound" in params:
        raise InputError("lmer fits the model as stated, with lam=0. For a penalty, use select.")
    return _fit(formula, data, robust, {**_STATED, "reml": reml, **params})


def select(
    formula: str, data: Any, robust: bool = False, *, family: str | None = None, **params: Any
) -> Any:
    """Choose among the terms of a formula, and fit the chosen ones by REML with no shrinkage.

    The adaptive lasso proposes models, and single steps from the best one lower the criterion
    further. Name the terms that must stay, such as a trial's treatment, in ``keep_fixed``.
    It warns when it drops a factor that a test would keep or the random intercept that a term is
    tested on, and when the residuals are correlated along a column that ``time`` should name.

    Parameters
    ----------
    formula, data, robust, **params
        As in :func:`lmer`.
    family : str, default=None
        As in :func:`glmer`, whose estimators are then returned. None is a normal response.

    Returns
    -------
    MixedLassoRegressor
        Fitted, with ``refit="stepwise"`` and ``reml=True``.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.select("distance ~ age * sex + (age | subject)", data)
    >>> model.selected_fixed_, model.selected_random_
    (['age', 'sex', 'age:sex'], ['intercept'])
    """
    if family is None:
        return _fit(formula, data, robust, _SELECTED | params, advise=True)
    model = _fit_generalized(
        formula, data, family, {"refit": "stepwise", "robust": robust} | params
    )
    for note in selection_notes(fitted_state(model)):
        warn(note)
    return model


def named_fits(models: tuple, named_models: dict[str, Any]) -> dict[str, Fitted]:
    from .wrappers import unwrap_mixed  # it imports much of scikit-learn, which no fit needs

    numbered = {f"model{k}": model for k, model in enumerate(models, start=1)}
    if not numbered | named_models or numbered.keys() & named_models.keys():
        raise InputError("Pass fitted models, under names that differ from model1, model2...")
    return {
        name: fitted_state(unwrap_mixed(model).model)
        for name, model in (numbered | named_models).items()
    }


def compare(*models: Any, **named_models: Any) -> pd.DataFrame:
    """Set fits of the same rows and response side by side, by maximum likelihood.

    A fit by REML is compared by the ML fit that it keeps, so no data is needed.

    Parameters
    ----------
    *models, **named_models : fitted mixed models
        Those without a name are called ``model1``, ``model2`` and so on.

    Returns
    -------
    DataFrame
        From the smallest model to the largest: ``df``, ``loglik``, ``aic`` and ``bic``. An
        unpenalized fit is tested ``against`` the largest unpenalized one whose terms it contains,
        with ``chi2``, ``chi2_df`` and ``p_value``. The test of a variance is conservative, since
        zero is its boundary.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_sleepstudy().frame
    >>> level = sklmm.lmer("reaction ~ days + (1 | subject)", data)
    >>> slope = sklmm.lmer("reaction ~ days + (days | subject)", data)
    >>> sklmm.compare(level=level, slope=slope)[["df", "bic", "against", "chi2"]].round(1)
           df     bic against  chi2
    level   3  1809.7           NaN
    slope   5  1777.9   level  42.1
    """
    return compare_fits(named_fits(models, named_models))
