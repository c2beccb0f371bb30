"""Quantile plots."""

from typing import Any, Self

import numpy as np
from scipy.special import chdtri, ndtr, ndtri
from sklearn.utils import check_random_state

from .._estimators.base import fitted_state
from .._input.arguments import choice, number
from .._input.factors import factor_of
from .._typing import Array
from ..diagnostics._diagnosis import Diagnosis
from ._base import ReportDisplay, diagnosis_of
from ._residuals import RESIDUAL_NAMES
from ._style import BLUE, GREY, ink, legend

_DISTANCES = {"mahalanobis": "mahalanobis_p", "blup_mahalanobis": "blup_p"}
_NAMES = RESIDUAL_NAMES | {
    "mahalanobis": "Mahalanobis distance",
    "blup_mahalanobis": "EBLUP distance",
}


def normal_envelope(
    count: int, n_simulations: int = 200, random_state: Any = 0, level: float = 0.95
) -> tuple[Array, Array, Array]:
    """Return the normal quantiles of so many sorted values, and the ends of their envelope."""
    expected = ndtri((np.arange(count) + 0.625) / (count + 0.25))
    if not count:
        return expected, expected, expected
    # The envelope is smooth, so a few hundred ranks that reach into both tails carry it.
    ranks = np.unique(expected.searchsorted(np.linspace(expected[0], expected[-1], 500)))
    steps, rng = np.diff(ranks, prepend=-1, append=count), check_random_state(random_state)
    gaps = rng.gamma(steps, size=(n_simulations, len(ranks) + 1)).cumsum(axis=1)
    tails = [(1 - level) / 2, (1 + level) / 2]
    edges = np.quantile(ndtri(gaps[:, :-1] / gaps[:, -1:]), tails, axis=0)
    lower, upper = (np.interp(expected, expected[ranks], edge) for edge in edges)
    return expected, lower, upper


