"""What all the mixed estimators share: reading rows as in training, and being stored."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._design.formula import parse_formula
from .._inference.fitted import Fitted
from .._input.arguments import choice
from .._input.encoding import UnseenLevels
from .._input.factors import column_of
from .._input.sample import Sample, read_sample
from .._input.schema import INTERCEPT, Schema
from .._input.table import is_dask
from .._storage import pack, reduce_by_name, unpack
from .._typing import Array
from .attributes import public_attributes
from .power_of_mean import with_fitted_covariate
from .prediction import warn_if_groups_lost
from .reporting import ReportingModel


class MixedModel(ReportingModel):
    __metadata_request__predict = {"groups": True}
    __metadata_request__score = {"groups": True}

    _later_parameters: ClassVar[dict[str, Any]] = {}  # what the pickles of earlier formats lack
    group: Any
    formula: str | None
    handle_unknown: str

    def _publish(self, fitted: Fitted) -> None:
        attributes = public_attributes(fitted)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes, _fitted=fitted)

    def _reader(self, X: Any, groups: Any, level: Any, serial: bool, return_std: bool) -> Callable:
        """Return a function that reads what a prediction needs of X, or of any part of it."""
        check_is_fitted(self)
        fitted = self._fitted
        factors = factors_in(level, fitted.schema)
        grouped = bool(factors)
        if grouped:
            warn_if_groups_lost(fitted, groups is not None or fitted.schema.group is not None)
        known = fitted.groups.labels if grouped and fitted.needs_groups else None
        needed = None  # a standard deviation depends on every random slope, even at new groups
        if fitted.schema.formula is not None and level != "group" and not return_std:
            needed = fitted.schema.columns_at(factors)
        if is_dask(X):
            from .._input.cluster import check_ahead

            check_ahead(X, groups, fitted.schema, known, needed, type(self).__name__)
        has_series = fitted.series is not None and (fitted.schema.inner or 0) in factors
        serial = bool(choice("serial", serial, (False, True))) and has_series
        use_groups = known is not None and (level == "group" or factors)
        return partial(
            read_sample,
            schema=fitted.schema,
            need_y=False,
            use_groups=use_groups,
            use_times=serial,
            use_strata=serial or return_std,
            owner=type(self).__name__,
            needed=needed,
            unseen=_unseen_levels(self),
        )

    def get_support(self, indices: bool = False) -> Array:
        """Tell which columns of X the fitted model needs.

        They are those in a selected term, and those of the groups, the errors and any offset.

        Parameters
        ----------
        indices : bool, default=False
            Whether to give positions in place of a mask.

        Returns
        -------
        ndarray
            A mask over the columns of X, or the positions of those that are needed.

        Examples
        --------
        >>> import sklmm
        >>> X, y = sklmm.datasets.load_sleepstudy(return_X_y=True)
        >>> model = sklmm.MixedLassoRegressor("subject").fit(X, y)
        >>> X.columns[model.get_support()].tolist()
        ['subject', 'days']
        """
        check_is_fitted(self)
        schema, design = self._fitted.schema, self._fitted.design
        used = [*schema.sources(design.fixed.columns), *schema.sources(design.random.columns)]
        used += schema.standing_sources
        mask = np.isin(np.arange(len(schema.names)), used)
        return mask.nonzero()[0] if indices else mask

    __reduce_ex__ = reduce_by_name

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_fitted" in state:  # the public attributes are rebuilt from it on loading
            for name in public_attributes(self._fitted):
                state.pop(name, None)
        return pack(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(self._later_parameters | unpack(state))
        if "_fitted" in state:
            self._publish(self._fitted)


def fitted_state(model: MixedModel) -> Fitted:
    """The one way in which diagnostics, plots, metrics and resampling reach a fit."""
    check_is_fitted(model)
    return model._fitted


def read_rows(model: MixedModel, X: Any, **arguments: Any) -> Sample:
    """Validate a table against the one that the model was fitted on."""
    fitted, owner = fitted_state(model), type(model).__name__
    sample = read_sample(X, fitted.schema, owner=owner, unseen=_unseen_levels(model), **arguments)
    return with_fitted_covariate(fitted, sample)


def required_columns(schema: Schema) -> list[str]:
    """List the columns for whose missing values the fit dropped rows, as lmer and select do."""
    if not schema.drops_missing:
        return []
    stated = parse_formula(str(schema.formula), schema.names).sources
    return [schema.names[j] for j in [*stated, *schema.group_sources, *schema.error_sources]]


def _unseen_levels(model: MixedModel) -> UnseenLevels:
    averaged = choice("handle_unknown", model.handle_unknown, ("error", "average")) == "average"
    design, encoding = model._fitted.design, model._fitted.schema.encoding
    if encoding is None:
        return UnseenLevels(averaged)
    selected = {*design.fixed.columns.tolist(), *column_of(design.random.columns).tolist()}
    return UnseenLevels(averaged, encoding.variables_outside(selected - {INTERCEPT}))


def factors_in(level: Any, schema: Schema) -> list[int]:
    if isinstance(level, str) and level in ("group", "population"):
        return list(range(max(len(schema.factors), 1))) if level == "group" else []
    if not isinstance(level, list) and not schema.has_factors:
        choice("level", level, ("group", "population"))
    return [
        schema.factor_position(each, "level")
        for each in (level if isinstance(level, list) else [level])
    ]
