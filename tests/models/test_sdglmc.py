"""SDGLMC against dense closed forms, a plainly written model and a known truth."""

import _thread

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg, stats

import envepi
import support
from envepi import assessment, effects, models, simulation
from envepi.core.spec import spec_of
from envepi.models.sdglmc_model._hmc.density import Density
from envepi.models.sdglmc_model._hmc.pilot import pilot
from envepi.models.sdglmc_model._hmc.record import Recording
from envepi.numerics.mixing import mixing
from envepi.priors import Prior
from support import converged as fitted

pytestmark = pytest.mark.filterwarnings("ignore:.*small counts but no zeros")

KINDS = ["T1", "T2", "T3", "T4", "T5"]
FIELD = "intercept.interaction.effect"
QUIET = {"seed": 1, "progressbar": False}
W = support.adjacency().to_numpy()


def table(days=10):
    """With a calendar gap, absent rows, missing outcomes and an area without data."""
    frame = support.frame(days=days + 9, rate=15.0).assign(level=20.0)
    frame = frame[~frame["date"].between("2020-06-05", "2020-06-13") & (frame["area"] != "h")]
    frame = frame.drop(index=[2, 40])
    frame.loc[[1, 60], ["poisson", "negative_binomial", "binomial", "gaussian"]] = np.nan
    return frame


def build(kind="T4", family="poisson_lognormal", frame=None, **options):
    outcome = "poisson" if family == "poisson_lognormal" else family
    options = support.arguments(outcome) | {"family": family, "trend": "level"} | options
    panel = support.panel(table() if frame is None else frame)
    return models.sdglmc(panel, exposure="temp", interaction=kind, **options)


def dense(data, kind):
    """Each term's design, and its covariance at unit scale, from the paper's precisions."""
    frame, steps = data.panel.frame.iloc[data.rows], np.unique(data.panel.step_index)
    differences = np.diff(np.eye(len(steps)), axis=0)
    walk = differences.T @ np.diag(1 / np.diff(steps)) @ differences
    icar = np.diag(np.maximum(W.sum(axis=1), 1)) - W
    space = icar if kind in ("T3", "T4") else np.eye(len(W))
    both = np.kron(space, np.eye(len(steps)) if kind == "T3" else walk) * (kind != "T1")
    areas, times = np.eye(len(W))[data.area_index], np.eye(len(steps))[data.time_index]
    x = frame[["temp"]].to_numpy() - 20
    parts = {
        "intercept.time": (times, walk),
        "intercept.area": (areas, icar),
        "slope.time": (x * times, walk),
        "slope.area": (x * areas, icar),
        "intercept.interaction": ((areas[:, :, None] * times[:, None]).reshape(len(x), -1), both),
    }
    shared = np.column_stack([np.ones(len(x)), frame["wind"] - frame["wind"].mean(), x - x.mean()])
    return shared, {name: (z, linalg.pinvh(q)) for name, (z, q) in parts.items()}


def by_element(draws):
    return draws.reshape(*draws.shape[:2], -1)


@pytest.fixture(scope="module")
def fit():
    return fitted(build(), chains=2, draws=1500)


@pytest.mark.parametrize("kind", KINDS[:4])
def test_a_gaussian_posterior_is_the_dense_closed_form(kind):
    sigmas = {"intercept.time": 1, "intercept.area": 3, "slope.time": 0.1, "slope.area": 0.2}
    sigmas |= {} if kind == "T1" else {"intercept.interaction": 1.5}
    vague = Prior("Normal", mu=0, sigma=100)
    priors = {f"{name}.sigma": sigma for name, sigma in sigmas.items()} | {"residual.sigma": 2}
    priors |= dict.fromkeys(["intercept", "beta", "slope.global"], vague)
    fit = fitted(build(kind, "gaussian", priors=priors), chains=2, draws=1500)
    data = fit.observations
    shared, parts = dense(data, kind)
    design = np.hstack([shared, *(parts[name][0] for name in sigmas)])[data.observed]
    prior = linalg.block_diag(1e4 * np.eye(3), *(s**2 * parts[n][1] for n, s in sigmas.items()))
    gain = linalg.solve(design @ prior @ design.T + 4 * np.eye(len(design)), design @ prior).T
    mean, sd = gain @ data._family.y, np.sqrt(np.diag(prior - gain @ design @ prior))
    names = ["intercept", "beta.wind", "slope.global", *(f"{name}.effect" for name in sigmas)]
    draws = np.hstack(
        [np.vstack(by_element(fit.idata["posterior"][name].values)) for name in names]
    )
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.09)
    np.testing.assert_allclose(draws.std(axis=0) / sd, 1, atol=0.07)


