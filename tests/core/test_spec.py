"""A model's spec follows a copy of its graph."""

import pymc as pm
import pytest
import xarray as xr

import envepi
import support
from envepi import models
from envepi.core.spec import spec_of


@pytest.fixture(scope="module")
def model():
    return models.dlnm(
        support.panel(seed=1), crossbasis=support.PLAIN, **support.arguments("poisson")
    )


def test_a_copy_is_fitted_as_the_original_is(model):
    first, second = (
        envepi.fit(m, "laplace", seed=1, progressbar=False) for m in (model, model.copy().copy())
    )
    xr.testing.assert_equal(first.idata["posterior"], second.idata["posterior"])


def test_adding_to_a_copy_leaves_the_original_alone(model):
    with model.copy() as copy:
        pm.Potential("doubt", -(copy["intercept"] ** 2))
    with pytest.raises(ValueError, match="it has potentials"):
        envepi.fit(copy, "laplace")
    assert "doubt" not in model.named_vars
    assert spec_of(copy) is not spec_of(model)
