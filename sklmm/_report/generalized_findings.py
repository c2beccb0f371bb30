"""What the checks of a generalized model say, with cures that have been tried."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy.special import chdtri

from .._estimators.functions import generalized_parameters
from .._families.links import BINARY_LINKS
from .._input.table import listing
from ..diagnostics._checks import Check
from .cures import Cures, keywords
from .trials import TrialTable

_LARGE_COOKS_DISTANCE = 1.0
_LEAST_GAIN = 0.05  # in the criterion; a smaller one comes from a change that the fit did not use
_OF_THE_SPREAD = ("zeros", "outlying groups", "influence")  # which overdispersion also causes


@dataclass(frozen=True)
class GeneralizedCures(Cures):
    """The cures of a classifier or a generalized regressor."""

    @property
    def _states_response(self) -> bool:
        response = self.fitted.schema.generalized
        return response is not None and response.stated is not None

    def refit(self, *, y: str = "y", robust: bool = False, **changes: Any) -> str:
        if not self.fitted.schema.drops_missing:
            if isinstance(self.model.group, int) and self.model.group < 0:
                changes["group"] = self._key(self.fitted.schema.group_name)
            setting = f"set_params({', '.join(keywords(changes))})." if changes else ""
            return f"model.{setting}fit({self._arguments()})"
        return f"model = {self._function_call(changes, self._metadata)}"

    def _function_call(self, changes: dict[str, Any], metadata: list[str]) -> str:
        function, params = generalized_parameters(self.model)
        params |= changes
        arguments = [repr(params.pop("formula")), "data", *keywords(params), *metadata]
        return f"sklmm.{function}({', '.join(arguments)})"

    def deletions(self, labels: list) -> str:
        """Give these groups' rows no weight in a second fit, and set the two side by side."""
        fitted, schema = self.fitted, self.fitted.schema
        sources = self._label_columns(self.by)
        is_plain = all(isinstance(each, str | int | float) for each in labels)
        if fitted.groups.labels is None or len(sources) > 1 or not is_plain:
            return f"{self._report}.groups"
        column = self._column(schema.names[sources[0]]) if sources else "groups"
        weights = "sample_weight * " * fitted.is_weighted + f"~np.isin({column}, {labels!r})"
        metadata = [f"sample_weight={weights}", *["groups=groups"] * (not sources)]
        if schema.drops_missing:
            without = self._function_call({}, metadata)
        else:
            arguments = [self.table, *["y"] * (not self._states_response), *metadata]
            without = f"type(model)(**model.get_params()).fit({', '.join(arguments)})"
        return f"sklmm.compare_estimates(all=model, without={without})"

    def more_spread(self) -> list[str]:
        """The negative binomial, or for successes an effect for every row."""
        family, formula = self.fitted.family, self.model.formula
        if family is None or family.estimated_shape is not None:
            return []
        if not family.has_trials:
            return [self.refit(family="negative_binomial")]
        if formula is None or not self._is_frame or "row" in self.fitted.schema.names:
            return []
        line = self._adding("row", f"np.arange(len({self.table}))")[0]
        return [line + self.refit(formula=f"{formula} + (1 | row)", quadrature=1)]

    def other_links(self) -> list[str]:
        family = self.fitted.family
        if family is None or not family.has_trials:
            return []
        return [self.refit(link=name) for name in BINARY_LINKS if name != family.link_name]


def _of_check(check: Check, cures: GeneralizedCures, columns: pd.DataFrame) -> tuple[str, list]:
    """Return a failed check's words, and the changes to the model that may cure it."""
    if check.check == "overdispersion":
        return (
            f"The responses vary {check.size:.1f} times as much as the family allows "
            "(overdispersion), so the standard errors are too small, and a search selects too "
            "much. Check first that the model has every grouping factor of the design."
        ), cures.more_spread()
    if check.check == "zeros":
        return (
            f"There are {check.size:.1f} times as many zeros as the model expects. If some rows "
            "can only be 0, model that apart, as a binary response."
        ), cures.more_spread()
    if check.check == "calibration":
        return (
            "The predictions are miscalibrated: the response curves along the linear predictor. "
            "The link may be wrong, or an interaction missing."
        ), cures.other_links()
    degrees = [int(each) for each in check.detail.split()]
    by_group = [True] * cures.offers_random_square(check.column, degrees) + [False]
    return f"On the scale of the link, the response curves in {check.column!r}.", [
        cures.curvature(check.column, degrees, columns[check.column], by_group=each)
        for each in by_group
    ]


def _of_groups(groups: pd.DataFrame, alpha: float) -> Iterator[tuple[str, str, list, float]]:
    """Yield the kind, the words, the labels and the gravity of what stands out among the groups."""
    p_values = groups["blup_p"].sort_values() * len(groups)
    if len(labels := p_values.index[p_values < alpha]):
        text = (
            f"The responses of {groups.index.name} {listing(labels)} are further from the rest "
            "than the model allows. Check their data, and look for a column that sets them apart."
        )
        yield "outlying groups", text, labels.tolist(), chdtri(1, max(p_values.iloc[0], 1e-300))
    distances = groups["cooks_distance"].sort_values(ascending=False)
    if len(labels := distances.index[distances > _LARGE_COOKS_DISTANCE]):
        text = (
            f"The fixed effects lean on {groups.index.name} {listing(labels)}: Cook's distance "
            f"reaches {distances.iloc[0]:.1f}."
        )
        yield "influence", text, labels.tolist(), distances.iloc[0]


def _under_overdispersion(found: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Let overdispersion take in the words of the findings that it may have caused."""
    cause = next((each for each in found if each["kind"] == "overdispersion"), None)
    signs = [each for each in found if each["kind"] in _OF_THE_SPREAD]
    if cause is None or not signs:
        return found
    text = f"{cause['text']} Overdispersion may also cause what follows. "
    text += " ".join(each["text"] for each in signs)
    return [each | {"text": text} if each is cause else each for each in found if each not in signs]


def generalized_findings(
    table: TrialTable,
    checks: list[Check],
    columns: pd.DataFrame,
    groups: pd.DataFrame,
    alpha: float,
) -> list[dict[str, Any]]:
    """Return the fields of each finding, and the column of its picture, the gravest first."""
    cures, found = GeneralizedCures(table.model, groups.index.name), []
    before = cures.fitted.criteria
    gains: dict[str, float] = {}
    for check in (each for each in checks if each.failed):
        text, changes = _of_check(check, cures, columns)
        for change in set(changes) - gains.keys():
            after = table.run(change)
            gains[change] = before.criterion - after.criteria.criterion if after else -math.inf
        best = max(changes, key=gains.__getitem__, default=None)
        if best is not None and gains[best] > _LEAST_GAIN:
            text += f" The cure lowers {before.criterion_name} by {gains[best]:,.1f}."
            cure, gravity = best, gains[best]
        else:
            text += f" No change that was tried lowers {before.criterion_name}." * bool(changes)
            text += (
                " The line below leaves the fit as it is. With a few dozen groups or more, it "
                "makes the intervals safer."
            )
            cure = cures.valid_errors()
            gravity = chdtri(1, max(check.p_value, 1e-300)) * (not changes)
        found.append((check.check, text, cures.shortened(cure), gravity, check.column))
    for kind, text, labels, gravity in _of_groups(groups, alpha):
        found.append((kind, text, cures.shortened(cures.deletions(labels)), gravity, ""))
    names = "kind", "text", "cure", "gravity", "column"
    ordered = sorted(found, key=lambda each: -each[3])
    return _under_overdispersion([dict(zip(names, each, strict=True)) for each in ordered])
