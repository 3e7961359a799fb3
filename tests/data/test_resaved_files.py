"""The London deaths and the Chicago table, saved again in every form, against pandas' reading."""

import pandas as pd
import pytest
import rdata

import envepi

pytestmark = pytest.mark.filterwarnings("error::envepi.DataWarning")


@pytest.fixture(scope="module", params=["london", "chicago"])
def clean(request, public_data):
    if request.param == "chicago":
        frame = pd.read_csv(public_data / "chicago" / "chicago.csv", parse_dates=["date"])
        return frame.drop(columns=["year", "month"])
    frame = pd.read_csv(public_data / "london" / "lndmsoadeath.csv")
    frame.columns = ["year", "month", "day", "area", "name", "young", "old"]
    frame["date"] = pd.to_datetime(frame[["year", "month", "day"]])
    # London's names have no accents, and without one every code page is UTF-8.
    frame["name"] = frame["name"].str.replace("Hackney", "Hacknéy")
    return frame.drop(columns=["year", "month", "day"])


def check(path, clean, time="date", **options):
    keys = ["area", "date"] if "area" in clean else ["date"]
    panel = envepi.read_panel(path, time=time, area="area" if "area" in clean else None, **options)
    expected = clean.sort_values(keys, ignore_index=True)
    pd.testing.assert_frame_equal(panel.frame[list(clean)], expected, rtol=1e-12, atol=0)


TEXT = {
    "mark": {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
    "utf-16 and tabs": {"encoding": "utf-16", "sep": "\t", "na_rep": "NA"},
    "decimal commas": {"sep": ";", "decimal": ",", "na_rep": "."},
    "quoted decimal commas": {"decimal": ",", "quoting": 1},
    "day first": {"date_format": "%d/%m/%Y"},
    "month first": {"date_format": "%m/%d/%Y"},
}


@pytest.mark.parametrize("form", TEXT)
def test_dialects(clean, tmp_path, form):
    clean.to_csv(tmp_path / "a.csv", index=False, **TEXT[form])
    check(tmp_path / "a.csv", clean)


def test_titles_blank_rows_and_headers_in_a_code_page(clean, tmp_path):
    rows = clean.rename(columns=lambda name: f" {name.upper()} ").to_csv(index=False).splitlines()
    text = "\n".join(["Décès, daily", "", *rows[:99], "", *rows[99:], "", "Source: see credits"])
    (tmp_path / "a.csv").write_text(text, "cp1252")
    with pytest.warns(envepi.DataWarning, match="cp1252.*'Décès'"):
        check(tmp_path / "a.csv", clean)


def test_split_and_serial_dates(clean, tmp_path):
    dates = clean["date"].dt
    parts = clean.drop(columns="date").assign(year=dates.year, month=dates.month, day=dates.day)
    parts.to_csv(tmp_path / "a.csv", index=False)
    check(tmp_path / "a.csv", clean, time=["year", "month", "day"])
    serials = (clean["date"] - pd.Timestamp("1900-01-01")).dt.days + 2
    clean.assign(date=serials).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(envepi.DataWarning, match="1900 system"):
        check(tmp_path / "a.csv", clean)


def test_ambiguous_dates_name_the_option_that_settles_them(clean, tmp_path):
    early = clean[clean["date"].dt.day <= 12]
    early.to_csv(tmp_path / "a.csv", index=False, date_format="%d/%m/%y")
    with pytest.raises(ValueError, match="dayfirst="):
        check(tmp_path / "a.csv", early)
    with pytest.raises(ValueError, match="earliest_year="):
        check(tmp_path / "a.csv", early, dayfirst=True)
    check(tmp_path / "a.csv", early, dayfirst=True, earliest_year=1980)


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.dta", "a.rds"])
def test_formats(clean, tmp_path, name):
    path = tmp_path / name
    match path.suffix:
        case ".xlsx":
            clean.to_excel(path, index=False)
        case ".parquet":
            clean.to_parquet(path)
        case ".dta":
            clean.to_stata(path, write_index=False, convert_dates={"date": "td"}, version=118)
        case ".rds":
            text = clean.astype({"date": "str"})
            rdata.write_rds(path, text.astype(dict.fromkeys(text.select_dtypes("str"), object)))
    check(path, clean)


def test_the_published_files(public_data, london, chicago):
    for name in ("chicago.csv", "chicagoNMMAPS.rda"):
        frame = envepi.read_panel(public_data / "chicago" / name, time="date").frame
        expected = chicago.frame.astype({"dow": "str"})
        pd.testing.assert_frame_equal(frame.astype({"dow": "str"}), expected, check_dtype=False)
    with pytest.warns(envepi.DataWarning, match="No area has a count from 2006-09-01"):
        panel = envepi.read_panel(
            public_data / "london" / "lndmsoadeath.csv",
            time=["Year", "Month", "Day"],
            area="MSOA Code",
            geography=public_data / "london" / "lndmsoashp.zip",
            complete=["0-74", "75+"],
        )
    assert panel.frame["75+"].equals(london.frame["deaths_75plus"])
    assert (panel.geography.adjacency != london.geography.adjacency).nnz == 0
