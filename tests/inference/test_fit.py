import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import linalg

import envepi
import support
from envepi import ConvergenceWarning, EnvepiWarning, bases, components, models
from envepi.priors import Prior, PriorSet
from support import PLAIN, SMOOTH
from support import converged as fit


def own_model(extra=lambda data: 0, weight=1):
    data = components.observations(support.panel(), "poisson ~ wind", PLAIN, expected="people")
    with pm.Model() as model:
        heat = components.crossbasis(data, PLAIN)
        parts = [components.covariates(data), heat if weight == 1 else weight * heat]
        parts.append(components.spatial_effect(data, "bym2")[data.area_index])
        components.likelihood(data, sum(parts) + extra(data))
    return model


def assert_same_posterior(one, other, tolerance=0.15):
    assert abs(one.mean() - other.mean()) < tolerance * other.std()
    assert one.std() == pytest.approx(other.std(), rel=tolerance)


def test_nuts_equals_a_plainly_written_model():
    panel, w = support.panel(), support.adjacency().to_numpy(float)
    normal = Prior("Normal", mu=0, sigma=5)
    priors = {
        "intercept": normal,
        "temp.coef": normal,
        "spatial.rho": Prior("Beta", alpha=2, beta=2),
    }
    ours = fit(models.dlnm(panel, "poisson ~ 1", PLAIN, spatial="leroux", priors=priors), "nuts")

    basis = PLAIN.fit(panel.frame["temp"])
    design = basis.matrix(panel.history("temp", basis.lags))
    kept = ~np.isnan(design).any(axis=1)
    values, vectors = linalg.eigh(np.diag(w.sum(axis=1)) - w)
    with pm.Model():
        sigma, rho = pm.Exponential("spatial.sigma", 2), pm.Beta("spatial.rho", 2, 2)
        u = vectors @ pm.Normal("modes", 0, sigma / pm.math.sqrt(rho * values + 1 - rho), shape=9)
        eta = (design[kept] - design[kept].mean(axis=0)) @ pm.Normal("temp.coef", 0, 5, shape=4)
        eta += pm.Normal("intercept", 0, 5) + u[panel.area_index[kept]]
        pm.Poisson("y", pm.math.exp(eta), observed=panel.frame["poisson"][kept])
        plain = pm.sample(2000, chains=4, random_seed=1, target_accept=0.95, progressbar=False)
    assert max(float(r.max()) for r in az.rhat(plain["posterior"].dataset).values()) <= 1.01

    for name in ("spatial.sigma", "spatial.rho"):
        assert_same_posterior(ours.idata["posterior"][name].values, plain["posterior"][name].values)
    for k in range(4):
        coefficients = ours.idata["posterior"]["temp.coef"].values.reshape(-1, 4)
        assert_same_posterior(coefficients[:, k], plain["posterior"]["temp.coef"].values[..., k])


@pytest.mark.parametrize(
    ("family", "spatial"),
    [
        ("poisson", "leroux"),
        ("negative_binomial", "bym2"),
        ("binomial", "iid"),
        ("gaussian", "car"),
    ],
)
def test_the_default_and_integrated_laplace_agree_with_nuts(family, spatial):
    options = support.arguments(family) | {"spatial": spatial}
    model = models.lps_dlnm(support.panel(), crossbasis=SMOOTH, **options)
    exact = fit(model, "nuts")
    for quick in (fit(model, "importance"), fit(model, integrate=True)):
        assert_same_posterior(support.overall(quick), support.overall(exact))
        for name in [rv.name for rv in model.free_RVs if "sigma" in rv.name]:
            assert_same_posterior(*(f.idata["posterior"][name].values for f in (quick, exact)), 0.2)


def test_integration_turns_exact_where_the_working_model_errs(monkeypatch):
    model = models.dlnm(support.panel(days=30, rate=0.2), "poisson ~ 1", PLAIN)
    monkeypatch.setattr("envepi.inference._latent_gaussian.integration._TOLERATED", 0)
    sigmas = [
        f.idata["posterior"]["spatial.sigma"].values
        for f in (fit(model, integrate=True), fit(model, "nuts"))
    ]
    assert_same_posterior(*sigmas)


def test_laplace_draws_have_the_exact_moments_of_a_linear_model():
    panel = support.panel(days=20)
    priors = {"intercept": Prior("Flat"), "beta": Prior("Flat"), "residual.sigma": 3}
    model = models.dlnm(
        panel, "gaussian ~ wind", [], spatial=None, family="gaussian", priors=priors
    )
    slope = fit(model, "laplace").idata["posterior"]["beta.wind"].values
    x, y = panel.frame["wind"], panel.frame["gaussian"]
    assert slope.mean() == pytest.approx(np.polyfit(x, y, 1)[0])
    assert slope.std() == pytest.approx(3 / np.sqrt(len(x) * x.var(ddof=0)))


@pytest.mark.parametrize(
    "options", [{}, {"method": "laplace"}, {"integrate": True}, {"target_accept": 0.8}]
)
def test_a_seed_repeats_a_result(options):
    model = models.dlnm(support.panel(days=20), "poisson ~ 1", PLAIN)
    one, same, other = (fit(model, seed=s, **options).idata["posterior"] for s in (1, 1, 2))
    np.testing.assert_array_equal(one["spatial.effect"], same["spatial.effect"])
    assert not np.array_equal(one["spatial.effect"], other["spatial.effect"])


