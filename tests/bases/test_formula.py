"""Formulas on a simulated table of two summers."""

import numpy as np
import pandas as pd
import pytest

from envepi import bases
from envepi.bases import Formula
from envepi.common.messages import DataWarning


@pytest.fixture
def frame():
    rng = np.random.default_rng(6)
    date = pd.date_range("2006-06-01", periods=92).append(pd.date_range("2013-06-01", periods=92))
    measured = ["x", "z", "PM2.5", "75+", "température", "wind speed", "x-z"]
    return pd.DataFrame(
        {
            "deaths": rng.poisson(5, 184),
            "date": date,
            "dow": date.day_name(),
            "doy": date.day_of_year,
            "year": date.year,
            **{name: rng.uniform(1, 9, 184) for name in measured},
        }
    )


def terms(right, frame, rows=None):
    return Formula(f"deaths ~ {right}").design(frame, rows).terms


def test_seasonal_interaction_has_no_hidden_main_effects(frame):
    formula = Formula("deaths~C(dow)+ns(doy,df = 3) : C(year)")
    assert formula.variables(frame.columns) == ["dow", "doy", "year"]
    design = formula.design(frame, np.arange(184))
    assert design.intercept
    shapes = {name: term.matrix.shape for name, term in design.terms.items()}
    assert shapes == {"C(dow)": (184, 6), "ns(doy, df=3):C(year)": (184, 6)}
    assert design.terms["ns(doy, df=3):C(year)"].columns[3] == "ns(doy, df=3)[1]:C(year)[2013]"
    design.check_rank()


def test_knots_come_from_the_table_and_levels_from_the_rows(frame):
    frame.loc[0, "x"] = np.nan
    rows = np.flatnonzero(frame.dow.isin(["Monday", "Sunday", "Tuesday"]))[::-1]
    result = terms("ns(x, 3) + dow", frame, rows)
    expected = bases.ns(3).fit(frame.x.dropna())(frame.x.iloc[rows])
    np.testing.assert_allclose(result["ns(x, 3)"].matrix, expected)
    assert result["dow"].columns == ("dow[Sunday]", "dow[Tuesday]")


def test_categories_keep_their_order_and_the_reference_can_be_chosen(frame):
    frame["age"] = pd.Categorical(["young", "old"] * 92, ["young", "none", "old"], ordered=True)
    np.testing.assert_array_equal(terms("age", frame)["age"].matrix[:, 0], frame.age == "old")
    (term,) = terms("C(year, ref=2013)", frame).values()
    np.testing.assert_array_equal(term.matrix[:, 0], frame.year == 2006)


def test_combinations_that_never_occur_have_no_column(frame):
    rows = np.flatnonzero((frame.year == 2006) | (frame.dow != "Monday"))
    design = Formula("deaths ~ dow:C(year)").design(frame, rows)
    assert len(design.terms["dow:C(year)"].columns) == 12
    design.check_rank()


def test_dates_count_in_days(frame):
    np.testing.assert_array_equal(np.diff(terms("date", frame)["date"].matrix[:5, 0]), 1)


@pytest.mark.parametrize("name", ["PM2.5", "75+", "température", "wind speed"])
@pytest.mark.parametrize("quote", ["", "`"])
def test_unusual_names_on_both_sides(frame, name, quote):
    written = f"{quote}{name}{quote}"
    assert Formula(f"{written} ~ x").outcome == name
    formula = Formula(f"deaths ~ {written} + np.log({written})")
    assert formula.variables(frame.columns) == [name]
    result = formula.design(frame).terms
    np.testing.assert_array_equal(result[name].matrix[:, 0], frame[name])
    np.testing.assert_allclose(list(result.values())[1].matrix[:, 0], np.log(frame[name]))


def test_knots_in_brackets(frame):
    (term,) = terms("bs(x, knots=[3, 6], degree=2)", frame).values()
    np.testing.assert_allclose(term.matrix, bases.bs(knots=[3, 6], degree=2).fit(frame.x)(frame.x))


