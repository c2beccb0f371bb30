"""The results that a fitted estimator reports: its summary, tests and marginal means."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._inference.anova import anova
from .._inference.contrasts import read_contrasts
from .._inference.fitted import Fitted
from .._inference.formula_text import selected_formula
from .._inference.hypotheses import Sampling, joint_test, labelled, require_tests
from .._inference.means import MarginalMeans, marginal_means
from .._inference.multiplicity import adjust_family
from .._inference.summary import Summary, summarize
from .._input.arguments import choice, number
from .._typing import Array
from ..exceptions import InputError


def _null_values(null: Any, count: int) -> Array:
    values = np.ravel(null)
    if (
        values.dtype.kind not in "iuf"
        or len(values) not in (1, count)
        or not np.isfinite(values).all()
    ):
        raise InputError(
            f"null must be a number, or one for each of the {count} contrast(s); got {null!r}."
        )
    return np.broadcast_to(values.astype(float), count)


class ReportingModel(BaseEstimator):
    """The methods that need nothing but the fitted state."""

    _fitted: Fitted

    @property
    def selected_formula_(self) -> str:
        """The chosen model in lme4's syntax."""
        check_is_fitted(self)
        return selected_formula(self._fitted)

    def summary(
        self, alpha: float = 0.05, linearization: str = "active", *, all_criteria: bool = False
    ) -> Summary:
        """Describe the fit, as text that also renders as HTML in a notebook.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.
        linearization : {"active", "ridge"}, default="active"
            Standard errors with the selection held, or from the ridge approximation to the
            lasso, equation (3.13) of Garcia (2021).
        all_criteria : bool, default=False
            Print both ``bic_``, which after REML is by REML, and ``criterion_``. Otherwise there is
            one criterion, by ML, which can compare fits with different fixed effects.

        Returns
        -------
        Summary
            Text, with the tables and the figures behind it as attributes.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> model.summary().fixed_effects["estimate"].round(2).tolist()
        [17.37, 0.48, -1.03, 0.3]
        """
        check_is_fitted(self)
        return summarize(
            self._fitted, type(self).__name__, alpha, linearization, bool(all_criteria)
        )

    def anova(self, type: int = 2) -> pd.DataFrame:
        """Test each selected fixed term, as lmerTest's ``anova`` does.

        Parameters
        ----------
        type : {2, 3}, default=2
            Type II adjusts a term for all that do not contain it. Type III adjusts it for all, and
            averages equally over the levels of other factors, whatever their coding. Under both,
            beside ``arm:week`` the test of ``arm`` is at week 0.

        Returns
        -------
        DataFrame
            By term: ``num_df``, ``den_df``, ``F`` and ``p_value``.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> model.anova()["p_value"].round(3).to_dict()
        {'age': 0.0, 'sex': 0.504, 'age:sex': 0.014}
        """
        check_is_fitted(self)
        if isinstance(type, ReportingModel):
            raise InputError("To test one model against another, use sklmm.compare(first, second).")
        return anova(
            self._fitted, int(number("type", type, "2 or 3", lambda value: value in (2, 3)))
        )

    def contrast(
        self,
        spec: Any,
        alpha: float = 0.05,
        *,
        joint: bool = False,
        null: Any = 0,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Estimate and test linear combinations of the selected fixed effects.

        Parameters
        ----------
        spec : str, list, dict, DataFrame or matrix
            Text such as ``"arm[T.drug] + 4 * arm[T.drug]:week"``; weights by name; weights for
            the rows of ``fixed_cov_``; or several of these, in a list or in a dict by label.
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.
        joint : bool, default=False
            Give one F test of them all, with the columns of :meth:`anova`.
        null : float or array-like, default=0
            The value that is tested, or one for each contrast.
        adjust : {"holm", "bonferroni"} or None, default=None
            How the p-values are made to hold for all the contrasts together. With either, the
            intervals are Bonferroni's.

        Returns
        -------
        DataFrame
            A row for each, with the columns of ``summary().fixed_effects``.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> boys_growth = model.contrast("age + age:sex[T.Male]")
        >>> boys_growth[["estimate", "std_error"]].round(2).to_numpy()
        array([[0.78, 0.08]])
        """
        check_is_fitted(self)
        require_tests(fitted := self._fitted, "contrast()")
        alpha = number("alpha", alpha, "between 0 and 1", lambda value: 0 < value < 1)
        if choice("adjust", adjust, (None, "holm", "bonferroni")) and joint:
            raise InputError("joint=True gives one test, which needs no adjust=. Leave out one.")
        weights, names = read_contrasts(fitted, spec)
        null = _null_values(null, len(names))
        if joint:
            return labelled(joint_test(fitted, weights, names, null), fitted)
        tests = Sampling.of(fitted).t_tests(
            *fitted.scaled_combinations(weights), names, alpha, null
        )
        return labelled(adjust_family(tests, alpha, adjust), fitted)

    def marginal_means(
        self,
        of: Any,
        by: Any = None,
        at: Any = None,
        weights: str = "equal",
        *,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """Estimate the mean response at each level of a column, adjusted for the other columns.

        As in emmeans, other factors are averaged over and numbers are held at their means. A column
        of numbers that takes only two values counts as a factor.

        Parameters
        ----------
        of : str or list of str
            The column of X whose levels are to be compared, or several.
        by : str or list of str, default=None
            The columns within whose levels they are compared.
        at : dict, default=None
            For some columns, the value or the values to use in place of the mean or of all levels.
        weights : {"equal", "proportional"}, default="equal"
            Whether the levels that are averaged over count alike, or as often as they occur.
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        MarginalMeans
            The means with their intervals, and methods that compare them.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> means = model.marginal_means("sex", at={"age": 14})
        >>> means.table["estimate"].round(2).to_dict()
        {'Female': 24.09, 'Male': 27.32}
        >>> means.pairs()["p_value"].round(4).to_dict()
        {'Male - Female': 0.0005}
        """
        check_is_fitted(self)
        return marginal_means(self._fitted, of, by, at, weights, alpha, of_slope=False)

    def marginal_slopes(
        self,
        of: Any,
        by: Any = None,
        at: Any = None,
        weights: str = "equal",
        *,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """Estimate the slope of the mean response in a column of numbers, as emtrends does.

        Parameters
        ----------
        of : str
            The column of X. Where the response curves in it, the slope is taken at its mean, or at
            its values in ``at``.
        by : str or list of str, default=None
            The columns whose levels each get a slope. ``pairs`` and ``versus`` compare those.
        at, weights, alpha
            As in :meth:`marginal_means`.

        Returns
        -------
        MarginalMeans
            The slopes with their intervals, and methods that compare them.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> model.marginal_slopes("age", by="sex").table["estimate"].round(2).to_dict()
        {'Female': 0.48, 'Male': 0.78}
        """
        check_is_fitted(self)
        return marginal_means(self._fitted, of, by, at, weights, alpha, of_slope=True)
