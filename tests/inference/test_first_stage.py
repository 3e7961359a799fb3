"""Fitting each area alone, and the estimates' file."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import two_stages

import envepi
import support
from envepi import Estimates, Panel, assessment, bases, effects, models, report
from envepi.inference._batch import _first_stage

HEAT = bases.CrossBasis(
    "temp", lag=2, exposure_basis=bases.ns(percentiles=[75]), lag_basis=bases.poly(degree=1)
)
CLIMATES = [(8, 6), (12, 9), (16, 7), (20, 5), (14, 10)]
TAILS = {"percentiles": 99, "reference_percentile": 50}


def towns(table=None):
    table = support.towns(CLIMATES, days=700) if table is None else table
    return Panel(table.assign(coast=table["area"] < "c"), time="date", area="area")


def staged(panel=None, **options):
    return envepi.first_stage(panel or towns(), "deaths ~ 1", HEAT, progressbar=False, **options)


@cache
def first():
    return staged()


def textbook(area):
    """One town's fitted cross-basis, with its coefficients and their covariance."""
    panel = Panel(towns().frame.query("area == @area"), time="date")
    basis = HEAT.fit(panel.numeric("temp"))
    x = basis.matrix(panel.history("temp", basis.lags))[2:]
    x = np.column_stack([x, np.ones(len(x))])
    coef, covariance, _ = two_stages.poisson_glm(x, panel.numeric("deaths")[2:])
    return basis, coef[:-1], covariance[:-1, :-1], panel.numeric("temp")


def same(one, other):
    np.testing.assert_allclose(one.coef, other.coef, rtol=1e-9)
    np.testing.assert_allclose(one.vcov, other.vcov, rtol=1e-9)
    assert one.areas.tolist() == other.areas.tolist()
    assert one.bases == other.bases


@pytest.mark.parametrize("contrast", [{}, TAILS])
def test_each_area_is_a_glm_reduced(contrast):
    found = staged(**contrast)
    for k, area in enumerate(found.areas):
        basis, coef, covariance, values = textbook(area)
        reduction = np.kron(np.eye(2), basis.lag_matrix.sum(axis=0))
        if contrast:
            ends = basis.exposure_basis(np.percentile(values, [99, 50]))
            reduction = np.kron(ends[0] - ends[1], np.eye(2))
        np.testing.assert_allclose(found.coef[k], reduction @ coef, atol=1e-5)
        np.testing.assert_allclose(found.vcov[k], reduction @ covariance @ reduction.T, rtol=1e-3)
        assert found.covariates.loc[area, "spread"] == pytest.approx(np.ptp(values))
    assert found.covariates.columns.tolist() == ["coast", "average", "spread"]


def test_pooled_lag_curves_are_read_only_where_they_exist():
    fit = support.converged(models.meta(staged(**TAILS)))
    by_lag = np.log(effects.relative_risk(fit, lag="all", pooled=True)).squeeze()
    lags = HEAT.fit([0, 1, 2, 3]).lag_matrix
    np.testing.assert_allclose(by_lag, fit.idata["posterior"]["intercept"].values @ lags.T)
    assert by_lag[..., 0].mean() > 0.05 > by_lag[..., 2].mean()
    assert effects.relative_risk(fit).dims == ("chain", "draw", "area", "percentile")
    assert len(report.make(fit).tables["relative_risk_by_lag_temp"]) == len(lags)
    with pytest.raises(ValueError, match="only the lag curve"):
        effects.relative_risk(fit, percentiles=90)
    with pytest.raises(ValueError, match="pool overall curves"):
        effects.attributable(fit, reference_percentile=50)


