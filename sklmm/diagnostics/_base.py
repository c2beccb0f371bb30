"""What the three transformers share."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from .._estimators.wrappers import fit_with_groups, rows_as_fitted, states_response
from .._input.columns import column_names
from .._storage import pack, reduce_by_name, unpack
from .._threads import one_blas_thread
from .._typing import Array
from ..exceptions import InputError
from ._inputs import ModelInputs, read_model
from ._linearized import Linearized


def on_rows(groups: pd.DataFrame, codes: Array, index: pd.Index) -> pd.DataFrame:
    """A table of groups, repeated on their rows."""
    return groups.reset_index(drop=True).reindex(codes).set_axis(index)


class BaseDiagnostics(TransformerMixin, BaseEstimator):
    __metadata_request__fit = {"groups": True}
    __metadata_request__transform = {"groups": True}

    estimator: Any
    estimator_: Any
    linearization: str
    time: Any = None
    by: Any = None
    _needs_y = True
    _codes: Array
    _output_names: list[str]

    def _measure(self, model: Linearized, inputs: ModelInputs, *, fitting: bool) -> dict[str, Any]:
        """The fitted attributes for these rows."""
        raise NotImplementedError

    def _arrange(self, attributes: dict[str, Any], codes: Array, index: pd.Index) -> pd.DataFrame:
        """Those attributes as one row per input row."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> pd.DataFrame:
        X, y, sample_weight, groups = rows_as_fitted([self.estimator], X, y, sample_weight, groups)
        if y is None and not states_response(self.estimator):
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        estimator = fit_with_groups(clone(self.estimator), X, y, groups, sample_weight)
        with one_blas_thread():
            return self._adopt(
                *read_model(
                    estimator,
                    X,
                    y,
                    sample_weight,
                    groups,
                    self.linearization,
                    time=self.time,
                    by=self.by,
                    expect_training=True,
                )
            )

    def _adopt(self, model: Linearized, inputs: ModelInputs) -> pd.DataFrame:
        attributes = self._measure(model, inputs, fitting=True)
        output = self._arrange(attributes, model.row_codes, model.sample.index)
        names, named = column_names(inputs.frame)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            attributes, estimator_=inputs.estimator, phi_=model.phi, n_features_in_=len(names)
        )
        if named:
            self.feature_names_in_ = np.array(names, dtype=object)
        self._codes, self._output_names = model.row_codes, list(output.columns)
        return output

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit a clone of the estimator, unless it is frozen, and measure these rows.

        Parameters
        ----------
        X, y, sample_weight, groups
            The rows, as the estimator's ``fit`` takes them.

        Returns
        -------
        self
            The fitted transformer.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> from sklmm.diagnostics import ResidualDiagnostics
        >>> residuals = ResidualDiagnostics(sklmm.MixedLassoRegressor("subject"))
        >>> len(residuals.fit(X, y).groups_)
        18
        """
        self._fit(X, y, sample_weight, groups)
        return self

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> pd.DataFrame:
        """Fit, and return one row of measures for each row of X.

        Parameters
        ----------
        X, y, sample_weight, groups
            The rows, as the estimator's ``fit`` takes them.

        Returns
        -------
        ndarray or DataFrame
            The measures, with the columns of :meth:`get_feature_names_out`.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> from sklmm.diagnostics import ResidualDiagnostics
        >>> residuals = ResidualDiagnostics(sklmm.MixedLassoRegressor("subject"))
        >>> len(residuals.fit_transform(X, y))
        180
        """
        return self._fit(X, y, sample_weight, groups)

    def transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> pd.DataFrame:
        """Measure any rows at the fitted parameters, one output row for each.

        Rows other than the training set are measured as if they were added to it, with the
        random effects that they alone predict.

        Parameters
        ----------
        X, y, sample_weight, groups
            The rows, as the estimator's ``fit`` takes them.

        Returns
        -------
        ndarray or DataFrame
            The measures, with the columns of :meth:`get_feature_names_out`.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> from sklmm.diagnostics import ResidualDiagnostics
        >>> residuals = ResidualDiagnostics(sklmm.MixedLassoRegressor("subject"))
        >>> len(residuals.fit(X[10:], y[10:]).transform(X[:10], y[:10]))
        10
        """
        check_is_fitted(self)
        if y is None and self._needs_y and not states_response(self.estimator_):
            raise InputError(
                f"The measures of {type(self).__name__} need y, and a Pipeline never hands y to "
                "transform. Call transform(X, y) directly, or use fit_transform(X, y)."
            )
        with one_blas_thread():
            model, inputs = read_model(
                self.estimator_,
                X,
                y,
                sample_weight,
                groups,
                self.linearization,
                time=self.time,
                by=self.by,
                needs_y=self._needs_y,
            )
            attributes = self._measure(model, inputs, fitting=False)
        return self._arrange(attributes, model.row_codes, model.sample.index)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the output columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the columns of X, which scikit-learn passes on.

        Returns
        -------
        ndarray of str
            The names of the measures.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> from sklmm.diagnostics import ResidualDiagnostics
        >>> residuals = ResidualDiagnostics(sklmm.MixedLassoRegressor("subject"))
        >>> "conditional_std" in residuals.fit(X, y).get_feature_names_out()
        True
        """
        check_is_fitted(self)
        return np.array(self._output_names, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = []  # the output is a DataFrame of measures
        return tags

    __reduce_ex__ = reduce_by_name

    def __getstate__(self) -> dict[str, Any]:
        return pack(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(unpack(state))
