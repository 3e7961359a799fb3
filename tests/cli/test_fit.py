"""``envepi fit``, ``check``, ``report`` and ``compare``."""

from dataclasses import replace
from functools import wraps
from pathlib import Path

import pandas as pd
import pytest

import envepi
import support
from envepi import effects, inference, models
from envepi.cli import _results

RESULTS = Path("analysis-results")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def stall(monkeypatch):
    @wraps(inference.fit)
    def stalled(*args, **options):
        fit = inference.fit(*args, **options)
        return replace(fit, diagnostics=replace(fit.diagnostics, problems=("It stalled.",)))

    monkeypatch.setattr(envepi, "fit", stalled, raising=False)


def test_a_file_gives_what_the_library_does(write, run):
    said = run("fit", write())
    model = models.dlnm(
        support.panel(), "poisson ~ wind", support.PLAIN, expected="people", spatial="bym2"
    )
    fit = envepi.fit(model, seed=1, draws=200, progressbar=False)
    expected = envepi.summarize(effects.relative_risk(fit, at=[25], reference=20))
    table = pd.read_csv(RESULTS / "tables" / "relative_risk_temp.csv", index_col="exposure")
    pd.testing.assert_frame_equal(table.drop(columns="reference"), expected, rtol=1e-6)
    assert "Converged" in said.out
    assert "poly(degree=1)" in (RESULTS / "report.html").read_text()
    assert envepi.load(RESULTS / "fit.nc").seed == 1

    run("report", RESULTS, "--options", write({"[25]": "[16]"}), "--output", "again")
    assert list(pd.read_csv("again/tables/relative_risk_temp.csv")["exposure"]) == [16]
    assert "holds the fit" in run("report", RESULTS, "--output", RESULTS, status=1).err


def test_check_counts_what_drops_out_and_fits_nothing(write, run):
    table = support.frame()
    table.loc[10, "temp"] = table.loc[30, "poisson"] = None
    table.to_csv("table.csv", index=False)
    lines = [" ".join(line.split()) for line in run("check", write()).out.splitlines()]
    assert "18 lack the earlier rows for lags 0 to 2 of temp" in lines
    assert "3 have temp missing within lags 0 to 2" in lines
    assert "1 have no poisson" in lines
    assert "518 are left to fit" in lines
    assert not RESULTS.exists()


def test_an_unconverged_fit_is_marked_on_every_output(write, run, monkeypatch):
    run("fit", write(), "--output", "good")
    with monkeypatch.context() as patch:
        stall(patch)
        said = run("fit", write(), status=3)
    assert "It stalled." in said.err
    assert "median" not in said.out
    files = {path: text for path, text in contents(RESULTS).items() if path.name[0] != "."}
    assert [path.name for path, text in files.items() if b"NOT CONVERGED" not in text] == ["fit.nc"]
    with pytest.warns(envepi.ConvergenceWarning):
        envepi.load(RESULTS / "fit.nc")
    run("report", RESULTS, "--output", "again", status=3)
    assert "NOT CONVERGED" in run("compare", "good", RESULTS, "--output", "a.csv", status=3).out
    assert "NOT CONVERGED" in Path("a.csv").read_text()

    run("fit", write())
    assert not any(b"NOT CONVERGED" in text for text in contents(RESULTS).values())


def test_a_new_run_replaces_all_results_and_keeps_the_users_files(write, run):
    run("fit", write())
    (RESULTS / "tables" / "mine.txt").write_text("mine")
    RESULTS.chmod(0o700)
    (RESULTS / "fit.nc").chmod(0o600)
    run("fit", write({"reference = 20": ""}))
    assert (RESULTS / "tables" / "mine.txt").read_text() == "mine"
    assert not (RESULTS / "tables" / "attributable_temp.csv").exists()
    assert [path.stat().st_mode & 0o777 for path in (RESULTS, RESULTS / "fit.nc")] == [0o700, 0o600]
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError("disk full"), 1), (KeyboardInterrupt, 130)]
)
def test_a_failure_keeps_the_old_results_and_the_new_fit(write, run, monkeypatch, failure, status):
    run("fit", write())
    before = contents(RESULTS)

    def fail(*_):
        raise failure

    monkeypatch.setattr(_results.Report, "save_tables", fail)
    said = run("fit", write({"seed = 1": "seed = 2"}), status=status)
    assert contents(RESULTS) == before
    (kept,) = Path().glob("*.nc")
    assert kept.name in said.err
    assert envepi.load(kept).seed == 2
    assert not list(Path().glob(".*"))


def test_results_that_cannot_take_their_place_are_kept(write, run, monkeypatch):
    run("fit", write())
    before, rename = contents(RESULTS), Path.rename

    def locked(path, target):
        if path.name == RESULTS.name:
            raise PermissionError("in use")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", locked)
    said = run("fit", write({"seed = 1": "seed = 2"}), status=1)
    assert contents(RESULTS) == before
    (kept,) = Path().glob("analysis-results-*")
    assert kept.name in said.err
    assert envepi.load(kept / "fit.nc").seed == 2


def test_a_folder_of_other_files_is_refused_before_fitting(write, run):
    Path("mine").mkdir()
    Path("mine/report.html").write_text("mine")
    for output in ("mine", "table.csv", "table.csv/below", "."):
        said = run("fit", write(), "--output", output, status=1)
        assert "--output" in said.err
        assert said.out == ""
    assert Path("mine/report.html").read_text() == "mine"


def test_compare(write, run):
    run("fit", write(), "--output", "=wind")
    run("fit", write({"~ wind": "~ 1"}), "--output", "none")
    run("compare", "none/fit.nc", "=wind", "--criterion", "waic", "--output", "ranks.csv")
    fits = {"none/fit.nc": envepi.load("none/fit.nc"), "'=wind": envepi.load("=wind/fit.nc")}
    expected, table = envepi.compare(fits, "waic"), pd.read_csv("ranks.csv", index_col=0)
    assert table.index[0] == "'=wind"
    assert table["elpd_diff"].to_dict() == pytest.approx(expected["elpd_diff"].to_dict())

    run("fit", write({"lag = 2": "lag = 3"}), "--output", "long")
    assert "subset under [model]" in run("compare", "none", "long", status=1).err
    assert "two or more" in run("compare", "none", "none/fit.nc", status=1).err
    assert "table.csv" in run("compare", "none", "table.csv", status=1).err