def test_a_failure_loses_no_other_area():
    table = towns().frame
    table.loc[table["area"] == "b", "temp"] = 15.0
    with support.heard() as said:
        found = staged(towns(table))
    assert any("1 of 5 areas could not be fitted" in line for line in said)
    assert "constant" in found.failures["b"]
    np.testing.assert_allclose(found.coef, np.delete(first().coef, 1, axis=0))
    assert found.panel.areas.tolist() == found.areas.tolist() == list("acde")
    with pytest.raises(ValueError, match=r"(?s)No area could be fitted.*'rain'"):
        envepi.first_stage(towns(), "deaths ~ rain", HEAT, progressbar=False)


def test_a_rerun_fits_only_what_changed(tmp_path, monkeypatch):
    same(staged(folder=tmp_path), first())
    ran = []
    reduce = _first_stage._reduce
    monkeypatch.setattr(_first_stage, "_reduce", lambda job: ran.append(job.name) or reduce(job))
    same(staged(folder=tmp_path), first())
    assert ran == []

    table = towns().frame
    table.loc[len(table) - 1, "deaths"] += 1
    next(tmp_path.glob("a-*.json")).write_text("{")
    staged(towns(table), folder=tmp_path)
    assert ran == ["a", "e"]
    staged(towns(table), folder=tmp_path, family="quasi_poisson")
    assert len(ran) == 7


def test_processes_and_a_cluster_give_the_same():
    from distributed import Client

    same(staged(workers=2), first())
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        same(staged(client=client), first())


def test_groups_are_fitted_apart():
    found = envepi.first_stage(
        two_stages.by_age(), "deaths ~ 1", two_stages.LINE, progressbar=False
    )
    assert found.areas[:2].tolist() == ["a, young", "a, middle"]
    truth = found.covariates["age"].map(two_stages.AGES).to_numpy(float)
    assert (abs(found.coef[:, 0] - truth) < 4 * np.sqrt(found.vcov[:, 0, 0])).all()
    with pytest.raises(ValueError, match="panel's group"):
        envepi.first_stage(two_stages.by_age(), "deaths ~ 1", replace(HEAT, by="age"))


def test_a_place_without_data_has_its_own_knots_and_a_wider_interval(tmp_path):
    more = towns(support.towns([*CLIMATES, (25, 3)], days=700).drop(columns="deaths"))
    estimates = first().with_places(more)
    assert estimates.bases["f"] == HEAT.exposure_basis.fit(more.frame.query("area == 'f'")["temp"])
    fit = envepi.load(support.converged(models.meta(estimates)).save(tmp_path / "fit.nc"))
    table = np.log(envepi.summarize(effects.relative_risk(fit, **TAILS)).iloc[:, :3]).droplevel(1)
    widths = table["upper"] - table["lower"]
    assert widths.idxmax() == "f"
    assert table.loc["f", "lower"] < table["median"].median() < table.loc["f", "upper"]
    assert effects.burden_table(fit).index.tolist() == [*"abcde", "total"]


def test_the_file_holds_the_curves_and_no_daily_data(tmp_path):
    path = first().to_csv(tmp_path / "first.csv")
    found = Estimates.read_csv(path)
    same(found, first())
    pd.testing.assert_frame_equal(found.covariates, first().covariates)
    assert found.panel is None
    assert len(path.read_text().splitlines()) == 1 + len(CLIMATES)

    header, *lines = path.read_text().splitlines()
    for name, own in (("one", lines[:2]), ("other", lines[2:])):
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *own]))
    same(Estimates.read_csv([tmp_path / "one.csv", tmp_path / "other.csv"]), first())


def test_partners_with_other_knots_are_not_pooled(tmp_path):
    other = replace(HEAT, exposure_basis=bases.ns(percentiles=[50]))
    renamed = towns(towns().frame.assign(area=lambda table: "x" + table["area"]))
    theirs = envepi.first_stage(renamed, "deaths ~ 1", other, progressbar=False)
    paths = [each.to_csv(tmp_path / f"{k}.csv") for k, each in enumerate([first(), theirs])]
    with pytest.raises(ValueError, match="cannot be pooled"):
        Estimates.read_csv(paths)


