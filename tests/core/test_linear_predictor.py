"""The NumPy sum of a model's terms, against its PyMC graph."""

import numpy as np
import pymc as pm
import pytest

import envepi
import support
from envepi import components, models
from envepi.core.latent import NotLatentGaussian, latent_model
from envepi.core.linear_predictor import SumOfTerms
from envepi.core.spec import spec_of

pytestmark = pytest.mark.filterwarnings("ignore::envepi.EnvepiWarning")
WIND = envepi.bases.CrossBasis("wind", lag=2)


def composed(by_time=lambda data: data.time_index):
    data = components.observations(support.panel(seed=1), "poisson ~ C(dow)", [support.PLAIN, WIND])
    with pm.Model() as model:
        eta = components.covariates(data) + components.varying_crossbasis(data, support.PLAIN)
        eta += components.crossbasis(data, WIND)
        eta += components.spatial_effect(data, "bym2", name="level")[data.area_index]
        eta += components.random_walk(data)[by_time(data)]
        eta += components.interaction(data, "T2")[data.area_index, data.time_index]
        components.likelihood(data, eta)
    return model


def slopes():
    return models.sdglmc(support.panel(seed=1), "poisson ~ wind", exposure="temp")


@pytest.mark.parametrize("build", [composed, slopes])
@pytest.mark.parametrize("rows", [50, None], ids=["some rows", "all rows"])
def test_terms_of_every_index_add_up_as_in_the_graph(build, rows):
    model = build()
    latent = latent_model(model)
    assert {term.index for term in latent.terms} == {(), ("area",), ("time",), ("area", "time")}

    rng = np.random.default_rng(1)
    variables = [model[term.name] for term in latent.terms]
    draws = {v.name: rng.normal(size=(3, *v.shape.eval(mode="FAST_COMPILE"))) for v in variables}
    (outcome,) = spec_of(model).outcomes
    expected = [
        outcome.predictor.eval({v: draws[v.name][k] for v in variables}, mode="FAST_COMPILE")
        for k in (2, 0)
    ]

    places = rng.permutation(len(outcome.data.rows))[:rows]
    found = SumOfTerms(latent, draws).at(places, np.array([2, 0]))
    np.testing.assert_allclose(found.T, (expected + outcome.data.offset)[:, places], atol=1e-10)


def test_a_walk_with_another_index_is_not_taken_for_a_term():
    with pytest.raises(NotLatentGaussian, match=r"temporal\.effect"):
        latent_model(composed(lambda data: data.time_index[::-1]))
