"""Expected counts, against an example that is small enough to work on paper."""

import numpy as np
import pandas as pd
import pytest

from envepi import DataWarning, Panel
from envepi.data import expected_counts
from support import heard

# Over both years the young women, young men, old women and old men number 1000, 1000, 500 and 400,
# and have 10, 20, 25 and 40 deaths: rates of 1%, 2%, 5% and 10%.
TABLE = pd.DataFrame(
    {
        "zone": ["a"] * 8 + ["b"] * 8,
        "year": ([2020] * 4 + [2021] * 4) * 2,
        "age": ["young", "young", "old", "old"] * 4,
        "sex": ["f", "m"] * 8,
        "people": [400, 300, 100, 0, 400, 400, 100, 100, 100, 200, 100, 100, 100, 100, 200, 200],
        "deaths": [3, 5, 4, 0, 5, 9, 6, 12, 0, 5, 4, 8, 2, 1, 11, 20],
    }
)
EXPECTED = [4 + 6 + 5 + 0, 4 + 8 + 5 + 10, 1 + 4 + 5 + 10, 1 + 2 + 10 + 20]
RATES = pd.DataFrame(
    {
        "sex": ["M", "F", "M", "F", "F"],
        "age": ["old", "old", "young", "young ", "infant"],
        "rate": [200, 100, 10, 20, np.nan],
    }
)


def standardise(table=TABLE, **options):
    usual = {"outcome": "deaths", "population": "people", "area": "zone", "time": "year"}
    return expected_counts(table, **usual | {"strata": ["age", "sex"]} | options)


def changed(row, **values):
    return TABLE.assign(**{k: TABLE[k].mask(TABLE.index == row, v) for k, v in values.items()})


def test_internal_rates_by_area_and_time():
    shuffled = TABLE.sample(frac=1, random_state=0).astype({"age": "category"})
    with heard() as said:
        totals = standardise(shuffled.set_axis([0] * 16))
    assert not said
    assert totals.drop(columns="expected").to_numpy().tolist() == [
        ["a", 2020, 12, 800],
        ["a", 2021, 32, 1000],
        ["b", 2020, 17, 500],
        ["b", 2021, 34, 600],
    ]
    np.testing.assert_allclose(totals["expected"], EXPECTED)
    panel = Panel(totals, time="year", area="zone")
    np.testing.assert_allclose(panel.expected("expected", "deaths"), EXPECTED)


def test_each_time_may_have_its_own_rates():
    # In 2020 they are 3/500, 10/500, 8/200 and 8/100.
    in_2020 = [2.4 + 6 + 4 + 0, 0.6 + 4 + 4 + 8]
    totals = standardise(strata=["age", "sex", "year"])
    np.testing.assert_allclose(totals["expected"][[0, 2]], in_2020)
    alone = standardise(TABLE[TABLE["year"] == 2020], time=None)
    assert list(alone) == ["zone", "deaths", "people", "expected"]
    np.testing.assert_allclose(alone["expected"], in_2020)


@pytest.mark.parametrize("outcome", ["deaths", None])
def test_reference_rates_are_matched_by_label(outcome):
    with heard() as said:
        totals = standardise(rates=RATES, per=1000, outcome=outcome)
    assert not said
    by_hand = [8 + 3 + 10 + 0, 8 + 4 + 10 + 20, 2 + 2 + 10 + 20, 2 + 1 + 20 + 40]
    np.testing.assert_allclose(totals["expected"], by_hand)


def test_reference_rates_in_other_units_are_doubted():
    with pytest.warns(DataWarning, match=r"160,000\.0 cases in all, against 95 observed.*per="):
        standardise(rates=RATES)


def test_a_missing_count_is_no_zero():
    with pytest.warns(DataWarning, match="1 rows have no count"):
        totals = standardise(changed(7, deaths=np.nan))
    np.testing.assert_array_equal(totals["deaths"], [12, np.nan, 17, 34])
    assert totals["expected"][1] == pytest.approx(4 + 8 + 5 + 100 * 28 / 300)


def with_totals():
    sums = TABLE.groupby(["zone", "year", "sex"], as_index=False)[["people", "deaths"]].sum()
    return pd.concat([TABLE, sums.assign(age="all")])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.drop(8), {}, r"lack strata that others have, among them \(b, 2020, young, f\)\."),
        (TABLE.iloc[[*range(16), 2]], {}, r"more than one row for \(a, 2020, old, f\)\."),
        (TABLE, {"time": None}, "more than one row.*strata= or time="),
        (changed(3, deaths=1), {}, r"cases where the population is 0: see \(a, 2020, old, m\)"),
        (changed(1, people=np.nan), {}, r"'people' is missing or negative for \(a, 2020, young"),
        (changed(1, deaths=-999), {}, "must hold counts"),
        (changed(1, age=None), {}, "'age' is missing at rows 1"),
        (with_totals(), {}, "'all' in 'age' has as many people"),
        (TABLE.assign(deaths=[1, 1, np.nan, 0] * 4), {}, r"strata \(old, f\) has both"),
        (TABLE, {"rates": RATES.drop(1)}, r"no row for the strata \(old, f\)"),
        (TABLE, {"rates": RATES.iloc[[0, 1, 2, 3, 0]]}, r"more than one row for \(old, M\)"),
        (TABLE, {"rates": RATES.assign(rate=-1)}, "'rate' is missing or negative"),
        (TABLE, {"rates": RATES.drop(columns="rate")}, "rates= needs.*no column 'rate'"),
        (TABLE, {"outcome": None}, "Internal rates need outcome="),
        (TABLE, {"per": 1000}, "per= is the unit of rates="),
        (TABLE, {"strata": ["age", "zone"]}, "'zone' is named twice"),
        (TABLE, {"strata": "agegroup"}, "no column 'agegroup'"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        standardise(table, **options)