def test_the_callers_variables_are_not_seen(frame):
    width = 3
    with pytest.raises(ValueError, match="'width' in the formula is not a column"):
        terms("ns(x, df=width)", frame)
    assert len(next(iter(terms(f"ns(x, df={width})", frame).values())).columns) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("deaths", "outcome ~ covariates"),
        ("~ x", "outcome ~ covariates"),
        ("log(deaths) ~ x", "must be one column"),
        ("deaths + z ~ x", "must be one column"),
        ("death ~ x", "Did you mean 'deaths'"),
        ("deaths ~ pm25", r"Did you mean 'PM2\.5'"),
        ("deaths ~ x + offset(log(z))", "expected="),
        ("deaths ~ te(x, z)", r"te\(\) cannot be used"),
        ("deaths ~ x z", "unexpected 'z'"),
        ("deaths ~ `x", "not closed"),
        ("deaths ~ ns(x", "Cannot read"),
        ("deaths ~ x +", "Cannot read"),
        ("deaths ~ x^2", r"I\(x\^2\)"),
        ("deaths ~ x > 3", r"I\(\.\.\.\)"),
        ("deaths ~ x-z", "ambiguous"),
        ("deaths ~ log(deaths + 1)", "both sides"),
    ],
)
def test_formulas_that_cannot_be_used(frame, text, message):
    with pytest.raises(ValueError, match=message):
        Formula(text).variables(frame.columns)


def test_a_column_named_like_a_term(frame):
    frame["log(x)"] = frame.z
    with pytest.raises(ValueError, match="named like a term"):
        terms("`log(x)` + log( x )", frame)


def test_values_must_be_finite_on_the_rows_used_only(frame):
    frame.loc[3, "x"], frame.loc[5, "z"] = 0, np.nan
    with pytest.raises(ValueError, match=r"'log\(x\)' is missing or not finite in rows 3\."):
        terms("log(x)", frame)
    with pytest.raises(ValueError, match=r"'I\(z > 4\)' is missing or not finite in rows 5\."):
        terms("I(z > 4)", frame)
    assert terms("log(x) + z", frame, np.arange(6, 184))["log(x)"].matrix.shape == (178, 1)


@pytest.mark.parametrize("right", ["ns(dow, 3)", "log(x, z)", "I(dow == 1)", "I(year == '2006')"])
def test_wrong_types_name_the_term(frame, right):
    with pytest.raises(TypeError, match="In the formula's term"):
        terms(right, frame)


def test_numbers_held_as_text_are_pointed_out(frame):
    frame["ozone"] = ["<5", *frame.x.iloc[1:].round(1).astype(str)]
    with pytest.warns(DataWarning, match="numbers as text .apart from <5"):
        terms("ozone", frame)


def test_a_factor_with_one_level(frame):
    with pytest.raises(ValueError, match=r"'C\(year\)' is constant"):
        terms("C(year)", frame, np.arange(92))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rank_check_names_only_the_collinear_terms_in_any_units(frame, unit):
    frame["sum"] = unit * (frame.x - 2 * frame.z + 273.15)
    Formula("deaths ~ dow + x + sum + year").design(frame).check_rank()
    with pytest.raises(ValueError, match="terms 'x', 'z', 'sum' are collinear"):
        Formula("deaths ~ dow + x + z + sum + year").design(frame).check_rank()


def test_rank_check_on_a_subset(frame):
    design = Formula("deaths ~ x + I(year / 7)").design(frame)
    design.check_rank()
    for subset in (np.arange(92), (frame.year == 2013).to_numpy()):
        with pytest.raises(ValueError, match=r"term 'I\(year / 7\)' is constant"):
            design.check_rank(subset)
    with pytest.raises(ValueError, match="3 coefficients, but only 2 rows"):
        design.check_rank([0, 100])


def test_a_long_spline_of_time_has_full_rank():
    frame = pd.DataFrame({"time": np.arange(5114), "dow": np.resize(list("abcdefg"), 5114)})
    design = Formula("death ~ ns(time, 98) + dow").design(frame)
    assert [len(term.columns) for term in design.terms.values()] == [98, 6]
    design.check_rank()