def test_a_fit_keeps_the_seed_that_was_drawn_for_it(monkeypatch):
    generator = np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", lambda seed=7: generator(seed))
    model = own_model()
    first = fit(model, "laplace", seed=None)
    np.testing.assert_array_equal(
        *map(support.overall, (first, fit(model, "laplace", seed=first.seed)))
    )


def test_a_model_composed_by_hand_equals_the_builders():
    built = models.dlnm(support.panel(), "poisson ~ wind", PLAIN, spatial="bym2", expected="people")
    np.testing.assert_allclose(*(support.overall(fit(m, "laplace")) for m in (own_model(), built)))


def without_an_outcome():
    with pm.Model() as model:
        components.spatial_effect(support.panel())
    return model


def with_potential():
    model = own_model()
    with model:
        pm.Potential("pull", -(model["intercept"] ** 2))
    return model


def with_observation():
    model = own_model()
    with model:
        pm.Normal("survey", model["intercept"], 1, observed=0.0)
    return model


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (with_potential, "potentials.*pull"),
        (with_observation, "other observed variables.*survey"),
        (lambda: own_model(lambda data: pm.Normal("mine")), "not Gaussian terms.*mine"),
        (lambda: own_model(lambda data: 0.5), "not a plain sum"),
        (
            lambda: own_model(lambda d: pm.modelcontext(None)["spatial.effect"][d.area_index]),
            "not a plain sum",
        ),
        (lambda: own_model(weight=2), "not Gaussian terms.*temp.coef"),
        (without_an_outcome, "exactly one outcome"),
        (
            lambda: models.dlnm(
                support.panel(), "poisson ~ 1", PLAIN, priors={"spatial.sigma": Prior("Wald", mu=1)}
            ),
            "Wald.*no closed form",
        ),
    ],
)
def test_laplace_refuses_what_it_cannot_see(build, reason):
    with pytest.raises(ValueError, match=f"cannot fit this model.*{reason}"):
        envepi.fit(build(), "laplace")


def test_a_users_addition_goes_through_the_graph_and_is_felt():
    model = models.dlnm(support.panel(), "poisson ~ wind", PLAIN, spatial=None)
    before = fit(model, "nuts").idata["posterior"]["beta.wind"].values
    with model:
        pm.Potential("pull", pm.logp(pm.Normal.dist(0, 0.01), model["beta.wind"]).sum())
    result = fit(model)
    precision = before.var() ** -1 + 0.01**-2
    after = result.idata["posterior"]["beta.wind"].values
    assert result.method == "nuts"
    # The areas differ in size, and the model has no effect for them.
    assert "poisson is overdispersed" in str(result.diagnostics)
    assert after.mean() == pytest.approx(
        before.mean() / before.var() / precision, abs=0.15 * after.std()
    )
    assert after.std() == pytest.approx(precision**-0.5, rel=0.1)


def test_a_users_deterministic_is_computed_from_laplace_draws():
    with own_model() as model:
        pm.Deterministic("rate", pm.math.exp(model["intercept"]))
    draws = fit(model, "laplace").idata["posterior"]
    np.testing.assert_allclose(draws["rate"], np.exp(draws["intercept"]))


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"draws": 30, "tune": 30}, "Raise draws="), ({"chains": 1}, "two chains")],
)
def test_too_little_sampling_is_said_aloud(options, advice):
    with pytest.warns(ConvergenceWarning, match=f"(?s)NOT CONVERGED.*{advice}"):
        result = envepi.fit(own_model(), "nuts", seed=1, progressbar=False, **options)
    assert not result.diagnostics.converged
    assert "NOT CONVERGED" in repr(result)


def test_laplace_owns_up_when_a_risk_has_no_finite_estimate():
    table = support.frame()
    table.loc[table["temp"] > 26, "poisson"] = 0
    step = bases.CrossBasis("temp", 0, exposure_basis=bases.strata(knots=[26]))
    model = models.dlnm(support.panel(table), "poisson ~ 1", step, priors="paper")
    with pytest.warns(ConvergenceWarning, match="temp.coef is too skewed"):
        assert not envepi.fit(model, seed=1).diagnostics.converged


def test_the_papers_flat_prior_warns_before_it_is_integrated():
    model = models.dlnm(support.panel(days=20), "poisson ~ 1", PLAIN, priors=PriorSet("paper"))
    for options in ({"integrate": True}, {"method": "nuts"}):
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(EnvepiWarning, match=r"spatial\.tau are flat on the log scale"),
        ):
            envepi.fit(model, seed=1, progressbar=False, **options)


def test_progress_and_the_verdict_are_shown_unless_turned_off(capsys):
    model = own_model()
    fit(model, "laplace")
    assert capsys.readouterr() == ("", "")
    fit(model, "laplace", progressbar=True)
    shown = capsys.readouterr()
    assert "Laplace" in shown.err
    assert "Converged" in shown.out
    assert "522 of 540 rows" in shown.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "inla"}, "'importance' or 'laplace' or 'nuts'"),
        ({"method": "laplace", "chains": 2}, "no use for chains"),
        ({"method": "nuts", "integrate": True}, "always integrates"),
        ({"draws": 0}, "draws must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        envepi.fit(own_model(), **options)


def test_an_improper_posterior_is_an_error_in_words():
    data = components.observations(support.panel(), "poisson ~ 1", PLAIN)
    step = bases.CrossBasis("temp", 0, exposure_basis=bases.threshold([20, 99]).fit([0, 50, 200]))
    with pm.Model() as model:
        heat = components.crossbasis(data, step, priors="paper")
        components.likelihood(data, components.covariates(data) + heat)
    with pytest.raises(ValueError, match="neither the data nor the priors"):
        envepi.fit(model, "laplace")
