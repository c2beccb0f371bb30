"""The summary's section on the errors."""

import numpy as np
import pandas as pd

from .._display import Section
from .._errors.visit_correlations import VisitCorrelation
from .._input.schema import INTERCEPT
from .fitted import Fitted

_MOST_SHOWN = 10  # visits, whose correlations then fit the width of a page


def _correlation_notes(fitted: Fitted) -> list[str]:
    schema, clock = fitted.schema, fitted.schema.clock
    if clock is None or not schema.may_correlate:
        return []
    chosen = f", chosen by {fitted.criteria.criterion_name}" * (len(schema.correlations) > 1)
    along = f"{schema.time_name}{chosen}"
    notes = fitted.errors.correlation.describe(along, clock.describe_step(), clock.step_in_units)
    if schema.visit_correlations and INTERCEPT in schema.random:
        notes.append("A covariance over visits holds the random intercept, so that is left out.")
    return notes


def _sds_by_stratum(fitted: Fitted) -> pd.DataFrame | None:
    if (strata := fitted.strata) is None or (ratios := fitted.errors.sd_ratios) is None:
        return None
    columns = {"std_dev": ratios * fitted.user_sigma2**0.5, "ratio": ratios}
    return pd.DataFrame(columns, index=strata.levels).rename_axis(columns=strata.name)


def _visit_sections(correlation: VisitCorrelation) -> list[Section]:
    """Show the correlations, unless there is only one."""
    labels, title = correlation.visits.labels.rename(None), "Correlations of the errors"
    if correlation.n_parameters == 1 and "rho" in correlation.parameters:
        return []
    if len(labels) > _MOST_SHOWN:
        return [
            Section(title, notes=["They are too many to show. error_cov_ has the covariances."])
        ]
    below = np.where(np.tri(len(labels), k=-1), correlation.matrix, np.nan)
    return [Section(title, pd.DataFrame(below, labels, labels.map(str)).iloc[1:, :-1].round(2))]


def error_sections(fitted: Fitted) -> list[Section]:
    """Describe the errors' variances and correlations, if the fit has parameters for them."""
    table, notes = _sds_by_stratum(fitted), _correlation_notes(fitted)
    sections = [Section("Errors", table, notes)] if table is not None or notes else []
    if isinstance(correlation := fitted.errors.correlation, VisitCorrelation):
        sections += _visit_sections(correlation)
    return sections
