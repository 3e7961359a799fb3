import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import envepi
from envepi import DataWarning
from envepi.data import read_table

pytestmark = pytest.mark.filterwarnings("error::envepi.DataWarning")

CLEAN = "date,area,deaths,temp\n2006-06-01,01,3,21.5\n2006-06-02,01,0,\n2006-06-01,Évora,1,-2.25\n"
HEAD, BODY = CLEAN.split("\n", 1)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.csv"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="module")
def read(write):
    return lambda content, **options: read_table(write(content), **options)


def lines(*cells, head="x"):
    """A file of semicolons whose second column has these cells."""
    return f"n;{head}\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells))


FORMS = {
    "clean": (CLEAN, "UTF-8 text, with fields separated by commas"),
    "utf-16 without a mark": (CLEAN.encode("utf-16-be"), "UTF-16-BE"),
    "utf-32": (CLEAN.encode("utf-32"), "UTF-32"),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), "commas"),
    "old mac": (CLEAN.replace("\n", "\r"), "commas"),
    "split accents": (CLEAN.replace("É", "E\u0301"), "commas"),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|"), "bars"),
    "titles": ("Deaths, by area, daily\nDate,2024-01-31\n\n" + CLEAN, "header is line 4"),
    "groups": (",,Health,Weather\n" + CLEAN, "'Health Weather'"),
    "units": (f"{HEAD}\n,,count,°C\n{BODY}", "'count °C'"),
    "totals": (CLEAN + "Total,,4,19.25\n", "'Total 4 19.25'"),
    "footnotes": (CLEAN + "\nProvisional\nSource: ONS, 2020\n* see notes,,,\n", "'Provisional'"),
    "joined files": (CLEAN.replace("\n2006-06-02", f"\n{HEAD}\n2006-06-02"), "at line 3"),
    "trailing commas": (f"{HEAD}\n" + BODY.replace("\n", ",\n") + ",,,,\n", "commas"),
    "capitals": (f"{HEAD.upper()}\n{BODY}", "lower case too: deaths, temp"),
    "typographic minus": (CLEAN.replace("-2.25", "−2.25"), "commas"),
    "full width": (CLEAN.replace("21.5", "２１．５"), "commas"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("named", [True, False])
def test_forms_give_the_clean_table_and_say_how(read, form, named):
    content, note = FORMS[form]
    named |= form == "capitals"
    table = read(content, **({"time": "date", "ids": "area"} if named else {}))
    expected = {
        "date": pd.to_datetime(["2006-06-01", "2006-06-02", "2006-06-01"]),
        "area": ["01", "01", "Évora"],
        "deaths": [3, 0, 1],
        "temp": [21.5, np.nan, -2.25],
    }
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))
    assert note in " ".join(table.attrs["notes"])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "table.csv: It is empty"),
        (HEAD, {}, "no rows of data"),
        (BODY, {}, "No row of column names.*header="),
        (CLEAN.replace("21.5", "21,5"), {}, "4 fields a line, but line 2 has 5"),
        (CLEAN.replace(",0,", ",0,5,"), {}, "line 3 has 5"),
        (CLEAN[:-9], {}, "line 4 has 2"),
        ("t,temp\n1,21,5\n2,20,5\n", {}, "header has 2 fields, but there are more at lines 2, 3"),
        (CLEAN.replace("21.5", '"21.5'), {}, "quotation mark on line 2"),
        ('t,note\n1,"a\n2,b\n3,c"\n', {}, "line 2.*runs on to line 4"),
        (CLEAN.replace("temp", "deaths"), {}, "2 different columns named 'deaths'"),
        ("date,deaths,\n,young,old\n2006-06-01,1,2\n", {"time": "date"}, "spread over lines 1, 2"),
        (CLEAN, {"time": "dates"}, "Did you mean 'date'"),
        (CLEAN.replace("temp", "AREA"), {"ids": "Area"}, "'area', 'AREA'"),
        (CLEAN, {"sheet": "a"}, "sheet= has no meaning"),
        (CLEAN, {"dayfirst": "no"}, "True or False"),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN.replace("Évora", "Москва").encode("cp1251"), {}, "Line 4 .*encoding="),
        (CLEAN.replace("Évora", "Kłodzko").encode("cp1250"), {}, "encoding="),
        (CLEAN.encode() + b"2006-06-03,S\xe3o,1,2\n", {}, "Line 5 is not UTF-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged"),
        (bytes(range(256)), {}, "neither text nor a known format"),
        ("<html><table>", {}, "HTML"),
        (lines("1.234", "2.500"), {}, r"'1\.234'.*decimals or thousands.*decimal="),
        ('t,x\n1,"1,234"\n', {}, "decimals or thousands"),
        ("t,x,y\n1,1.234,0.5\n2,987,1\n", {}, "decimals or thousands"),
        (lines("1,5", "2.5"), {}, "decimal points .* and decimal commas"),
        (lines("2.5"), {"decimal": ","}, "but decimal=','"),
    ],
)
def test_doubtful_files_are_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (lines("1.234", "987"), {"decimal": ","}, [1234, 987]),
        (lines("1.234", "987"), {"decimal": "."}, [1.234, 987]),
        (lines("1.234", "1.234.567"), {}, [1234, 1234567]),
        (lines("1.234", "0.125"), {}, [1.234, 0.125]),
        (lines("1.234;2,5", head="x;y"), {}, [1234]),
        (lines("1.234;2.5", head="x;y"), {}, [1.234]),
        ("t,x\n1,1.234\n", {}, [1.234]),
        (lines("1\u202f234,5", "1'000", "1,5E+02"), {}, [1234.5, 1000, 150]),
        (
            lines("NA", ".", "", "n/a", "-999.0", "<5", 2),
            {"missing": [-999, "<5"]},
            [np.nan] * 6 + [2],
        ),
        (lines("01", "2"), {}, ["01", "2"]),
        (lines('="01"', '="02"'), {}, ["01", "02"]),
        ("x\nNew York\nSan Remo\n", {}, ["New York", "San Remo"]),
        (lines("01.5", "02"), {}, [1.5, 2]),
        (lines("12345678901234567", "2"), {}, ["12345678901234567", "2"]),
        (lines("1.1", "1.10", "1E5"), {"ids": "x"}, ["1.1", "1.10", "1E5"]),
        (lines("2", "10"), {"ids": "x"}, [2, 10]),
        (lines("NA", "MI"), {}, ["NA", "MI"]),
        (lines("NA", "male"), {}, [np.nan, "male"]),
        (lines("TRUE", "false"), {}, [True, False]),
        (lines("1;1", head="x;x"), {}, [1]),
        (lines("1;2;3", head="X;y;y"), {"columns": ["x"]}, [1]),
        (lines("Москва").encode("cp1251"), {"encoding": "cp1251"}, ["Москва"]),
        ('"t" "x"\n"1" 1 0.5\n"7" 2 NA\n', {}, [0.5, np.nan]),
        ('"A" title\n1,x\n2,3\n', {"header": 2}, [3]),
    ],
)
def test_columns(read, content, options, expected):
    pd.testing.assert_series_equal(read(content, **options)["x"], pd.Series(expected, name="x"))


