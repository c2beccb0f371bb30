"""What a robust fit keeps, so that it can weigh and clip any rows again."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._design.scaling import Design, scale_rows
from .._input.rows import RawRows, sort_rows, with_scales
from .._input.sample import Sample
from .._input.source import Source
from .._storage import record
from .._typing import Array
from .clipping import ReferenceFit, Residuals, reference_on, residuals_about
from .group_weights import GroupWeights
from .groups import weigh_other_groups
from .leverage import Leverage, weigh_rows
from .rejection import Rejection
from .vetting import Vetting, vet_rows


def _per_row(count: int, positions: Array, values: Array | bool, blank: float) -> Array:
    result = np.full(count, blank)
    result[positions] = values
    return result


@record("robust", renamed={"anchor": "reference"})
@dataclass(frozen=True)
class RobustState:
    """How any row gets its weight and its corrected response, and what the training rows got."""

    c: float
    scale: float
    leverage: Leverage
    design: Design  # of the model about which responses are clipped
    reference: ReferenceFit
    n_clipped: int = 0
    n_down_weighted: int = 0
    weight_kept: float = 1.0
    weights: Array | None = None
    y_corrected: Array | None = None
    outliers: Array | None = None
    vetting: Vetting | None = None  # with it, ``leverage`` gives only the weights of a first fit
    groups: GroupWeights | None = None
    rejection: Rejection | None = None

    @classmethod
    def untouched(
        cls, design: Design, reference: ReferenceFit, sigma: float, source: Source
    ) -> Self:
        """Return the state of an ordinary fit, as that of a robust one which changed no row."""
        return cls(math.inf, sigma, Leverage([], 1.0), design, reference).with_rows(source, None)

    def with_rows(self, source: Source, clipped: Residuals | None) -> Self:
        """Add the per-row results, in input order, when the rows are in memory."""
        raw, positions, count = source.rows.local(), source.positions, source.n_input
        if raw is None or positions is None:
            return self
        lowered, cut = (raw.working_weight != 1).nonzero()[0], positions[:0]
        corrected = _per_row(count, positions, raw.response, np.nan)
        if clipped is not None:
            limit = self.c * self.scale
            at = clipped.outliers(limit).nonzero()[0]
            cut = positions[at]
            corrected[cut] = clipped.fitted[at] + clipped.clipped(limit, at) + self.design.y_centre
        if isinstance(source.offset, np.ndarray):
            corrected[positions] += source.offset
        weights = _per_row(count, positions[lowered], raw.working_weight[lowered], 1.0)
        outliers = _per_row(count, cut, True, False)
        return replace(self, weights=weights, y_corrected=corrected, outliers=outliers)

    def weigh(
        self, sample: Sample, is_training: bool, has_effects: bool, *, has_response: bool
    ) -> RawRows:
        """Sort a sample's rows and weigh them. ``is_training`` means known groups."""
        raw = self._weigh_rows(sample, is_training, has_effects, has_response=has_response)
        if self.groups is None or sample.groups is None:
            return raw
        if is_training:
            return raw if self.groups.is_even else with_scales(raw, self.groups.scales)
        if not has_response:
            return raw
        weights = weigh_other_groups(
            raw, self.groups, self.design, self.reference, self.c, self.scale
        )
        return raw if weights.is_even and self.groups.is_even else with_scales(raw, weights.scales)

    def _weigh_rows(
        self, sample: Sample, is_training: bool, has_effects: bool, *, has_response: bool
    ) -> RawRows:
        raw, is_known = sort_rows(sample), is_training and has_effects
        if has_response:
            raw = weigh_rows(raw, self.leverage)
            raw = raw if self.rejection is None else self.rejection.weigh(raw, is_known)
            if self.vetting is not None:
                raw = vet_rows(raw, self.leverage, self.vetting, is_known)
            return raw
        if self.vetting is None and self.rejection is None:
            return weigh_rows(raw, self.leverage)
        if is_training and self.weights is not None and len(self.weights) == len(sample.index):
            return replace(raw, working_weight=raw.grouping.sort(self.weights[sample.positions]))
        # No response can clear these rows.
        return weigh_rows(raw, self.leverage if self.vetting is None else self.vetting.suspicion)

    def corrected(self, raw: RawRows, is_training: bool) -> Array:
        """Return y* for weighted rows. New groups get their effects estimated first."""
        rows = scale_rows(raw, self.design)
        reference = self.reference
        if not is_training:
            reference = reference_on(rows, reference, self.c, self.scale)[0]
        return residuals_about(rows, reference).corrected(self.c * self.scale)

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's public attributes that only a robust fit has."""
        return {
            "scale_": self.scale,
            "weights_": self.weights,
            "y_corrected_": self.y_corrected,
            "outliers_": self.outliers,
        }

    def describe(self) -> str:
        """Return the summary's line on the robust fit."""
        return (
            f"Robust fit, c = {self.c:g}: {self.n_clipped} rows clipped, "
            f"{self.n_down_weighted} down-weighted, {self.weight_kept:.1%} of the weight kept."
        )
