"""The tables and the models that every package is given."""

from dataclasses import dataclass, field

import pandas as pd
from common import RANDOM, crossed_table, external, family_table, long_table

from sklmm import datasets


@dataclass(frozen=True)
class Model:
    """``random`` has each factor's correlated slopes. Nested factors come outermost first."""

    response: str
    fixed: list[str]
    random: dict[str, list[str]]
    time: str | None = None  # of AR(1) errors
    is_nested: bool = False
    family: str | None = None  # of a response that is not normal
    wider: dict = field(default_factory=dict)  # fields that differ when they are candidates

    @property
    def bars(self) -> list[str]:
        return [f"({' + '.join(['1', *own])} | {name})" for name, own in self.random.items()]

    @property
    def fixed_formula(self) -> str:
        return f"{self.response} ~ {' + '.join(self.fixed)}"

    @property
    def formula(self) -> str:
        return " + ".join([self.fixed_formula, *self.bars])


_BEIJING = [
    *["so2", "no2", "co", "o3", "temperature", "pressure", "dew_point", "rain", "wind_speed"],
    *["t", "s1", "c1", "s2", "c2", "s3", "c3"],
]
_CASTNET = ["so2", "so4", "nh4", "calcium", "sodium", "magnesium", "potassium", "chloride", "year"]
_TWENTY = [f"x{j + 1}" for j in range(20)]

MODELS = {
    "sleepstudy": Model("reaction", ["days"], {"subject": ["days"]}),
    "hsb82": Model(
        "mAch",
        ["meanses", "sector", "cses", "meanses:cses", "sector:cses"],
        {"school": ["cses"]},
    ),
    "Beijing": Model("y", _BEIJING, {"station": _BEIJING}),
    "CASTNet": Model("y", _CASTNET, {"site": _CASTNET}),
    "milk": Model("protein", ["Time", "Diet"], {"Cow": []}, time="Time"),
    "egsingle": Model(
        "math",
        ["year", "black", "hispanic", "lowinc"],
        {"schoolid": ["year"], "childid": ["year"]},
        is_nested=True,
    ),
    "InstEval": Model("y", ["service", "studage", "lectage"], {"s": [], "d": [], "dept": []}),
    "million": Model(
        "y",
        _TWENTY[:5],
        {"group": RANDOM[:2]},
        wider={"fixed": _TWENTY, "random": {"group": RANDOM}},
    ),
    "crossed": Model("y", _TWENTY[:3], {"a": [], "b": []}),
    "crossed-zipf": Model("y", _TWENTY[:3], {"a": [], "b": []}),
    "contraception": Model(
        "use", ["age", "age2", "urban", "livch"], {"district": ["urban"]}, family="binomial"
    ),
    "union": Model(
        "union", ["educ", "exper", "married", "black", "hisp"], {"nr": []}, family="binomial"
    ),
    "VerbAgg": Model(
        "r2", ["Anger", "Gender", "btype", "situ"], {"id": [], "item": []}, family="binomial"
    ),
    "grouseticks": Model("TICKS", ["cHEIGHT"], {"BROOD": [], "LOCATION": []}, family="poisson"),
    "binary": Model("y", ["x", "arm"], {"g": []}, family="binomial"),
}
_FILES = {"Beijing": "beijing_monthly_design", "CASTNet": "castnet_annual_design"}


def table_of(name: str) -> pd.DataFrame | None:
    if name == "sleepstudy":
        return datasets.load_sleepstudy().frame
    if name == "million":
        X, y = long_table(10**6, 20_000)
        return X.assign(y=y)
    if name == "union":
        return datasets.load_wage_panel().frame
    if name == "binary":
        return family_table("binomial", 0, 20_000)
    if name.startswith("crossed"):
        return crossed_table(10**6, is_skewed=name.endswith("zipf"))
    frame = external(f"{_FILES.get(name, name.lower())}.csv")
    if name == "InstEval" and frame is not None:
        return frame.assign(
            **{each: each + frame[each].map(str) for each in ("studage", "lectage")}
        )
    if name == "contraception" and frame is not None:
        return frame.eval("age2 = age ** 2").assign(
            use=1 * (frame["use"] == "Y"), urban=1 * (frame["urban"] == "Y")
        )
    if name == "VerbAgg" and frame is not None:
        return frame.assign(r2=1 * (frame["r2"] == "Y"))
    return frame
