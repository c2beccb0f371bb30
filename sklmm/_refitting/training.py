"""Reading a model's training rows again, and checking that they are the same."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._design.rows import Rows, restrict
from .._design.scaling import scale_rows
from .._design.training import ScaledTable, describe_table, scale_table
from .._estimators.columns import default_pattern
from .._estimators.parameters import read_settings
from .._estimators.prediction import weighted_rows
from .._estimators.wrappers import rows_as_fitted, states_response, unwrap_normal
from .._inference.assembly import assemble
from .._inference.fitted import Fitted
from .._inference.hypotheses import require_tests
from .._input.columns import align_columns
from .._input.rows import InMemory
from .._input.source import open_source
from .._input.table import as_frame
from .._robust.clipping import residuals_about
from .._robust.estimation import trimmed_rows
from .._selection.criteria import Problem
from .._selection.error_choice import ErrorChoice
from .._selection.error_search import Estimation, error_choice, estimate
from .._selection.settings import Plan, Settings
from .._selection.stages import screen_candidates
from .._solvers.error_profile import ErrorFit
from .._typing import Array
from ..diagnostics._inputs import read_model
from ..diagnostics._linearized import Linearized
from ..exceptions import InputError, collect_warnings


def no_progress() -> None:
    """Stand in for a progress bar, in a form that can be sent to a worker."""


@dataclass(frozen=True)
class Training:
    """A fit, with the table of all its candidates and the settings that it was made with."""

    fitted: Fitted
    scaled: ScaledTable  # before any screening, with independent errors
    settings: Settings

    def positions(self, fixed: Array, random: Array) -> tuple[Array, Array]:
        """Return where some of the schema's fixed and random columns are among the candidates."""
        design = self.scaled.design
        return np.isin(design.fixed.columns, fixed).nonzero()[0], np.isin(
            design.random.columns, random
        ).nonzero()[0]

    def chosen(self) -> "ChosenModel":
        """Return the selected model, with any variances that were estimated as 0."""
        fitted, table = self.fitted, self.scaled.table
        fixed, random = self.positions(fitted.design.fixed.columns, fitted.counted_random)
        # The kind of correlation is held, as the effects are.
        schema = replace(table.spec.schema, correlations=(fitted.errors.correlation.name,))
        table = replace(table, spec=replace(table.spec, schema=schema))
        narrowed = replace(self.scaled.with_fixed(fixed), table=table)
        scaled, problem = Estimation(narrowed, self.settings, no_progress).pose(fitted.errors)
        return ChosenModel(fitted, scaled, problem, np.intersect1d(random, problem.identified[1]))

    def with_all_fixed(self) -> Fitted:
        """Fit every fixed candidate with no penalty, beside the selected random effects."""
        scaled, columns = self.scaled, self.fitted.counted_random
        effects = np.arange(len(scaled.design.fixed)), self.positions(columns[:0], columns)[1]
        spec = replace(
            scaled.table.spec, random=columns, covariance=scaled.table.spec.covariance_of(columns)
        )
        scaled = ScaledTable(
            replace(scaled.table, spec=spec),
            scaled.design.select(*effects),
            scaled.rows.map(restrict, *effects),
        )
        plan = Plan("path", (0.0,), None, refit=False, reml=self.settings.plan.reml)
        settings = replace(self.settings, plan=plan)
        with collect_warnings():
            scaled = screen_candidates(scaled, settings)
            return assemble(estimate(Estimation(scaled, settings, no_progress)), settings)


@dataclass(frozen=True)
class ChosenModel:
    """The selected fixed effects, with every random candidate at hand."""

    fitted: Fitted
    scaled: ScaledTable
    problem: Problem
    random: Array  # the positions of the model's own

    def choice(self, random: Array, *, reml: bool) -> ErrorChoice:
        """Set up the fit of these random effects, with the errors' parameters if there are any."""
        fixed = np.arange(len(self.scaled.design.fixed))
        return error_choice(
            self.scaled, self.scaled.rows, self.problem, fixed, random, reml=reml, ridge=0.0
        )

    def fit(self, random: Array, *, reml: bool) -> ErrorFit:
        """Fit these random effects with no penalty, from further starts too."""
        return self.choice(random, reml=reml).choose(0.0)


def _trusted(fitted: Fitted, model: Linearized, rows: Rows) -> Rows:
    """Leave out a robust fit's gross outliers and leverage points, as it does for its errors."""
    if (robust := fitted.robust) is None or robust.c == np.inf and not robust.n_down_weighted:
        return rows
    sample = model.sample.by(model.sample.inner)
    weighted = scale_rows(weighted_rows(fitted, sample, trust_training=True), robust.design)
    strata = fitted.schema.strata
    scales = np.full(
        1 if strata is None or strata.levels is None else len(strata.levels), robust.scale
    )
    kept = trimmed_rows(
        residuals_about(weighted, robust.reference), robust.c * robust.scale, scales
    )
    is_kept = np.empty(len(rows.y), dtype=bool)
    is_kept[sample.positions[kept.grouping.order].argsort().argsort()] = kept.frequency > 0
    return replace(rows, frequency=rows.frequency * is_kept[rows.grouping.order])


def read_training(
    function: str, estimator: Any, X: Any, y: Any, groups: Any, sample_weight: Any
) -> Training:
    """Check that these are the rows that the model was fitted on, and lay them out for refits."""
    unwrap_normal(estimator, function, "Fit both models with glmer, and use sklmm.compare.")
    if isinstance(y, str):
        raise InputError(f"After the data, {function} takes the response's values; got {y!r}.")
    if y is None and not states_response(estimator):
        raise InputError(f"{function} needs the response. Pass y after X.")
    X, y, groups, sample_weight = rows_as_fitted([estimator], X, y, groups, sample_weight)
    with collect_warnings():  # the fit gave them, and other rows get an error here
        model, inputs = read_model(
            estimator, X, y, sample_weight, groups, "active", expect_training=True
        )
        fitted, params = model.fitted, inputs.model.get_params(deep=False)
        require_tests(fitted, function)
        if not model.is_training_response:
            raise InputError(
                f"{function} needs the training data, and these are not the rows that the model "
                "was fitted on. Pass the same table, response, groups and sample_weight as to the "
                "fit."
            )
        frame, schema = as_frame(inputs.X), fitted.schema
        # A formula's table may have gained, lost or moved the columns that it does not use.
        at = align_columns(frame, schema, function, need_group=inputs.groups is None)
        frame = frame.iloc[:, np.maximum(at, 0)].set_axis(
            schema.names if schema.named else schema.numbers or range(len(at)), axis=1
        )
        if schema.encoding is not None:
            schema = replace(schema, encoding=replace(schema.encoding, response=None))
        source = open_source(frame, inputs.y, sample_weight, inputs.groups, lambda *table: schema)
        if fitted.mean_model is not None:  # the fitted values are held, as a column would be
            raw, logs = source.rows.local(), model.sample.log_covariate
            assert raw is not None
            assert logs is not None
            logs = raw.grouping.sort(logs[model.sample.positions.argsort()])
            source = replace(source, rows=InMemory(replace(raw, log_covariate=logs)))
        table = describe_table(
            source,
            default_pattern(params["covariance"]),
            fit_intercept=bool(params["fit_intercept"]),
        )
    scaled = scale_table(table.with_scales(fitted.groups.scales))
    rows = scaled.rows.local()
    assert rows is not None
    return Training(
        fitted, replace(scaled, rows=InMemory(_trusted(fitted, model, rows))), read_settings(params)
    )
