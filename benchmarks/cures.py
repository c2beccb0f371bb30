"""Does each cure that the verdict offers on a real table run, and lower the criterion?"""

import argparse
import copy
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import external, real_tables, show, timed

import sklmm

# A model that a user might start from, for each table. Counts and binary outcomes are among them.
FORMULAS = {
    "cbpp": "incidence ~ size + C(period) + (1 | herd)",
    "dental": "distance ~ age * sex + (age | subject)",
    "epilepsy": "seizures ~ treatment + period + baseline + age + (1 | subject)",
    "grubbs": "A ~ F + C + D",
    "munnell": "gsp ~ p_cap + pc + emp + unemp + yr + (1 | state)",
    "sleepstudy": "reaction ~ days + (days | subject)",
    "wage_panel": "lwage ~ educ + exper + hours + married + union + (1 | nr)",
    "alfalfa": "Yield ~ Variety * Date + (1 | Block/Variety)",
    "basal": "y ~ SLC2A1_AGR2 + TFF3_KRT6A + GPR160_CD109 + (1 | study)",
    "bcva": "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT + (1 | USUBJID)",
    "bdf": "langPOST ~ IQ.verb + ses + sex + langPRET + (1 | schoolNR)",
    "beijing_daily": "pm25 ~ so2 + no2 + co + o3 + temperature + dew_point + (1 | station)",
    "beijing_monthly_design": "y ~ so2 + no2 + co + temperature + t + (1 | station)",
    "castnet_annual": "tno3 ~ so2 + so4 + nh4 + year + (1 | site)",
    "castnet_annual_design": "y ~ so2 + so4 + nh4 + year + (year | site)",
    "chem97": "score ~ gender + age + gcsecnt + (1 | lea/school)",
    "chickweight": "weight ~ Time * C(Diet) + (Time | Chick)",
    "contraception": "I(use == 'Y') ~ age + livch + urban + (1 | district)",
    "egsingle": "math ~ year + black + lowinc + (year | schoolid) + (1 | childid)",
    "fev": "FEV1 ~ FEV1_BL + RACE + ARMCD * AVISIT + (1 | USUBJID)",
    "grouseticks": "TICKS ~ HEIGHT + C(YEAR) + (1 | LOCATION/BROOD)",
    "guimmun": "I(immun == 'Y') ~ kid2p + momEd + rural + pcInd81 + (1 | comm)",
    "hsb82": "mAch ~ meanses + cses * sector + minrty + (cses | school)",
    "insteval": "y ~ service + lectage + studage + (1 | s) + (1 | d) + (1 | dept)",
    "kb07": "RTtrunc ~ S + P + C + (1 | subj) + (P | item)",
    "machines": "score ~ Machine + (1 | Worker/Machine)",
    "melanoma": "deaths ~ expected + uvb + (1 | nation/region)",
    "milk": "protein ~ Time + Diet + (1 | Cow)",
    "oats": "harvest ~ nitro + Variety + (1 | Block/Variety)",
    "owls": "SiblingNegotiation ~ FoodTreatment + SexParent + ArrivalTime + (1 | Nest)",
    "parkinsons_telemonitoring": "total_updrs ~ age + test_time + hnr + dfa + (1 | subject)",
    "pastes": "strength ~ 1 + (1 | batch/cask)",
    "pbcseq": "bili ~ year + trt + age + albumin + (year | id)",
    "penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
    "qt_sets": "dQTcF ~ C + TP + trt + (1 | set:id)",
    "ratpups": "weight ~ Treatment + sex + Lsize + (1 | Litter)",
    "riboflavin_v100": "log_riboflavin ~ time + YCIC_at + YXLD_at + YHZA_at + (1 | batch)",
    "salamanders": "count ~ spp + mined + cover + (1 | site)",
    "schizophrenia": "imps79 ~ Week * TxDrug + (Week | id)",
    "scotssec": "attain ~ verbal + sex + social + (1 | primary) + (1 | second)",
    "star_kindergarten": "math ~ cltype + exp + ses + sx + (1 | sch/tch)",
    "verbagg": "I(r2 == 'Y') ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
}


def _read(name: str) -> pd.DataFrame | None:
    if hasattr(sklmm.datasets, f"load_{name}"):
        return getattr(sklmm.datasets, f"load_{name}")().frame
    return external(f"{name}.csv" if name not in ("cbpp", "epilepsy") else f"../bundle/{name}.csv")


def starts(names: list[str] | None) -> Iterator[tuple[str, dict[str, Any]]]:
    """A fitted model with its table, under the names that a cure speaks of."""
    for name in names or FORMULAS:
        if (data := _read(name)) is not None:
            for fit in (sklmm.lmer, sklmm.select):
                yield f"{name}, {fit.__name__}", {"model": fit(FORMULAS[name], data), "data": data}
    for name, X, y, params in () if names else real_tables():
        model = sklmm.MixedLassoRegressor(**params).fit(X, y)
        yield f"{name}, estimator", {"model": model, "X": X, "y": y}


def gain_of(cure: str, start: dict[str, Any], response: pd.Series) -> float:
    """Run a cure. NaN if it leaves the model as it is, or makes it robust."""
    before, names = start["model"], {"sklmm": sklmm, "np": np, **copy.deepcopy(start)}
    exec(cure.replace("bootstrap(model, data", "bootstrap(model, data, n_resamples=5"), names)
    model, is_refit = names["model"], cure.startswith("model =") or ".fit(" in cure
    if not is_refit or isinstance(model, sklmm.RobustMixedLassoRegressor):
        return np.nan
    is_logged = "np.log(y)" in cure or (model.formula or "").startswith("log(")
    return before.criterion_ - model.criterion_ - (2 * np.log(response).sum() if is_logged else 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=FORMULAS)
    parser.add_argument("--words", action="store_true", help="print every finding")
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name, start in starts(args.tables):
        report, seconds = timed(partial(sklmm.diagnose, *start.values()))
        gains = [gain_of(each.cure, start, report.rows["y"]) for each in report.verdict]
        if args.words:
            print(f"== {name}\n{report}\n{np.round(gains, 2)}", flush=True)
        rows.append(
            {
                "table": name,
                "seconds": round(seconds, 1),
                "cures": len(gains),
                "changes": int(np.isfinite(gains).sum()),
                "no gain": sum(gain <= 0 for gain in gains),
                "least gain": min(filter(np.isfinite, gains), default=np.nan),
            }
        )
    show(rows)
    print(len(rows), "fits", pd.DataFrame(rows)[["cures", "changes", "no gain"]].sum().to_dict())


if __name__ == "__main__":
    main()
