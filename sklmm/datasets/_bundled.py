"""Loaders for the bundled real data.

Each returns a Bunch with ``data`` (numeric covariates and the group column), ``target``,
``group`` (the name of that column), ``frame`` (the file as published) and ``DESCR``;
or ``(data, target)`` under ``return_X_y``.
"""

import inspect
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch


def _read(name: str) -> pd.DataFrame:
    with (resources.files("sklmm.datasets") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def _package(
    loader: Callable,
    frame: pd.DataFrame,
    data: pd.DataFrame,
    target: pd.Series,
    group: str | None,
    return_X_y: bool,
) -> Any:
    data, target = data.copy(), target.copy()
    if return_X_y:
        return data, target
    text = (inspect.getdoc(loader) or "").partition("\n\nParameters\n")[0]
    return Bunch(data=data, target=target, group=group, frame=frame, DESCR=text)


def load_munnell(*, return_X_y: bool = False) -> Any:
    """Output and capital of 48 US states, 1970 to 1986: 816 rows, grouped by ``state``.

    The target is the log of gross state product. The covariates are the logs of highway, water
    and other public capital (``log_hwy``, ``log_water``, ``log_util``), of private capital
    (``log_pc``) and of employment (``log_emp``), the unemployment rate ``unemp``, and ``yr``.
    ``frame`` has the raw values, where ``p_cap`` is the sum of the three kinds of public capital.
    The states' names are as published: cut to 11 letters (``MASSACHUSET``, ``NEW_HAMPSHI``), and
    with Tennessee misspelt ``TENNESSE``.

    From Munnell (1990), New England Economic Review, as shipped by linearmodels (NCSA licence).

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return just ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        The covariates and the labels in ``data``, the ``target``, the name of the ``group`` column,
        the table as published in ``frame``, and the text above in ``DESCR``.

    Examples
    --------
    >>> import sklmm
    >>> sklmm.datasets.load_munnell().frame.shape
    (816, 11)
    """
    frame = _read("munnell")
    logs = {f"log_{name}": np.log(frame[name]) for name in ["hwy", "water", "util", "pc", "emp"]}
    data = frame[["state"]].assign(**logs, unemp=frame["unemp"], yr=frame["yr"])
    target = pd.Series(np.log(frame["gsp"]), name="log_gsp")
    return _package(load_munnell, frame, data, target, "state", return_X_y)


def load_wage_panel(*, return_X_y: bool = False) -> Any:
    """Wages of 545 young US men, 1980 to 1987: 4,360 rows, grouped by ``nr``.

    The target ``lwage`` is the log hourly wage. The covariates are the indicators ``black``,
    ``hisp``, ``married`` and ``union``, years of schooling ``educ``, years of experience ``exper``
    and their square ``expersq``, and annual ``hours``. ``frame`` also has ``year`` and the
    ``occupation`` code.

    From Vella and Verbeek (1998), Journal of Applied Econometrics 13, as shipped by linearmodels.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return just ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        The covariates and the labels in ``data``, the ``target``, the name of the ``group`` column,
        the table as published in ``frame``, and the text above in ``DESCR``.

    Examples
    --------
    >>> import sklmm
    >>> sklmm.datasets.load_wage_panel().frame.shape
    (4360, 12)
    """
    frame = _read("wage_panel")
    data = frame.drop(columns=["lwage", "year", "occupation"])
    return _package(load_wage_panel, frame, data, frame["lwage"], "nr", return_X_y)


def load_dental(*, return_X_y: bool = False) -> Any:
    """Jaw growth of 27 children at ages 8, 10, 12 and 14: 108 rows, grouped by ``subject``.

    The target ``distance`` runs from the pituitary to the pterygomaxillary fissure, in mm. The
    covariates are ``age`` and ``sex``, which is 1 for boys and 0 for girls (text in ``frame``).

    From Potthoff and Roy (1964), Biometrika 51; the values are those of nlme's ``Orthodont``.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return just ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        The covariates and the labels in ``data``, the ``target``, the name of the ``group`` column,
        the table as published in ``frame``, and the text above in ``DESCR``.

    Examples
    --------
    >>> import sklmm
    >>> sklmm.datasets.load_dental().frame.shape
    (108, 4)
    """
    frame = _read("dental")
    data = frame[["subject", "age"]].assign(sex=(frame["sex"] == "Male").astype(int))
    return _package(load_dental, frame, data, frame["distance"], "subject", return_X_y)


def load_sleepstudy(*, return_X_y: bool = False) -> Any:
    """Reaction times of 18 people short of sleep: 180 rows, grouped by ``subject``.

    The target ``reaction`` is a day's mean reaction time in ms, and ``days`` runs from 0 to 9.

    From Belenky et al. (2003), Journal of Sleep Research 12; the values are those of lme4.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return just ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        The covariates and the labels in ``data``, the ``target``, the name of the ``group`` column,
        the table as published in ``frame``, and the text above in ``DESCR``.

    Examples
    --------
    >>> import sklmm
    >>> sklmm.datasets.load_sleepstudy().frame.shape
    (180, 3)
    """
    frame = _read("sleepstudy")
    data = frame[["subject", "days"]]
    return _package(load_sleepstudy, frame, data, frame["reaction"], "subject", return_X_y)


def load_grubbs(*, return_X_y: bool = False) -> Any:
    """Grubbs's readings of 12 shell velocities by two chronographs, with no groups.

    The target ``D`` is the difference of the readings ``F`` and ``C``; the covariate ``A`` is
    their average.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return just ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        The covariates and the labels in ``data``, the ``target``, the name of the ``group`` column,
        the table as published in ``frame``, and the text above in ``DESCR``.

    Examples
    --------
    >>> import sklmm
    >>> sklmm.datasets.load_grubbs().frame.shape
    (12, 4)
    """
    frame = _read("grubbs")
    return _package(load_grubbs, frame, frame[["A"]], frame["D"], None, return_X_y)


def load_cbpp(*, return_X_y: bool = False) -> Any:
    """New cases of pleuropneumonia in 15 Ethiopian herds of zebu: 56 rows, grouped by ``herd``.

    The target ``incidence`` counts the cases among the ``size`` animals at risk, in each ``period``
    of three months, from 1 to 4.

    From Lesnoff et al. (2004), Preventive Veterinary Medicine 64; the values are those of lme4.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return just ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        The covariates and the labels in ``data``, the ``target``, the name of the ``group`` column,
        the table as published in ``frame``, and the text above in ``DESCR``.

    Examples
    --------
    >>> import sklmm
    >>> sklmm.datasets.load_cbpp().frame.shape
    (56, 4)
    """
    frame = _read("cbpp")
    data = frame[["herd", "size", "period"]]
    return _package(load_cbpp, frame, data, frame["incidence"], "herd", return_X_y)


def load_epilepsy(*, return_X_y: bool = False) -> Any:
    """A trial of progabide in 59 patients with epilepsy: 236 rows, grouped by ``subject``.

    The target ``seizures`` counts them in each ``period`` of two weeks, from 1 to 4. The covariates
    are ``progabide``, which is 1 for that arm, ``log_age``, and ``log_baseline``, of the seizures
    in the eight weeks before the trial. ``frame`` has ``treatment``, ``age`` and ``baseline``.

    From Thall and Vail (1990), Biometrics 46; the values are those of MASS.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return just ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        The covariates and the labels in ``data``, the ``target``, the name of the ``group`` column,
        the table as published in ``frame``, and the text above in ``DESCR``.

    Examples
    --------
    >>> import sklmm
    >>> sklmm.datasets.load_epilepsy().frame.shape
    (236, 6)
    """
    frame = _read("epilepsy")
    data = frame[["subject", "period"]].assign(
        progabide=(frame["treatment"] != "placebo").astype(int),
        log_age=np.log(frame["age"]),
        log_baseline=np.log(frame["baseline"]),
    )
    return _package(load_epilepsy, frame, data, frame["seizures"], "subject", return_X_y)
