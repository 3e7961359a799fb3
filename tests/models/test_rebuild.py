import numpy as np
import pymc as pm
import pytest

import support
from envepi import models
from envepi.core.spec import spec_of
from envepi.priors import describe


def build(**options):
    return models.lps_dlnm(support.panel(), "poisson ~ wind", support.SMOOTH, **options)


def test_every_builder_records_its_recipe():
    assert all(getattr(models, name).is_builder for name in models.__all__ if name != "rebuild")


def test_changes_go_to_the_outermost_builder():
    rebuilt = models.rebuild(build(expected="people"), spatial="bym2")
    assert describe(rebuilt).equals(describe(build(expected="people", spatial="bym2")))
    assert "temp.sigma_ridge" in describe(rebuilt).index
    shorter = models.rebuild(rebuilt, panel=support.panel(days=30))
    assert len(spec_of(shorter).data.rows) == 9 * 27


def test_arguments_changed_afterwards_do_not_reach_the_recipe():
    subset, priors = np.arange(540) % 60 < 40, {"spatial.rho": 0.5}
    model = build(subset=subset, priors=priors)
    subset[:], priors["spatial.rho"] = True, 0.9
    again = models.rebuild(model)
    assert len(spec_of(again).data.rows) == 9 * 37
    assert describe(again).loc["spatial.rho", "prior"] == "fixed at 0.5"


def test_refusals():
    model = build(subset=np.ones(540, dtype=bool))
    with pytest.raises(TypeError, match="no argument lags"):
        models.rebuild(model, lags=3)
    later = support.frame().assign(date=lambda table: table["date"] + np.timedelta64(7, "D"))
    with pytest.raises(ValueError, match="Give subset= too"):
        models.rebuild(model, panel=support.panel(later))
    with model:
        pm.Potential("pull", -(model["intercept"] ** 2))
    with pytest.raises(ValueError, match="gained pull"):
        models.rebuild(model)
    with pytest.raises(ValueError, match="not made by a builder"):
        models.rebuild(pm.Model())
    with pytest.raises(TypeError, match="Expected a model"):
        models.rebuild("model")
