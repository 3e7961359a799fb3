"""Each check passes on the model that simulated the data, and catches one that did not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import envepi
import support
from envepi import assessment, effects, plots
from envepi.core import linear_predictor
from envepi.priors import Prior

DESIGNS = ["time_series", "case_crossover"]
RIGHT = [(family, DESIGNS[0]) for family in support.FAMILIES] + [
    (family, DESIGNS[1]) for family in support.FAMILIES[:2]
]


def with_noise(noise):
    """A panel whose rates have this noise (areas × days), which the model knows nothing of."""
    table = support.frame(days=noise.shape[1])
    rates = table["people"] / 10 * np.exp(noise.ravel())
    return support.panel(table.assign(poisson=np.random.default_rng(5).poisson(rates)))


@pytest.mark.parametrize(("family", "design"), RIGHT)
def test_the_right_model_passes(build, fitted, family, design):
    """Any one data set fails some check by chance, so the verdict is on the median of five."""

    def p_values(seed):
        fit = fitted(build(family, design=design, panel=support.panel(seed=seed)), 100)
        tables = assessment.p_values(fit), assessment.moran(fit), assessment.autocorrelation(fit, 7)
        uniform = stats.kstest(assessment.residuals(fit)["pit"], "uniform").pvalue
        return [*pd.concat(tables)["p"], assessment.pit(fit).attrs["p"], uniform]

    typical = np.median([p_values(seed) for seed in range(5)], axis=0)
    assert typical.min() > 0.025
    assert typical[:-1].max() < 0.975


@pytest.mark.parametrize("design", DESIGNS)
def test_overdispersion_is_caught(build, fitted, design):
    fit = fitted(build("negative_binomial", family="poisson", design=design))
    assert assessment.p_values(fit).loc["chi_square", "p"] < 0.01
    table = assessment.pit(fit)
    assert table.attrs["p"] < 0.01
    assert (table["observed"] > table["upper"]).iloc[[0, -1]].all()


def test_a_wrong_level_is_caught_by_mid_p(build, fitted):
    table = assessment.p_values(fitted(build(spatial=None, priors={"intercept": -5.5})))
    assert not table.loc["mid_p", "ok"]
    assert table.loc["mid_p", "p"] > 0.9


@pytest.mark.parametrize("design", DESIGNS)
def test_dependence_in_time_and_in_space_are_told_apart(build, fitted, design):
    rng = np.random.default_rng(11)
    waves = 0.3 * np.sin(np.arange(90) / 2.5 + 2 * np.pi * np.arange(9)[:, None] / 4)
    shocks = np.tile(0.3 * rng.normal(size=90), (9, 1))
    serial, shared = (fitted(build(panel=with_noise(n), design=design)) for n in (waves, shocks))
    assert assessment.autocorrelation(serial, 1).loc[1, "p"] < 0.01
    assert assessment.moran(shared).loc["same_time", "p"] < 0.01
    assert assessment.moran(serial).loc["same_time", "p"] > 0.05


def test_a_missing_area_effect_is_caught(build, fitted):
    panel = with_noise(np.tile(np.array([1, 1, 1, 1, 1, -1, -1, -1, 0])[:, None] * 0.3, 60))
    assert assessment.moran(fitted(build(panel=panel, spatial=None))).loc["area_totals", "p"] < 0.02
    assert assessment.moran(fitted(build(panel=panel)))["ok"].all()


def test_statistics_equal_their_definitions_across_gaps(build, fitted, monkeypatch):
    monkeypatch.setattr(linear_predictor, "_BUDGET", 3000)
    table = support.frame(days=40)
    table.loc[[50, 130], "poisson"] = np.nan
    fit = fitted(build(panel=support.panel(table[table["date"] != "2020-06-20"])), 20)
    data = fit.observations
    rows = data.rows[data.observed]
    frame, means = data.panel.frame.iloc[rows], effects.predict(fit, rows).values[0]
    y, w, found = frame["poisson"].to_numpy(), support.adjacency().to_numpy(), []

    def grid(values):
        wide = frame.assign(v=values).pivot(index="date", columns="area", values="v")
        return wide.asfreq("D")

    def standard(values):
        return (values - np.nanmean(values)) / np.nanstd(values)

    for mean in means:
        z = standard(grid((y - mean) / np.sqrt(mean)).to_numpy())
        errors, variances = grid(y - mean), grid(mean)
        areas = standard((errors.sum() / variances.sum() ** 0.5).to_numpy())
        days = standard((errors.sum(axis=1) / variances.sum(axis=1) ** 0.5).to_numpy())
        one, other = np.nonzero(w)
        found.append(
            [
                np.nanmean(z[3:] * z[:-3]),
                np.nanmean(days[3:] * days[:-3]),
                np.nanmean(z[:, one] * z[:, other]),
                areas @ w @ areas / w.sum(),
                ((y - mean) ** 2 / mean).sum(),
            ]
        )
    ours = [
        assessment.autocorrelation(fit, [3, 500]),
        assessment.autocorrelation(fit, [3], summed=True),
        assessment.moran(fit),
        assessment.p_values(fit).loc[["chi_square"]],
    ]
    np.testing.assert_allclose(pd.concat(ours)["observed"], np.mean(found, axis=0))
    mid = (stats.poisson.cdf(y - 1, means) + stats.poisson.pmf(y, means) / 2).mean(axis=0)
    np.testing.assert_allclose(assessment.residuals(fit)["mid_p"], mid)
    assert assessment.p_values(fit).loc["mid_p", "p"] == pytest.approx(mid.mean(), abs=0.02)


@pytest.mark.parametrize("name", ["p_values", "pit", "residuals", "autocorrelation", "moran"])
def test_checks_repeat_and_say_when_unconverged(fit, unconverged, name):
    check = getattr(assessment, name)
    pd.testing.assert_frame_equal(check(fit, draws=20), check(fit, draws=20))
    assert not check(fit, draws=20, seed=7).equals(check(fit, draws=20, seed=8))
    with pytest.warns(envepi.ConvergenceWarning):
        assert check(unconverged, draws=20)["warning"].str.startswith("NOT CONVERGED").all()


def test_the_plots_show_their_tables(fit):
    table = assessment.pit(fit, bins=5, draws=50)
    np.testing.assert_allclose(plots.pit(table).patches[-1].get_data().values, table["observed"])
    table = assessment.autocorrelation(fit, 4, draws=50)
    np.testing.assert_allclose(
        plots.autocorrelation(table).lines[-1].get_ydata(), table["observed"]
    )
    with pytest.raises(TypeError, match=r"assessment\.pit"):
        plots.pit(fit)


def test_bad_arguments(fit, build, fitted):
    single = fitted(build(panel=envepi.Panel(support.frame(areas=["a"]), time="date")))
    with pytest.raises(ValueError, match="needs a map"):
        assessment.moran(single)
    with pytest.raises(ValueError, match="lags must be"):
        assessment.autocorrelation(fit, 0)
    with pytest.raises(ValueError, match="draws must be"):
        assessment.pit(fit, draws=0)


def test_the_prior_predictive_has_the_priors_spread(build):
    basis = envepi.bases.CrossBasis(
        "temp", lag=3, exposure_basis=envepi.bases.lin(), lag_basis=envepi.bases.integer()
    )
    model = build(crossbasis=basis, priors={"temp.coef": Prior("Normal", mu=0.01, sigma=0.02)})
    risk = assessment.prior_predictive(
        model, lambda fit: effects.relative_risk(fit, at=25, reference=20), draws=600, seed=1
    )
    assert stats.kstest(np.log(risk).values.ravel(), stats.norm(0.2, 0.2).cdf).pvalue > 0.02
    table = envepi.summarize(assessment.prior_predictive(model, draws=100, seed=1))
    assert table["P(RR > 1)"].iloc[0] < 0.4 < 0.6 < table["P(RR > 1)"].iloc[1]


def test_flat_priors_have_no_prior_predictive(build):
    with pytest.raises(ValueError, match=r"temp\.lambda_exposure.*flat"):
        assessment.prior_predictive(build(crossbasis=support.SMOOTH, priors="paper"))
    with pytest.raises(ValueError, match="intercept are flat"):
        assessment.prior_predictive(build(priors={"intercept": Prior("Flat")}))
