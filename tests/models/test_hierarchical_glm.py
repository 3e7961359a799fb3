"""The hierarchical GLMs, against dense forms written from the paper's appendix D."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import envepi
import support
from envepi import Panel, bases, effects, models, simulation
from envepi.priors import PriorSet

KINDS = ["Null", "GLMadj", "JDZ", "Dummy", "Periodic", "GLMint", "GLMint_smooth"]


def table(areas="abcd", days=130):
    frame = support.frame(days, seed=2, areas=list(areas))
    return frame.assign(level=20 + np.sin(frame.index / 9))


def panel_of(frame):
    return Panel(frame, time="date", area="area" if frame["area"].nunique() > 1 else None)


def build(frame, formula="poisson ~ wind", **options):
    options = {"exposure": "temp", "expected": "people", "time_df": 3} | options
    return models.hierarchical_glm(panel_of(frame), formula, **options)


def fitted(model, **options):
    fit = envepi.fit(model, seed=1, progressbar=False, **{"draws": 500} | options)
    assert fit.diagnostics.converged
    return fit


def papers_design(kind, frame):
    """The slope's columns, the exposure that they multiply, and C."""
    x, wind, one = frame["temp"].to_numpy(), frame["wind"].to_numpy(), np.ones(len(frame))
    t, date = (frame["date"] - frame["date"].min()).dt.days.to_numpy(), frame["date"]
    spline = bases.ns(df=2 if kind == "JDZ" else 3).fit(np.unique(t))(t)
    c = np.column_stack([one, wind] if kind == "Null" else [one, wind, spline])
    if kind == "JDZ":
        return one[:, None], x - frame["level"].to_numpy(), np.column_stack([c, frame["level"]])
    angle = 2 * np.pi * date.dt.day_of_year / 365
    smooth = bases.exposure_trend(panel_of(frame), "wind", space_df=15, time_df=4)
    columns = {
        "Dummy": pd.get_dummies(1 * (date >= "2020-06-20") + 1 * (date >= "2020-09-22")).T.values,
        "Periodic": [one, np.cos(angle), np.sin(angle)],
        "GLMint": [one, wind - wind.mean()],
        "GLMint_smooth": [one, smooth - smooth.mean()],
    }
    return np.array(columns.get(kind, [one]), dtype=float).T, x, c


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_the_posterior_of_the_papers_equations(kind):
    # With known variances and a Gaussian outcome, the posterior is a closed form.
    frame = table().assign(gaussian=lambda f: f["gaussian"] - 50)
    known = {"slope.sigma": 0.05, "residual.sigma": 3.0}
    known |= {"slope.area.sigma": 0.1} if kind == "Dummy" else {}
    options = {"family": "gaussian", "expected": None, "priors": PriorSet("paper", known)}
    fit = fitted(
        build(frame, "gaussian ~ wind", kind=kind.upper(), trend="level", **options),
        method="laplace",
    )

    w, x, c = papers_design(kind, frame)
    own, p = pd.get_dummies(frame["area"]).to_numpy(float)[:, :, None], w.shape[1]
    design = np.hstack([(own * m[:, None]).reshape(len(x), -1) for m in (w * x[:, None], c)])
    between = 0.05**2 * np.eye(p) + 0.1**2 * (kind == "Dummy")
    prior = 1e-6 * np.eye(design.shape[1])
    prior[: 4 * p, : 4 * p] = np.linalg.inv(
        np.kron(np.eye(4), between) + 1e6 * np.kron(np.ones((4, 4)), np.eye(p))
    )
    covariance = np.linalg.inv(design.T @ design / 9 + prior)
    mean = (covariance @ design.T @ frame["gaussian"] / 9)[: 4 * p]

    posterior = fit.idata["posterior"].to_dataset()
    a = (
        posterior["slope.deviation"]
        + posterior["slope.mean"]
        + posterior.get("slope.area.effect", 0)
    )
    a = a.values.reshape(500, -1)
    sd = np.sqrt(covariance.diagonal()[: 4 * p])
    np.testing.assert_allclose((a.mean(axis=0) - mean) / sd, 0, atol=0.01)
    np.testing.assert_allclose(a.std(axis=0), sd, rtol=0.12)


@pytest.mark.parametrize("kind", KINDS)
def test_the_percent_change_is_that_of_the_coefficients(kind):
    frame = table()
    fit = fitted(build(frame, kind=kind, trend="level"), draws=20)
    posterior = fit.idata["posterior"].to_dataset()
    a = (
        posterior["slope.deviation"]
        + posterior["slope.mean"]
        + posterior.get("slope.area.effect", 0)
    )
    slope = np.einsum("cdak,atk->cdta", a, papers_design(kind, frame)[0].reshape(4, 130, -1))
    np.testing.assert_allclose(effects.percent_change(fit, per=2), 100 * np.expm1(2 * slope))


