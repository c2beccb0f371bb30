"""MixedLassoClassifier and GeneralizedMixedLassoRegressor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._families.distributions import FAMILIES, Binomial, Family, averaged
from .._families.links import BINARY_LINKS
from .._input.arguments import choice
from .._input.counts import GeneralizedResponse
from .._input.table import is_dask
from .._typing import Array
from ..exceptions import InputError
from .columns import Columns
from .generalized_base import GeneralizedModel
from .generalized_columns import with_classes
from .generalized_prediction import family_of


class MixedLassoClassifier(ClassifierMixin, GeneralizedModel):
    """A mixed model of two classes, whose fixed and random effects are selected by adaptive lasso.

    In group i, the second class has the probability ``inverse_link(x' beta + z' b_i + offset)``.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}, default="logit"
        From the probability to the linear predictor.
    offset : str or int, default=None
        A column that is added to the linear predictor as it is. A formula has ``offset(...)``.
    quadrature : int, default=1
        1 is Laplace's approximation. More points give adaptive Gauss-Hermite quadrature for the
        final fit, which must have one factor and at most two random effects.
    inference : {"wald", "cluster"}, default="wald"
        The standard errors are those of the whole Hessian, or are cluster-robust (CR1) by the
        outermost factor.
    criterion : {"bic", "ebic", "aic", "gcv"} or float, default="bic"
        What the search minimizes. BIC and EBIC charge a variance the logarithm of its groups.
    weight_type : {"frequency"}, default=None
        Weights always count as repeated rows. None warns when their mean is far from 1.
    group, formula, fixed, random, covariance, lam, refit, keep_fixed, keep_random
        As in :class:`MixedLassoRegressor`.
    fit_intercept, handle_unknown, tol, max_iter, verbose
        Likewise.
    hierarchy : bool, default=None
        Keep an interaction only with its lower-order terms, and a random slope only with its
        fixed effect and the random intercept. Through the link, a slope that only varies between
        groups can mimic a fixed one, so None is True without a formula too.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, sorted. The effects are on the chance of the second, unless y is a Categorical:
        then, as in R, they are on that of its second category. ``summary()`` names the class.
    coef_, intercept_, random_effects_, selected_fixed_, selected_random_, loglik_ and the others
        As in :class:`MixedLassoRegressor`, on the scale of the link, without those of the errors.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_wage_panel().frame
    >>> X, y = data[["nr", "black", "educ", "lwage"]], data["union"]
    >>> model = sklmm.MixedLassoClassifier("nr", random="intercept", quadrature=9).fit(X, y)
    >>> model.selected_fixed_
    ['black', 'lwage']
    """

    classes_: Array

    __metadata_request__fit = {"groups": True}
    __metadata_request__predict_proba = {"groups": True}
    __metadata_request__predict_log_proba = {"groups": True}
    __metadata_request__decision_function = {"groups": True}

    def __init__(
        self,
        group: str | int | Sequence | None = None,
        *,
        link: str = "logit",
        formula: str | None = None,
        hierarchy: bool | None = None,
        fixed: Columns = "all",
        random: Columns | Mapping | None = "all",
        covariance: str | Mapping = "full",
        lam: float | Sequence[float] | None = None,
        criterion: str | float = "bic",
        refit: bool | str = False,
        keep_fixed: Columns = (),
        keep_random: Columns | Mapping = (),
        fit_intercept: bool = True,
        offset: str | int | None = None,
        quadrature: int = 1,
        weight_type: str | None = None,
        inference: str = "wald",
        handle_unknown: str = "error",
        tol: float = 1e-6,
        max_iter: int = 200,
        verbose: int = False,
    ) -> None:
        self.group = group
        self.link = link
        self.formula = formula
        self.hierarchy = hierarchy
        self.fixed = fixed
        self.random = random
        self.covariance = covariance
        self.lam = lam
        self.criterion = criterion
        self.refit = refit
        self.keep_fixed = keep_fixed
        self.keep_random = keep_random
        self.fit_intercept = fit_intercept
        self.offset = offset
        self.quadrature = quadrature
        self.weight_type = weight_type
        self.inference = inference
        self.handle_unknown = handle_unknown
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _family(self) -> Family:
        return Binomial(choice("link", self.link, tuple(BINARY_LINKS)))

    def _with_classes(
        self, response: GeneralizedResponse, values: pd.Series
    ) -> GeneralizedResponse:
        if response.trials is not None:
            raise InputError(
                "For cbind, use GeneralizedMixedLassoRegressor with family='binomial'."
            )
        return with_classes(response, values)

    def predict_proba(self, X: Any, groups: Any = None, level: Any = "group") -> Array:
        """Give the probability of each class.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The training columns, with the group column and any offset.
        groups : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.
        level : {"group", "population", "typical"} or list, default="group"
            "group" uses a known group's predicted effects, and averages over those of a new one.
            "population" averages for every row, and "typical" sets the effects to 0, as lme4 does.
            A list names the factors whose known effects are used.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            In the order of ``classes_``.

        Examples
        --------
        >>> import sklmm
        >>> X, seizures = sklmm.datasets.load_epilepsy(return_X_y=True)
        >>> model = sklmm.MixedLassoClassifier("subject", random="intercept", quadrature=9)
        >>> model = model.fit(X, seizures > 4)
        >>> model.predict_proba(X[:1]).round(2)
        array([[0.86, 0.14]])
        """
        if is_dask(X):
            check_is_fitted(self)
            columns = dict.fromkeys(self.classes_.tolist(), float)
            return self._lazily(self.predict_proba, X, groups, level, columns)
        predictors, family = self._predictors(X, groups, level), family_of(self._fitted)
        assert isinstance(family, Binomial)
        chances = [family.chance_of_failure, family.mean]
        response = self._fitted.schema.generalized
        assert response is not None
        assert response.classes is not None
        if response.classes[0] != self.classes_[0]:
            chances.reverse()
        return np.column_stack(
            [averaged(each, predictors.eta, predictors.variance) for each in chances]
        )

    def predict_log_proba(self, X: Any, groups: Any = None, level: Any = "group") -> Array:
        """Give the logarithm of each class's probability.

        Parameters
        ----------
        X, groups, level
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            In the order of ``classes_``.

        Examples
        --------
        >>> import sklmm
        >>> X, seizures = sklmm.datasets.load_epilepsy(return_X_y=True)
        >>> model = sklmm.MixedLassoClassifier("subject", random="intercept", quadrature=9)
        >>> model = model.fit(X, seizures > 4)
        >>> model.predict_log_proba(X[:1]).round(1)
        array([[-0.2, -1.9]])
        """
        return np.log(np.maximum(self.predict_proba(X, groups, level), np.finfo(float).tiny))

    def decision_function(self, X: Any, groups: Any = None, level: Any = "group") -> Array:
        """Give the log odds of the second class by :meth:`predict_proba`, under any link.

        Parameters
        ----------
        X, groups, level
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples,)
            Positive where the second class is the more probable.

        Examples
        --------
        >>> import sklmm
        >>> X, seizures = sklmm.datasets.load_epilepsy(return_X_y=True)
        >>> model = sklmm.MixedLassoClassifier("subject", random="intercept", quadrature=9)
        >>> model = model.fit(X, seizures > 4)
        >>> model.decision_function(X[:1]).round(1)
        array([-1.8])
        """
        return np.diff(self.predict_log_proba(X, groups, level))[:, 0]

    def predict(self, X: Any, groups: Any = None, level: Any = "group") -> Array:
        """Give the more probable class.

        Parameters
        ----------
        X, groups, level
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from ``classes_``.

        Examples
        --------
        >>> import sklmm
        >>> X, seizures = sklmm.datasets.load_epilepsy(return_X_y=True)
        >>> model = sklmm.MixedLassoClassifier("subject", random="intercept", quadrature=9)
        >>> model = model.fit(X, seizures > 4)
        >>> model.predict(X[:2])
        array([False, False])
        """
        if is_dask(X):
            check_is_fitted(self)
            columns = {"prediction": pd.Series(self.classes_).dtype}
            return self._lazily(self.predict, X, groups, level, columns)["prediction"]
        is_second = self.decision_function(X, groups, level) > 0
        return self.classes_[is_second.astype(int)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the accuracy of :meth:`predict`.

        Parameters
        ----------
        X, y, sample_weight, groups
            The rows to score, as ``fit`` takes them.

        Returns
        -------
        float
            The share of the rows whose class it gets right.

        Examples
        --------
        >>> import sklmm
        >>> X, seizures = sklmm.datasets.load_epilepsy(return_X_y=True)
        >>> model = sklmm.MixedLassoClassifier("subject", random="intercept", quadrature=9)
        >>> model = model.fit(X, seizures > 4)
        >>> round(model.score(X, seizures > 4), 1)
        0.9
        """
        from sklearn.metrics import accuracy_score  # slow to import, and no fit needs it

        predicted = self.predict(X, groups)
        response, frame, at = self._columns_of(X)
        return float(
            accuracy_score(response.values(frame, at, y), predicted, sample_weight=sample_weight)
        )


