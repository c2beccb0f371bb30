"""Turning whatever table, response and weights a user brings into checked numbers."""

import datetime
import numbers
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from .._typing import Array
from ..exceptions import InputError, InputTypeError, warn

LARGEST_VALUE = 1e100  # beyond this, sums of squares can overflow

_SAMPLE = 1000  # values by which text is judged
_DECIMAL_COMMA = re.compile(r"\s*[-+]?(?:\d+(?:[.\s]\d{3})*)?(?:,\d+(?:[eE][-+]?\d+)?)?\s*")
_THOUSANDS = re.compile(r"\s*[-+]?(?:[1-9]\d{0,2}(?:[,'’\s]\d{3})+|\d{1,3})(?:\.\d+)?\s*")
_SEPARATOR = re.compile(r"\d[,'’\s]\d|,\d")
_DATE, _NUMERAL = re.compile(r"\d{4}-\d\d-\d\d"), re.compile(r"\d|inf", re.IGNORECASE)
_NUMBERS = (numbers.Real, np.bool_, Decimal)
_DATES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)
NUMBER_FORMATS = {
    "comma": "read the file with pandas.read_csv(..., decimal=','), and with thousands='.' too if "
    "points separate the thousands",
    "thousands": "read the file with pandas.read_csv(..., thousands=','), or with whichever sign "
    "separates the thousands",
    "either": "read the file with pandas.read_csv(..., thousands=',') if the comma separates "
    "thousands, or with decimal=',' if it marks the decimals",
}
_CURES = {
    "text": "text or categories in {}, where numbers belong: convert with pandas.to_numeric",
    "date": "dates in {}: convert to a number (days since the start, say), or to a factor with "
    ".astype('category') or OneHotEncoder, or drop",
    "comma": "numbers stored as text with decimal commas in {}: " + NUMBER_FORMATS["comma"],
    "thousands": "numbers stored as text with separators in {}: " + NUMBER_FORMATS["thousands"],
    "either": "numbers stored as text with commas in {}: " + NUMBER_FORMATS["either"],
    "digits": "numbers stored as text in {}: convert with pandas.to_numeric, or if they are codes "
    "with .astype('category'), C(x) in a formula, or OneHotEncoder",
    "complex": "complex numbers in {}. Complex data not supported: take the real part",
    "other": "objects in {}: every argument must be a string or a number, and a covariate a number",
}
PIPELINE_RECIPE = """
    ColumnTransformer(
        [("fill", SimpleImputer(), numeric_columns),
         ("encode", OneHotEncoder(sparse_output=False, handle_unknown="ignore"), text_columns),
         ("unused", "drop", unused_columns)],
        remainder="passthrough",  # keeps the group column as it is
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")"""


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Quote names or labels for a message, cutting a long list short."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def is_dask(data: Any) -> bool:
    """Whether data is a Dask collection, without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


def _to_array(data: Any, what: str) -> Array:
    if is_dask(data):
        raise InputTypeError(
            f"{what} is a Dask collection, which only fit and predict take, with X as a Dask "
            f"DataFrame. Call {what}.compute() first."
        )
    if not isinstance(data, list | tuple):
        return np.asarray(data)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"The rows of {what} differ in length. Pass a rectangle.") from error
    # NumPy would turn the numbers beside a text label into text.
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def collected(X: Any) -> Any:
    """A polars LazyFrame as a DataFrame; any other table as it is."""
    return X.collect() if hasattr(type(X), "collect_schema") and hasattr(type(X), "collect") else X


def _from_polars(column: Any) -> pd.Series:
    """Without pyarrow, which polars' own conversion needs."""
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object, name=column.name or None)
    values = pd.Series(column.to_numpy(), name=column.name or None, copy=False)
    if type(column.dtype).__name__ in ("Categorical", "Enum") and fault_of(values) != "text":
        return values.astype("category")  # as text, its codes would be taken for numbers or dates
    zone = getattr(column.dtype, "time_zone", None)
    return values if zone is None else values.dt.tz_localize("UTC").dt.tz_convert(zone)