def test_a_known_truth_is_recovered_once_time_is_adjusted_for():
    made = simulation.districts(areas=30, expected=30, seed=1)
    options = {"exposure": "pm25", "expected": "expected"}
    fits = {
        kind: fitted(models.hierarchical_glm(made.panel, "deaths ~ 1", kind=kind, **options))
        for kind in ("null", "glmadj")
    }
    truth = made.percent_change(by="area")
    found = {k: envepi.summarize(effects.percent_change(f, by="area")) for k, f in fits.items()}
    assert (found["null"]["median"] - truth).mean() > 4
    assert abs((found["glmadj"]["median"] - truth).mean()) < 0.8
    assert np.corrcoef(found["glmadj"]["median"], truth)[0, 1] > 0.85


def test_the_search_settles_on_the_example(lombardy):
    options = {"exposure": "pm25", "expected": "expected", "time_df": 6}
    fit = fitted(models.hierarchical_glm(lombardy, "deaths ~ 1", **options), method="laplace")
    # The truth is 5.13, and the confounder adds about 0.35 that no spline can remove.
    assert effects.percent_change(fit, by=None).mean() == pytest.approx(5.48, abs=0.25)


@pytest.mark.parametrize("kind", ["jdz", "dummy", "glmint"])
def test_units_and_row_order_do_not_matter(kind):
    frame = table()
    other = frame.assign(temp=frame["temp"] / 1000, wind=frame["wind"] * 50 + 7)
    if kind != "dummy":
        other["temp"] += 0.273
    # Draw for draw, which a resample cannot give: rounding in one weight may pick another draw.
    one = effects.percent_change(fitted(build(frame, kind=kind), method="laplace"))
    two = fitted(build(other.sample(frac=1, random_state=1), kind=kind), method="laplace")
    xr.testing.assert_allclose(effects.percent_change(two, per=0.01), one, atol=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_one_series_with_gaps_is_fitted_and_saved(kind, tmp_path):
    frame = table("a", 200).drop(range(50, 70))
    frame.loc[[3, 100], "temp"], frame.loc[120, "poisson"] = np.nan, np.nan
    fit = fitted(build(frame, kind=kind, time_df=None), draws=50)
    assert fit.observations.dropped == {"have temp missing": 2, "have no poisson": 1}
    change = effects.percent_change(fit)
    assert change.dims == ("chain", "draw", "time")
    assert change.get_index("time").tolist() == frame.dropna(subset="temp")["date"].tolist()
    if kind in ("JDZ", "GLMint"):
        fit.save(tmp_path / "fit.nc")
        for rebuild in (True, False):
            loaded = envepi.load(tmp_path / "fit.nc", rebuild=rebuild)
            xr.testing.assert_identical(effects.percent_change(loaded), change)


def test_only_measurements_are_smoothed():
    frame = table().assign(holiday=lambda f: 1 * (f.index % 11 == 0), shift=lambda f: f.index % 3)
    formula = "poisson ~ ns(wind, df=2) + C(dow) + C(shift) + holiday"
    model = build(frame, formula, kind="GLMint smooth")
    assert model.coords["slope.column"] == ("level", "smooth(wind)")


def test_the_full_covariance_has_the_papers_inverse_wishart_prior():
    model = build(table(days=40), kind="periodic", covariance="full", priors="paper", time_df=0)
    names = ["slope.covariance", "slope.deviation"]
    sigma, deviations = pm.draw([model[k] for k in names], 1500, 1, mode="FAST_COMPILE")
    peer = stats.invwishart(4.1, 1e-4 * np.eye(3)).rvs(4000, random_state=1)
    for figure in (np.linalg.det, lambda s: s[:, 2, 2], lambda s: s[:, 0, 2] / s[:, 0, 0]):
        assert stats.ks_2samp(figure(sigma), figure(peer)).pvalue > 0.01
    white = np.linalg.solve(np.linalg.cholesky(sigma), deviations.mT).mT.reshape(-1, 3)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.06)
    with pytest.raises(ValueError, match="cannot integrate over a full"):
        envepi.fit(model, integrate=True)


