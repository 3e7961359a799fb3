"""The quasi-Poisson family, against a textbook GLM."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from two_stages import LINE, poisson_glm

import envepi
import support
from envepi import assessment, effects, models, report

OUTCOME = "negative_binomial"
PANEL = support.panel(areas=["a"], days=400, rate=12)


def built(formula=f"{OUTCOME} ~ wind", panel=PANEL, **options):
    options = {"family": "quasi_poisson", "spatial": None, "priors": "paper"} | options
    return models.dlnm(panel, formula, LINE, **options)


def textbook(strata=None):
    """The log risk of 5 degrees, its standard error, and the dispersion."""
    table = PANEL.variables.assign(x=PANEL.history("temp", LINE.lags).sum(axis=1)).dropna()
    levels = np.zeros(len(table)) if strata is None else table.groupby(strata).ngroup()
    x = np.column_stack([table["x"], table["wind"], pd.get_dummies(levels, dtype=float)])
    coef, covariance, pearson = poisson_glm(x, table[OUTCOME].to_numpy(float))
    dispersion = pearson / (len(x) - x.shape[1])
    return 15 * coef[0], 15 * np.sqrt(dispersion * covariance[0, 0]), dispersion


@pytest.mark.parametrize("strata", [None, ["year", "month"]])
def test_the_default_is_laplace_and_equals_a_glm(strata):
    design = {} if strata is None else {"design": "case_crossover", "strata": strata}
    fit = support.converged(built(**design))
    draws = support.overall(fit)
    found = draws.mean(), draws.std(), fit.diagnostics.figures["dispersion"]
    assert fit.method == "laplace"
    assert found == pytest.approx(textbook(strata), rel=1e-3)
    assert found[2] > 2
    assert not any("dispersed" in note for note in fit.diagnostics.notes)


@pytest.mark.parametrize("method", ["importance", "nuts"])
def test_other_methods_have_the_same_dispersion(method):
    draws = support.overall(support.converged(built(), method))
    mean, error, _ = textbook()
    assert draws.mean() == pytest.approx(mean, abs=0.2 * error)
    assert draws.std() == pytest.approx(error, rel=0.1)


def test_with_area_effects_the_dispersion_is_the_true_one():
    table = support.frame(days=300)
    rng = np.random.default_rng(1)
    table["y"] = 3 * rng.poisson(rng.gamma(20, 0.3, len(support.AREAS)).repeat(300))
    model = built("y ~ wind", support.panel(table), spatial="iid", priors="default")
    assert support.converged(model).diagnostics.figures["dispersion"] == pytest.approx(3, rel=0.12)


def test_whatever_needs_a_likelihood_refuses():
    model = built(priors="default")
    fit = support.converged(model)
    for call in (
        lambda: assessment.score(fit),
        lambda: envepi.compare({"one": fit, "other": fit}, "waic"),
        lambda: assessment.cross_validate(model),
        lambda: assessment.power_scaling(fit),
        lambda: assessment.pit(fit),
        model.logp,
        lambda: models.sdglmc(
            support.panel(), "poisson ~ 1", exposure="temp", family="quasi_poisson"
        ),
    ):
        with pytest.raises(ValueError, match=r"quasi.[pP]oisson"):
            call()

    with model:
        pm.Normal("own")
    with pytest.raises(ValueError, match="negative_binomial"):
        envepi.fit(model)


def test_it_is_saved_reported_and_varied_without_a_warning(tmp_path):
    panel = envepi.Panel(PANEL.frame, time=PANEL.time, area=PANEL.area)
    fit = support.converged(built(panel=panel, priors="default"))
    with support.heard() as said:
        loaded = envepi.load(fit.save(tmp_path / "fit.nc"))
        page = report.make(loaded, reference=20)
        alternatives = {"calm": {"formula": f"{OUTCOME} ~ 1"}}
        table = envepi.sensitivity(fit.model, alternatives, seed=1, workers=1, progressbar=False)
    assert said == []
    assert "quasi-Poisson" in page.html
    assert table["loo_diff"].isna().all()
    assert table["median"].notna().all()
    np.testing.assert_allclose(effects.predict(loaded, [9]), effects.predict(fit, [9]))
