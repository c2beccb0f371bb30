"""Groups whose random effects or errors have a spread of their own."""

from dataclasses import dataclass

import numpy as np

from .._storage import record
from .._typing import Array
from .factors import factor_of


@record("group scales")
@dataclass(frozen=True)
class GroupScales:
    """Multipliers of standard deviations. Each list runs over the factors, each array by label.

    ``levels`` hold positions among the labels, and -1, an unknown group, has a multiplier of 1.
    """

    columns: list[Array]  # the random effects that have multipliers
    effects: list[Array]  # groups by those columns
    errors: list[Array]

    def on_effects(self, values: Array, columns: Array, levels: list[Array]) -> Array:
        """Rows of values for these random effects, each times its groups' multipliers."""
        result = values.copy(order="K")
        for j, column in enumerate(columns):
            k = max(int(factor_of(column)), 0)
            for by_level in self.effects[k].T[self.columns[k] == column]:
                result[:, j] *= np.append(by_level, 1.0)[levels[k]]
        return result

    def of_effects(self, columns: Array) -> Array:
        """The multipliers themselves, for the levels of one factor after another."""
        effect_factors = np.repeat(np.arange(len(self.errors)), [len(each) for each in self.errors])
        codes = np.concatenate([np.arange(len(each)) for each in self.errors])
        levels = [np.where(effect_factors == k, codes, -1) for k in range(len(self.errors))]
        return self.on_effects(np.ones((len(codes), len(columns))), columns, levels)

    def of_levels(self, places: list[Array]) -> "GroupScales":
        """Return the multipliers of some groups, given by their positions in each factor."""
        effects, errors = (
            [each[at] for each, at in zip(by_factor, places, strict=True)]
            for by_factor in (self.effects, self.errors)
        )
        return GroupScales(self.columns, effects, errors)

    def of_errors(self, levels: list[Array]) -> Array:
        pairs = zip(self.errors, levels, strict=True)
        return np.prod([np.append(by_level, 1.0)[codes] for by_level, codes in pairs], axis=0)
