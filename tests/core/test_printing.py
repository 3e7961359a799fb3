"""PyMC's own printing of a built model names each prior."""

import re

import pymc as pm

import support
from envepi import models
from envepi.priors import Prior


def test_a_model_prints_its_priors_and_not_their_precisions_weights():
    model = models.lps_dlnm(
        support.panel(days=20),
        "poisson ~ wind + ar1(t) + interaction('T4')",
        support.SMOOTH,
        spatial="leroux",
        priors={"intercept": Prior("Normal", mu=1, tau=4)},
    )
    for each in (model, model.copy()):
        printed = dict(re.findall(r"(\S+) ~ (.*)", each.str_repr()))
        assert printed["intercept"] == "Normal(1, 0.5)"
        assert printed["temp.coef"].startswith("PenalisedNormal(f(temp.sigma_")
        assert printed["spatial.effect"].startswith("CAR(")
        assert printed["ar1.t.effect"].startswith("AR1(")
        assert printed["interaction.effect"] == "ICAR×RandomWalk(f(interaction.sigma))"
    assert pm.model_graph.random_variable_symbol(model["spatial.effect"]) == "CAR"
