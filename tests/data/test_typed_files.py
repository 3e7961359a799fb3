"""Workbooks, Parquet, Stata and R files. R itself wrote those in files/, by files/make.R."""

import datetime as dt
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import envepi
from envepi import DataWarning
from envepi.data import read_table

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parent / "files"
DAYS = pd.date_range("2006-06-01", periods=3).tolist()


def workbook(path, mac=False, **sheets):
    """Write rows of cells. A cell may be a value with its number format."""
    old = path.suffix == ".xls"
    book = xlwt.Workbook() if old else openpyxl.Workbook()
    if mac:
        book.dates_1904, book.epoch = True, CALENDAR_MAC_1904
    for name, rows in sheets.items():
        sheet = book.add_sheet(name) if old else book.create_sheet(name)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                value, shown = cell if isinstance(cell, tuple) else (cell, "General")
                if old:
                    sheet.write(i, j, value, xlwt.easyxf(num_format_str=shown))
                else:
                    sheet.cell(i + 1, j + 1, value).number_format = shown
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["book.xlsx", "book.xls"])
@pytest.mark.parametrize(("mac", "serial"), [(False, 38869), (True, 37407)])
@pytest.mark.parametrize("shown", ["dd/mm/yyyy", "General"])
def test_workbooks_in_both_date_systems(tmp_path, name, mac, serial, shown):
    rows = [["Deaths by area"], [], [None, "Date", "Area", "Temp", "Hot"]]
    for k, temp in enumerate([1.234, "2,5", None]):
        rows.append([None, (serial + k, shown), (k + 1, "00"), temp, k == 1])
    path = workbook(tmp_path / name, mac, About=[["Made up"]], Data=[*rows, [], ["Source: none"]])
    table = read_table(path, time="date", ids="area")
    expected = {"date": DAYS, "area": ["01", "02", "03"], "temp": [1.234, 2.5, np.nan]}
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected | {"hot": [False, True, False]}))
    assert "'Data' is read" in table.attrs["notes"][1]


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Men=[["t", "n"], [1, 2]], Women=[["t", "n"], [1, 3]])
    with pytest.raises(ValueError, match=r"several sheets: 'Men', 'Women'.*sheet="):
        read_table(path, time="t")
    with pytest.raises(ValueError, match="no sheet 'All'"):
        read_table(path, sheet="All")
    assert read_table(path, sheet="women")["n"].tolist() == [3]


def test_cells_that_would_pass_for_something_else(tmp_path):
    def read(*cells, **options):
        rows = [["n", "x"], *([k, cell] for k, cell in enumerate(cells))]
        return read_table(workbook(tmp_path / "a.xlsx", Data=rows), **options)

    with pytest.raises(ValueError, match="B3 hold formulas that were never calculated"):
        read(1, "=B2+1")
    with pytest.warns(DataWarning, match=r"'#DIV/0!' \(row 3\)"):
        read(1, "#DIV/0!")
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(0.5, "1.234")
    with pytest.raises(ValueError, match="swaps"):
        read((dt.datetime(2006, 12, 6), "mm/dd/yyyy"), "13/06/2006", time="x")


def test_a_cell_in_the_far_corner_costs_little(tmp_path):
    book = openpyxl.Workbook()
    for row in [["t", "n"], [1, 2], [2, 3]]:
        book.active.append(row)
    book.active["XFD200000"] = "checked"
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx").to_dict("list") == {"t": [1, 2], "n": [2, 3]}


def test_parquet(tmp_path):
    frame = pd.DataFrame({"date": [day.date() for day in DAYS], "area": ["NA", "01", "1"]})
    frame["temp"] = [Decimal("1.234"), None, Decimal("-999")]
    frame["n"] = pd.array([1, None, 3], "Int8")
    frame.set_index("date").to_parquet(tmp_path / "a.csv")
    expected = frame.assign(date=DAYS, temp=[1.234, np.nan, np.nan], n=[1, np.nan, 3])
    pd.testing.assert_frame_equal(
        read_table(tmp_path / "a.csv", time="date", missing=-999), expected
    )


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_and_dates(tmp_path, version):
    path = tmp_path / "a.dta"
    frame = pd.DataFrame({"date": DAYS, "area": ["01", "NA", ""], "sex": [2, 1, 2]})
    frame = frame.assign(n=np.int8([100, 99, 1]), year=2006, month=[6, 7, 8])
    labels = {"sex": {1: "male", 2: "female"}, "n": {99: "unknown"}}
    labels["month"] = {6: "giugno", 7: "luglio", 8: "agosto"}
    options = {"convert_dates": {"date": "td"}, "write_index": False, "version": version}
    frame.to_stata(path, value_labels=labels, **options)
    with pytest.warns(DataWarning, match="99 = 'unknown'.*missing="):
        table = read_table(path, time="date")
    assert table["date"].tolist() == DAYS
    assert table["area"].fillna("none").tolist() == ["01", "NA", "none"]
    assert table["sex"].tolist() == ["female", "male", "female"]
    assert table["sex"].cat.categories.tolist() == ["male", "female"]
    assert (table["n"] + table["n"]).tolist() == [200, 198, 2]
    table = read_table(path, time=["year", "month"], missing=99)
    assert table["n"].isna().tolist() == [False, True, False]
    assert table[table.attrs["time"]][2] == pd.Timestamp("2006-08-01")
    assert read_table(path, labels=False)["sex"].tolist() == [2, 1, 2]