def test_suppressed_counts_are_never_numbers(write):
    path = write("t;deaths;temp\n1;<5;1,5\n2;1.234;2\n3;<5;3\n")
    with pytest.warns(DataWarning, match=r"'<5' \(lines 2, 4\).*missing="):
        panel = envepi.read_panel(path, time="t")
    assert panel.frame["deaths"].tolist() == ["<5", "1234", "<5"]
    with pytest.raises(ValueError, match="must hold numbers, but has '<5':"):
        panel.counts("deaths")


@pytest.mark.parametrize(
    ("content", "options", "message", "expected"),
    [
        (lines("São").encode("cp1252"), {}, "cp1252.*'São'", ["São"]),
        (lines("01", "NA"), {"ids": "x"}, "'NA' is read as an id", ["01", "NA"]),
        (lines("Total", "a"), {"ids": "x"}, "add up others", ["Total", "a"]),
        (lines("Male", "MALE"), {}, "look alike", ["Male", "MALE"]),
    ],
)
def test_guesses_are_warned_of(read, content, options, message, expected):
    with pytest.warns(DataWarning, match=message):
        assert read(content, **options)["x"].tolist() == expected


def test_panels_and_monitors_say_what_was_inferred(write):
    path = write("Site;Date;Lon;Lat;NO2\nNA;13/06/2022;16,8;41,1;3,5\nBA;14/06/2022;17;41;.\n")
    monitors = envepi.read_monitors(path, time="date", site="site", coords=("lon", "lat"), crs=4326)
    np.testing.assert_array_equal(monitors.matrix("no2"), [[np.nan, 3.5], [np.nan, np.nan]])
    panel = envepi.read_panel(path, time="Date", area="Site", geography=[("NA", "BA")])
    for result in (monitors, panel):
        assert all(
            x in repr(result) for x in ("semicolons", "Decimal commas", "day first", "1 day")
        )
    with pytest.raises(TypeError, match=r"no option sep=.*separator"):
        envepi.read_panel(path, time="date", sep=";")
    with pytest.raises(ValueError, match="'area' is missing at line 3"):
        envepi.read_panel(write(CLEAN.replace("01,0,", ",0,")), time="date", area="area")
    with pytest.raises(FileNotFoundError, match="no file at"):
        envepi.read_panel(path.with_name("other.csv"), time="date")


@given(
    rows=st.lists(
        st.tuples(
            st.text('0123456789NAé ,;"', min_size=1, max_size=5).map(lambda x: f"0{x}x"),
            st.integers(0, 10**7),
            st.none() | st.floats(-1e7, 1e7).map(lambda x: round(x, 2)),
        ),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "Deaths; by area, 2006\n\n"]),
    blank=st.sampled_from(["", "NA", "."]),
)
def test_any_dialect_gives_the_table_back(read, rows, separator, marks, encoding, title, blank):
    rows = [*rows, ("last", 1, 0.5)]
    marks = str.maketrans(dict(zip(",.", marks, strict=True)))
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [("id", "count", "value")]
        + [
            (id, f"{n:,}".translate(marks), blank if x is None else f"{x:,.2f}".translate(marks))
            for id, n, x in rows
        ]
    )
    table = read(
        (title + text.getvalue()).encode(encoding), ids="id", decimal=",."[marks[46] == "."]
    )
    pd.testing.assert_frame_equal(
        table, pd.DataFrame(rows, columns=["id", "count", "value"]), check_exact=True
    )


@pytest.mark.filterwarnings("ignore::envepi.DataWarning")
@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text(',;"\n.0a <', max_size=4))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, at, cut, insert):
    content = CLEAN[:at] + insert + CLEAN[at + cut :]
    try:
        outcome = len(read(content, time="date", ids="area"))
    except ValueError as error:
        outcome = str(error)
    assert outcome in (1, 2, 3, 4) or outcome.startswith("table.csv: ")