def _from_arrow(table: Any) -> pd.DataFrame:
    """Every named column, even one that was an index in pandas."""
    unnamed = [name for name in table.column_names if name.startswith("__index_level_")]
    return table.to_pandas(ignore_metadata=True).drop(columns=unnamed)


def as_frame(X: Any) -> pd.DataFrame:
    """View any supported table as a DataFrame, without changing it."""
    if sparse.issparse(X):
        raise InputTypeError(
            "X is a sparse matrix, and sparse input is not supported. Use X.toarray(), or "
            "OneHotEncoder(sparse_output=False) in the step that made it."
        )
    if isinstance(X := collected(X), pd.DataFrame):
        frame = X
    elif hasattr(X, "get_columns"):  # polars
        frame = pd.DataFrame({column.name: _from_polars(column) for column in X.get_columns()})
    elif hasattr(X, "column_names"):  # Arrow
        frame = _from_arrow(X)
    else:
        array = _to_array(X, "X")
        if array.ndim != 2:
            raise InputError(
                f"X must be a table of rows and columns, but it has {array.ndim} dimension(s). "
                "Reshape your data: X.reshape(-1, 1) is one column, X.reshape(1, -1) one row."
            )
        frame = pd.DataFrame(array, copy=False)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"X has duplicate column names: {listing(repeated)}. Rename or drop them.")
    return frame


def as_series(data: Any, what: str, n_rows: int) -> pd.Series:
    """View one value per row as a Series; rows are matched by position."""
    if hasattr(type(data := collected(data)), "get_columns"):
        data = as_frame(data)
    elif hasattr(getattr(data, "dtype", None), "is_nested"):
        data = _from_polars(data)
    elif hasattr(type(data), "null_count") and hasattr(data, "type"):  # an Arrow array
        data = data.to_pandas()
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    if not isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        data = _to_array(data, what)
        if data.ndim == 2 and data.shape[1] == 1:
            data = data[:, 0]
        if data.ndim != 1:
            raise InputError(
                f"{what} must be one column with a value per row of X, but its shape is "
                f"{data.shape}. Pass a single column."
            )
    if len(data) != n_rows:
        raise InputError(
            f"{what} has {len(data)} values and X has {n_rows} rows: inconsistent numbers of "
            "samples. Pass one value per row."
        )
    return pd.Series(data, copy=False)


def is_number_type(dtype: Any) -> bool:
    numeric = types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)
    return numeric and dtype.kind != "c" and not isinstance(dtype, pd.CategoricalDtype)


def are_numbers(values: list) -> Array:
    """Which of these values are numbers, or text that reads as one."""
    if all(isinstance(each, str) and not _NUMERAL.search(each) for each in values):
        return np.zeros(len(values), dtype=bool)
    return pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").notna().to_numpy()


def number_format(text: list[str]) -> str | None:
    """The key in NUMBER_FORMATS, if all of this text is numbers with separators."""
    if not any(map(_SEPARATOR.search, text)):
        return None
    has_decimals = all(map(_DECIMAL_COMMA.fullmatch, text)) and any("," in each for each in text)
    if all(map(_THOUSANDS.fullmatch, text)):
        return "either" if has_decimals else "thousands"
    return "comma" if has_decimals else None


def fault_of(column: pd.Series) -> str | None:
    """The key in _CURES for a column whose dtype is not plainly numeric, if it has a fault."""
    if column.dtype.kind == "c":
        return "complex"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "text"
    if isinstance(column.dtype, pd.StringDtype):  # its first values tell all
        present = column.array[:_SAMPLE]
        present = column.dropna().array[:_SAMPLE] if present.isna().any() else present
        present = present.unique().tolist()
    else:
        present = column.dropna().to_numpy(dtype=object)
    kinds = {kind for kind in set(map(type, present)) if not issubclass(kind, _NUMBERS)}
    if not kinds:
        return None
    if any(issubclass(kind, _DATES) for kind in kinds):
        return "date"
    if not all(issubclass(kind, str | bytes) for kind in kinds):
        return "other"
    text = list(set(map(str, present[:_SAMPLE])))
    if fault := number_format(text):
        return fault
    if all(map(_DATE.match, text)):
        return "date"
    return "digits" if are_numbers(text).all() else "text"


