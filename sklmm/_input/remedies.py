"""How to ask for a smaller model. A formula refuses the parameters that it replaces."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Remedies:
    """Each is a clause that starts with a verb."""

    fewer_slopes: str
    uncorrelated: str
    no_random_effects: str
    fewer_fixed: str


BY_PARAMETERS = Remedies(
    fewer_slopes="offer fewer random slopes with random=[...] or random='intercept'",
    uncorrelated="use covariance='diagonal'",
    no_random_effects="set random=None",
    fewer_fixed="list fewer columns in fixed=",
)
BY_FORMULA = Remedies(
    fewer_slopes="put fewer random slopes in the formula's bars",
    uncorrelated="make them uncorrelated with a double bar, as in (x || g) for a numeric x",
    no_random_effects="leave the bars out of the formula",
    fewer_fixed="put fewer fixed terms in the formula",
)


def either(*clauses: str) -> str:
    """A sentence that offers those of these clauses that are not empty."""
    *others, last = filter(None, clauses)
    text = f"{', '.join(others)}, or {last}" if others else last
    return f"{text[0].upper()}{text[1:]}."
