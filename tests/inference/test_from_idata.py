"""Another sampler's draws are judged and read, and those of another model are refused."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import envepi
import support
from envepi import ConvergenceWarning, Fit, assessment, effects, models

PANEL = support.panel(seed=1, days=20)


def build(**options):
    usual = {"panel": PANEL, "crossbasis": support.PLAIN, **support.arguments("poisson")}
    return models.dlnm(**usual | options)


def risk(fit):
    return effects.relative_risk(fit, at=22, reference=20).to_numpy().ravel()


@pytest.fixture(scope="module")
def fit():
    return envepi.fit(build(), "laplace", integrate=True, draws=4000, seed=1, progressbar=False)


@pytest.fixture
def draws(fit):
    """The fit's independent draws, as four chains."""
    one = fit.idata["posterior"].to_dataset().isel(chain=0, drop=True)
    parts = [one.isel(draw=slice(k, k + 1000)).drop_vars("draw") for k in range(0, 4000, 1000)]
    return xr.concat(parts, "chain").assign_coords(chain=range(4), draw=range(1000))


def test_draws_in_any_order_give_the_same_results(fit, draws, tmp_path):
    shuffled = draws.isel(area=[3, 1, 8, 0, 2, 7, 6, 4, 5]).transpose(*reversed(list(draws.dims)))
    imported = Fit.from_idata(fit.model, shuffled.drop_vars("spatial.tau"))

    assert imported.diagnostics.converged
    assert "without a sampler's statistics" in str(imported.diagnostics)
    xr.testing.assert_allclose(imported.idata["posterior"].to_dataset(), draws)
    np.testing.assert_allclose(risk(imported), risk(fit))
    scores = [assessment.score(each, "dic").elpd for each in (fit, imported)]
    assert scores[0] == pytest.approx(scores[1])
    np.testing.assert_allclose(risk(envepi.load(imported.save(tmp_path / "fit.nc"))), risk(fit))


def test_draws_without_labels_are_taken_in_order(fit, draws):
    bare = draws.rename(area="axis").assign_coords(axis=range(9))
    imported = Fit.from_idata(fit.model, bare)
    xr.testing.assert_allclose(imported.idata["posterior"].to_dataset(), draws)


def test_the_verdict_sees_one_chain_disagreement_and_divergences(fit, draws):
    apart = draws.assign(intercept=draws["intercept"] + (draws["chain"] == 0))
    diverging = xr.Dataset({"diverging": (draws["draw"] < 5) & (draws["chain"] >= 0)})
    for idata, problem in (
        (draws.isel(chain=[0]), "such as ADVI"),
        (apart, "disagree about intercept"),
        (xr.DataTree.from_dict({"posterior": draws, "sample_stats": diverging}), "diverged"),
    ):
        with pytest.warns(ConvergenceWarning, match=problem):
            assert not Fit.from_idata(fit.model, idata).diagnostics.converged


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop_vars("spatial.effect"), "they lack spatial.effect"),
        (lambda d: d.isel(area=slice(8)), "has the shape"),
        (lambda d: d.assign_coords(area=list("abcdefghz")), "the labels of area"),
        (lambda d: d.assign({"spatial.rho": d["intercept"]}), "no variable spatial.rho"),
        (lambda d: d.assign({"spatial.tau": 2 * d["spatial.tau"]}), "other values of spatial.tau"),
        (lambda d: d.where(d["draw"] != 5), "not finite"),
        (lambda d: d.isel(chain=0), "dimensions chain and draw"),
        (lambda d: xr.DataTree.from_dict({"prior": d}), "no group 'posterior'"),
    ],
)
def test_draws_that_do_not_suit_the_model_are_refused(fit, draws, spoil, message):
    with pytest.raises(ValueError, match=message):
        Fit.from_idata(fit.model, spoil(draws))


@pytest.mark.filterwarnings("ignore")
def test_pymcs_own_draws_are_known_from_those_of_another_model(tmp_path):
    model = build()
    options = {"mode": "FAST_COMPILE"}
    with model:
        step = pm.NUTS(max_treedepth=2, compile_kwargs=options)
        idata = pm.sample(
            10, tune=20, chains=2, cores=1, step=step, random_seed=1, progressbar=False,
            compile_kwargs=options, compute_convergence_checks=False,
        )  # fmt: skip
    assert envepi.load(Fit.from_idata(model, idata).save(tmp_path / "fit.nc")).method == "nuts"
    assert Fit.from_idata(model, idata.isel(draw=slice(2, None))).method == "nuts"

    other_counts = PANEL.assign(poisson=PANEL.numeric("poisson") + 1)
    other_wind = PANEL.assign(wind=np.sqrt(PANEL.numeric("wind")))
    for other, message in (
        (build(panel=other_counts), "other values of poisson"),
        (build(panel=other_wind), "another log density"),
        (build(priors={"intercept": envepi.priors.Prior("Normal", sigma=1)}), "another log"),
    ):
        with pytest.raises(ValueError, match=message):
            Fit.from_idata(other, idata)
