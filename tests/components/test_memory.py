"""A loop over models must not pile up their designs."""

import gc
import weakref

import pytest

import support
from envepi import models
from envepi.core.spec import spec_of


@pytest.mark.parametrize(
    ("builder", "arguments"),
    [
        (models.lps_dlnm, {"crossbasis": support.SMOOTH}),
        (models.sb_dlnm, {"crossbasis": support.PLAIN, "design": "time_series"}),
    ],
)
def test_a_discarded_model_frees_its_designs(builder, arguments):
    def designs():
        model = builder(support.panel(seed=1), **support.arguments("poisson"), **arguments)
        terms = [term for part in spec_of(model).parts for term in part.terms]
        return [weakref.ref(term.design) for term in terms if term.design is not None]

    held = designs()
    gc.collect()
    assert held
    assert [design() for design in held] == [None] * len(held)
