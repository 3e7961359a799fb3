"""What runs when no method is asked for, and what runs next if that fails."""

import numpy as np
import pytest
from scipy import special

import support
from envepi import bases, effects, models
from envepi.inference.engines import choose_engine
from envepi.priors import Prior


def build(**options):
    arguments = support.arguments("poisson") | options
    return models.dlnm(support.panel(seed=1), crossbasis=support.PLAIN, **arguments)


@pytest.fixture(scope="module")
def lopsided():
    """No events above a threshold, so that only the prior bounds that risk from below."""
    table = support.frame()
    table.loc[table["temp"] > 26, "poisson"] = 0
    step = bases.CrossBasis("temp", 0, exposure_basis=bases.strata(knots=[26]))
    priors = {"temp.coef": Prior("Normal", mu=0, sigma=6), "intercept": Prior("Flat")}
    return models.dlnm(support.panel(table), "poisson ~ 1", step, spatial=None, priors=priors)


@pytest.mark.parametrize(
    ("options", "method", "varies"),
    [
        ({}, "importance", True),
        ({"method": "laplace"}, "laplace", False),
        ({"integrate": False}, "laplace", False),
        ({"integrate": True}, "laplace", True),
    ],
)
def test_released_keywords_keep_their_sense(options, method, varies):
    fit = support.converged(build(), draws=300, **options)
    sigma = fit.idata["posterior"]["spatial.sigma"]
    assert fit.method == method
    assert sigma.shape == (1, 300)
    assert (sigma.std() > 1e-3) == varies
    assert ("pareto k 0." in str(fit.diagnostics).replace("-", "")) == (method == "importance")


def test_a_samplers_keyword_asks_for_nuts():
    assert choose_engine(build(), None, None, {"chains": 2})[1] == "nuts"


def test_the_papers_flat_priors_keep_laplace():
    with support.heard() as said:
        assert support.converged(build(priors="paper")).method == "laplace"
    assert said == []


@pytest.mark.parametrize(("draws", "shape"), [(301, (1, 301)), (6000, (1, 6000))])
def test_nuts_takes_over_where_importance_sampling_fails(lopsided, draws, shape):
    with support.heard() as said:
        fit = support.converged(lopsided, draws=draws)
    assert said == []
    assert fit.method == "nuts"
    assert "temp.coef rests on too few events. So NUTS sampled" in fit.diagnostics.notes[0]
    assert "pareto k" in str(fit.diagnostics)

    risk = effects.relative_risk(fit, at=27, reference=20)
    assert risk.shape[:2] == shape

    # The flat intercept integrates out in closed form.
    table = fit.observations.panel.frame
    hot = (table["temp"] > 26).sum()
    grid = np.linspace(-30, 0, 3001)
    rows = len(table) - hot + hot * np.exp(grid)
    weights = special.softmax(-table["poisson"].sum() * np.log(rows) - grid**2 / 72)
    assert np.log(risk).mean().item() == pytest.approx(weights @ grid, abs=0.8)


def test_without_draws_the_chains_are_kept(lopsided):
    fit = support.converged(lopsided)
    assert fit.idata["posterior"].sizes["chain"] == 4
    assert "diverging" in fit.idata["sample_stats"]
