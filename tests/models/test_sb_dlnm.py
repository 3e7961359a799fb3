import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import support
from envepi import Panel, bases, models
from envepi.priors import Prior, describe
from support import PLAIN, SMOOTH

LINEAR = bases.CrossBasis("temp", 0)
PERCENTILES = bases.CrossBasis("temp", 1, exposure_basis=bases.ns(percentiles=[50, 90]))


def fit(model, method="laplace", **options):
    return support.converged(model, method, **options)


def draws(result, name="temp.area_coef"):
    values = result.idata["posterior"][name].values
    return values.reshape(-1, *values.shape[2:])


def with_slopes(slopes, days=300, rate=20, lags=(1,), noise=True):
    """Counts whose log rises by each area's own slope per degree, with monthly levels."""
    rng, table = np.random.default_rng(0), support.frame(days=days)
    levels = rng.normal(0, 0.3, (9, 13))[table.index // days, table["date"].dt.month]
    heat = np.convolve(table["temp"] - 20, lags)[: len(table)]
    mean = rate * np.exp(np.repeat(slopes, days) * heat + levels)
    return table.assign(poisson=rng.poisson(mean) if noise else np.round(mean))


def test_conditioning_gives_the_posterior_of_explicit_stratum_intercepts():
    table = support.frame(days=60, rate=0.5)
    table["stratum"] = table["area"] + (table.index // 10).astype(str)
    priors = {
        "temp.coef": Prior("Normal", sigma=1),
        "spatial.sigma": Prior("Exponential", scale=0.05),
    }
    panel = support.panel(table)
    ours = fit(
        models.sb_dlnm(panel, "poisson ~ 1", LINEAR, strata="stratum", priors=priors), "nuts"
    )

    kept = table[table.groupby("stratum")["poisson"].transform("sum") > 0]
    stratum, w = pd.factorize(kept["stratum"])[0], support.adjacency().to_numpy(float)
    values, vectors = linalg.eigh(np.diag(w.sum(axis=1)) - w)
    with pm.Model() as plain:
        sigma, rho = pm.Exponential("spatial.sigma", 20), pm.Beta("spatial.rho", 1, 1)
        modes = pm.Normal("z", shape=9) / pm.math.sqrt(rho * values + 1 - rho)
        slope = pm.Deterministic("slope", pm.Normal("mu") + sigma * (vectors @ modes))
        eta = pm.Flat("alpha", shape=len(set(stratum)))[stratum]
        eta += slope[panel.area_index[kept.index]] * (kept["temp"].to_numpy() - 20)
        pm.Poisson("y", pm.math.exp(eta), observed=kept["poisson"])
    theirs = fit(plain, "nuts", draws=3000, target_accept=0.99)

    for one, other in [
        (draws(ours)[..., 0, 0], draws(theirs, "slope")),
        (draws(ours, "spatial.sigma")[:, 0], draws(theirs, "spatial.sigma")),
        (draws(ours, "spatial.rho"), draws(theirs, "spatial.rho")),
    ]:
        assert np.abs((one.mean(axis=0) - other.mean(axis=0)) / other.std(axis=0)).max() < 0.1
        np.testing.assert_allclose(one.std(axis=0), other.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_conditional_likelihood_is_scipys_and_its_draws_keep_the_totals(family):
    panel, priors = support.panel(days=40, rate=6), {"temp.coef": 0.05}
    priors |= {"overdispersion.alpha": 3} if family != "poisson" else {}
    options = {"design": "case_crossover", "family": family, "priors": priors}
    model = models.dlnm(panel, f"{family} ~ 1", LINEAR, **options)
    expected, means = [], []
    for _, rows in panel.variables.groupby(["area", "month", "dow"], sort=False, observed=True):
        y, shares = (
            rows[family].to_numpy(),
            np.exp(0.05 * rows["temp"]) / np.exp(0.05 * rows["temp"]).sum(),
        )
        if y.sum():
            multinomial = stats.multinomial(y.sum(), shares)
            noisy = stats.dirichlet_multinomial(3 * len(y) * shares, y.sum())
            expected.append((multinomial if family == "poisson" else noisy).logpmf(y))
            means.append(y.sum() * shares.iloc[0])
    pointwise = model.compile_logp(sum=False, mode="FAST_COMPILE")({})[0]
    np.testing.assert_allclose(pointwise, expected, atol=1e-9)
    simulated = pm.draw(model[family], 200, random_seed=1, mode="FAST_COMPILE")
    assert (simulated.sum(axis=-1) == model.rvs_to_values[model[family]].eval().sum(axis=-1)).all()
    assert simulated[:, :, 0].mean(axis=0).sum() == pytest.approx(sum(means), rel=0.02)


@pytest.mark.parametrize("design", ["case_crossover", "time_series"])
def test_independent_areas_equal_separate_fits_with_their_own_knots(design):
    table = support.frame(days=150, rate=10)
    table["temp"] += table.index // 150
    crossover, flat = design == "case_crossover", {"temp.coef": Prior("Normal", sigma=30)}
    terms = {} if crossover else {"area_terms": "C(dow) + t"}
    options = {"design": design, "spatial": None, "priors": "paper", **terms}
    joint = fit(models.sb_dlnm(support.panel(table), "poisson ~ 1", PERCENTILES, **options))
    one = Panel(table[table["area"] == "h"], time="date")
    formula = "poisson ~ 1" if crossover else "poisson ~ C(dow) + t"
    alone = fit(models.dlnm(one, formula, PERCENTILES, design=design, priors=flat))
    own, separate = draws(joint)[:, 7], draws(alone, "temp.coef")
    knots = joint._surfaces["temp"].area_bases[7].knots
    assert knots == pytest.approx(np.percentile(one.frame["temp"], [50, 90]))
    np.testing.assert_allclose(own.mean(axis=0), separate.mean(axis=0), atol=2e-3)
    np.testing.assert_allclose(own.std(axis=0), separate.std(axis=0), rtol=0.06)


@pytest.mark.parametrize("spatial", support.SPATIAL_KINDS)
def test_each_spatial_prior_recovers_the_areas_slopes(spatial):
    slopes = 0.03 + 0.01 * np.array([-2, -1, 0, 1, 2, -1, 0, 1, 0])
    panel = support.panel(with_slopes(slopes, noise=False))
    result = fit(models.sb_dlnm(panel, "poisson ~ 1", LINEAR, spatial=spatial))
    own = draws(result)[..., 0, 0]
    # The counts are their means, so the only error is the pooling's.
    assert np.abs((own.mean(axis=0) - slopes) / own.std(axis=0)).max() < 1.5
    assert own.std(axis=0).max() < 0.005
    deaths = result.observations.panel.frame.groupby("area")["poisson"].sum()
    np.testing.assert_allclose(
        draws(result, "temp.pooled_coef")[:, 0, 0], own @ deaths / deaths.sum()
    )


def test_modifiers_recover_their_effects_in_any_units():
    score, north = np.arange(9.0), np.arange(9) % 2
    table = with_slopes(0.004 * score + 0.02 * north, rate=100)
    table = table.assign(
        score=np.repeat(score, 300), side=np.repeat(np.array(["E", "N"])[north], 300)
    )
    one, two = (
        fit(
            models.sb_dlnm(
                support.panel(t), "poisson ~ 1", LINEAR, spatial="iid", modifiers=["score", "side"]
            )
        )
        for t in (table, table.assign(score=1000 * table["score"] + 5))
    )
    for name, truth in {"temp.by_score": 0.004, "temp.by_side": 0.02}.items():
        assert abs(draws(one, name).mean() - truth) < 3 * draws(one, name).std() < truth
    np.testing.assert_allclose(draws(two).mean(axis=0), draws(one).mean(axis=0), rtol=1e-3)
    assert one._surfaces["temp"].modifiers["side"].levels == ("E", "N")


def test_overdispersion_is_recovered_under_conditioning():
    options = {"design": "case_crossover", "family": "negative_binomial"}
    result = fit(models.dlnm(support.panel(days=500), "negative_binomial ~ wind", PLAIN, **options))
    assert draws(result, "overdispersion.alpha").mean() == pytest.approx(5, rel=0.15)


def test_a_penalised_surface_varies_between_areas():
    slopes = 0.03 + 0.015 * np.array([-2, -1, 0, 1, 2, -1, 0, 1, 0])
    result = fit(
        models.sb_dlnm(
            support.panel(with_slopes(slopes, rate=30, lags=(0.4, 0.3, 0.2, 0.1))),
            "poisson ~ 1",
            SMOOTH,
        ),
        "nuts",
    )
    basis = result._surfaces["temp"].crossbasis
    change = np.subtract(*basis.exposure_basis([25, 20]))
    risks = change @ draws(result) @ basis.lag_matrix.sum(axis=0)
    assert np.abs((risks.mean(axis=0) - 5 * slopes) / risks.std(axis=0)).max() < 3
    assert np.corrcoef(risks.mean(axis=0), slopes)[0, 1] > 0.9
    assert {"temp.lambda_exposure", "temp.lambda_ridge"} <= set(result.idata["posterior"].data_vars)


@pytest.mark.parametrize("basis", [PERCENTILES, SMOOTH, LINEAR], ids=["ns", "ps", "lin"])
def test_areas_risks_do_not_depend_on_units(basis):
    table, risks = support.frame(days=90), []
    for scale, shift in ((1, 0), (1000, 273)):
        panel = support.panel(table.assign(temp=table["temp"] * scale + shift))
        result = fit(models.sb_dlnm(panel, "poisson ~ 1", basis))
        surface = result._surfaces["temp"]
        own = surface.area_bases[2] if surface.area_bases else surface.crossbasis.exposure_basis
        change = np.subtract(*own(np.array([25, 20]) * scale + shift))
        risks.append(
            (change @ draws(result)[:, 2] @ surface.crossbasis.lag_matrix.sum(axis=0)).mean()
        )
    assert risks[1] == pytest.approx(risks[0], rel=2e-3)


def test_the_papers_priors_and_terms():
    summer = support.frame(days=90)
    summers = pd.concat([summer, summer.assign(date=summer["date"] + pd.DateOffset(years=1))])
    model = models.sb_dlnm(
        support.panel(summers), "poisson ~ wind", PLAIN, design="time_series", priors="paper"
    )
    priors = describe(model)["prior"]
    assert priors["spatial.sigma"] == "Uniform(lower=0, upper=10)"
    assert priors["area_terms.mean"] == "fixed at 0"
    assert priors["beta.wind"] == priors["area_terms.deviation"] == "Normal(mu=0, tau=0.001)"
    assert len(model.coords["area_terms.column"]) == 6 + 1 + 2 * 4


def test_only_the_chosen_cross_bases_vary():
    both = [PLAIN, bases.CrossBasis("wind", 1)]
    some = models.sb_dlnm(support.panel(), "poisson ~ 1", both, vary={"wind": False})
    every = models.sb_dlnm(support.panel(), "poisson ~ 1", both, rho_per_coefficient=True)
    assert "spatial.rho" in some.named_vars
    assert "wind.area_coef" not in some.named_vars
    assert fit(every).idata["posterior"]["spatial.temp.rho"].shape[2:] == (4,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "crossover"}, "'time_series' or 'case_crossover'"),
        ({"formula": "poisson ~ C(dow)"}, r"beta.C\(dow\) are collinear within strata"),
        ({"strata": "date"}, "has one row"),
        ({"strata": ["mnth"]}, "Did you mean 'month'"),
        ({"design": "time_series", "strata": "month"}, "strata= is for"),
        ({"area_terms": "t"}, "area_terms= is for"),
        ({"family": "gaussian"}, "not for gaussian"),
        ({"modifiers": "wind"}, "'wind' changes within a, b"),
        ({"modifiers": "area"}, "each area its own surface"),
        ({"modifiers": "people", "spatial": None}, "share nothing"),
        ({"crossbasis": SMOOTH, "spatial": None}, "share nothing"),
        ({"spatial": "iid", "rho_per_coefficient": True}, "is for 'leroux'"),
        ({"knots": "own"}, "'area' or 'common'"),
        ({"vary": False}, "use models.dlnm"),
    ],
)
def test_bad_specifications_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        models.sb_dlnm(
            support.panel(), **{"formula": "poisson ~ 1", "crossbasis": PLAIN, **options}
        )


def test_strata_leave_no_room_for_an_area_effect():
    with pytest.raises(ValueError, match="Strata already"):
        models.dlnm(support.panel(), "poisson ~ 1", PLAIN, design="case_crossover", spatial="iid")
