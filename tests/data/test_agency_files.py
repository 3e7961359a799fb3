"""Tables and maps as agencies publish them. All the data are made up."""

import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from shapely import box

from envepi import DataWarning, Panel, read_panel
from envepi.data import Step, as_geography, read_table
from envepi.data.periods import periods_of
from envepi.storage._tables import read_panel as restored
from envepi.storage._tables import write_panel

pytestmark = pytest.mark.filterwarnings("error::envepi.DataWarning")

FILES = Path(__file__).parent / "files"
DAYS = pd.date_range("2019-01-13", periods=9, unit="us")


@pytest.fixture
def saved(tmp_path):
    def save(lines, name="table.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize("count", [1, 30, 700])
@pytest.mark.parametrize(
    ("opening", "note"),
    [
        (['"---"'], '"Note {}: see part 2, or 3."'),
        (["-----"], "Caveats{}:"),
        ([""], "These figures for week {} are provisional, and may change"),
        (["Notes"], "{};Deaths are by date of registration"),
        (["Source: an office"], "{}"),
        ([], "* Figure {} is provisional"),
    ],
)
def test_a_footer_of_any_length_is_left_out(saved, opening, note, count):
    rows = [f"{day:%Y-%m-%d};{k};2.5" for k, day in enumerate(DAYS)]
    lines = ["date;deaths;temp", *rows, *opening, *map(note.format, range(count))]
    assert read_panel(saved(lines), time="date").frame["deaths"].tolist() == [*range(9)]


def test_rows_below_a_rule_are_never_lost(saved):
    rows = [f"{day:%Y-%m-%d},{k},2.5" for k, day in enumerate(DAYS)]
    with pytest.raises(ValueError, match="line 7"):
        read_panel(saved(["date,deaths,temp", *rows[:5], "---", *rows[5:]]), time="date")


def test_a_query_systems_subtotals_are_left_out(saved):
    lines = ['"Notes"\t"State"\t"Date"\t"Deaths"']
    for state in "ab":
        lines += [f'\t"{state}"\t"{day:%Y/%m/%d}"\t4' for day in DAYS] + [
            f'"Total"\t"{state}"\t\t36'
        ]
    lines += ['"Total"\t\t\t72', '"---"', '"Dataset: made up"', '"---"', "Messages:"]
    assert read_panel(saved(lines), time="Date", area="State").frame["Deaths"].sum() == 72


@pytest.mark.parametrize("hour", ["{:02}:00", "{}:00:00", "{}", "{}00", "{}h00"])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("time", [["Day", "Time"], ["Time", "Day"]])
def test_a_date_beside_an_hour(saved, hour, first, time):
    hours = range(first, first + 24)
    rows = [f"{day:%d/%m/%Y},{hour.format(h)},1.5" for day in DAYS[:2] for h in hours]
    panel = read_panel(saved(["Day,Time,no2", *rows]), time=time)
    expected = pd.date_range(DAYS[0] + pd.Timedelta(hours=first), periods=48, freq="h")
    assert_array_equal(panel.frame["date"], expected)


@pytest.mark.parametrize(
    ("header", "row", "time"),
    [
        ("date", "{0:%Y-%m-%d} {1:02}:00", "date"),
        ("date", "{0:%Y-%m-%d}T{1:02}:00:00", "date"),
        ("date", "{0:%d.%m.%Y} {1:02}:00", "date"),
        ("year,month,day,hour", "{0:%Y,%m,%d},{1}", ["year", "month", "day", "hour"]),
    ],
)
def test_24_00_is_the_next_midnight(saved, header, row, time):
    days = pd.date_range("2019-12-30", periods=3)
    rows = [row.format(day, hour) + ",1.5" for day in days for hour in range(1, 25)]
    times = read_panel(saved([f"{header},no2", *rows]), time=time).frame["date"]
    assert_array_equal(times, pd.date_range("2019-12-30 01:00", "2020-01-02", freq="h"))


def test_days_stamped_24_00_keep_their_dates(saved):
    for separator, time in ((" ", "day"), (",", ["day", "hour"])):
        header = "day,hour,no2" if separator == "," else "day,no2"
        rows = [f"{day:%Y-%m-%d}{separator}24:00,1.5" for day in DAYS]
        panel = read_panel(saved([header, *rows]), time=time)
        assert_array_equal(panel.frame[panel.time], DAYS)


def test_an_hour_that_does_not_exist_is_named(saved):
    with pytest.raises(ValueError, match=r"'25:00' \(line 3\), which is no time of day"):
        read_table(
            saved(["date,hour", "2019-01-01,23:00", "2019-01-01,25:00"]), time=["date", "hour"]
        )


@pytest.mark.parametrize(
    "form", ["{}W{:02}", "{}-W{:02}", "{} W{}", "{}w{}", "{}{:02}", "{}-{:02}"]
)
def test_written_weeks_are_isos(saved, form):
    rows = [form.format(*week) + ",9" for week in [(2015, 52), (2015, 53), (2016, 1), (2016, 2)]]
    times = read_panel(saved(["week,deaths", *rows]), time="week").frame["week"]
    assert_array_equal(times, pd.date_range("2015-12-21", periods=4, freq="7D"))


def test_years_of_52_weeks_have_no_holes(saved, tmp_path):
    weeks = [(year, week) for year in range(2014, 2022) for week in range(1, 53)]
    starts = [pd.Timestamp(year, 1, 1) + pd.Timedelta(weeks=week - 1) for year, week in weeks]
    stata = pd.DataFrame({"week": starts, "deaths": range(len(weeks))})
    stata.to_stata(tmp_path / "a.dta", convert_dates={"week": "tw"}, write_index=False)
    shown = saved(["week,deaths", *(f"{y}w{w},{k}" for k, (y, w) in enumerate(weeks))], "a.csv")
    parts = saved(["year,week,deaths", *(f"{y},{w},{k}" for k, (y, w) in enumerate(weeks))])

    with pytest.warns(DataWarning, match="week 53 of 2015, 2020 is absent.*weeks='52'"):
        read_panel(parts, time=["year", "week"])
    for panel in (
        read_panel(tmp_path / "a.dta", time="week"),
        read_panel(shown, time="week"),
        read_panel(parts, time=["year", "week"], weeks=52),
    ):
        assert panel.step == restored(write_panel(panel)).step == Step(1, "week", years_of_52=True)
        assert_array_equal(panel.frame[panel.time], pd.DatetimeIndex(starts))
        assert_array_equal(panel.history("deaths", [1])[1:, 0], range(len(weeks) - 1))

    gappy = Panel(stata.drop(index=[51, 52]), time="week", complete="deaths")
    assert_array_equal(gappy.frame["week"], pd.DatetimeIndex(starts))
    days = Panel(pd.DataFrame({"date": pd.date_range("2014", "2021-12-31")}), time="date")
    periods = periods_of(gappy, days)
    assert_array_equal(np.bincount(periods.row), periods.length)
    assert periods.length[[50, 51, 155]].tolist() == [7, 8, 9]


@pytest.fixture
def long():
    dates = pd.date_range("2019-12-16", periods=5, freq="7D", unit="us")
    rows = pd.MultiIndex.from_product([["01", "02", "03"], dates], names=["area", "date"])
    return rows.to_frame(index=False).assign(deaths=np.arange(15) + 20)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("heading", [None, "%Y-%m-%d", "%GW%V", "X%Y.%m.%d", "%d/%m/%Y"])
def test_a_wide_table_gives_the_long_one(long, tmp_path, suffix, heading):
    if heading is None:
        wide = long.pivot(index="date", columns="area", values="deaths")
    else:
        wide = long.pivot(index="area", columns="date", values="deaths")
        wide.columns = wide.columns.strftime(heading)
    wide = wide.assign(Total=wide.sum(axis=1)).reset_index()
    path = tmp_path / f"wide.{suffix}"
    getattr(wide, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path, index=False)

    frame = read_panel(path, time="date", area="area", wide="deaths").frame
    assert frame[[*long]].to_dict("list") == long.to_dict("list")
    with pytest.raises(ValueError, match=r"wide='deaths'|column names"):
        read_panel(path, time="date", area="area")


def test_a_column_for_each_week_beside_the_year(saved):
    lines = ["area,pm10,year," + ",".join(f"Week {k}" for k in range(1, 54))]
    lines += ["a,1.5,2015," + ",".join(["7"] * 53), "a,2.5,2016," + "8," * 52]
    panel = read_panel(saved(lines), time=["year", "week"], area="area", wide="deaths")
    assert_array_equal(panel.step_index, range(105))
    assert panel.frame.groupby("pm10")["deaths"].sum().tolist() == [7 * 53, 8 * 52]


def test_wide_needs_a_key_to_fill(saved):
    with pytest.raises(ValueError, match="Just one of 'date' must then be absent"):
        read_panel(saved(["date,a,b", "2019-01-01,1,2"]), time="date", wide="deaths")


def test_a_table_in_a_zip(long, tmp_path):
    long.to_excel(tmp_path / "book.xlsx", index=False, sheet_name="Data")
    path = tmp_path / "download"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("../out/deaths.csv", long.to_csv(index=False))
        archive.writestr("__MACOSX/._deaths.csv", "\0\5")
        archive.writestr("README.txt", "Made up.")
    assert read_table(path)["deaths"].tolist() == long["deaths"].tolist()

    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("codes.csv", "area,name\n01,North\n")
    assert len(read_panel(path, time="date", area="area")) == 15
    with zipfile.ZipFile(path, "a") as archive:
        archive.write(tmp_path / "book.xlsx", "book.xlsx")
    with pytest.raises(ValueError, match=r"several files.*sheet="):
        read_panel(path, time="date", area="area")
    for sheet in ("deaths.csv", "book.xlsx", "Data"):
        assert len(read_panel(path, time="date", area="area", sheet=sheet)) == 15
    assert {file.name for file in tmp_path.iterdir()} == {"book.xlsx", "download"}


@pytest.mark.parametrize("name", ["workspace.RData", "workspace_text.RData", "list.rds"])
def test_a_table_among_other_objects_of_r(name):
    frame = read_panel(FILES / name, time="date").frame
    assert frame["deaths"].tolist() == [3, 5, 4, 9] * 5
    assert_array_equal(frame["date"], pd.date_range("2006-06-01", periods=20))


@pytest.mark.parametrize(
    ("keys", "named"), [(["age"], "'age'."), (["age", "sex"], "'age' and in 'sex'.")]
)
def test_repeated_rows_name_the_columns_that_tell_them_apart(keys, named):
    levels = {"date": DAYS, "age": [0, 65, 85], "sex": ["f", "m"]}
    frame = pd.MultiIndex.from_product([levels[k] for k in ("date", *keys)], names=["date", *keys])
    frame = frame.to_frame(index=False).assign(office="x")
    frame.insert(0, "deaths", np.random.default_rng(0).poisson(900, len(frame)))
    with pytest.raises(ValueError, match=f"They differ in {named}"):
        Panel(frame, time="date")
    with pytest.raises(ValueError, match=r"more\. If it holds"):
        Panel(pd.concat([frame.drop_duplicates("date")] * 2), time="date")


ROW = [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]


@pytest.mark.parametrize("name", ["map.graph", "map.adj", "map.txt", "map", "map.gal"])
@pytest.mark.parametrize(
    "lines",
    [
        ["4", "1 1 2", "2 2 1 3", "3 1 2", "4 0"],
        ["4", "3 0", "0 1 1", "1 2 0 2", "2 1 1"],
        ["\ufeff 4\r", "1\t1\t2 \r", "", "2 2 1 3", "3 1 2", "4 0"],
    ],
)
def test_an_inla_graph(saved, lines, name):
    geography = as_geography(saved(lines, name))
    assert geography.labels.tolist() == [1, 2, 3, 4]
    assert geography.adjacency.toarray().tolist() == ROW
    assert "positions" in geography.notes[0]


def test_a_table_may_count_from_0_as_its_graph_does(saved):
    path = saved(["4", "0 1 1", "1 2 0 2", "2 1 1", "3 0"], "map.graph")
    panel = Panel(pd.DataFrame({"area": range(4)}), time=None, area="area", geography=path)
    assert panel.geography.islands.tolist() == [3]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["4", "1 1 2", "2 2 1 3", "3 1 2"], "promises 4 areas"),
        (["2", "1 1 2", "2 2 1"], "ends within the neighbours on line 3"),
        (["2", "1 1 2", "1 1 2"], "area 1 a second time"),
        (["2", "1 1 2", "2 1 b"], "'b', which is no whole number"),
        (["2", "1 1 2", "2 1 7"], "no entry of their own"),
    ],
)
def test_a_broken_inla_graph(saved, lines, message):
    with pytest.raises(ValueError, match=message):
        as_geography(saved(lines, "map.graph"))