PRIORS = {
    "intercept": Prior("Normal", mu=-2, sigma=1),
    "beta": Prior("Normal", mu=0, sigma=1),
    "slope.global": Prior("Normal", mu=0, sigma=1),
}
SCALES = {"intercept.time": 0.1, "intercept.area": 0.2, "slope.time": 0.01, "slope.area": 0.01}
SCALES |= {"intercept.interaction": 0.06, "overdispersion": 0.06}


def root(covariance):
    values, vectors = linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


@pytest.fixture(scope="module")
def plain():
    """Non-centred, with noise in every cell. The interaction is data, so it compiles once."""
    data = spec_of(build()).data
    shared, parts = dense(data, "T4")
    cells = parts["intercept.interaction"][0].shape[1]
    with pm.Model() as model:
        eta = shared @ pm.Normal("shared", [-2, 0, 0], 1) + data.offset
        for name, (design, covariance) in parts.items():
            sigma = pm.HalfNormal(
                f"{name}.sigma", SCALES[name], shape=len(W) if "ion" in name else ()
            )
            colour = root(covariance)
            if name == "intercept.interaction":
                sigma, colour = (
                    pm.Data("owner", np.eye(cells, len(W))) @ sigma,
                    pm.Data("root", colour),
                )
            z = pm.Normal(f"{name}.z", shape=len(covariance))
            eta += design @ pm.Deterministic(f"{name}.effect", sigma * (colour @ z))
        noise = pm.HalfNormal("overdispersion.sigma", SCALES["overdispersion"])
        rate = pm.math.exp(eta[data.observed] + noise * pm.Normal("u", shape=len(data._order)))
        pm.Poisson("y", rate, observed=data._family.y)
    return data, nutpie.compile_pymc_model(model)


@pytest.mark.parametrize(("kind", "method"), [*((k, "hmc") for k in KINDS), ("T4", "nuts")])
def test_the_posterior_is_that_of_a_plainly_written_model(plain, kind, method):
    data, compiled = plain
    scales = {k: v for k, v in SCALES.items() if kind != "T1" or k != "intercept.interaction"}
    priors = PRIORS | {f"{k}.sigma": Prior("HalfNormal", sigma=v) for k, v in scales.items()}
    ours = fitted(build(kind, priors=priors), method=method, chains=2, draws=1500).idata[
        "posterior"
    ]
    owners = np.eye(len(W))[np.repeat(range(len(W)), len(data.times)) * (kind == "T5")]
    colour = root(dense(data, kind)[1]["intercept.interaction"][1])
    options = {"chains": 2, "draws": 2000, "target_accept": 0.93, "seed": 1, "progress_bar": False}
    idata = nutpie.sample(compiled.with_data(owner=owners, root=colour), **options)
    assert idata["sample_stats"]["diverging"].sum() <= 4
    theirs = {name: values.values for name, values in idata["posterior"].items()}
    theirs |= {
        name: theirs["shared"][..., k]
        for k, name in enumerate(["intercept", "beta.wind", "slope.global"])
    }
    for name in (rv.name for rv in build(kind, priors=priors).free_RVs):
        one = by_element(ours[name].values)
        other = by_element(theirs[name])[..., : one.shape[2]]
        rhat, ess, _ = mixing(other)
        assert rhat.max() <= 1.01, name
        assert ess.min() >= 400, name
        # Bulk ESS is of the ranks, and understates the error of a heavy-tailed mean.
        error = np.hypot(*(az.mcse(x, chain_axis=0, draw_axis=1) for x in (one, other)))
        # Among the thousand means of all the cases, chance passes this once in 150 runs.
        assert np.abs((one.mean(axis=(0, 1)) - other.mean(axis=(0, 1))) / error).max() < 4.5, name
        np.testing.assert_allclose(one.std(axis=(0, 1)), other.std(axis=(0, 1)), 0.15, err_msg=name)


