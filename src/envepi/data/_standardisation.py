"""Expected counts by indirect standardisation (Breslow and Day 1987, chapter 2)."""

from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data.columns import as_numbers, as_table, require
from envepi.data.labels import key, quoted

# Reference rates that miss the observed total by more than this factor are in other units.
_OTHER_UNITS = 5


def expected_counts(
    frame: pd.DataFrame,
    *,
    outcome: str | None,
    population: str,
    strata: str | Sequence[str],
    area: str,
    time: str | None = None,
    rates: pd.DataFrame | None = None,
    per: float = 1,
) -> pd.DataFrame:
    """The count that each area would have if every stratum had the standard rate.

    For area ``j``, that is ``Σ population[j, s] × rate[s]`` over the strata ``s``. By default a
    stratum's rate is its cases over its population in the whole table, so that the expected counts
    add up to the observed ones.

    Parameters
    ----------
    frame
        A row for each area, stratum and any time. A stratum in which nobody lives needs a row too.
    outcome
        The column of cases. With `rates` it may be None. A missing count leaves its area without
        a total, and its row out of the internal rates.
    population
        The column of people at risk, or of person-time.
    strata
        The columns that define the strata, such as ``["age", "sex"]``. List `time` among them for
        each time to have its own rates, which takes the overall trend out of the risks.
    area, time
        The columns of area ids and of any times.
    rates
        Reference rates: a table with the columns of `strata`, and ``rate``. A rate is for the
        period that one row of `frame` covers.
    per
        The population to which the reference rates refer, such as 100,000.

    Returns
    -------
    A table with a row for each area and any time, ready for `Panel`: the totals of `outcome` and
    `population`, and ``expected``.

    Examples
    --------
    The young die at 2% and the old at 10%, and most of the old live in the south:

    >>> import pandas as pd
    >>> from envepi.data import expected_counts
    >>> table = pd.DataFrame(
    ...     {
    ...         "district": ["north", "north", "south", "south"],
    ...         "age": ["young", "old", "young", "old"],
    ...         "deaths": [9, 14, 1, 26],
    ...         "people": [400, 100, 100, 300],
    ...     }
    ... )
    >>> expected_counts(table, outcome="deaths", population="people", strata="age", area="district")
      district  deaths  people  expected
    0    north      23     500      18.0
    1    south      27     400      32.0
    """
    strata = [strata] if isinstance(strata, str) else list(strata)
    units = [area] if time is None else [area, time]
    within = [name for name in strata if name != time]
    amounts = [population] if outcome is None else [outcome, population]
    _check_arguments(strata, [*units, *within, *amounts], outcome, rates, per)
    table = as_table(frame, [*units, *within, *amounts])
    _check_rows(table, units, within)

    describe = _describer(table[[*units, *within]])
    people = _amounts(table[population], describe)
    cases = np.full(len(table), np.nan)
    if outcome is not None:
        cases = _cases(table[outcome], people, describe)
    _refuse_totals(table, units, within, people)

    if rates is None:
        rate = _internal_rates(table[strata], cases, people)
    else:
        rate = _reference_rates(table[strata], rates) / per
        _warn_of_other_units(cases, people * rate)

    values = {outcome: cases, population: people, "expected": people * rate}
    groups = table.groupby(units, observed=True)
    totals = groups.size().index.to_frame(index=False)
    unit = groups.ngroup().to_numpy()
    for name in [*amounts, "expected"]:
        totals[name] = np.bincount(unit, values[name])
    whole = [name for name in amounts if (totals[name] % 1 == 0).all()]
    return totals.astype(dict.fromkeys(whole, "int64"))


def _check_arguments(
    strata: list[str], columns: list[str], outcome: str | None, rates: object, per: float
) -> None:
    if not strata:
        raise ValueError("strata= must name a column at least, such as that of the age groups.")
    if twice := [name for name in columns if [*columns, "expected"].count(name) > 1]:
        raise ValueError(
            f"The column {twice[0]!r} is named twice, or is in the way of the result's 'expected'. "
            "The outcome, population, area and strata must be different columns."
        )
    if not (isinstance(per, Real) and 0 < per < np.inf):
        raise ValueError(f"per= must be a positive number, such as 100_000, not {per!r}.")
    if rates is None and outcome is None:
        raise ValueError("Internal rates need outcome=. Without cases, give reference rates=.")
    if rates is None and per != 1:
        raise ValueError("per= is the unit of rates=, and internal rates have no use for it.")


def _names(keys: pd.DataFrame) -> str:
    """The first few distinct rows of some key columns, in words."""
    rows = keys.drop_duplicates().astype(str).to_numpy()
    return first_few(f"({', '.join(row)})" if len(row) > 1 else row[0] for row in rows)


def _describer(keys: pd.DataFrame) -> Callable[[np.ndarray], str]:
    return lambda mask: _names(keys[mask])


def _check_rows(table: pd.DataFrame, units: list[str], strata: list[str]) -> None:
    """Each area and time must have each stratum, once."""
    keys = table[[*units, *strata]]
    for name, column in keys.items():
        if (blank := column.isna() | column.astype(str).str.strip().eq("")).any():
            raise ValueError(
                f"The column {name!r} is missing at rows {first_few(table.index[blank])}. Fill in "
                "or drop those rows."
            )
    if (repeated := keys.duplicated()).any():
        raise ValueError(
            f"The table has more than one row for {_names(keys[repeated])}. Name the column that "
            "tells them apart in strata= or time=, or add them up."
        )
    if not strata:
        return

    levels = keys[strata].drop_duplicates()
    sizes = keys.groupby(units, observed=True)[units[0]].transform("size")
    # A few of the incomplete areas are enough to name.
    short = keys.loc[sizes < len(levels), units].drop_duplicates().head(6)
    if len(short):
        wanted = short.merge(levels, how="cross")
        absent = ~pd.MultiIndex.from_frame(wanted).isin(pd.MultiIndex.from_frame(keys))
        raise ValueError(
            f"Some areas lack strata that others have, among them {_names(wanted[absent])}. If "
            "rows without cases were left out, the expected counts would be too low: restore "
            "them, with a population of 0 where nobody lives. Spell each stratum in one way."
        )


