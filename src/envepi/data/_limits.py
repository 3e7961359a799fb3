"""Sizes past which a table is taken for a mistake, and refused before it fills the memory.

Thirty years of days in 8,000 areas make 88 million rows and 11,000 steps.
"""

import numpy as np
import pandas as pd

from envepi.common.messages import first_few

ROWS = 500_000_000
COLUMNS = 20_000
CELLS = 5_000_000_000
YEARS = 500
STEPS = 10_000_000


def check_size(rows: int, columns: int, what: str = "The table has") -> None:
    """Refuse a table of this shape if it is past the limits."""
    rows = int(rows)
    columns = int(columns)
    sizes = {"rows": (rows, ROWS), "columns": (columns, COLUMNS), "cells": (rows * columns, CELLS)}
    for unit, (size, limit) in sizes.items():
        if size > limit:
            raise ValueError(
                f"{what} {size:,} {unit}, and the limit is {limit:,}. Check the times and the "
                "ids, or split the study into parts."
            )


def check_years(times: pd.Index, name: object) -> None:
    """Refuse dates that span centuries, as one mistyped year makes them."""
    if not isinstance(times, pd.DatetimeIndex):
        return
    days = times.unique().tz_localize(None).to_numpy().astype("datetime64[D]")
    if np.ptp(days.astype("int64")) > YEARS * 365.25:
        _refuse(days, name, f"{YEARS} years")


def check_steps(times: pd.Index, steps: np.ndarray, step: object, name: object) -> None:
    """Refuse times that lie too many steps apart."""
    if steps.max() > STEPS or steps.min() < 0:
        if isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None).as_unit("s")
        _refuse(times.to_numpy(), name, f"{STEPS:,} steps of {step}")


def _refuse(times: np.ndarray, name: object, limit: str) -> None:
    times = np.unique(times)
    cut = int(np.diff(times.astype("int64").astype(float)).argmax()) + 1
    strays = min(times[cut:], times[:cut], key=len)
    raise ValueError(
        f"The times in {name!r} run from {times[0]} to {times[-1]}, and the limit is {limit}. "
        f"Check for a mistyped time, such as {first_few(strays)}."
    )
