"""Random intercepts that a selection dropped, though fixed terms are to be tested on them.

A treatment that was given to whole plots is replicated by the plots, and not by their rows.
"""

import numpy as np

from .._design.spec import varies_within
from .._design.training import TrainingTable
from .._input.factors import column_of, factor_of
from .._input.schema import INTERCEPT
from .._typing import Array


def dropped_strata(table: TrainingTable, fixed: Array, random: Array) -> list[tuple[str, Array]]:
    """List each factor whose intercept was dropped, with the fixed columns that it should test.

    Those are the columns that are constant within its groups, and not within a coarser factor's.
    """
    source, offered = table.source, table.spec.random
    intercepts, result = offered[column_of(offered) == INTERCEPT], []
    if set(intercepts.tolist()) <= set(random.tolist()):
        return []
    untested, counts = fixed[fixed != INTERCEPT], source.group_counts
    names = [each.name for each in source.schema.factors] or [source.schema.group_name]
    for intercept in sorted(intercepts, key=lambda each: counts[factor_of(each)]):
        factor, terms = factor_of(intercept), source.schema.terms_of(untested)
        varies = varies_within(source, table.moments, untested, np.full(len(untested), factor))
        is_between = ~np.isin(terms, terms[varies])
        if intercept not in random and is_between.any():
            result.append((names[factor], untested[is_between]))
        untested = untested[~is_between]
    return result
