"""Whether two fits of one model lead to the same conclusions, in a sentence."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._inference.anova import anova
from .._inference.fitted import Fitted

_MOST_CHANGES = 4


def _called(fitted: Fitted, term: str) -> str:
    key = fitted.schema.key_of(term)
    return repr(key) if isinstance(key, str) else f"column {key}"


def _signs(fitted: Fitted) -> pd.Series:
    """Of the fixed effects, by column. A scale is positive, so the scaled ones show them."""
    return pd.Series(
        np.sign(fitted.estimates.coef), fitted.schema.names_of(fitted.design.fixed.columns)
    )


def _changed_tests(before: Fitted, after: Fitted, alpha: float) -> Iterator[str]:
    old, new = anova(before)["p_value"], anova(after)["p_value"]
    old_signs, new_signs = _signs(before), _signs(after)
    for term in dict.fromkeys([*old.index, *new.index]):
        name = _called(before, term)
        if term not in new:
            yield f"{name} is dropped"
        elif term not in old:
            yield f"{name} is selected"
        elif (old[term] < alpha) != (new[term] < alpha):
            change = "becomes" if new[term] < alpha else "is no longer"
            yield f"{name} {change} significant (p = {new[term]:.2g}, from {old[term]:.2g})"
        elif old[term] < alpha and old_signs.get(term, 0) * new_signs.get(term, 0) < 0:
            yield f"the effect of {name} changes its sign"


def _changed_random_effects(before: Fitted, after: Fitted) -> Iterator[str]:
    if before.is_selected:
        old, new = (each.schema.term_names(each.selected_random) for each in (before, after))
        for term in dict.fromkeys([*old, *new]):
            if (term in old) != (term in new):
                change = "dropped" if term in old else "selected"
                yield f"the random effect {_called(before, term)} is {change}"


def changed_conclusions(before: Fitted, after: Fitted, alpha: float, omitted: str) -> str:
    """Say what changes in the fit ``after``, which is without what ``omitted`` names."""
    changes = [*_changed_tests(before, after, alpha), *_changed_random_effects(before, after)]
    if not changes:
        selected = "selected and " * before.is_selected
        return (
            f"Without {omitted} no conclusion changes: the same terms are {selected}"
            f"significant at {alpha:g}, by their F tests."
        )
    more = len(changes) - _MOST_CHANGES
    listed = "; ".join(changes[:_MOST_CHANGES]) + f"; and {more} more" * (more > 0)
    return f"Without {omitted} the conclusions change: {listed}."