class GeneralizedMixedLassoRegressor(RegressorMixin, GeneralizedModel):
    """A mixed model of counts or positive amounts, whose effects are selected by adaptive lasso.

    In group i, the mean is ``exp(x' beta + z' b_i + offset)``, or for "binomial" the inverse link
    of that sum.

    Parameters
    ----------
    family : {"poisson", "negative_binomial", "gamma", "binomial"}, default="poisson"
        The variance at the mean m is m, ``m + m^2 / shape_``, ``m^2 / shape_``, or the binomial's.
    trials : str or int, default=None
        For "binomial", the column of the numbers of trials; y then counts the successes. A formula
        has ``cbind(successes, failures)``.
    link : {"logit", "probit", "cloglog"}, default=None
        For "binomial", where None is "logit". The other families have the log link.
    offset : str or int, default=None
        A column that is added to the linear predictor as it is, such as the logarithm of an
        exposure. A formula has ``offset(...)``.
    quadrature, inference, criterion, weight_type
        As in :class:`MixedLassoClassifier`.
    group, formula, fixed, random, covariance, lam, refit, keep_fixed, keep_random
        As in :class:`MixedLassoRegressor`.
    fit_intercept, handle_unknown, tol, max_iter, verbose
        Likewise.
    hierarchy : bool, default=None
        Keep an interaction only with its lower-order terms, and a random slope only with its
        fixed effect and the random intercept. Through the link, a slope that only varies between
        groups can mimic a fixed one, so None is True without a formula too.

    Attributes
    ----------
    shape_ : float or None
        The shape of "negative_binomial" and of "gamma".
    coef_, intercept_, random_effects_, selected_fixed_, selected_random_, loglik_ and the others
        As in :class:`MixedLassoRegressor`, on the scale of the link, without those of the errors.

    Examples
    --------
    >>> import sklmm
    >>> X, y = sklmm.datasets.load_epilepsy(return_X_y=True)
    >>> model = sklmm.GeneralizedMixedLassoRegressor("subject", family="negative_binomial")
    >>> model.fit(X, y).selected_fixed_
    ['log_baseline']
    """

    __metadata_request__fit = {"groups": True}

    def __init__(
        self,
        group: str | int | Sequence | None = None,
        *,
        family: str = "poisson",
        trials: str | int | None = None,
        link: str | None = None,
        formula: str | None = None,
        hierarchy: bool | None = None,
        fixed: Columns = "all",
        random: Columns | Mapping | None = "all",
        covariance: str | Mapping = "full",
        lam: float | Sequence[float] | None = None,
        criterion: str | float = "bic",
        refit: bool | str = False,
        keep_fixed: Columns = (),
        keep_random: Columns | Mapping = (),
        fit_intercept: bool = True,
        offset: str | int | None = None,
        quadrature: int = 1,
        weight_type: str | None = None,
        inference: str = "wald",
        handle_unknown: str = "error",
        tol: float = 1e-6,
        max_iter: int = 200,
        verbose: int = False,
    ) -> None:
        self.group = group
        self.family = family
        self.trials = trials
        self.link = link
        self.formula = formula
        self.hierarchy = hierarchy
        self.fixed = fixed
        self.random = random
        self.covariance = covariance
        self.lam = lam
        self.criterion = criterion
        self.refit = refit
        self.keep_fixed = keep_fixed
        self.keep_random = keep_random
        self.fit_intercept = fit_intercept
        self.offset = offset
        self.quadrature = quadrature
        self.weight_type = weight_type
        self.inference = inference
        self.handle_unknown = handle_unknown
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _family(self) -> Family:
        family = FAMILIES[choice("family", self.family, tuple(FAMILIES))]
        if family.has_trials:
            return Binomial(choice("link", self.link, (None, *BINARY_LINKS)) or "logit")
        if self.link not in (None, "log"):
            raise InputError(
                f"family={self.family!r} has the log link; got link={self.link!r}. Leave out link."
            )
        return family

    def predict(self, X: Any, groups: Any = None, level: Any = "group") -> Array:
        """Give the mean with its offset, or for "binomial" the probability of a success.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The training columns, with the group column and any offset.
        groups : array-like of shape (n_samples,), default=None
            The group labels, when they are not a column of X.
        level : {"group", "population", "typical"} or list, default="group"
            "group" uses a known group's predicted effects, and averages over those of a new one.
            "population" averages for every row, and "typical" sets the effects to 0, as lme4 does.
            A list names the factors whose known effects are used.

        Returns
        -------
        ndarray of shape (n_samples,)
            The means, on the scale of the response.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_epilepsy().frame
        >>> model = sklmm.glmer("seizures ~ log(baseline) + (1 | subject)", data, "poisson")
        >>> model.predict(data[:2]).round(1)
        array([3.2, 3.2])
        """
        if is_dask(X):
            return self._lazily(self.predict, X, groups, level, {"prediction": float})["prediction"]
        predictors = self._predictors(X, groups, level)
        return family_of(self._fitted).averaged_mean(predictors.eta, predictors.variance)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the R² of :meth:`predict`, which for "binomial" is multiplied by the trials.

        Parameters
        ----------
        X, y, sample_weight, groups
            The rows to score, as ``fit`` takes them.

        Returns
        -------
        float
            One less the share of the variance of y that the predictions leave.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_epilepsy().frame
        >>> model = sklmm.glmer("seizures ~ log(baseline) + (1 | subject)", data, "poisson")
        >>> round(model.score(data), 2)
        0.84
        """
        from sklearn.metrics import r2_score  # slow to import, and no fit needs it

        predicted = self.predict(X, groups)
        observed, trials = self._observed(X, y)
        return float(r2_score(observed, trials * predicted, sample_weight=sample_weight))
