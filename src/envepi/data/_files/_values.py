"""Giving columns of cells their types: numbers in either convention, ids, and missing values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._cells import MISSING, Distinct
from envepi.data._files._layout import TOTAL
from envepi.data._files._request import Request, where
from envepi.data.labels import lookalikes, quoted

_MARKS = {".": "decimal points", ",": "decimal commas"}
_OTHER = {".": ",", ",": "."}
# What stands in a column of numbers for one that is withheld, flagged or not computed.
_STAND_IN = r"[<>≤≥]=? ?[\d.,]+|[-–—*:.…]+|\[\w\]|#[A-Z/0]+[!?]|\([\d.,]+\)|[\d.,]+[-*]"


def _number(decimal: str) -> str:
    groups = "|".join(
        rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in (_OTHER[decimal], " ", "'’")
    )
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    digits = rf"(?:\d+|{groups}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+−]?(?:(?:{digits})(?:e[-+]?\d+)?|inf(?:inity)?)"


class _Column(NamedTuple):
    """A column's distinct cells, and which are missing, or numbers under each decimal mark."""

    cells: Distinct
    missing: np.ndarray
    fits: dict[str, np.ndarray]

    @classmethod
    def of(cls, column: pd.Series, request: Request) -> "_Column":
        cells = Distinct.of(column)
        missing = (
            cells.text.str.lower().isin(MISSING) | cells.text.isin(request.missing)
        ).to_numpy()
        fits = {mark: (cells.fits(_number(mark)) | cells.typed) & ~missing for mark in _MARKS}
        return cls(cells, missing, fits)

    @property
    def numbers(self) -> np.ndarray:
        return self.fits["."] | self.fits[","]

    @property
    def is_numeric(self) -> bool:
        """Whether the column is meant to hold numbers, even if some cells do not."""
        meant = (self.numbers | self.cells.fits(_STAND_IN)) & ~self.missing
        if not (self.numbers.any() or self.missing.all()):
            return False
        return 2 * self.cells.rows(meant) >= self.cells.rows(~self.missing)

    @property
    def codes(self) -> np.ndarray:
        """The cells that a number would not give back: 01, and those with too many digits."""
        return self.cells.fits(r"0\d+|\d{16,}") & ~self.missing

    def only(self, mark: str) -> pd.Series:
        """The cells that are numbers under this decimal mark alone."""
        return self.cells.text[self.fits[mark] & ~self.fits[_OTHER[mark]]]

    def unclear(self) -> pd.Series:
        """The cells such as 1.234, which are another number under each mark."""
        marked = self.cells.fits(r".*[.,].*") & ~self.cells.typed
        return self.cells.text[self.fits["."] & self.fits[","] & marked]


def _decimal(
    name: str, column: _Column, seen: set[str], separator: str | None, request: Request
) -> str:
    """The decimal mark of a column: by its own cells, by the option, or by the rest of the file."""
    own = {mark: cells for mark in _MARKS if len(cells := column.only(mark))}
    if len({*own, request.decimal} - {None}) > 1:
        found = " and ".join(f"{_MARKS[mark]} ({quoted(cells[:3])})" for mark, cells in own.items())
        asked = f", but decimal={request.decimal!r}" if request.decimal else ""
        raise ValueError(
            f"The column {name!r} has {found}{asked}. Write its numbers one way, or list it in "
            "ids= if it holds codes."
        )
    if own or request.decimal:
        return request.decimal or next(iter(own))
    if not len(unclear := column.unclear()):
        return "."
    pointed = unclear.str.contains(".", regex=False)
    # 987 beside 1.234 suggests thousands, whatever the other columns do.
    hundreds = pointed.any() and column.cells.fits(r"[1-9]\d\d").any()
    if len(seen) == 1 and not (hundreds and seen == {"."}):
        mark = next(iter(seen))
        why = "the other columns have"
    elif not seen and separator == "," and pointed.all() and not hundreds:
        mark = "."
        why = "files separated by commas have"
    else:
        raise ValueError(
            f"In the column {name!r}, the mark in {quoted(unclear[:3])} could set off decimals or "
            "thousands. Say which mark is the decimal one: decimal='.' or decimal=','."
        )
    request.note(f"In {name!r}, {unclear.iloc[0]} is read with {_MARKS[mark]}, as {why}.")
    return mark


def _as_numbers(name: str, column: _Column, mark: str, rows: pd.Index, request: Request) -> Any:
    cells = column.cells
    fits = column.fits[mark]
    plain = cells.text.str.replace(f"[{_OTHER[mark]} '’]", "", regex=True)
    plain = plain.str.replace(",", ".").str.replace("−", "-").where(fits & ~cells.typed, cells.text)
    values = plain.where(fits).astype(float).to_numpy(copy=True)
    missing = column.missing | np.isin(values, _missing_numbers(request))
    if (odd := ~fits & ~missing).any():
        request.doubt(
            f"The column {name!r} is kept as text, since among its numbers it has "
            f"{quoted(cells.text[odd])} ({where(rows[odd[cells.codes]])}). Correct those, list "
            "them in missing= if the values are unknown, or list the column in ids= if it is codes."
        )
        return plain.mask(missing).array.take(cells.codes)
    values[missing] = np.nan
    whole = not missing.any() and plain.str.fullmatch(r"[-+]?\d{1,15}").all()
    return values.astype("int64" if whole else float)[cells.codes]


def _missing_numbers(request: Request) -> np.ndarray:
    return pd.to_numeric(pd.Series(request.missing, dtype="str"), errors="coerce").to_numpy(float)