def test_laplace_finds_the_mode_of_the_full_covariance(tmp_path):
    frame, rng = table("abcdefgh", 100), np.random.default_rng(3)
    w, x, c = papers_design("Dummy", frame)
    own = pd.get_dummies(frame["area"]).to_numpy(float)[:, :, None]
    design = np.hstack([(own * m[:, None]).reshape(len(x), -1) for m in (w * x[:, None], c)])
    truth = rng.normal(0, 0.3, (8, 1)) + rng.normal(0, 0.1, (8, 2))
    y = design[:, :16] @ truth.ravel() + rng.normal(size=len(x))
    options = {"kind": "dummy", "covariance": "full", "family": "gaussian", "expected": None}
    priors = PriorSet("paper", {"residual.sigma": 1})
    fit = fitted(build(frame.assign(y=y), "y ~ wind", priors=priors, **options))

    def dense(entries):
        """Minus the log marginal density with the invariant measure, and the areas' slopes."""
        lower = np.array([[np.exp(entries[0]), 0], [entries[1], np.exp(entries[2])]])
        sigma = lower @ lower.T
        # The vague mean is a parameter apart, which keeps the matrices well scaled.
        columns = np.hstack([design, w * x[:, None]])
        precision = 1e-6 * np.eye(columns.shape[1])
        precision[:16, :16] = np.kron(np.eye(8), np.linalg.inv(sigma))
        mean = np.linalg.solve(whole := columns.T @ columns + precision, columns.T @ y)
        misfit = ((y - columns @ mean) ** 2).sum() + mean @ precision @ mean
        size = np.linalg.slogdet(sigma)[1]
        value = stats.invwishart(3.1, 1e-4 * np.eye(2)).logpdf(sigma) + 1.5 * size
        value -= 0.5 * (misfit + np.linalg.slogdet(whole)[1] + 8 * size)
        return -value, sigma, mean[:16].reshape(8, 2)

    best = optimize.minimize(lambda v: dense(v)[0], [-1, 0.2, -2], method="Nelder-Mead").x
    _, sigma, deviations = dense(best)
    posterior = fit.idata["posterior"].to_dataset().mean(("chain", "draw"))
    np.testing.assert_allclose(posterior["slope.covariance"], sigma, rtol=0.01)
    np.testing.assert_allclose(posterior["slope.deviation"], deviations, atol=1e-3)
    loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
    assert (envepi.compare({"fit": fit, "loaded": loaded}, "dic")["dse"] == 0).all()


def test_the_full_covariance_is_sampled_in_coordinates_that_keep_its_density():
    model = build(table(days=40), kind="periodic", covariance="full", priors="paper", time_df=0)
    names = "slope.deviation", "slope.covariance"
    outputs = [*model.replace_rvs_by_values([model[name] for name in names])]
    outputs.append(model.logp([model[names[0]]]))
    function = model.compile_fn(
        outputs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    rng, key = np.random.default_rng(1), "slope.deviation_whitened__"
    point = {k: v + rng.normal(size=v.shape) for k, v in model.initial_point().items()}
    deviations, sigma, density = function(point)
    # The map is linear, and the same for each area.
    jacobian = function(point | {key: np.eye(4, 3)})[0][:3]
    expected = stats.multivariate_normal(cov=sigma).logpdf(deviations).sum()
    assert density == pytest.approx(expected + 4 * np.linalg.slogdet(jacobian)[1])


def test_with_one_column_the_papers_prior_is_exact_under_laplace():
    model = build(table(), covariance="full", priors="paper")
    prior = envepi.priors.describe(model)["prior"]
    # An inverse-Wishart(2.1, 1e-4) of one dimension is an inverse gamma.
    assert prior["slope.tau"] == "Gamma(alpha=1.05, beta=5e-05)"
    assert prior["overdispersion.tau"] == "Gamma(alpha=1, beta=2.1e-05)"
    assert fitted(model, method="laplace").idata["posterior"]["slope.tau"].min() > 0


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("poisson ~ 1", {"kind": "gam"}, "no kind 'gam'"),
        ("poisson ~ 1", {"covariance": "free"}, "no covariance"),
        ("poisson ~ 1", {"exposure": "pm"}, "'pm'"),
        ("poisson ~ 1", {"exposure": "people"}, "constant within each area"),
        ("poisson ~ ns(temp, df=2)", {}, "leave it out of the formula"),
        ("poisson ~ 0 + wind", {}, "intercept"),
        ("poisson ~ t", {}, "'t', 'time_spline' are collinear"),
        ("poisson ~ 1", {"kind": "jdz", "trend": "temp"}, "no local part"),
        ("poisson ~ 1", {"kind": "jdz", "trend": None}, "JDZ needs trend="),
        ("poisson ~ 1", {"kind": "glmint"}, "has none"),
        ("poisson ~ C(dow)", {"kind": "glmint_smooth"}, "has none"),
        ("poisson ~ 1", {"time_df": 200}, "too many"),
        (
            "poisson ~ 1",
            {"kind": "dummy", "covariance": "full", "priors": {"slope.df": 2}},
            "above",
        ),
    ],
)
def test_bad_input_is_refused_before_fitting(formula, options, message):
    with pytest.raises(ValueError, match=message):
        build(table(), formula, **options)


def test_seasons_need_a_calendar():
    frame = table().assign(date=lambda f: f["date"].dt.day_of_year)
    with pytest.raises(ValueError, match="column 'doy'"):
        build(frame, kind="dummy")
    model = build(frame.assign(doy=frame["date"]), kind="dummy")
    assert model.coords["slope.column"] == ("Mar-Jun", "Jun-Sep", "Sep-Dec")
