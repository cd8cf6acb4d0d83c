"""Reading `by=`, which divides observations into groups."""

from typing import Any

import numpy as np
import pandas as pd

from cvxdcc._arguments import Array
from cvxdcc.data.containers import as_pandas
from cvxdcc.data.labels import rows_by_label
from cvxdcc.errors import InputError


def groups(by: Any, index: pd.Index) -> tuple[Any, list[tuple[Any, Array]]]:
    """Return the name of the grouping, and each group's label with its positions in `index`."""
    by = as_pandas(by)
    by = by.squeeze(axis=1) if isinstance(by, pd.DataFrame) else by
    if np.ndim(by) != 1:
        raise InputError(
            "by must be a Series or an array with a group for each observation, such as "
            f"features['weekday'], not a {type(by).__name__} of shape {np.shape(by)}."
        )
    by = pd.Series(by)
    keys = by.iloc[rows_by_label(by.index, index, "by")].reset_index(drop=True)
    grouped = keys.groupby(keys, dropna=False, observed=True)
    name = "group" if by.name is None else by.name
    return name, [(key, own.index.to_numpy()) for key, own in grouped]