def _two_letter_codes(text: pd.Series) -> bool:
    """Whether NA would be at home among these, as for Namibia, Naples or North America."""
    others = text[~text.isin(["", "NA"])]
    return len(others) > 0 and bool(others.str.fullmatch("[A-Z][A-Z0-9]").all())


def _as_text(name: str, column: _Column, request: Request) -> Any:
    text = column.cells.text
    codes = column.cells.codes
    missing = column.missing
    if column.cells.fits("true|false")[~missing].all():
        truth = (text.str.lower() == "true").astype("boolean").mask(missing).array.take(codes)
        return truth if missing.any() else truth.to_numpy(bool)
    if column.cells.fits(r"[12]\d{3}-\d\d-\d\d(?: 00:00:00)?")[~missing].all():
        dates = pd.to_datetime(text.mask(missing), format="ISO8601", errors="coerce")
        if dates[~missing].notna().all():
            return dates.array.take(codes)
    if (text == "NA").any() and "NA" not in request.missing and _two_letter_codes(text):
        request.note(f"In {name!r}, 'NA' is read as a code like the others, not as missing.")
        missing = missing & (text != "NA").to_numpy()
    if len(words := text[missing & (text != "").to_numpy()]):
        request.note(f"In the text of {name!r}, {quoted(words)} is read as missing.")
    # Few distinct values make a factor, in which each spelling would be a level of its own.
    if len(text) <= 100 and (twins := lookalikes(pd.Index(text[~missing].unique()))):
        request.doubt(
            f"In {name!r}, {quoted(twins)} look alike, but are taken as different values. If they "
            "are not, write each the same way everywhere."
        )
    return text.mask(missing).array.take(codes)


def _as_ids(name: str, column: pd.Series, request: Request) -> Any:
    """Ids as they are written: only a blank is missing, and only plain integers are numbers."""
    cells = Distinct.of(column)
    text = cells.text
    if len(odd := text[text.str.lower().isin(MISSING[1:])]) and not _two_letter_codes(text):
        request.doubt(f"In {name!r}, {quoted(odd)} is read as an id. If it is not, drop its rows.")
    if cells.fits(r"0|[1-9]\d{0,14}").all():
        return text.astype("int64").to_numpy()[cells.codes]
    return text.mask(text == "").array.take(cells.codes)


def warn_of_totals(table: pd.DataFrame, request: Request) -> None:
    """An area that is the sum of the others would count every death twice."""
    for name in request.ids:
        cells = Distinct.of(table[name])
        if len(totals := cells.text[cells.fits(TOTAL)]):
            request.doubt(
                f"The ids in {name!r} include {quoted(totals)}. If those rows add up others, "
                "drop them."
            )


def give_types(table: pd.DataFrame, separator: str | None, request: Request) -> pd.DataFrame:
    """Type every column of cells but those of the time."""
    rest = [name for name in table if name not in (*request.time, *request.ids)]
    columns = {name: _Column.of(table[name], request) for name in rest}
    numeric = {name: column for name, column in columns.items() if column.is_numeric}
    for name, column in list(numeric.items()):
        # Measurements may be padded with zeros too, but they have decimals or signs.
        if column.codes.any() and column.cells.fits(r"\d+")[column.numbers].all():
            example = column.cells.text[column.codes].iloc[0]
            request.note(f"The column {name!r} is kept as text, since it has codes like {example}.")
            del numeric[name]
    seen = {mark for mark in _MARKS for column in numeric.values() if len(column.only(mark))}

    typed = {name: _as_ids(name, table[name], request) for name in request.ids}
    commas = []
    thousands = []
    for name, column in columns.items():
        if name not in numeric:
            typed[name] = _as_text(name, column, request)
            continue
        mark = _decimal(name, column, seen, separator, request)
        typed[name] = _as_numbers(name, column, mark, table.index, request)
        written = column.cells.text[column.fits[mark] & ~column.cells.typed]
        commas += [name] * bool(mark == "," and written.str.contains(",").any())
        thousands += [name] * bool(written.str.contains(f"[{_OTHER[mark]} '’]").any())
    for names, what in [(commas, "Decimal commas"), (thousands, "Marks between thousands")]:
        if names:
            request.note(f"{what} are read in {first_few(map(repr, names))}.")
    return pd.DataFrame({name: typed.get(name, table[name].array) for name in table}, table.index)


def settle_types(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The columns of a file that has types, in the plain ones that a text file would get."""
    typed = {}
    for name, column in table.items():
        data = name not in (*request.time, *request.ids)
        if column.dtype.kind in "iuf":
            # In single precision, as Stata keeps numbers, 999.9 is not quite 999.9.
            single = column.dtype.kind == "f" and column.dtype.itemsize == 4
            codes = _missing_numbers(request).astype("f4" if single else "f8")
            missing = column.isna() | (column.isin(codes) & data)
            if column.dtype.kind == "f" or missing.any():
                # This also replaces the NA of R, a NaN that makes NumPy warn.
                column = column.mask(missing).astype(float)
            elif column.dtype.itemsize < 8 or column.dtype.kind == "i":
                column = column.astype("int64")  # sums of Stata's bytes would wrap round
        elif isinstance(column.dtype, pd.StringDtype):
            cells = Distinct.of(column)
            missing = (cells.text == "") | (cells.text.isin(request.missing) & data)
            column = pd.Series(cells.text.mask(missing).array.take(cells.codes), table.index)
        elif isinstance(column.dtype, pd.CategoricalDtype) and data:
            levels = column.cat.categories
            column = column.cat.remove_categories(levels[levels.isin(request.missing)])
        typed[name] = column
    return pd.DataFrame(typed, table.index)
