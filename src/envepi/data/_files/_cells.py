"""The text of cells: tidying it, and telling values from words."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MISSING = ["", ".", "na", "n/a", "nan", "null", "#n/a", "<na>"]
MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"

_VALUE = re.compile(
    r"[<>≤≥]? ?[-+−]?[.,]?\d[\d.,'’ ]*(?:e[-+]?\d+)?"
    r"|\d{1,5}[-/.]\d\d?[-/.]\d{1,5}(?:[t ]\d.*)?|\d{4}-\d\d|\d\d?/\d{4}"
    r"|\d{4}[-_ /]?w\d\d?|\d\d?:\d\d(?::\d\d)?"
    rf"|(?:[a-z]+, )?(?:\d\d?[-/. ]*{MONTH}|{MONTH}(?:\.? \d\d?)?)[-/., ]*\d{{2,5}}(?: \d.*)?",
    re.IGNORECASE,
)
_FULL_WIDTH = re.compile("[＋-９]+")
_INVISIBLE = {
    **dict.fromkeys(map(ord, "\0\x1a\ufeff\u200b")),
    **dict.fromkeys(map(ord, "\xa0\u202f\u2009"), " "),
}


def clean(cell: Any) -> str:
    """A cell as text, without padding or invisible characters, and with accents in one form."""
    if isinstance(cell, str):
        text = unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()
        return unicodedata.normalize("NFKC", text) if _FULL_WIDTH.fullmatch(text) else text
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def is_value(cell: str) -> bool:
    """Whether a clean cell looks like a number or a date, in anyone's spelling."""
    return bool(_VALUE.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether a clean cell is neither a value nor a missing one."""
    return cell.lower() not in MISSING and not is_value(cell)


class Distinct(NamedTuple):
    """A column's distinct cells as clean text, which of them were numbers, and each row's cell."""

    text: pd.Series
    typed: np.ndarray
    codes: np.ndarray

    @classmethod
    def of(cls, column: pd.Series) -> "Distinct":
        """Work is done once for each distinct cell. Missing values become blanks."""
        codes, cells = pd.factorize(column, use_na_sentinel=False)
        if isinstance(cells.dtype, pd.StringDtype):
            text = pd.Series(cells).fillna("").str.strip()
            # Exports write ="01" to keep a spreadsheet from dropping the zero.
            if text.str.startswith("=").any():
                text = text.str.replace(r'^="([^"]*)"$', r"\1", regex=True)
            odd = text.str.contains(r"[^ -~]")
            text[odd] = [clean(cell) for cell in text[odd]]
            return cls(text, np.zeros(len(text), bool), codes)
        text = pd.Series(["" if pd.isna(x) else clean(x) for x in cells.tolist()], dtype="str")
        return cls(text, np.array([isinstance(x, int | float) for x in cells.tolist()]), codes)

    def fits(self, pattern: str) -> np.ndarray:
        """For each distinct cell, whether the whole of it matches."""
        return self.text.str.fullmatch(f"(?:{pattern})", case=False).to_numpy(bool)

    def rows(self, mask: np.ndarray) -> int:
        """How many rows hold these distinct cells."""
        return int(mask[self.codes].sum())
