import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

import envepi
from envepi.cli import main


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_does_not_load_pymc(flag):
    command = [sys.executable, "-X", "importtime", "-m", "envepi", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "envepi" in done.stdout
    assert "pymc" not in done.stderr


def test_the_demo_finds_the_truth(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path / "new")]) == 0
    said = capsys.readouterr()
    assert all(word in said.out for word in ("simulated", "Converged", "truth"))
    assert "warning" not in said.err
    table = pd.read_csv(tmp_path / "new" / "relative_risk.csv")
    assert (table["median"] / table["truth"]).between(0.93, 1.07).all()
    assert len(list(tmp_path.glob("new/*.png"))) == 5


def test_london_is_credited(public_data, tmp_path, capsys):
    assert main(["demo", "--data", "london", "--output", str(tmp_path)]) == 0
    assert "Office for National Statistics" in capsys.readouterr().out
    assert 1.1 < pd.read_csv(tmp_path / "relative_risk.csv", index_col=0).loc[24, "median"] < 1.3


def test_an_unwritable_folder(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["demo", "--output", str(tmp_path / "file" / "folder")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "--output" in line


def test_absent_data(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("ENVEPI_DATA", str(tmp_path))
    assert main(["demo", "--data", "london", "--output", str(tmp_path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "ENVEPI_DATA" in line


def test_an_unconverged_fit_fails(tmp_path, capsys, monkeypatch):
    from envepi.inference import fit

    def stalled(*args, **options):
        result = fit(*args, **options)
        return replace(result, diagnostics=replace(result.diagnostics, problems=("It stalled.",)))

    monkeypatch.setattr(envepi, "fit", stalled)
    assert main(["demo", "--output", str(tmp_path)]) == 3
    assert "NOT CONVERGED" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
