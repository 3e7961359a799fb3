"""Area ids: tidying them, and matching those of one source to another's."""

import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import first_few


def quoted(labels: Any) -> str:
    """List the first labels so that ``'01'`` can be told from ``1``."""
    return first_few(repr(label) for label in pd.Index(labels).tolist())


def no_groups(rows: int) -> tuple[pd.Index, np.ndarray]:
    """The one group of a table that names none, and each row's place in it."""
    return pd.Index(["all"]), np.broadcast_to(np.intp(0), rows)


def _tidy(label: Any) -> Any:
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label).strip() or None
    if isinstance(label, float | np.floating) and label.is_integer():
        return int(label)
    return None if pd.isna(label) else label


def tidy(labels: Any) -> pd.Index:
    """Strip spaces, turn 1.0 into 1 and blanks into missing values; mixed types become text."""
    values = [_tidy(label) for label in labels]
    if len({isinstance(value, str) for value in values if value is not None}) > 1:
        values = [None if value is None else str(value) for value in values]
    return pd.Index(values)


def key(label: Any) -> str:
    """An id less the way it was typed: ``01``, ``1`` and ``1.0`` agree, as do ``A`` and ``a``."""
    text = unicodedata.normalize("NFKC", str(label)).strip().rstrip(".").casefold()
    number = re.fullmatch(r"0*(\d+)(\.0)?", text)
    return number[1] if number else text


def lookalikes(labels: pd.Index) -> list[Any]:
    """The labels that differ from another only in how they are typed."""
    return labels[pd.Index([key(label) for label in labels]).duplicated(keep=False)].tolist()


def match(labels: pd.Index, known: pd.Index) -> np.ndarray:
    """The position of each distinct label in `known`, or -1; an error where it is ambiguous."""
    exact = {label: i for i, label in enumerate(known)}
    loose = defaultdict(list)
    for i, label in enumerate(known):
        loose[key(label)].append(i)
    options = [[exact[x]] if x in exact else loose.get(key(x), [-1]) for x in labels]
    found = np.array([option[0] for option in options], dtype=np.intp)
    unclear = np.array([len(option) > 1 for option in options], dtype=bool)
    unclear |= pd.Index(found).duplicated(keep=False) & (found >= 0)
    if unclear.any():
        rivals = sorted({i for row in np.flatnonzero(unclear) for i in options[row]})
        raise ValueError(
            f"The area ids {quoted(labels[unclear])} cannot be matched one to one with "
            f"{quoted(known[rivals])}. Write each id the same way everywhere."
        )
    return found