def test_lists_of_neighbours_from_r():
    for source in (
        {"obj": FILES / "neighbours.rds"},
        {"obj": FILES / "neighbours.rda", "layer": "weights"},
    ):
        geography = as_geography(**source)
        order = geography.labels.get_indexer(["01", "NA", "São", "04"])
        assert geography.adjacency.toarray()[np.ix_(order, order)].tolist() == ROW
    numbered = as_geography(FILES / "neighbours.rda", layer="numbered")
    assert numbered.adjacency.toarray().tolist() == ROW
    assert "positions, from 1" in numbered.notes[0]
    with pytest.raises(ValueError, match="'numbered', 'weights'"):
        as_geography(FILES / "neighbours.rda")


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("stated", [0, 0x57])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_shapefile_with_accents_and_no_cpg(tmp_path, encoding, stated, zipped):
    names = ["Cœur", "São Paulo", "Évora"]
    shapes = [box(k, 0, k + 1, 1) for k in range(3)]
    path = tmp_path / "map.shp"
    gpd.GeoDataFrame({"name": names}, geometry=shapes, crs=27700).to_file(path, encoding=encoding)
    path.with_suffix(".cpg").unlink()
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[29] = stated
    path.with_suffix(".dbf").write_bytes(table)
    if zipped:
        parts = [*tmp_path.iterdir()]
        with zipfile.ZipFile(path := tmp_path / "map.zip", "w") as archive:
            for part in parts:
                archive.write(part, f"folder/{part.name}")

    if encoding == "utf-8":
        geography = as_geography(path, area="name")
    else:
        with pytest.warns(DataWarning, match="no .cpg file.*'Cœur'"):
            geography = as_geography(path, area="name")
    assert geography.labels.tolist() == names