@pytest.mark.parametrize(
    ("kind", "family", "spatial"),
    [
        ("T1", "poisson", "leroux"),
        ("T2", "binomial", "iid"),
        ("T3", "negative_binomial", "bym2"),
        ("T4", "poisson_lognormal", "icar"),
        ("T5", "gaussian", None),
    ],
)
def test_the_gradient_is_that_of_the_density(kind, family, spatial):
    rng, lattice = np.random.default_rng(1), spec_of(build(kind, family, spatial=spatial))
    density = Density(*pilot(lattice.engine.lattice, rng, lambda: None))
    z = rng.normal(size=density.size)
    steps = 1e-5 * np.vstack([np.eye(density.size)[:20], rng.normal(size=(3, density.size))])
    differences = [(density(z + step)[0] - density(z - step)[0]) / 2 for step in steps]
    np.testing.assert_allclose(steps @ density(z)[1], differences, rtol=1e-4, atol=1e-10)


def test_the_graph_has_the_likelihood_that_assessment_uses(fit):
    few = envepi.Fit(fit.model, fit.idata.isel(chain=[0], draw=slice(30)), fit.diagnostics, 1)
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
    values = pm.compute_log_likelihood(few.idata.copy(), model=fit.model, **options)
    values = values["log_likelihood"]["poisson"].values[0]
    ours = assessment.score(few, "dic_variance").p
    assert ours == pytest.approx(2 * values.sum(axis=1).var(ddof=1), rel=1e-5)
    drawn = pm.sample_posterior_predictive(few.idata, model=fit.model, random_seed=1, **options)
    mean = drawn["posterior_predictive"]["poisson"].mean(["chain", "draw"])
    expected = effects.predict(fit, "all").mean(["chain", "draw"]).sel(row=mean["row"])
    np.testing.assert_allclose(mean, expected, atol=4 * np.sqrt(expected.max().item() / 20))


def test_units_and_row_order_change_nothing(fit):
    frame = table().sample(frac=1, random_state=1)
    frame[["temp", "level"]] = frame[["temp", "level"]] / 1000 + 5
    other = fitted(build(frame=frame), chains=2, draws=1500)
    one, two = effects.percent_change(fit), effects.percent_change(other, per=0.01)
    spread = one.std(["chain", "draw"])
    assert abs((one.mean(["chain", "draw"]) - two.mean(["chain", "draw"])) / spread).max() < 0.12