class QQDisplay(ReportDisplay):
    """A quantile plot with a simulated pointwise envelope (Figure 12 of Garcia, 2021).

    Residuals and predicted effects are set against the normal distribution. The envelope is that of
    independent values, so it is too narrow for the marginal residuals, which are correlated. The
    groups' distances are set against chi-square, on a typical group's degrees of freedom.

    Parameters
    ----------
    expected, observed, lower, upper : ndarray
        The quantiles, and the envelope.
    name : str
        The title of the vertical axis.
    level : float, default=0.95
        The share of samples that the envelope holds at each point.
    df : float or None, default=None
        Of chi-square; None is the normal distribution.

    Examples
    --------
    >>> import sklmm
    >>> data = sklmm.datasets.load_dental().frame
    >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
    >>> report = sklmm.diagnose(model, data)
    >>> from sklmm.plotting import QQDisplay
    >>> display = QQDisplay.from_report(report)
    """

    level = 0.95
    df: float | None = None
    _panel = (4.6, 3.6)

    def __init__(
        self,
        expected: Array,
        observed: Array,
        lower: Array,
        upper: Array,
        name: str,
        level: float = 0.95,
        df: float | None = None,
    ) -> None:
        self.level = level
        self.df = df
        self.expected = expected
        self.observed = observed
        self.lower = lower
        self.upper = upper
        self.name = name

    @classmethod
    def from_report(
        cls,
        report: Diagnosis,
        kind: str = "least_confounded",
        n_simulations: int = 200,
        random_state: Any = 0,
        level: float = 0.95,
        *,
        ax: Any = None,
    ) -> Self:
        """Draw from the result of :func:`sklmm.diagnose`.

        Parameters
        ----------
        report : Report
            The result of :func:`sklmm.diagnose`.
        kind : str, default="least_confounded"
            "least_confounded", "conditional_std", "marginal_std", "cholesky", "blup", "mahalanobis"
            or "blup_mahalanobis".
        n_simulations : int, default=200
            The number of samples behind the envelope.
        random_state : int or RandomState, default=0
            Their seed.
        level : float, default=0.95
            The share of them that the envelope holds at each point.
        ax : matplotlib Axes, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> report = sklmm.diagnose(model, data)
        >>> from sklmm.plotting import QQDisplay
        >>> display = QQDisplay.from_report(report, "cholesky")
        """
        return cls._from_report(report, ax, kind, n_simulations, random_state, level)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        kind: str = "least_confounded",
        n_simulations: int = 200,
        random_state: Any = 0,
        level: float = 0.95,
        *,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Diagnose a fitted model, and draw.

        Parameters
        ----------
        estimator : fitted estimator
            A mixed model, or a Pipeline or search that ends in one.
        X, y
            Its training rows, as in :func:`sklmm.diagnose`.
        kind, n_simulations, random_state, level, ax
            As in :meth:`from_report`.
        **options
            Further keywords of :func:`sklmm.diagnose`, such as ``groups`` or ``by``.

        Returns
        -------
        Display
            The display, whose ``figure_``, ``ax_`` and ``artists_`` hold the drawing.

        Examples
        --------
        >>> import sklmm
        >>> data = sklmm.datasets.load_dental().frame
        >>> model = sklmm.lmer("distance ~ age * sex + (1 | subject)", data)
        >>> from sklmm.plotting import QQDisplay
        >>> display = QQDisplay.from_estimator(model, data)
        """
        report = diagnosis_of(estimator, X, y, options)
        return cls.from_report(report, kind, n_simulations, random_state, level, ax=ax)

    @classmethod
    def _prepare(  # type: ignore[override]
        cls,
        report: Diagnosis,
        kind: str = "least_confounded",
        n_simulations: int = 200,
        random_state: Any = 0,
        level: float = 0.95,
    ) -> Self:
        choice("kind", kind, tuple(_NAMES))
        number("n_simulations", n_simulations, "an integer >= 20", lambda v: v >= 20 and v % 1 == 0)
        number("level", level, "between 0 and 1", lambda v: 0 < v < 1)
        if kind == "blup" or kind in _DISTANCES:
            p_values = report.groups[_DISTANCES.get(kind, "blup_p")]
            values = -ndtri(p_values.where(p_values < 1).clip(lower=1e-300))
        elif kind == "least_confounded":
            values = report.residuals.least_confounded_["residual"]
        else:
            values = report.rows[kind]
        observed = np.sort(values.dropna().to_numpy())
        expected, lower, upper = normal_envelope(len(observed), n_simulations, random_state, level)
        if kind not in _DISTANCES or not len(observed):
            return cls(expected, observed, lower, upper, _NAMES[kind], level)
        fitted = fitted_state(report.model)
        df = float(report.groups["n"].median())
        if kind == "blup_mahalanobis":
            factor = [name for name, _, _ in fitted.factors].index(str(report.groups.index.name))
            in_factor = np.maximum(factor_of(fitted.design.random.columns), 0) == factor
            df = min(df, int(fitted.estimates.cov_factor[in_factor].any(axis=0).sum()))
        scores = (expected, observed, lower, upper)
        expected, observed, lower, upper = (chdtri(df, ndtr(-each)) for each in scores)
        return cls(expected, observed, lower, upper, _NAMES[kind], level, df)

    def _draw(self, axes: list) -> dict[str, Any]:
        ax = axes[0]
        envelope = ax.fill_between(
            self.expected, self.lower, self.upper, color=GREY, alpha=0.4, lw=0
        )
        ax.plot(self.expected, self.expected, color=ink(), lw=0.8)
        style = {"ms": 3, "mew": 0, "color": BLUE, "rasterized": len(self.observed) > 5000}
        points = ax.plot(self.expected, self.observed, "o", **style)[0]
        legend(ax, [envelope], [f"{100 * self.level:g}% envelope"])
        name = "Normal quantile" if self.df is None else f"Chi-square quantile, {self.df:g} df"
        ax.set(xlabel=name, ylabel=self.name)
        return {"points": points, "envelope": envelope}
