from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from scipy import stats

import envepi
import support
from envepi import assessment, effects, models, plots
from envepi.assessment._declared import log_prior
from envepi.assessment._sensitivity import _layered
from envepi.core.linear_predictor import Draws
from envepi.priors import Prior, PriorSet

TIGHT = {"temp.coef": Prior("ScaledNormal", sigma=0.02)}
pytestmark = pytest.mark.filterwarnings("ignore:See the table")


def heat(fit):
    return effects.relative_risk(fit, at=[25], reference=20)


def test_the_table_is_that_of_separate_fits(build, quick):
    changes = {"tight": {"priors": TIGHT}, "icar": {"spatial": "icar"}}
    table = envepi.sensitivity(build(), changes, heat, criteria=["loo", "dic"], **quick)
    lines = table.loc["exposure 25 vs 20"]
    candidates = {"baseline": build(), "tight": build(priors=TIGHT), "icar": build(spatial="icar")}
    fits = envepi.fit_many(candidates, **quick)
    assert list(lines.index) == list(candidates)
    for label, fit in fits.items():
        columns = ["median", "lower", "upper"]
        expected = envepi.summarize(heat(fit))[columns].iloc[0]
        np.testing.assert_allclose(lines.loc[label, columns].astype(float), expected)
    ranked = envepi.compare({label: fits[label] for label in ("baseline", "tight")})
    gain = lines.loc["tight", ["loo_diff", "loo_dse"]].astype(float)
    np.testing.assert_allclose(gain, ranked.loc["tight", ["elpd_diff", "dse"]].astype(float))
    assert lines.loc["tight", "shift"] < -2
    assert abs(lines.loc["icar", "shift"]) < 0.5

    ax = plots.forest(table)
    assert ax.get_xscale() == "log"
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], lines["median"])
    assert len(plots.forest(lines).get_yticklabels()) == 3


def test_other_lags_share_rows_and_other_designs_have_no_criterion(build, quick):
    changes = {"lag 6": {"crossbasis": replace(support.PLAIN, lag=6)}}
    changes["strata"] = {"design": "case_crossover"}
    with pytest.warns(envepi.EnvepiWarning, match="in common: 486 of 540"):
        table = envepi.sensitivity(build(), changes, **quick)
    assert table.shape[0] == 6
    assert table["shift"].notna().all()
    assert table.xs("lag 6", level="model")["loo_diff"].notna().all()
    strata = table.xs("strata", level="model")
    assert strata["loo_diff"].isna().all()
    assert strata["warning"].str.contains("conditional likelihood").all()


def test_priors_are_laid_over_the_models_own(build):
    model = build(priors=PriorSet("paper", {"spatial.tau": 4, **TIGHT}))
    layered = _layered(model, {"spatial.sigma": 0.1})
    assert layered == PriorSet("paper", {"spatial.sigma": 0.1, **TIGHT})


def test_bad_alternatives_are_refused_before_fitting(build):
    with pytest.raises(ValueError, match=r"'odd' cannot be built.*spatial\.rho"):
        envepi.sensitivity(build(), {"odd": {"priors": {"spatial.rho": 0.5}}})
    with pytest.raises(TypeError, match="must name the arguments"):
        envepi.sensitivity(build(), {"odd": "bym2"})
    with pytest.raises(ValueError, match="unchanged model"):
        envepi.sensitivity(build(), {"baseline": {}})
    with pytest.raises(TypeError, match="function of a fit"):
        envepi.sensitivity(build(), {"same": {}}, effect="rr")


