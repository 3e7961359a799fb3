"""A fitted formula's terms on rows that it was not fitted to."""

from typing import Any

import numpy as np
import pandas as pd

from envepi.bases import Formula
from envepi.bases.functions import learning_from
from envepi.common.messages import ExtrapolationWarning, first_few, warn
from envepi.data.times import show


def columns_on(
    new: pd.DataFrame, formula: Formula, table: pd.DataFrame, rows: np.ndarray
) -> np.ndarray:
    """The terms' columns, not centred, with the knots and levels they have on a table's rows."""
    variables = formula.variables(table.columns)
    both = pd.concat([table[variables], new[variables]], ignore_index=True)
    for name in variables:
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            levels = table[name].cat.categories.append(pd.Index(new[name].unique()))
            both[name] = pd.Categorical(both[name], levels.unique())
    with learning_from(len(table)):
        fitted = formula.design(table, rows).terms
        terms = formula.design(both, np.append(rows, len(table) + np.arange(len(new)))).terms
    if changed := [label for label in terms if terms[label].columns != fitted[label].columns]:
        raise ValueError(
            f"The term {first_few(changed)} has a level there that no reading has, so its effect "
            "is unknown. Ask for other times or places, or use a smooth term in the factor's place."
        )
    return np.hstack([np.empty((len(new), 0)), *(t.matrix[len(rows) :] for t in terms.values())])


def warn_if_outside(new: pd.DataFrame, fitted: pd.DataFrame, whose: str) -> None:
    """Say which numbers and dates in new rows lie beyond those of the fitted ones."""

    def span(low: Any, high: Any) -> str:
        dated = isinstance(low, pd.Timestamp)
        return " to ".join(show(pd.Index([low, high])) if dated else [f"{low:g}", f"{high:g}"])

    outside = []
    for name, values in fitted.infer_objects().items():
        if values.dtype.kind not in "iufM" or new.empty:
            continue
        low = values.min()
        high = values.max()
        least = new[name].min()
        most = new[name].max()
        # A running mean, summed in another order, can pass its own limits by rounding.
        slack = 1e-9 * (high - low)
        if least < low - slack or most > high + slack:
            outside.append(f"{name} from {span(low, high)} (here {span(least, most)})")
    if outside:
        warn(
            f"The terms of {whose} were fitted on {first_few(outside)}. Outside that range the "
            "result is extrapolated: it follows the shape of the terms, not the data.",
            ExtrapolationWarning,
        )
