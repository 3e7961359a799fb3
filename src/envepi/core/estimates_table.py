"""First-stage estimates as a table with a row for each area, in the layout of R's mixmeta."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.common.spreadsheet import unguarded
from envepi.core.area_curves import AreaCurve
from envepi.data import read_table
from envepi.data.columns import as_numbers

_LINK = "envepi_link"
_CURVE = "envepi_curve"
_NUMBERED = re.compile(r"(coef|vcov)[._]?(\d*)", re.IGNORECASE)


class Found(NamedTuple):
    """What some files hold."""

    areas: pd.Index
    coef: np.ndarray
    vcov: np.ndarray
    covariates: pd.DataFrame
    link: str | None
    curves: list[AreaCurve] | None


def table_of(coef: np.ndarray, vcov: np.ndarray, covariates: pd.DataFrame) -> pd.DataFrame:
    """The predictors, the coefficients, and the covariances' lower triangles."""
    reserved = (_LINK, _CURVE)
    if taken := [k for k in covariates if _NUMBERED.fullmatch(str(k)) or k in reserved]:
        raise ValueError(f"The file needs the name {first_few(taken)}. Rename that predictor.")
    rows, columns = np.triu_indices(coef.shape[1])
    numbers = {f"coef{k}": x for k, x in enumerate(coef.T, 1)}
    numbers |= {f"vcov{k}": x for k, x in enumerate(vcov[:, rows, columns].T, 1)}
    table = pd.concat([covariates, pd.DataFrame(numbers, covariates.index)], axis=1)
    return table.rename_axis("label" if "area" in table else "area")


def with_curves(table: pd.DataFrame, link: str, curves: Sequence[AreaCurve] | None) -> pd.DataFrame:
    texts = {} if curves is None else {_CURVE: [curve.to_text() for curve in curves]}
    return table.assign(**{_LINK: link}, **texts)


def read(paths: Sequence[Any], area: str | None, options: Mapping[str, Any]) -> Found:
    """The rows of all the files."""
    if not paths:
        raise ValueError("Give one file of estimates or more.")
    tables = [_read_one(path, area, options) for path in paths]
    for path, table in zip(paths, tables, strict=True):
        if _numbered(table, "coef") != _numbered(tables[0], "coef"):
            raise ValueError(f"{path} and {paths[0]} have different numbers of coefficients.")
    table = pd.concat(tables)
    areas = table.index
    # Ids are read as written. Those that are plainly numbers were numbers when they were saved.
    if all(re.fullmatch(r"0|[1-9]\d{0,17}", str(label)) for label in areas):
        areas = areas.astype("int64")

    def numbers(stem: str) -> np.ndarray:
        columns = (table.pop(name) for name in _numbered(table, stem))
        return np.column_stack([as_numbers(x, lambda bad: first_few(areas[bad])) for x in columns])

    coef = numbers("coef")
    vcov = numbers("vcov")
    links = table.pop(_LINK).dropna().unique().tolist() if _LINK in table else []
    if len(links) > 1:
        raise ValueError(f"The estimates have different links: {first_few(links)}.")
    curves = None
    if _CURVE in table:
        curves = [_curve(label, text) for label, text in zip(areas, table.pop(_CURVE), strict=True)]
    return Found(areas, coef, vcov, table.reset_index(drop=True), [*links, None][0], curves)


def _read_one(path: Any, area: str | None, options: Mapping[str, Any]) -> pd.DataFrame:
    """A file's table, indexed by its areas."""
    if area is None:
        # R writes its row names first, without a heading.
        names = [name for name in read_table(path, **options) if not _NUMBERED.fullmatch(str(name))]
        named = [name for name in names if not re.fullmatch(r"column \d+|X", name)]
        if not names:
            raise ValueError(f"{os.path.basename(path)} has no column of the areas' labels.")
        area = [*named, *names][0]
    table = read_table(path, ids=area, **options)
    table = table.rename(columns=lambda name: _plain_name(unguarded(name)))
    for stem in ("coef", "vcov"):
        names = _numbered(table, stem)
        if not names or names != [f"{stem}{k + 1}" for k in range(len(names))]:
            raise ValueError(
                f"{os.path.basename(path)} needs the columns {stem}1, {stem}2 and so on, each "
                f"once. It has {first_few(table.columns, 12)}."
            )
    for name in table.select_dtypes(["string", "object"]):
        table[name] = table[name].map(unguarded)
    return table.set_index(area)


def _plain_name(name: Any) -> Any:
    found = _NUMBERED.fullmatch(str(name))
    return name if found is None else f"{found[1].lower()}{int(found[2] or 1)}"


def _numbered(table: pd.DataFrame, stem: str) -> list[str]:
    names = [name for name in map(str, table.columns) if re.fullmatch(rf"{stem}\d+", name)]
    return sorted(names, key=lambda name: int(name.removeprefix(stem)))


def _curve(area: object, text: Any) -> AreaCurve:
    try:
        return AreaCurve.from_text(text)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(
            f"The column {_CURVE} of {area} is missing or damaged. Write the file again, or remove "
            "that column from all the files and give basis= and exposures=."
        ) from None
