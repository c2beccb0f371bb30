"""python many.py table.csv formula: the seconds for one response, and the slopes, as JSON."""

import json
import sys
import time
import warnings

import lme_python
import mixedlm
import pandas as pd
import polars

data, formula = pd.read_csv(sys.argv[1], dtype={"subject": str}), sys.argv[2]
responses = data.filter(regex=r"^y\d").to_numpy().T
data = data[["reaction", "days", "subject"]]
table = polars.from_pandas(data)
prepared = lme_python.prepare_lmer(formula, table)
fits = {
    "lme-python lmer": lambda y: (
        lme_python.lmer(formula, table.with_columns(reaction=y)).coefficients
    ),
    "lme-python prepared": lambda y: lme_python.fit_prepared(prepared, y=y).coefficients,
    "mixedlm lmer": lambda y: mixedlm.lmer(formula, data.assign(reaction=y)).beta,
}
results = {}
warnings.simplefilter("ignore")
for name, fit in fits.items():
    start = time.perf_counter()
    slopes = [float(fit(y.copy())[1]) for y in responses]
    results[name] = (time.perf_counter() - start) / len(responses), slopes
print(json.dumps(results))
