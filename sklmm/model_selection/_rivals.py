"""Which rivals of the mixed models see the group labels, and in what form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder

from .._estimators.wrappers import mixed_models, parts_of
from .._input.columns import column_names, nearest
from .._input.table import listing
from .._typing import Array
from ..exceptions import GroupsWarning, InputError, InputTypeError, warn
from ._grouped_table import GroupedTable, View, takes_categories


def _drops_labels(estimator: Any, table: GroupedTable) -> bool:
    """Tell whether its one ColumnTransformer keeps only columns that X has beside the labels."""
    parts = [each for each in parts_of(estimator) if isinstance(each, ColumnTransformer)]
    if len(parts) != 1 or parts[0].remainder != "drop":
        return False
    others = {name for j, name in enumerate(table.frame.columns) if j not in table.group_columns}
    taken = [each for *_, columns in parts[0].transformers for each in np.ravel(columns).tolist()]
    return all(isinstance(each, str) and each in others for each in taken)


def without_those_that_drop(
    shared: dict[Any, Any], named: Mapping[Any, Any], table: GroupedTable
) -> dict[Any, Any]:
    """Warn of the rivals whose ColumnTransformer would discard the labels, and leave them out."""
    kept = {}
    for name, encoder in shared.items():
        if _drops_labels(named[name], table):
            warn(
                f"{name!r} does not get the group labels, because its ColumnTransformer drops the "
                "columns that it does not name. Set remainder='passthrough' there.",
                GroupsWarning,
            )
        else:
            kept[name] = encoder
    return kept


def read_sharing(share_groups: Any, named: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return, for each rival that is to get the labels, their encoder or None."""
    rivals = [name for name, estimator in named.items() if not mixed_models(estimator)]
    if share_groups is None or isinstance(share_groups, bool):
        return dict.fromkeys(rivals if share_groups else ())
    if hasattr(share_groups, "fit"):
        share_groups = dict.fromkeys(rivals, share_groups)
    elif not isinstance(share_groups, Mapping):
        share_groups = dict.fromkeys(share_groups if np.ndim(share_groups) else [share_groups])
    for name, encoder in share_groups.items():
        if name not in rivals:
            raise InputError(
                f"share_groups names {name!r}, which is no rival of the mixed models."
                f"{nearest(str(name), list(map(str, rivals)))} Choose from {listing(rivals)}."
            )
        if encoder is not None and not hasattr(encoder, "fit_transform"):
            raise InputTypeError(
                f"share_groups gives {name!r} the encoder {encoder!r}. Pass a transformer such as "
                "TargetEncoder(), or None for a categorical column."
            )
    return dict(share_groups)


def with_labels(
    name: Any, estimator: Any, encoder: Any, table: GroupedTable, view: View
) -> tuple[Any, pd.DataFrame]:
    """Return a rival behind its encoder, and its table with the labels as categorical columns."""
    names = column_names(table.frame)[0]
    frame, labels = (
        table.frame.set_axis(names, axis=1),
        [names[j] for j in sorted(table.group_columns)],
    )
    frame = frame.drop(
        columns=[names[j] for j in set(view.withheld) - table.group_columns]
    ).infer_objects()
    if not labels:
        labels = ["groups" + "_" * max(map(len, names)) * ("groups" in names)]
        frame[labels[0]] = table.row_labels.to_numpy()
    frame = frame.astype(dict.fromkeys(labels, "category"))
    if encoder is None:
        if not takes_categories(estimator, frame[labels[0]]):
            warn(
                f"{name!r} may read the labels in {listing(labels)} as quantities, or fail. Give "
                f"it an encoder, as in share_groups={{{name!r}: TargetEncoder()}}.",
                GroupsWarning,
            )
        return estimator, frame
    encoder = clone(encoder)
    if isinstance(encoder, OneHotEncoder):  # a test fold may have groups that training lacks
        encoder.set_params(handle_unknown="ignore", sparse_output=False)
    if encoder.get_params().get("target_type") == "auto":  # it takes whole numbers for classes
        encoder.set_params(target_type="continuous")
    columns = ColumnTransformer(
        [("groups", encoder, labels)], remainder="passthrough", verbose_feature_names_out=False
    )
    return Pipeline(
        [("groups", columns.set_output(transform="pandas")), ("model", estimator)]
    ), frame


def sees_labels(estimator: Any, table: GroupedTable, view: View) -> bool:
    """Tell whether an estimator gets any group labels without their being shared."""
    by_keyword = any(
        each.group is None and each.formula is None for each in mixed_models(estimator)
    )
    return by_keyword or bool(table.group_columns - set(view.withheld))


def withheld_labels(
    name: Any, estimator: Any, table: GroupedTable, view: View, folds: list[tuple[Array, Array]]
) -> list:
    """The group columns that a rival lacks, though test rows share their labels with others."""
    lacking = []
    for at in set(view.withheld) & table.group_columns:
        column, codes = table.frame.iloc[:, at], pd.factorize(table.frame.iloc[:, at])[0]
        if not any(np.isin(codes[test], codes[train]).any() for train, test in folds):
            continue
        lacking.append(column.name)
        if takes_categories(estimator, column):
            warn(
                f"{name!r} does not get the labels in {column.name!r}, which would help it on "
                "known groups. To give them to it, list it in share_groups, or name that column "
                "in its categorical_features or in a ColumnTransformer.",
                GroupsWarning,
            )
    return lacking
