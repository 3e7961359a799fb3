import datetime as dt

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import envepi
from envepi import DataWarning
from envepi.data import read_table

pytestmark = pytest.mark.filterwarnings("error::envepi.DataWarning")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("times") / "times.csv"


def read(path, cells, time="date", **options):
    head = time if isinstance(time, str) else ";".join(time)
    path.write_text(f"{head};n\n" + "".join(f"{cell};1\n" for cell in cells))
    table = read_table(path, time=time, **options)
    return table[table.attrs["time"]]


@pytest.mark.parametrize(
    ("cells", "options", "first"),
    [
        (["01/02/2006", "13/02/2006"], {}, "2006-02-01"),
        (["1/2/2006", "1/13/2006"], {}, "2006-01-02"),
        (["01.02.2006"], {"dayfirst": True}, "2006-02-01"),
        (["1/2/2006 12:30 AM"], {"dayfirst": False}, "2006-01-02 00:30"),
        (["01/02/55"], {"dayfirst": True, "earliest_year": 1950}, "1955-02-01"),
        (["01-Feb-49"], {"earliest_year": 1950}, "2049-02-01"),
        (["55/02/01"], {"date_format": "%y/%m/%d", "earliest_year": 1950}, "1955-02-01"),
        (["01022006"], {"date_format": "%d%m%Y"}, "2006-02-01"),
        (["01feb2006", "Thursday, February 2, 2006"], {}, "2006-02-01"),
        (["Feb 2006", "03/2006", "2006m4"], {}, "2006-02-01"),
        (["20060201"], {}, "2006-02-01"),
        (["2006-W05"], {}, "2006-01-30"),
        (["38749,5"], {"origin": 1900}, "2006-02-01 12:00"),
        (["37287"], {"origin": 1904}, "2006-02-01"),
        (["13180"], {"origin": "1970-01-01"}, "2006-02-01"),
        (["2006-01-31T23:00:00Z"], {"timezone": "Europe/Rome"}, "2006-02-01 00:00+01:00"),
        (
            ["2006-03-26 01:00+01:00", "2006-03-26 03:00+02:00"],
            {"timezone": "Europe/Rome"},
            "2006-03-26 00:00Z",
        ),
        (["2006;02;01"], {"time": ["ano", "mes", "dia"]}, "2006-02-01"),
        (["1;February;2006"], {"time": ["Day", "Month", "Year"]}, "2006-02-01"),
        (["6;2;1;13"], {"time": ["y", "m", "d", "h"], "earliest_year": 2000}, "2006-02-01 13:00"),
        (["2006;5"], {"time": ["year", "iso_week"]}, "2006-01-30"),
        (["2006;32"], {"time": ["year", "doy"]}, "2006-02-01"),
    ],
)
def test_dates(path, cells, options, first):
    assert read(path, cells, **options)[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2006", "02/02/2006"], {}, "cannot be told apart. Pass dayfirst="),
        (
            [f"01/{m}/{y}" for y in (2006, 2007) for m in range(1, 13)] + ["01/21/2008"],
            {},
            "told apart",
        ),
        (["13/02/2006", "14/02/2006", "02/15/2006"], {}, r"'02/15/2006' \(line 4\).*other way"),
        (["13/02/2006"], {"dayfirst": False}, "dayfirst=False does not fit"),
        (["2006-01-02", "13/02/2006"], {}, "swaps"),
        (["13/02/06"], {}, "year could come first or last"),
        (["13/02/87"], {}, "earliest_year="),
        (["30/02/2006"], {}, "no such date"),
        (["2006-02-01", "2006-02"], {}, "without a day"),
        (["2013-06-01", "20130-06-02"], {}, r"'20130-06-02' \(line 3\).*limits"),
        (["2013-06-01", "1013-06-02", "2013-06-03"], {}, "500 years.*such as 1013-06-02"),
        (["20130601", "20130602", "201300603"], {}, "'201300603'.*limits"),
        (["38749", "38750", "3875100"], {}, "'3875100'.*limit"),
        (["38749", "38750", "2006-02-03"], {}, "among numbers"),
        (["2006-02-01", "NA", "2006-02-03"], {}, "missing at line 3"),
        (["2006-02-01", "soon", "2006-02-03"], {}, "'soon'.*date_format="),
        (["2006-01-31T23:00:00Z"], {}, "day early.*timezone="),
        (["2006-02-01"], {"timezone": "Rome"}, "timezone='Rome'"),
        (["2013;6;1", "20130;6;2"], {"time": ["y", "m", "d"]}, r"'20130-6-2' \(line 3\).*limits"),
        (["2013;6;31"], {"time": ["y", "m", "d"]}, "no such date"),
        (["2013;53"], {"time": ["year", "week"]}, "no such date"),
        (["2013-07"], {"time": "week"}, "weeks or months"),
        (["2013;2"], {"time": ["year", "quarter"]}, "cannot be made into dates"),
    ],
)
def test_doubtful_dates_are_refused(path, cells, options, message):
    with pytest.raises(ValueError, match=message):
        read(path, cells, **options)


def test_serial_numbers_are_dates_unless_they_count_steps(path):
    with pytest.warns(DataWarning, match="from 2006-02-01, in the 1900 system.*origin=1904"):
        assert read(path, [38749, 38750])[1] == pd.Timestamp("2006-02-02")
    assert envepi.read_panel(path, time="date", step=1).frame["date"].tolist() == [38749, 38750]
    with pytest.warns(DataWarning, match="without a calendar.*origin="):
        read(path, [13180, 13181])


def test_a_stray_year_within_the_limits_is_named(path):
    with pytest.warns(DataWarning, match="2103-06-21 in 'date' lie far"):
        read(path, [f"2013-06-{day:02}" for day in range(1, 21)] + ["2103-06-21"])


@given(
    st.lists(st.dates(dt.date(1950, 1, 1), dt.date(2049, 12, 31)), min_size=1, max_size=5),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%d %b %Y"]),
)
def test_dates_are_right_or_refused_with_the_option_that_settles_them(path, dates, pattern):
    cells = [date.strftime(pattern) for date in dates]
    try:
        outcome = read(path, cells, earliest_year=1950).dt.date.tolist()
    except ValueError as error:
        outcome = str(error)
    assert outcome == dates or "dayfirst=" in outcome or "date_format=" in outcome
    assert read(path, cells, date_format=pattern, earliest_year=1950).dt.date.tolist() == dates


def test_an_unknown_time_zone_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("date,deaths\n2006-06-01,3\n2006-06-02,4\n")
    with pytest.raises(ValueError, match="'Rome' is not the name of a time zone"):
        read_table(tmp_path / "a.csv", time="date", timezone="Rome")