def _amounts(column: pd.Series, describe: Callable[[np.ndarray], str]) -> np.ndarray:
    """A column of numbers, none of them missing or negative."""
    values = as_numbers(column, describe)
    if (bad := ~(values >= 0)).any():
        raise ValueError(
            f"The column {column.name!r} is missing or negative for {describe(bad)}. Expected "
            "counts need a number from 0 up there."
        )
    return values


def _cases(
    column: pd.Series, people: np.ndarray, describe: Callable[[np.ndarray], str]
) -> np.ndarray:
    cases = as_numbers(column, describe)
    if (bad := (cases < 0) | (np.abs(cases - np.round(cases)) > 1e-9)).any():
        raise ValueError(
            f"The column {column.name!r} must hold counts, whole numbers from 0 up: see "
            f"{describe(bad)}. Correct them, or make them NaN if they are unknown."
        )
    if (bad := (cases > 0) & (people == 0)).any():
        raise ValueError(
            f"The column {column.name!r} has cases where the population is 0: see "
            f"{describe(bad)}. Correct the population, or use wider strata."
        )
    return np.where(people == 0, 0, np.round(cases))


def _refuse_totals(
    table: pd.DataFrame, units: list[str], strata: list[str], people: np.ndarray
) -> None:
    """Refuse a level such as "all ages", known by holding just half of every area's people."""
    for name in strata:
        by_level = pd.Series(people, table.index).groupby(
            [table[column] for column in [*units, name]], observed=True
        )
        sums = by_level.sum().unstack(name)
        half = sums.sum(axis=1).to_numpy()[:, None] / 2
        is_total = np.isclose(sums, half, rtol=0.005).all(axis=0)
        if sums.shape[1] > 2 and len(sums) > 2 and is_total.sum() == 1:
            raise ValueError(
                f"In every area, {quoted(sums.columns[is_total])} in {name!r} has as many people "
                "as the other levels together. It looks like their total, which would count "
                "everyone twice: drop its rows."
            )


def _internal_rates(strata: pd.DataFrame, cases: np.ndarray, people: np.ndarray) -> np.ndarray:
    """For each row, the rate in all the rows of its stratum whose count is known."""
    stratum = strata.groupby(list(strata), observed=True).ngroup().to_numpy()
    known = ~np.isnan(cases)
    events = np.bincount(stratum, np.where(known, cases, 0))[stratum]
    at_risk = np.bincount(stratum, known * people)[stratum]
    if (unknown := (at_risk == 0) & (people > 0)).any():
        raise ValueError(
            f"No row of the strata {_names(strata[unknown])} has both people and a count, so "
            "their rates are unknown. Use wider strata, or give reference rates=."
        )
    if not known.all():
        warn(
            f"{np.count_nonzero(~known):,} rows have no count. They are left out of the rates, "
            "and their areas have no total. If they are zeros, fill them in. If small counts were "
            "suppressed, the rates are too high: give reference rates=.",
            DataWarning,
        )
    return np.divide(events, at_risk, out=np.zeros(len(events)), where=at_risk > 0)


def _reference_rates(strata: pd.DataFrame, rates: pd.DataFrame) -> np.ndarray:
    """For each row, the rate of its stratum in a reference table."""
    names = list(strata)
    try:
        rates = as_table(rates, names)
        require("rate", rates.columns)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rates= needs the strata's columns and 'rate'. {error}") from None

    listed = _spelling_aside(rates[names])
    if listed.has_duplicates:
        raise ValueError(
            f"rates= has more than one row for {_names(rates.loc[listed.duplicated(), names])}. "
            "Name the column that tells them apart in strata=, or keep one."
        )
    places = listed.get_indexer(_spelling_aside(strata))
    if (places < 0).any():
        raise ValueError(
            f"rates= has no row for the strata {_names(strata[places < 0])}. It has "
            f"{_names(rates[names])}. Use the same groups, with the same labels, in both tables."
        )
    return _amounts(rates["rate"].iloc[places], _describer(strata))


def _spelling_aside(strata: pd.DataFrame) -> pd.MultiIndex:
    """Labels that agree between tables whatever their case, padding or type."""
    columns = []
    for _, column in strata.items():
        codes, labels = pd.factorize(column.astype(str), use_na_sentinel=False)
        columns.append(np.array([key(label) for label in labels], dtype=object)[codes])
    return pd.MultiIndex.from_arrays(columns)


def _warn_of_other_units(cases: np.ndarray, expected: np.ndarray) -> None:
    known = ~np.isnan(cases)
    observed = cases[known].sum()
    total = expected[known].sum()
    # The allowance spares totals that are so small that chance could explain the gap.
    if max(observed, total) > _OTHER_UNITS * (min(observed, total) + 2):
        warn(
            f"The reference rates give {total:,.1f} cases in all, against {observed:,.0f} "
            "observed. If they are per 1,000 or 100,000 people, say so with per=. If they are for "
            "a year and the rows for a day or a month, scale them to the rows' period.",
            DataWarning,
        )