@pytest.fixture(scope="module")
def thin(fit):
    draws = fit.idata["posterior"].sizes["draw"]
    return fitted(build(), chains=2, draws=draws, keep=draws // 5, cores=2)


def test_a_thinned_interaction_is_part_of_the_same_chains_and_is_saved(fit, thin, tmp_path):
    assert FIELD not in thin.idata["posterior"]
    xr.testing.assert_allclose(thin._whole, fit._whole.isel(draw=slice(None, None, 10)), atol=1e-7)
    loaded = envepi.load(thin.save(tmp_path / "fit.nc"))
    xr.testing.assert_identical(loaded._whole, thin._whole)
    assert assessment.score(loaded, "dic").elpd == pytest.approx(
        assessment.score(fit, "dic").elpd, abs=1.5
    )


def test_power_scaling_of_a_thinned_fit_is_that_of_the_draws_kept(fit, thin):
    same = fit.idata.sel(draw=thin._whole["draw"].values)

    def effect(seen):
        assert "observed_data" in seen.idata.children
        return effects.percent_change(seen)

    expected = assessment.power_scaling(envepi.Fit(fit.model, same, fit.diagnostics, 1), effect)
    pd.testing.assert_frame_equal(assessment.power_scaling(thin, effect), expected, rtol=1e-4)
    assert thin.idata["posterior"].sizes["draw"] == fit.idata["posterior"].sizes["draw"]


def test_a_simulated_slope_is_recovered_and_the_interaction_that_made_the_data_wins():
    made = simulation.districts(areas=12, days=80, expected=8.0, seed=3)
    rng, frame = np.random.default_rng(1), made.panel.frame
    drift = np.cumsum(rng.normal(0, 0.04, (12, 80)), axis=1).ravel()
    eta = made.slope.values.T.ravel() * frame["pm25"] + made.confounder.values.T.ravel() + drift
    panel = made.panel.assign(deaths=rng.poisson(40 * np.exp(eta)))
    options = {"exposure": "pm25", "trend": "pm25_trend"}
    fits = {
        kind: fitted(
            models.sdglmc(panel, "deaths ~ 1", interaction=kind, **options), chains=2, draws=1500
        )
        for kind in ("T1", "T2")
    }
    ranked = envepi.compare(fits, "dic")
    assert ranked.index[0] == "T2"
    assert abs(ranked["elpd_diff"].iloc[1]) > 4 * ranked["dse"].iloc[1]
    low, high = effects.percent_change(fits["T2"]).quantile([0.025, 0.975], ["chain", "draw"])
    assert ((low < made.percent_change()) & (made.percent_change() < high)).mean() > 0.88


def test_one_series_with_time_zones_and_missing_exposure(tmp_path):
    frame = support.frame(days=90, areas=["a"]).drop(columns="area")
    frame["date"] = frame["date"].dt.tz_localize("Europe/Rome")
    frame.loc[[0, 20, 21], "temp"] = np.nan
    model = models.sdglmc(envepi.Panel(frame, time="date"), "poisson ~ wind", exposure="temp")
    fit = fitted(model, chains=2, draws=1500)
    assert "3 have temp missing" in str(fit)
    course = effects.percent_change(envepi.load(fit.save(tmp_path / "fit.nc")), by="time")
    assert list(course.indexes["time"]) == list(pd.date_range("2020-06-02", periods=89))
    low, high = effects.percent_change(fit, by=None).quantile([0.005, 0.995])
    assert low < 100 * np.expm1(0.3) < high


def test_the_papers_priors_are_inverse_gammas_on_the_variances():
    model = build("T5", priors="paper")
    assert set(envepi.priors.describe(model)["source"]) == {"paper"}
    for name, (a, b) in {"slope.time": (10, 1e-6), "overdispersion": (1, 2.1e-5)}.items():
        variance = b / a
        ours = pm.logp(model[f"{name}.tau"], 1 / variance).eval(mode="FAST_COMPILE")
        assert ours - 2 * np.log(variance) == pytest.approx(
            stats.invgamma(a, scale=b).logpdf(variance)
        )


def test_what_the_engine_cannot_see_is_not_ignored():
    with (extended := build()):
        pm.Potential("extra", -(extended["slope.global"] ** 2))
    with pytest.raises(ValueError, match=r"gained .?extra"):
        envepi.fit(extended, "hmc")
    heavy = build(priors={"slope.global": Prior("StudentT", nu=3, sigma=0.1)})
    with pytest.raises(ValueError, match="'nuts'"):
        envepi.fit(heavy, "hmc")
    with pytest.raises(ValueError, match=r"cannot fit this model.*slope\.global"):
        envepi.fit(heavy, "laplace")
    with pytest.raises(ValueError, match="maxdepth"):
        envepi.fit(build(), maxdepth=3)


@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    record, calls = Recording.record, iter(range(10**6))

    def counting(self, *arguments):
        if next(calls) == 100:
            _thread.interrupt_main()
        return record(self, *arguments)

    monkeypatch.setattr(Recording, "record", counting)
    with pytest.warns(envepi.ConvergenceWarning, match="interrupted"):
        fit = envepi.fit(build(), chains=8, **QUIET)
    assert fit.interrupted
    assert not fit.diagnostics.converged
    assert np.isfinite(fit.idata["posterior"][FIELD]).all()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"temp": 20.0}, {}, "constant"),
        ({"level": lambda f: f["temp"]}, {}, "no local part"),
        ({"level": 293.15}, {}, "same units"),
        ({}, {"formula": "poisson ~ temp"}, "leave it out"),
        ({"wind": lambda f: 2 * f["temp"]}, {}, "collinear"),
        ({}, {"trend": "smooth"}, "smooth"),
    ],
)
def test_bad_input_is_refused_before_sampling(changes, options, message):
    with pytest.raises(ValueError, match=message):
        build(frame=table().assign(**changes), **options)


def test_the_single_step_variant_does_not_depend_on_the_exposures_zero():
    frames = table(), table().assign(temp=lambda frame: frame["temp"] + 273)
    celsius, kelvin = (spec_of(build(frame=f, trend=None)).engine.lattice for f in frames)
    np.testing.assert_allclose(celsius.exposure, kelvin.exposure, atol=1e-10)
    assert celsius.exposure.std() > 1


def test_one_series_has_no_interaction():
    panel = envepi.Panel(support.frame(areas=["a"]), time="date")
    with pytest.raises(ValueError, match="two areas"):
        models.sdglmc(panel, "poisson ~ 1", exposure="temp", interaction="T2")
