"""Which groups and rows stand out, in plain words.

Each test is made at ``alpha`` over all the groups, or all the rows, together (Bonferroni).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._display import figure
from .._robust.quantiles import MAD_TO_SD
from .._typing import Array

COLUMNS = ["level", "group", "row", "position", "measure", "value", "cutoff", "reason"]
_ARM = 5  # the fewest groups that make a subpopulation, such as an arm of a trial
_ALIKE = 1.5  # leverages within this factor of each other keep company
_COMMON = 0.1  # with this share of the groups for company, a group is not extreme


@dataclass(frozen=True)
class _Rule:
    measure: str
    values: pd.Series
    cutoff: float
    hits: pd.Series
    reason: str  # formatted with the group's value


def peer_cutoff(values: pd.Series, level: float) -> float:
    """A limit for a positive, skewed measure, from how the groups themselves vary."""
    roots = np.cbrt(values.to_numpy())  # near normal for a sum of squares
    centre = np.median(roots)
    spread = MAD_TO_SD * np.median(np.abs(roots - centre)) * (1 + 5 / len(roots))
    return float(max((centre - ndtri(level) * spread) ** 3, 2.5 * centre**3))


def _has_peers(values: pd.Series, hits: pd.Series, strata: Array, level: float) -> Array:
    """Which of the hits are ordinary in their own arm, or like many other groups."""
    sizes, at = values.to_numpy(), np.flatnonzero(hits)
    company = np.diff(np.sort(sizes).searchsorted(sizes[at, None] * [1 / _ALIKE, _ALIKE]))[:, 0]
    result = np.zeros(len(sizes), dtype=bool)
    result[at] = company >= max(_ARM, _COMMON * len(sizes))
    for column in strata.T:
        for value in np.unique(column[at]):
            if (arm := column == value).sum() >= _ARM:
                result |= arm & (sizes <= peer_cutoff(values[arm], level))
    return result


def _group_rules(
    groups: pd.DataFrame, alpha: float, fixed_cutoff: float, strata: Array
) -> list[_Rule]:
    level = alpha / len(groups)
    cooks = groups["cooks_distance"]

    def below(measure: str, reason: str, also: pd.Series | bool = True) -> _Rule:
        return _Rule(measure, groups[measure], level, (groups[measure] < level) & also, reason)

    rules = [
        below(
            "mahalanobis_p",
            "Its responses lie far from what the model expects of a group (p = {}). Check them.",
        ),
        below("blup_p", "Its level or slopes are unusual beside the other groups' (p = {})."),
        _Rule(
            "cooks_distance",
            cooks,
            4 / len(groups),
            (groups["cooks_p"] < level / 2) & (cooks > 4 / len(groups)),
            "Deleting it moves the fixed effects more than a group like it should (Cook's "
            "distance {}). See whether your conclusions hold without it.",
        ),
        _Rule(
            "cooks_distance",
            cooks,
            np.nan,
            cooks.isna(),
            "Some fixed effect rests on this group alone, and cannot be estimated without it.",
        ),
    ]
    for measure, floor, what in [
        ("leverage_fixed", fixed_cutoff, "fixed effects"),
        ("leverage_random_unconfounded", 0.0, "random slopes"),
    ]:
        values = groups[measure]
        cutoff = max(peer_cutoff(values, level / 10), floor)
        total = values * groups["n"]  # a small group has a high mean for its size alone
        hits = (values > cutoff) & (total > 2 * total.median())
        hits &= ~_has_peers(values, hits, strata, level / 10)
        reason = (
            f"Its covariates are extreme beside the other groups' for the {what} (leverage {{}})."
        )
        rules.append(_Rule(measure, values, cutoff, hits, reason))
    return rules


def find_flags(
    rows: pd.DataFrame,
    groups: pd.DataFrame | None,
    codes: Array,
    alpha: float,
    fixed_cutoff: float,
    strata: Array,
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The flags, worst first within each measure, and the cut-off of each measure.

    ``strata`` holds each group's values of the covariates that are constant within groups.
    """
    records: list[tuple] = []
    cutoffs = {"outlier_score": float(-ndtri(alpha / 2 / (codes >= 0).sum()))}
    for rule in _group_rules(groups, alpha, fixed_cutoff, strata) if groups is not None else ():
        cutoffs.setdefault(rule.measure, rule.cutoff)
        flagged = rule.values[rule.hits].sort_values(
            ascending=rule.measure.endswith("_p"), kind="stable"
        )
        for label, value in flagged.items():
            reason = rule.reason.format(figure(value, 2))
            records.append(("group", label, None, None, rule.measure, value, rule.cutoff, reason))
    residuals, limit = rows["outlier_score"].to_numpy(), cutoffs["outlier_score"]
    far = np.flatnonzero(np.abs(residuals) > limit)
    far = far[np.argsort(-np.abs(residuals[far]), kind="stable")]
    labels = [None] * len(far) if groups is None else groups.index[codes[far]].tolist()
    for position, row, label in zip(far.tolist(), rows.index[far].tolist(), labels, strict=True):
        value = residuals[position]
        reason = (
            f"Its response is {abs(value):.1f} standard deviations "
            f"{'above' if value > 0 else 'below'} what the other rows predict for it. Check it for "
            "an error."
        )
        records.append(("row", label, row, position, "outlier_score", value, limit, reason))
    flags = pd.DataFrame(records, columns=COLUMNS, dtype=object)
    return flags.astype({"value": float, "cutoff": float}), cutoffs
