"""What runs when no method is asked for."""

import pytest

import envepi
import support
from envepi import models
from envepi.core.spec import spec_of
from envepi.inference.engines import choose_engine


@pytest.fixture(scope="module")
def model():
    arguments = support.arguments("poisson")
    built = models.dlnm(support.panel(seed=1), crossbasis=support.PLAIN, **arguments)
    spec_of(built).best_method = "integrated"
    return built


@pytest.mark.parametrize(
    ("options", "integrated"),
    [({}, True), ({"method": "laplace"}, False), ({"integrate": False}, False)],
)
def test_a_builder_can_make_integration_the_default(model, options, integrated):
    fit = envepi.fit(model, seed=1, progressbar=False, **options)
    assert fit.method == "laplace"
    assert fit.options["integrate"] is integrated
    assert (fit.idata["posterior"]["spatial.sigma"].std() > 1e-3) == integrated


def test_a_samplers_keyword_still_asks_for_nuts(model):
    assert choose_engine(model, None, False, {"chains": 2})[1] == "nuts"
