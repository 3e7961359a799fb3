import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import envepi
import support
from envepi import assessment, components, effects
from envepi.assessment import _pointwise
from envepi.core import linear_predictor
from envepi.numerics.pareto_smoothing import leave_one_out


def full_array(fit):
    """The fit's draws with PyMC's own pointwise log likelihood."""
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
    return pm.compute_log_likelihood(fit.idata.copy(), model=fit.model, **options)


def in_chains(fit, chains):
    """The same draws, each twice in a row so that they are autocorrelated, cut into chains."""
    whole = fit.idata["posterior"].to_dataset().isel(chain=0, drop=True).drop_vars("draw")
    rng, half = np.random.default_rng(0), whole.sizes["draw"] // 2
    whole = whole.isel(draw=np.arange(2 * half) // 2)
    whole["intercept"] = whole["intercept"] + 1e-3 * rng.normal(size=2 * half)
    parts = [whole.isel(draw=part) for part in np.split(np.arange(2 * half), chains)]
    posterior = xr.concat(parts, "chain").assign_coords(
        chain=range(chains), draw=range(2 * half // chains)
    )
    return replace(fit, idata=xr.DataTree.from_dict({"posterior": posterior}))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("family", "design", "chains"),
    [
        ("poisson", "time_series", 2),
        ("negative_binomial", "time_series", 1),
        ("binomial", "time_series", 1),
        ("gaussian", "time_series", 1),
        ("poisson", "case_crossover", 1),
        ("negative_binomial", "case_crossover", 1),
    ],
)
def test_loo_equals_arviz_on_the_full_array(build, fitted, monkeypatch, family, design, chains):
    monkeypatch.setattr(_pointwise, "_BLOCK", 10_000)
    table = support.frame(days=30)
    table.loc[[40, 41, 200], family] = np.nan
    fit = fitted(build(family, design=design, panel=support.panel(table)), 300)
    fit = in_chains(fit, chains) if chains > 1 else fit
    ours, theirs = assessment.score(fit), az.loo(full_array(fit), pointwise=True)
    np.testing.assert_allclose(ours.pointwise["elpd"], theirs.elpd_i, atol=1e-9)
    np.testing.assert_allclose(ours.pointwise["pareto_k"], theirs.pareto_k, atol=1e-6)
    np.testing.assert_allclose([ours.elpd, ours.se, ours.p], [theirs.elpd, theirs.se, theirs.p])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("draws", [25, 200, 2000])
def test_smoothing_equals_arviz_on_heavy_tails(draws):
    scales = np.geomspace(0.01, 20, 30)[:, None]
    values = -scales * np.random.default_rng(3).normal(size=(30, draws)) ** 2
    data = az.from_dict({"posterior": {"x": values[:1]}, "log_likelihood": {"y": values.T[None]}})
    theirs, (elpd, k) = az.loo(data, pointwise=True), leave_one_out(values, 1.0)
    np.testing.assert_allclose(elpd, theirs.elpd_i, rtol=1e-8)
    np.testing.assert_allclose(k, theirs.pareto_k, atol=1e-6)


def test_flat_and_hopeless_weights():
    values = np.vstack([np.full(400, -2.0), np.append(np.linspace(-2, -1, 399), -5000)])
    elpd, k = leave_one_out(values, 1.0)
    np.testing.assert_allclose(elpd, [-2, -5000 + np.log(400)])
    np.testing.assert_array_equal(k, [np.nan, np.inf])


def test_waic_and_dic_equal_their_definitions(fit):
    y, mean = fit.idata["observed_data"]["poisson"].values, effects.predict(fit, "all").values[0]
    values = stats.poisson.logpmf(y, mean)
    lppd, penalty = np.log(np.exp(values).mean(axis=0)).sum(), values.var(axis=0, ddof=1).sum()
    deviance = -2 * values.sum(axis=1)
    plug_in = -2 * stats.poisson.logpmf(y, np.exp(np.log(mean).mean(axis=0))).sum()
    expected = {
        "waic": (-2 * (lppd - penalty), penalty),
        "dic": (2 * deviance.mean() - plug_in, deviance.mean() - plug_in),
        "dic_variance": (deviance.mean() + deviance.var(ddof=1) / 2, deviance.var(ddof=1) / 2),
    }
    for criterion, pair in expected.items():
        score = assessment.score(fit, criterion)
        np.testing.assert_allclose([score.ic, score.p], pair)


def test_loo_agrees_with_exact_refits(build, fitted):
    panel = envepi.Panel(support.frame(days=32, areas=["a"], rate=30), time="date")
    model = build(panel=panel)
    approximate, exact = assessment.score(fitted(model, 4000)), []
    y = panel.numeric("poisson")
    for row in range(2, len(y)):
        hidden = panel.assign(poisson=np.where(np.arange(len(y)) == row, np.nan, y))
        with warnings.catch_warnings(action="ignore", category=envepi.ExtrapolationWarning):
            mean = effects.predict(fitted(build(panel=hidden), 4000)).values
        exact.append(special.logsumexp(stats.poisson.logpmf(y[row], mean)) - np.log(mean.size))
    assert approximate.p > 3
    assert approximate.elpd == pytest.approx(sum(exact), abs=0.5)
    np.testing.assert_allclose(approximate.pointwise["elpd"], exact, atol=0.2)


def test_an_influential_row_is_named(build, fitted):
    table = support.frame()
    table.loc[70, ["wind", "poisson"]] = 80, 3
    fit = fitted(build(panel=support.panel(table)))
    with pytest.warns(envepi.EnvepiWarning, match="Pareto k.*b at 2020-06-11.*cross_validate"):
        assert "Pareto k" in envepi.compare({"only": fit}).loc["only", "warning"]
    with pytest.warns(envepi.EnvepiWarning, match="WAIC may be too optimistic"):
        assessment.score(fit, "waic")


def own_model(panel, observe, noise=False):
    """The fixture's model with a second observed variable, which Laplace cannot see."""
    data = components.observations(panel, "poisson ~ wind", support.PLAIN, expected="people")
    with pm.Model() as model:
        eta = components.covariates(data) + components.crossbasis(data, support.PLAIN)
        eta += components.spatial_effect(data, "iid")[data.area_index]
        pm.Normal("monitor", model["intercept"], 1, observed=[-3.0, -2.0])
        if noise:
            eta += pm.Normal("noise", 0, 0.1, shape=len(data.rows))
        if observe == "components":
            components.likelihood(data, eta)
        else:
            pm.Poisson("poisson", pm.math.exp(eta + data.offset), observed=data._family.y)
    return model


@pytest.mark.parametrize("observe", ["components", "pymc"])
def test_the_graph_gives_what_the_terms_give(panel, build, fitted, monkeypatch, observe):
    monkeypatch.setattr(linear_predictor, "_BUDGET", 20_000)
    monkeypatch.setattr(_pointwise, "_BLOCK", 10_000)
    monkeypatch.setattr(_pointwise, "_SPOOL", 1000)
    fit = fitted(build(), 100)
    own, outcome = replace(fit, model=own_model(panel, observe)), None
    if observe == "pymc":
        with pytest.raises(ValueError, match="outcome="):
            assessment.score(own)
        outcome = "poisson"
    else:
        np.testing.assert_allclose(
            assessment.moran(own)["observed"], assessment.moran(fit)["observed"]
        )
    for criterion in ("waic", "dic"):
        table = envepi.compare({"own": own, "terms": fit}, criterion, outcome=outcome)
        np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-8)
    values = stats.norm.logpdf([-3.0, -2.0], fit.idata["posterior"]["intercept"].values.T)
    expected = np.log(np.exp(values).mean(axis=0)) - values.var(axis=0, ddof=1)
    assert assessment.score(own, "waic", outcome="monitor").elpd == pytest.approx(expected.sum())


def test_a_free_value_for_each_row_is_warned_of(panel, build, fitted):
    fit = fitted(build(), 50)
    posterior = fit.idata["posterior"].to_dataset()
    posterior["noise"] = ("chain", "draw", "row"), np.zeros((1, 50, len(fit.observations.rows)))
    idata = xr.DataTree.from_dict({"posterior": posterior})
    own = replace(fit, model=own_model(panel, "components", noise=True), idata=idata)
    with pytest.warns(envepi.EnvepiWarning, match="noise has a free value for each row"):
        assessment.score(own, "dic")


def test_bad_arguments(fit, build, fitted):
    with pytest.raises(ValueError, match="no criterion 'aic'"):
        assessment.score(fit, "aic")
    with pytest.raises(ValueError, match="does not observe 'deaths'"):
        assessment.score(fit, outcome="deaths")
    with pytest.raises(TypeError, match=r"envepi\.fit"):
        assessment.score(fit.model)
    with pytest.raises(ValueError, match="too few"):
        assessment.score(fitted(build(), 10))
