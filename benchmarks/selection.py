"""The default search on real tables, beside the stepwise search. Every column is a candidate."""

import argparse
import warnings

from common import race, real_tables, show

from sklmm import MixedLassoRegressor

SIX = ["munnell", "wages", "castnet_annual_design", "beijing_monthly_design", "star", "egsingle"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="every real table, not only six")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for name, X, y, params in real_tables(None if args.all else SIX):
        default = MixedLassoRegressor(**params)
        (seconds,) = race([lambda model=default, X=X, y=y: model.fit(X, y)], repeats=3)
        stepwise = MixedLassoRegressor(refit="stepwise", **params).fit(X, y)
        table = stepwise.summary().fixed_effects.drop(
            ["intercept", *default.selected_fixed_], errors="ignore"
        )
        rows.append(
            {
                "data": name,
                "seconds": round(seconds, 3),
                "BIC": round(default.bic_, 1),
                "stepwise BIC": round(stepwise.bic_, 1),
                "gap": round(default.bic_ - stepwise.bic_, 1),
                "fixed": f"{len(default.selected_fixed_)} / {len(stepwise.selected_fixed_)}",
                "random": f"{len(default.selected_random_)} / {len(stepwise.selected_random_)}",
                "largest |t| missed": (table["estimate"] / table["std_error"]).abs().max(),
            }
        )
    show(rows)


if __name__ == "__main__":
    main()
