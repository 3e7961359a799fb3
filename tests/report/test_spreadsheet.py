import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envepi.report import write_csv


def cells(path, delimiter=","):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file, delimiter=delimiter))


def test_text_is_disarmed_in_cells_headers_and_index(tmp_path):
    index = pd.CategoricalIndex(["@a", "b-c"], name="+id")
    table = pd.DataFrame({"=x": ["=1+1", " -2+3"], "mixed": [-1.5, "-x"]}, index)
    assert cells(write_csv(table, tmp_path / "t.csv")) == [
        ["'+id", "'=x", "mixed"],
        ["'@a", "'=1+1", "-1.5"],
        ["b-c", "' -2+3", "'-x"],
    ]


def test_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"x": [-1 / 3, -1e-300, np.nan], "n": [-1, 2, 3], "é": True})
    table.index = pd.Index([-5.5, 0, 5], name="exposure")
    path = write_csv(table, tmp_path / "t.csv")
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    again = pd.read_csv(path, index_col=0)
    pd.testing.assert_frame_equal(again, table, check_exact=True)


@given(st.lists(st.text("=+-@;\t\r\n\"', a1＝", max_size=6), min_size=2, max_size=5))
def test_no_cell_starts_a_formula_whatever_the_separator(tmp_path_factory, texts):
    table = pd.DataFrame([texts], columns=texts)
    path = write_csv(table, tmp_path_factory.getbasetemp() / "any.csv")
    for delimiter in ",;\t":
        starts = {cell.strip()[:1] for row in cells(path, delimiter) for cell in row}
        assert not starts & set("=+-@＝")
    assert [c.replace("'", "") for c in cells(path)[1]] == [t.replace("'", "") for t in texts]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "t.csv").write_text("old")
    with pytest.raises(UnicodeError):
        write_csv(pd.DataFrame({"a": pd.Series(["\ud800"], dtype=object)}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
