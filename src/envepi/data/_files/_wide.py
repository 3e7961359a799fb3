"""Wide tables, which have a column for each area or time, made long."""

import re

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._cells import clean, is_value
from envepi.data._files._layout import TOTAL
from envepi.data._files._names import absent, holds
from envepi.data._files._request import Request
from envepi.data._files._written_dates import month_number
from envepi.data._limits import check_size

# What stands before the number in a heading such as "Week 12", or R's "X2015.01.05".
_PREFIX = r"^[^\W\d]+[ ._]?(?=\d)"


def made_long(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The headings fill the one key that the table lacks, and the cells the column ``wide``."""
    headers = [*map(clean, table.columns)]
    lacking = absent(headers, request.keys)
    if len(lacking) != 1 or holds(headers, [request.wide or ""]):
        raise ValueError(
            f"wide={request.wide!r} is for a table with a column for each area or time. Just one "
            f"of {first_few(map(repr, request.keys))} must then be absent from its headers, and so "
            f"must {request.wide!r}. They are {first_few(map(repr, headers), 12)}."
        )

    key = lacking[0]
    named = [name for name in request.names if name != key]
    free = {k: x for k, x in enumerate(headers) if not any(holds([x], [name]) for name in named)}
    if sums := [k for k, x in free.items() if re.fullmatch(TOTAL, x, re.IGNORECASE)]:
        request.note(f"Left out as totals: {first_few(repr(free.pop(k)) for k in sums)}.")
    across = _times(free, len(request.time) > 1) if key in request.time else free
    if not across:
        raise ValueError(f"No header is a value of {key!r}: they are {first_few(headers, 12)}.")
    request.note(
        f"The {len(across):,} columns {first_few((repr(headers[k]) for k in across), 3)} are read "
        f"as {request.wide!r} for each {key!r}."
    )

    kept = [k for k in range(len(headers)) if k not in across and k not in sums]
    check_size(len(table) * len(across), len(kept) + 2, "Made long, it has")
    long = table.iloc[np.tile(np.arange(len(table)), len(across)), kept].copy()
    long[key] = pd.array(np.repeat([*across.values()], len(table)), "str")
    long[request.wide] = pd.concat([table.iloc[:, k] for k in across]).array
    if key in request.time and len(request.time) > 1:
        # Not every year has a week 53, nor every month a day 31.
        values = long[request.wide]
        long = long[(values.notna() & (values.map(clean) != "")).to_numpy(bool)]
    return long


def _times(headers: dict[int, str], is_part: bool) -> dict[int, str]:
    """The headings that are times, or parts of times such as weeks, without their prefix."""
    found = {}
    for k, header in headers.items():
        bare = re.sub(_PREFIX, "", header)
        if is_value(header) or (is_part and (month_number(header) or ":" in header[1:3])):
            found[k] = "", header
        elif is_value(bare):
            found[k] = header.removesuffix(bare), bare

    # A covariate such as pm10 has a prefix of its own.
    prefixes = [prefix for prefix, _ in found.values()]
    usual = max(set(prefixes), key=prefixes.count, default="")
    return {k: time for k, (prefix, time) in found.items() if prefix == usual}
