"""The checks of a report in the first format, which kept its residuals and no table of checks."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc, ndtr

from ..diagnostics._checks import FITTED, LEVEL, Check
from ..diagnostics._diagnosis import Diagnosis

_LEAST_TREND = 0.15  # the rank correlation of a residual's size with the fitted value


def failed_checks(report: Diagnosis) -> Iterator[Check]:
    """By that format's rules, so that a stored report finds what it found when it was stored."""
    sizes = report.residuals.least_confounded_["residual"].abs()
    n, far, expected = len(sizes), sizes[sizes > 3], 2 * ndtr(-3)
    if len(far) > 2 * expected * n and (p_value := bdtrc(len(far) - 1, n, expected)) < LEVEL:
        yield Check("tails", "", p_value, len(far) / n, (far**2 - 9).sum() - math.log(n), True)
    rows = report.rows[["fitted_conditional", "conditional_std"]].dropna()
    fitted, sizes = rows["fitted_conditional"], rows["conditional_std"].abs()
    if fitted.nunique() < 2 or sizes.nunique() < 2:
        return
    trend = np.corrcoef(fitted.rank(), sizes.rank())[0, 1]
    if abs(trend) > _LEAST_TREND and (p_value := 2 * ndtr(-abs(trend) * len(rows) ** 0.5)) < LEVEL:
        spreads = (sizes**2).groupby(np.ceil(4 * fitted.rank(pct=True)).to_numpy()).mean() ** 0.5
        ratio, gain = spreads.max() / max(spreads.min(), 1e-12), len(rows) * trend**2
        yield Check("variance", FITTED, p_value, ratio, gain, True, "high" if trend > 0 else "low")