def test_mixmetas_layout_runs_down_the_columns_and_text_stays_text(tmp_path):
    vcov = np.array([[9.0, 1, 2], [1, 8, 3], [2, 3, 7]])
    table = pd.DataFrame({"=note": ["+1 street", "x"]})
    estimates = Estimates(np.eye(2, 3), [vcov] * 2, areas=["=A1", "007"], covariates=table)
    path = estimates.to_csv(tmp_path / "out.csv", layout="mixmeta")
    header, line, _ = path.read_text().splitlines()
    assert header == "area,'=note,coef1,coef2,coef3,vcov1,vcov2,vcov3,vcov4,vcov5,vcov6"
    assert line == "'=A1,'+1 street,1.0,0.0,0.0,9.0,1.0,2.0,8.0,3.0,7.0"
    same(Estimates.read_csv(path), estimates)
    assert Estimates.read_csv(path).covariates["=note"].tolist() == table["=note"].tolist()

    (tmp_path / "r.csv").write_text(
        '"";"city";"coef";"vcov"\n"1";"akr";0,5;0,25\n"2";"la";0,1;0,04\n'
    )
    from_r = Estimates.read_csv(tmp_path / "r.csv")
    assert (from_r.areas.tolist(), from_r.vcov.ravel().tolist()) == (["akr", "la"], [0.25, 0.04])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vcov": [[1, 2, 1]] * 2}, "positive definite"),
        ({"vcov": [[1, 0]] * 2}, "lower triangles"),
        ({"coef": [[0, np.nan], [0, 0]]}, "'a' are missing"),
        ({"areas": ["a", "a"]}, "label of its own"),
        ({"covariates": pd.DataFrame({"x": [1, 2]}, ["a", "c"])}, "no row for 'b'"),
        ({"basis": bases.ns(df=3), "exposures": two_stages.EXPOSURES}, "has 3 columns"),
        ({"basis": bases.ns(df=2), "exposures": two_stages.EXPOSURES[1:]}, "from 0"),
    ],
)
def test_wrong_estimates_are_refused(changes, message):
    arguments = {"coef": np.eye(2), "vcov": [[1, 0, 1]] * 2, "areas": ["a", "b"]}
    with pytest.raises(ValueError, match=message):
        Estimates(**arguments | changes)


def test_england_and_wales_agree_with_r(public_data, reference):
    expected = reference("england_wales_two_stage")
    path = public_data / "england_wales" / "regEngWales.csv"
    panel = envepi.read_panel(path, time="date", area="regnames")
    heat = bases.CrossBasis(
        "tmean",
        lag=21,
        exposure_basis=bases.bs(degree=2, percentiles=[10, 75, 90]),
        lag_basis=bases.ns(knots=bases.log_knots(21, 3)),
    )
    formula = "death ~ C(dow) + ns(t, df=112)"
    with support.heard() as said:
        found = envepi.first_stage(panel, formula, heat, family="quasi_poisson", progressbar=False)
        fit = support.converged(models.meta(found, "average + spread"))
        table = effects.burden_table(fit).xs("median", axis=1, level=1)
    assert said == []
    for area, coef, vcov in zip(found.areas, found.coef, found.vcov, strict=True):
        own = expected["first_stage"][area]
        assert (abs(coef - own["coef"]) < 0.005 * np.sqrt(vcov.diagonal())).all()
        scale = np.sqrt(np.outer(vcov.diagonal(), vcov.diagonal()))
        np.testing.assert_allclose(vcov / scale, own["vcov"] / scale, atol=1e-3)
        assert table.loc[area, "events"] == expected["blup"][area]["deaths"]
    for model, key in ((models.meta(found), "intercept_only"), (fit, "meta_regression")):
        assert assessment.heterogeneity(model)["I2"] == pytest.approx(expected[key]["I2"], abs=0.01)
    for part, fraction in expected["af"].items():
        assert table.loc["total", f"{part}_percent"] == pytest.approx(100 * fraction, rel=0.03)
