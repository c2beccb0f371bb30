"""Tables as people save them, and as pandas.read_csv then reads them."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

from sklmm import lmer
from sklmm.exceptions import DataWarning, InputError

from ..data import clinic, no_warnings

FORMULA = "y ~ visit + arm + (1 | patient)"


@pytest.fixture
def data():
    data = clinic()
    return data.assign(
        visit=data.groupby("patient").cumcount(), patient=data["patient"].map("P{:02d}".format)
    )


def reread(frame, column=None, cell=None):
    if column is not None:
        frame = frame.astype({column: object})
        frame.loc[[3, 15, 40, 77], column] = cell
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


def test_a_tidy_table_draws_no_warning(data):
    with no_warnings():
        lmer(FORMULA, reread(data))


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [
        ("few", ".", "seems to hold numbers"),
        ("few", "<1", "seems to hold numbers"),
        ("patient", ".", r"na_values=\['\.'\]"),
        ("patient", " ", "look like a missing value"),
        ("arm", " NA", "look like a missing value"),
        ("arm", "#DIV/0!", "look like a missing value"),
        ("arm", "high.", "differ only in"),
        ("arm", "high\u200b", "differ only in"),
        ("patient", "p07", "differ only in"),
    ],
)
def test_a_stray_cell_is_named(data, column, cell, words):
    with pytest.warns(DataWarning, match=f"'{column}'.*{words}"):
        lmer(f"{FORMULA} + few", reread(data.assign(few=data["visit"] % 4), column, cell))


@pytest.mark.parametrize("pair", [("0", "000"), ("é", unicodedata.normalize("NFD", "é"))])
def test_two_spellings_of_a_level(data, pair):
    data["arm"] = data["arm"].map({"control": pair[0], "high": pair[1], "low": "other"})
    with pytest.warns(DataWarning, match="levels of 'arm' differ only in"):
        lmer(FORMULA, data)


def test_a_padded_label_in_one_of_two_columns(data):
    data.loc[(data["site"] == "a").idxmax(), "site"] = "a "
    with pytest.warns(DataWarning, match="site.* differ only in"):
        lmer("y ~ visit + (1 | site:arm)", data)


@pytest.mark.parametrize(
    ("layout", "params", "cure"),
    [
        ("%d/%m/%Y", {}, "dayfirst=True"),
        ("%Y%m%d", {}, "format='%Y%m%d'"),
        ("%Y%m%d", {"time": "visit"}, "format='%Y%m%d'"),
    ],
)
def test_dates_are_no_factor_and_no_number(data, layout, params, cure):
    days = pd.Timestamp("2020-12-17") + pd.to_timedelta(7 * data["visit"], "D")
    formula = FORMULA.replace("visit + ", "") if params else FORMULA
    with pytest.warns(DataWarning, match=f"'visit'.*{cure}"):
        lmer(formula, reread(data.assign(visit=days.dt.strftime(layout))), **params)


def test_long_labels_that_floats_have_merged(data):
    labels = (2 * 10**16 + pd.factorize(data["patient"])[0]).astype(str)
    with pytest.warns(DataWarning) as seen:
        lmer(FORMULA, reread(data.assign(patient=labels), "patient", np.nan))
    assert any("dtype={'patient': str}" in str(each.message) for each in seen)


def test_a_thousands_separator(data):
    with pytest.raises(InputError, match="'visit'.*thousands="):
        lmer(FORMULA, data.assign(visit=(1000 + 250 * data["visit"]).map("{:,}".format)))


@pytest.mark.parametrize(
    ("save", "cure"),
    [
        (lambda data: data.to_csv(index=False, sep=";"), "sep=';'"),
        (lambda data: data.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (lambda data: "A trial" + "," * 9 + "\n" + data.to_csv(index=False), "skiprows="),
        (lambda data: data.to_csv(index=False, header=False), "header=None"),
    ],
)
def test_a_misread_header_gets_the_argument_that_cures_it(data, save, cure):
    with pytest.raises(InputError, match=cure) as error:
        lmer(FORMULA, pd.read_csv(io.StringIO(save(data))))
    assert "back quote" not in str(error.value)