@pytest.mark.parametrize(
    ("name", "prior", "reference"),
    [
        ("spatial.sigma", Prior("HalfNormal", sigma=0.05), stats.halfnorm(scale=0.05)),
        ("spatial.tau", Prior("Gamma", alpha=3, beta=2), stats.gamma(3, scale=0.5)),
    ],
)
def test_power_scaling_is_of_the_declared_prior(build, fitted, name, prior, reference):
    fit = fitted(build(priors={name: prior}), 1000, integrate=True)
    sigma, y = fit.idata["posterior"]["spatial.sigma"], fit.idata["observed_data"]["poisson"]
    table = assessment.power_scaling(fit, lambda _: sigma, priors="spatial.sigma")
    groups = {
        "posterior": {"x": sigma.values},
        "log_prior": {"x": reference.logpdf(fit.idata["posterior"][name].values)},
        "log_likelihood": {"y": stats.poisson.logpmf(y, effects.predict(fit, "all"))},
    }
    for group in ("prior", "likelihood"):
        expected = az.psense(az.from_dict(groups), group=group)["x"].item()
        assert table.loc[("spatial.sigma", name), group] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (Prior("LogNormal", mu=-1, sigma=0.5), stats.lognorm(0.5, scale=np.exp(-1))),
        (Prior("HalfCauchy", beta=0.4), stats.halfcauchy(scale=0.4)),
        (Prior("InverseGamma", alpha=2, beta=3), stats.invgamma(2, scale=3)),
        (Prior("Beta", alpha=2, beta=5), stats.beta(2, 5)),
        (Prior("Laplace", mu=0.3, b=2), stats.laplace(0.3, 2)),
    ],
)
def test_declared_densities(fit, prior, reference):
    x = np.random.default_rng(0).random((1, 50, 2))
    draws = Draws(replace(fit, idata=az.from_dict({"posterior": {"x": x}})))
    gap = log_prior(fit.model, "x", prior, draws) - reference.logpdf(x[0]).sum(axis=1)
    assert np.ptp(gap) < 1e-9


def test_a_penalised_prior_scales_as_a_refit_would(build, fitted):
    def model(power):
        prior = Prior("ScaledNormal", sigma=0.1 / np.sqrt(power))
        return build(crossbasis=support.SMOOTH, spatial=None, priors={"temp.coef": prior})

    fit = fitted(model(1), integrate=True)
    draws, step = Draws(fit), 1e-4
    points = [{rv.name: draws[rv.name][k] for rv in fit.model.free_RVs} for k in range(6)]
    below, above = (support.natural_logp(model(1 + change)) for change in (-step, step))
    slopes = [(above(point) - below(point)) / (2 * step) for point in points]
    ours = log_prior(fit.model, "temp.coef", None, draws)[:6]
    np.testing.assert_allclose(ours, slopes, atol=1e-4)


def test_power_scaling_gives_the_effect_the_fit_itself(build, fitted):
    fit, given = fitted(build(priors={"spatial.sigma": 0.3}), 1000), []
    assessment.power_scaling(fit, lambda seen: given.append(seen) or heat(seen))
    assert given[0] is fit


def test_a_tight_prior_is_flagged_and_a_vague_one_is_not(build, fitted, panel):
    fixed = {"spatial.sigma": 0.3}
    vague = assessment.power_scaling(fitted(build(priors=fixed), 1000), heat)
    tight = assessment.power_scaling(fitted(build(priors=fixed | TIGHT), 1000), heat).droplevel(0)
    assert set(vague["diagnosis"]) == {"insensitive"}
    assert list(tight.index[tight["prior"] > 0.05]) == ["temp.coef", "all"]
    options = {"spatial": None, "design": "time_series", "area_terms": "wind", "priors": TIGHT}
    apart = models.sb_dlnm(panel, "poisson ~ 1", support.PLAIN, **options)
    table = assessment.power_scaling(fitted(apart, 1000)).xs("temp.coef", level="scaled")
    assert (table["prior"] > 0.05).all()


def test_hyperparameters_at_their_mode_are_not_reported_on(fit):
    with pytest.raises(ValueError, match=r"holds spatial\.sigma at the mode"):
        assessment.power_scaling(fit, priors="spatial.tau")
    with pytest.raises(ValueError, match="same in every draw"):
        assessment.power_scaling(fit, lambda f: f.idata["posterior"]["spatial.tau"], priors="beta")
    with pytest.warns(envepi.EnvepiWarning, match="integrate=True"):
        table = assessment.power_scaling(fit, heat).droplevel(0)
    assert list(table.index[table["prior"].isna()]) == ["spatial.sigma"]
    assert "all" not in table.index
    with pytest.raises(ValueError, match="no prior 'rho'"):
        assessment.power_scaling(fit, priors="rho")


def test_an_alternative_that_fails_keeps_its_line(build, quick):
    changes = {"not normal": {"priors": {"beta.wind": Prior("Laplace", mu=0, b=1)}}}
    with pytest.warns(envepi.EnvepiWarning):
        table = envepi.sensitivity(build(), changes, heat, criteria=(), **quick)
    assert list(table["median"].isna()) == [False, True]
    assert "Use method='nuts'" in table["warning"].iloc[1]
    assert "absent" in plots.forest(table).get_xlabel()
