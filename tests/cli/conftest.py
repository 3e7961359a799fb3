import pandas as pd
import pytest

import support
from envepi.cli import main

ANALYSIS = """\
[data]
file = "table.csv"
time = "date"
area = "area"
geography = "edges.csv"

[model]
builder = "dlnm"
formula = "poisson ~ wind"
expected = "people"
spatial = "bym2"

[[model.crossbasis]]
exposure = "temp"
lag = 2
exposure_basis = "ns(df=2)"
lag_basis = "poly(degree=1)"

[fit]
seed = 1
draws = 200

[report]
reference = 20
at = [25]
checks = false
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """In a folder with a simulated table and its map, write ANALYSIS with some text replaced."""
    monkeypatch.chdir(tmp_path)
    support.frame().to_csv("table.csv", index=False)
    edges = [*map(list, support.EDGES), ["i", "i"]]
    pd.DataFrame(edges, columns=["from", "to"]).to_csv("edges.csv", index=False)

    def analysis(changes=None, name="analysis.toml"):
        text = ANALYSIS
        for old, new in (changes or {}).items():
            assert old in text
            text = text.replace(old, new)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return analysis


@pytest.fixture
def run(capsys):
    """Run a command, check its exit status, and return what it printed."""

    def command(*words, status=0):
        capsys.readouterr()
        found, said = main([str(word) for word in words]), capsys.readouterr()
        assert found == status, said.err
        return said

    return command
