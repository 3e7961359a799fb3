import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from envepi.common.messages import DataWarning
from envepi.data import Panel

pytestmark = pytest.mark.filterwarnings("error::envepi.common.messages.DataWarning")


def table():
    days = pd.date_range("2020-02-27", periods=4)
    return pd.DataFrame({"area": list("aaaabbbb"), "date": [*days, *days], "x": np.arange(8.0)})


def make(frame):
    return Panel(frame, time="date", area="area")


def series(values):
    return Panel(pd.DataFrame({"t": range(len(values)), "y": values}), time="t")


@given(st.permutations(range(8)))
def test_row_order_does_not_matter(order):
    panel = make(table().iloc[order])
    pd.testing.assert_frame_equal(panel.frame, table())
    assert_array_equal(panel.area_index, [0, 0, 0, 0, 1, 1, 1, 1])
    assert_array_equal(panel.step_index, [0, 1, 2, 3, 0, 1, 2, 3])


def test_nothing_changes_a_panel_and_it_changes_nothing():
    frame = table().astype({"date": str})
    before = frame.copy()
    panel = make(frame)
    pd.testing.assert_frame_equal(frame, before)
    for view in (frame, panel.frame, panel.variables):
        view.loc[0, "x"] = 99
    panel.numeric("x")[:] = 99
    assert panel.frame.x[0] == panel.variables.x[0] == 0
    with pytest.raises(AttributeError):
        panel.time = "x"
    with pytest.raises(ValueError, match="read-only"):
        panel.step_index[0] = 1


def test_keys_may_be_in_the_index_and_panels_pickle():
    panel = pickle.loads(pickle.dumps(make(table().set_index(["area", "date"]))))
    pd.testing.assert_frame_equal(panel.frame, table())
    assert "8 rows, 2 areas, 2020-02-27 to 2020-03-01" in repr(panel)


def test_ordered_categories_set_the_order_of_areas():
    def areas(ordered):
        kind = pd.CategoricalDtype(["z", "b", "a"], ordered)
        return make(table().astype({"area": kind})).areas.tolist()

    assert areas(True) == ["b", "a"]
    assert areas(False) == ["a", "b"]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (table().iloc[[0, 1, 5, 5, 5]], r"more than one row for b at 2020-02-28\. "),
        (table().assign(area=[*"aaaabbb", " "]), "'area' is missing at rows 7"),
        (table().assign(date=lambda f: f.date.mask(f.x == 2)), "'date' is missing at rows 2"),
        (table().rename(columns={"date": "Date "}), "Did you mean 'Date '"),
        (table().rename(columns={"x": "date"}), "more than one column named 'date'"),
        (table().iloc[:0], "no rows"),
    ],
)
def test_unusable_tables(frame, message):
    with pytest.raises(ValueError, match=message):
        make(frame)


@pytest.mark.parametrize("ids", [("01", "1"), ("North", "NORTH"), ("North", "North.")])
def test_ids_that_look_alike_are_pointed_out(ids):
    with pytest.warns(DataWarning, match=f"{ids[0]!r}, {ids[1]!r}"):
        make(table().assign(area=np.repeat(ids, 4)))


def test_spaces_and_unicode_forms_do_not_split_an_area():
    panel = make(table().assign(area=["Süd", "Su\u0308d", " Süd", "Süd", *"bbbb"]))
    assert panel.areas.tolist() == ["Süd", "b"]


def test_derived_variables_yield_to_the_tables_own():
    variables = make(table().assign(year=1)).variables
    assert variables.dow.tolist()[:4] == ["Thursday", "Friday", "Saturday", "Sunday"]
    assert variables.dow.min() == "Thursday"
    assert variables.dow.cat.categories[0] == "Monday"
    assert variables.loc[3, ["doy", "month", "year", "t"]].tolist() == [61, 3, 1, 3]
    numbered = Panel(pd.DataFrame({"day": [5, 6, 8]}), time="day")
    assert numbered.variables.to_dict("list") == {"day": [5, 6, 8], "t": [0, 1, 3]}


@given(
    st.sets(st.tuples(st.integers(0, 2), st.integers(0, 12) | st.integers(0, 400)), min_size=1),
    st.lists(st.integers(-4, 6) | st.integers(-500, 500), max_size=5),
)
def test_lags_equal_a_dictionary_lookup(cells, lags):
    panel = Panel(pd.DataFrame(list(cells), columns=["a", "t"]), time="t", area="a", step=1)
    rows = {cell: i for i, cell in enumerate(sorted(cells))}
    assert panel.lag_index(lags).tolist() == [
        [rows.get((a, t - k), -1) for k in lags] for a, t in rows
    ]


def test_history_follows_the_calendar_across_winters_and_holes():
    dates = ["2006-08-29", "2006-08-30", "2006-08-31", "2007-06-01", "2007-06-03"]
    frame = pd.DataFrame({"date": dates, "x": [1, None, 3, 4, 5], "y": [None, None, 1, 0, 2]})
    panel, nan = Panel(frame, time="date"), np.nan
    expected = [[nan, nan], [1, nan], [nan, 1], [nan, nan], [nan, 4]]
    assert_array_equal(panel.history("x", [1, 2]), expected)
    assert_array_equal(panel.counts("y"), [nan, nan, 1, 0, 2])
    with pytest.raises(ValueError, match="whole numbers"):
        panel.lag_index([0.5])
    with pytest.raises(ValueError, match="one value for each"):
        panel.history([1, 2], [0])


@pytest.mark.parametrize(
    "values",
    [[3.0, None, 0], ["3", " ", "0.0"], pd.array([3, None, 0]), pd.Categorical(["3", None, "0"])],
)
def test_counts_in_any_type(values):
    assert_array_equal(series(values).counts("y"), [3, np.nan, 0])


@pytest.mark.parametrize("value", [3.4, -1, "<5", "1,5", np.inf])
def test_what_is_not_a_count_is_named_with_its_row(value):
    panel = make(table().assign(y=[0, 1, 2, 3, 4, value, 6, 7]))
    with pytest.raises(ValueError, match=r"'y'.*b at 2020-02-28"):
        panel.counts("y")


def test_expected_counts():
    panel = series([0, 1, 2])
    assert_array_equal(panel.assign(e=[0, 2, None]).expected("e", "y"), [0, 2, np.nan])
    for bad in (0, -1):
        with pytest.raises(ValueError, match=r"'e' is negative, or zero .* for 1\."):
            panel.assign(e=[1, bad, 1]).expected("e", "y")


def test_a_code_for_missing_values_is_pointed_out():
    with pytest.warns(DataWarning, match="-999"):
        series([12.0, -999, 14]).numeric("y")
    assert series([-80.0, -99, 14]).numeric("y")[1] == -99


def test_assign_with_awkward_names():
    panel = make(table())
    assert "PM2.5" not in panel.variables
    other = panel.assign(**{"PM2.5": lambda f: f.x * 2, "décès 75+": 1})
    assert other.variables["PM2.5"][7] == 14
    assert other.counts("décès 75+").sum() == 8
    assert "PM2.5" not in panel.frame
    with pytest.raises(ValueError, match=r"Did you mean 'PM2\.5'"):
        other.numeric("pm25")
    with pytest.raises(ValueError, match="identifies the rows"):
        panel.assign(date=1)
    with pytest.raises(ValueError, match="not indexed like"):
        panel.assign(z=table().x[::-1])


def test_importing_data_loads_no_heavy_library():
    code = "import sys, envepi.data, envepi.datasets; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pymc", "geopandas", "libpysal", "pooch"} & set(loaded)