def _convert(
    frame: pd.DataFrame, names: Sequence[str], *, can_fill: bool = True
) -> tuple[Array, list[str]]:
    """The frame as floats, and a sentence for each kind of fault in it."""
    faulty: dict[str, list[str]] = {}
    dtypes = list(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(dtypes)):
        values = frame.to_numpy(dtype=float)
    else:
        values = np.zeros(frame.shape, order="F")
        for j, (_, column) in enumerate(frame.items()):
            if not is_number_type(column.dtype) and (fault := fault_of(column)):
                faulty.setdefault(fault, []).append(names[j])
            else:
                present = column.notna().to_numpy()
                values[:, j] = np.nan
                values[present, j] = column[present].to_numpy(dtype=float)
    faults = [_CURES[fault].format(listing(affected)) for fault, affected in faulty.items()]
    if values.size and not -LARGEST_VALUE <= values.min() <= values.max() <= LARGEST_VALUE:
        finite = np.isfinite(values)
        fill = "fill them with sklearn.impute.SimpleImputer"
        for affected, cure in [
            (np.isnan(values), "missing values (NaN) in {}: drop those rows"
             + f", or {fill}" * can_fill),
            (np.isinf(values), "infinite values (inf) in {}: drop those rows"
             + f", or set them to NaN and {fill}" * can_fill),
            (finite & (np.abs(values) > LARGEST_VALUE), "values beyond 1e100 in {}: rescale"),
        ]:  # fmt: skip
            if affected.any():
                faults.append(cure.format(listing(np.asarray(names)[affected.any(axis=0)])))
    return values, faults


def read_covariates(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """The columns as finite floats; one error lists every column that needs attention."""
    values, faults = _convert(frame, names)
    if faults:
        raise InputTypeError(
            "X cannot be used as it is. It has\n"
            + "".join(f"  - {fault}\n" for fault in faults)
            + f"In a Pipeline, put this step before the model:{PIPELINE_RECIPE}"
        )
    return values


def plain_numbers(column: pd.Series) -> Array | None:
    """Return a column as floats that must not be written to, if it plainly has no fault."""
    if not len(column) or not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return None
    values = np.asarray(column.values, dtype=float).view()
    values.flags.writeable = False
    return values if -LARGEST_VALUE <= values.min() <= values.max() <= LARGEST_VALUE else None


def empty_head(collection: Any) -> Any:
    """Return a Dask table's columns and types as a pandas one with no rows, computing nothing."""
    from dask.dataframe.utils import make_meta

    return make_meta(collection)


def read_numbers(column: pd.Series, what: str) -> Array:
    """One column, such as the response, as finite floats."""
    if (values := plain_numbers(column)) is not None:
        return values
    name = what if column.name is None else str(column.name)
    values, faults = _convert(column.to_frame(), [name], can_fill=False)
    if faults:
        raise InputTypeError(f"{what} must hold finite numbers, but it has {'; '.join(faults)}.")
    return values[:, 0]


def as_response(y: Any, n_rows: int) -> pd.Series:
    """The response as a Series, warning as scikit-learn does about a column vector."""
    if y is None:
        raise InputError("This requires y to be passed, but the target y is None. Pass y.")
    if not isinstance(y, pd.Series | pd.DataFrame):
        y = _to_array(collected(y), "y")
    response = as_series(y, "y", n_rows)
    if y.ndim == 2:
        warn(
            "A column-vector y was passed when a 1d array was expected. It was flattened.",
            DataConversionWarning,
        )
    return response


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    """Non-negative weights, one per row."""
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_rows, sample_weight)
    weight = read_numbers(as_series(sample_weight, "sample_weight", n_rows), "sample_weight")
    if (weight < 0).any():
        raise InputError("sample_weight has negative values. Use 0 to leave a row out.")
    return weight
