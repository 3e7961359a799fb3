"""The zero-inflated families: their formulas, and fits to simulated data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import envepi
import support
from envepi import Panel, assessment, bases, effects, models
from envepi.core.family_names import family_named
from envepi.priors import Prior

PROBABILITY = "zero_inflation.probability"
Y = np.array([0.0, 3, 0, 12, 1, 0, 0, 4])
ETA = np.array([-2.0, 1, 0.8, 2, 0, 1.5, 5, 1.2])
PHI = np.array([2.5, 0.4])
COUNTS = np.arange(400.0)
both = pytest.mark.parametrize("name", ["zip", "zinb"])


def log_mass(name, y, mu, alpha, probability):
    counts = stats.poisson(mu) if name == "zip" else stats.nbinom(alpha, alpha / (alpha + mu))
    return np.log(probability * (y == 0) + (1 - probability) * counts.pmf(y))


def derivative(function, step=1e-4):
    return (function(step) - function(-step)) / (2 * step)


@both
def test_the_density_is_pymcs(name):
    options = {"psi": 1 / (1 + PHI[1]), "mu": np.exp(ETA)}
    theirs = pm.ZeroInflatedPoisson.dist(**options)
    if name == "zinb":
        theirs = pm.ZeroInflatedNegativeBinomial.dist(alpha=PHI[0], **options)
    ours = family_named(name)(Y).pointwise(ETA[:, None], PHI[:, None])[:, 0]
    np.testing.assert_allclose(ours, pm.logp(theirs, Y.astype(int)).eval(mode="FAST_COMPILE"))


@both
def test_derivatives_are_the_differences_of_the_density(name):
    family = family_named(name)(Y)

    def exact(step=0.0, phi=PHI):
        return log_mass(name, Y, np.exp(ETA + step), phi[0], phi[1] / (1 + phi[1]))

    def score(step):
        return family.value_and_score(ETA + step, PHI)[1]

    change = family.value_and_score(ETA + 0.3, 2 * PHI)[0] - family.value_and_score(ETA, PHI)[0]
    assert change == pytest.approx(np.sum(exact(0.3, 2 * PHI) - exact()))
    np.testing.assert_allclose(score(0), derivative(exact), atol=1e-6)
    third = -(score(1e-3) - 2 * score(0) + score(-1e-3)) / 1e-6
    np.testing.assert_allclose(family.curvature(ETA, PHI)[1], third, atol=1e-5)
    slopes = [derivative(lambda h, e=e: exact(0, PHI * np.exp(h * e)).sum()) for e in np.eye(2)]
    np.testing.assert_allclose(family.dispersion_slope(ETA, PHI), slopes, atol=1e-6)


@both
@pytest.mark.parametrize("mu", [0.1, 2.5, 15.0])
def test_the_curvature_is_positive_and_averages_fishers_information(name, mu):
    family = family_named(name)(COUNTS)
    eta = np.full(len(COUNTS), np.log(mu))
    mass = np.exp(family.pointwise(eta[:, None], PHI[:, None])[:, 0])
    curvature = family.curvature(eta, PHI)[0]
    assert curvature.min() > 0
    assert mass @ curvature == pytest.approx(mass @ family.value_and_score(eta, PHI)[1] ** 2)


@both
def test_moments_cdf_and_draws_follow_from_the_mass(name):
    family = family_named(name)(Y[:1])
    eta = np.array([[0.2, 1.8]])
    phi = np.array([[2.5, 9.0], [0.4, 0.05]])
    with np.errstate(divide="ignore"):
        mass = np.exp(log_mass(name, COUNTS[:, None], np.exp(eta), phi[0], phi[1] / (1 + phi[1])))
    mean, variance = family.moments(eta, phi)
    np.testing.assert_allclose([mean[0], family.mean(eta, phi)[0]], [COUNTS @ mass] * 2)
    np.testing.assert_allclose((variance + mean**2)[0], COUNTS**2 @ mass)
    drawn = family.draw(np.tile(eta, (40_000, 1)), phi, np.random.default_rng(0))
    for y in (0, 1, 6):
        at_most = mass[: y + 1].sum(axis=0)
        np.testing.assert_allclose(family.cdf(np.array([[y]]), eta, phi)[0], at_most)
        np.testing.assert_allclose((drawn <= y).mean(axis=0), at_most, atol=0.011)


def simulated(name, areas=20, times=100, rate=2.0, spread=0.5, probability=0.3, alpha=4.0):
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(areas), times)
    x = rng.normal(size=len(area))
    mean = rate * np.exp(0.3 * x + rng.normal(0, spread, areas)[area])
    noise = rng.gamma(alpha, 1 / alpha, len(area)) if name == "zinb" else 1
    y = rng.poisson(mean * noise) * (rng.random(len(area)) > probability)
    columns = {"area": area, "day": np.tile(np.arange(times), areas), "x": x, "y": y}
    frame = pd.DataFrame(columns | {"mean": mean * (1 - probability)})
    return Panel(frame, time="day", area="area")


@pytest.fixture(scope="module", params=["zip", "zinb"])
def fit(request):
    slope = bases.CrossBasis("x", lag=0, exposure_basis=bases.poly(degree=1))
    with support.heard() as said:
        model = models.dlnm(simulated(request.param), "y ~ 1", slope, family=request.param)
        fit = support.converged(model, "laplace", integrate=True, draws=500)
    assert not said
    assert not fit.diagnostics.notes
    return fit


def test_the_truth_is_recovered(fit):
    posterior = fit.idata["posterior"]
    found = [
        (posterior[PROBABILITY], 0.3, 0.03),
        (posterior["spatial.sigma"], 0.5, 0.15),
        (np.log(effects.relative_risk(fit, at=1, reference=0)), 0.3, 0.04),
    ]
    if "negative_binomial" in fit.observations.family:
        found.append((posterior["overdispersion.sigma"], 0.5, 0.08))
    for draws, truth, widest in found:
        assert abs(draws.mean() - truth) < 4 * draws.std() < 4 * widest


def test_predictions_checks_and_burden_allow_for_the_zeros(fit):
    frame = fit.observations.panel.frame
    predicted = effects.predict(fit, "all").mean(["chain", "draw"])
    assert float(predicted.sum()) == pytest.approx(frame["y"].sum(), rel=0.03)
    assert np.corrcoef(predicted, frame["mean"])[0, 1] > 0.95
    assert stats.kstest(assessment.residuals(fit, draws=50)["pit"], "uniform").statistic < 0.045
    fraction = effects.attributable(fit, reference=0, between=(0, np.inf), kind="fraction")
    truth = frame["y"] @ -np.expm1(-0.3 * frame["x"].clip(0)) / frame["y"].sum()
    assert abs(fraction.mean() - truth) < 4 * fraction.std()


def test_a_saved_fit_has_the_same_criteria_which_beat_the_poissons(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = envepi.load(tmp_path / "fit.nc")
    plain = support.converged(models.rebuild(fit.model, family="poisson"), "laplace", draws=500)
    with support.heard():
        for criterion in ("waic", "dic"):
            ours, again, theirs = (
                assessment.score(one, criterion).pointwise["elpd"] for one in (fit, loaded, plain)
            )
            np.testing.assert_allclose(again, ours)
            assert ours.sum() > theirs.sum() + 100


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("zip", {"method": "laplace", "integrate": True}),
        ("zinb", {"method": "laplace", "integrate": True}),
        ("zinb", {"method": "nuts", "draws": 500, "tune": 150, "target_accept": 0.8}),
    ],
)
def test_the_engines_give_the_likelihoods_maximum_and_curvature(name, options):
    # At so low a rate the intercept and the probability are closely correlated.
    panel = simulated(name, areas=1, times=2000, rate=1.5, spread=0)
    x, y = panel.numeric("x"), panel.counts("y")

    def deviance(p):
        mu = np.exp(p[0] + p[1] * (x - x.mean()))
        return -log_mass(name, y, mu, 4.0, p[2]).sum()

    best = optimize.minimize(deviance, [0.4, 0.3, 0.3], method="Nelder-Mead").x
    steps = np.eye(3)
    hessian = [
        [
            derivative(lambda h, a=a, b=b: derivative(lambda k: deviance(best + h * a + k * b)))
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(hessian).diagonal())
    fixed = {"overdispersion.alpha": 4.0} if name == "zinb" else "default"
    model = models.glmm(panel, "y ~ x", family=name, priors=fixed)
    posterior = support.converged(model, **options).idata["posterior"]
    draws = np.array([np.ravel(posterior[k]) for k in ("intercept", "beta.x", PROBABILITY)])
    np.testing.assert_allclose((draws.mean(axis=1) - best) / errors, 0, atol=0.3)
    np.testing.assert_allclose(draws.std(axis=1), errors, rtol=0.15)


def test_the_mode_is_found_where_the_true_curvature_would_be_negative():
    # Each area has two rows and a loose prior, so a pair of doubtful zeros outweighs the prior.
    panel = simulated("zip", areas=300, times=2, rate=3.0, spread=1.2)
    model = models.glmm(panel, "y ~ x + iid(area)", family="zip")
    posterior = support.converged(model, "laplace", integrate=False).idata["posterior"]
    assert float(posterior["iid.area.sigma"].mean()) == pytest.approx(1.2, abs=0.3)
    assert float(posterior[PROBABILITY].mean()) == pytest.approx(0.3, abs=0.1)


def test_the_probability_may_be_fixed_or_given_a_prior():
    panel = simulated("zip", areas=1, times=300, spread=0)
    for prior in (0.2, Prior("Beta", alpha=20_000, beta=80_000)):
        model = models.glmm(
            panel, "y ~ x", family="Zero-inflated Poisson", priors={PROBABILITY: prior}
        )
        fit = support.converged(model, "laplace", integrate=False)
        mean = effects.predict(fit, [0])[..., 0].to_numpy()
        draws = fit.idata["posterior"]
        x = panel.numeric("x")
        eta = draws["intercept"] + draws["beta.x"].squeeze() * (x[0] - x.mean())
        np.testing.assert_allclose(mean, 0.8 * np.exp(eta), rtol=2e-3)
    for prior in (0, 1.0, Prior("Exponential", lam=1)):
        with pytest.raises(ValueError, match="probability must be between 0 and 1"):
            models.glmm(panel, "y ~ x", family="zip", priors={PROBABILITY: prior})


def test_misfit_notes_point_to_the_right_family():
    def notes(panel, family):
        fit = support.converged(models.glmm(panel, "y ~ x", family=family), "laplace")
        return " ".join(fit.diagnostics.notes)

    panel = simulated("zinb", areas=1, times=4000, rate=8.0, spread=0, probability=0.1)
    assert "too many zeros" in notes(panel, "negative_binomial")
    assert "Try family='zero_inflated_negative_binomial'" in notes(panel, "zip")
    plain = simulated("zinb", areas=1, times=4000, spread=0, probability=0)
    assert "zeros" not in notes(plain, "negative_binomial")


def test_what_cannot_take_them_says_so():
    panel = support.panel(days=20)
    with pytest.raises(ValueError, match=r"Strata .* not for zero_inflated_poisson"):
        models.dlnm(panel, "poisson ~ 1", support.PLAIN, family="zip", design="case_crossover")
    with pytest.raises(ValueError, match="sdglmc has no zero-inflated families"):
        models.sdglmc(panel, "poisson ~ 1", exposure="temp", family="zinb")