@pytest.mark.parametrize("name", ["several.RData", "deaths.rds"])
def test_r_columns(name):
    table = read_table(FILES / name, time="date", ids="area")
    expected = {
        "date": DAYS,
        "area": pd.Categorical(["NA", "01", "Évora"], ["NA", "Évora", "01"]),
        "band": pd.Categorical(["low", None, "high"], ["low", "high"], ordered=True),
        "deaths": [1, np.nan, 3],
        "temp": [1.234, np.nan, -2],
        "hot": pd.array([True, None, False]),
        "name": ["NA", None, "b"],
        "sex": pd.Categorical(["female", "male", "female"], ["male", "female"]),
        "big": [5, 6, 7],
    }
    pd.testing.assert_frame_equal(table.drop(columns=["rome", "local"]), pd.DataFrame(expected))
    assert np.isnan(np.sqrt(table["temp"][:2])[1])
    assert "left out: basis" in " ".join(table.attrs["notes"])


def test_r_midnights_keep_their_dates():
    path = FILES / "deaths.rds"
    assert envepi.read_panel(path, time="rome").frame["rome"].tolist() == DAYS
    with pytest.raises(ValueError, match="timezone="):
        envepi.read_panel(path, time="local")
    panel = envepi.read_panel(path, time="local", timezone="Europe/Rome")
    assert panel.frame["local"].tolist() == DAYS


def test_r_objects():
    with pytest.raises(ValueError, match=r"data frames: 'deaths', 'weather', 'twice'\..*sheet="):
        read_table(FILES / "several.RData", time="date")
    assert read_table(FILES / "several.RData", sheet="weather")["wind"].tolist() == [1, 2]
    with pytest.raises(ValueError, match="2 different columns named 'x'"):
        read_table(FILES / "several.RData", sheet="twice")
    with pytest.raises(ValueError, match=r"None of its objects \(matrix\) is a data frame"):
        read_table(FILES / "matrix.rds")


@pytest.mark.parametrize("kind", ["excel", "parquet", "stata", "r"])
def test_a_file_that_was_cut_off(tmp_path, kind):
    path = tmp_path / "a.xlsx"
    if kind != "r":
        getattr(pd.DataFrame({"n": range(500)}), f"to_{kind}")(path)
    whole = (FILES / "several.RData" if kind == "r" else path).read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match=r"a\.xlsx: .*damaged"):
        read_table(path)


def test_an_archive_is_not_a_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("deaths.csv", "t,n\n1,2\n")
    assert read_table(tmp_path / "a.zip").to_dict("list") == {"t": [1], "n": [2]}


def test_missing_codes_hold_in_single_precision_and_under_labels(tmp_path):
    frame = pd.DataFrame({"temp": np.array([20, 999.9, 21], "f4"), "flu": np.int8([0, 9, 1])})
    labels = {"flu": {0: "no", 1: "yes", 9: "unknown"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    table = read_table(tmp_path / "a.dta", missing=[999.9, 9])
    assert table.isna().to_numpy().tolist() == [[False, False], [True, True], [False, False]]
    assert list(table["flu"].cat.categories) == ["no", "yes"]


def test_local_midnights_kept_in_utc_are_not_taken_quietly(tmp_path):
    def read(zone, start):
        days = pd.date_range(start, periods=8, tz=zone).tz_convert("UTC")
        pd.DataFrame({"date": days, "deaths": range(8)}).to_parquet(tmp_path / "a.parquet")
        return read_table(tmp_path / "a.parquet", time="date")

    with pytest.warns(DataWarning, match="timezone="):
        read("Pacific/Auckland", "2020-06-01")
    with pytest.raises(ValueError, match="timezone="):
        read("Europe/London", "2020-03-26")


def test_a_week_without_a_weekday_is_no_date(tmp_path):
    (tmp_path / "a.csv").write_text("week,deaths\n2020-W01,3\n2020-W02,4\n")
    with pytest.raises(ValueError, match="no weekday"):
        read_table(tmp_path / "a.csv", time="week", date_format="%Y-W%W")
