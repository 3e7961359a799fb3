"""A calibration case's draws from its prior, and its model on the data of each."""

import warnings
from functools import cache

import numpy as np
import pymc as pm

from calibration_cases import CASES
from envepi import models
from envepi.core.spec import spec_of


@cache
def template(name):
    return CASES[name].model()


def prior_draws(model, count):
    with warnings.catch_warnings(action="ignore"):
        return pm.sample_prior_predictive(
            count, model=model, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )


def with_counts(panel, model, observed):
    for outcome in spec_of(model).outcomes:
        data, values = outcome.data, observed[outcome.name]
        column = panel.numeric(outcome.name).copy()
        column[data.rows[data._order]] = (
            values[data._family.slots >= 0] if values.ndim > 1 else values
        )
        panel = panel.assign(**{outcome.name: column})
    return panel


def with_readings(monitors, names, observed):
    """Readings run by pollutant, and then in the order of the table."""
    table = np.array([monitors.frame[name].to_numpy(float) for name in names])
    parts = [observed[key] for key in (*names, "pollutants") if key in observed]
    table[~np.isnan(table)] = np.concatenate(parts)
    return monitors.assign(**dict(zip(names, table, strict=True)))


def replicate(name, observed):
    """The case's model on other data, with every prior as it was."""
    model = template(name)
    arguments = spec_of(model).recipe.arguments
    changes = {
        "priors": {key: entry.setting for key, entry in spec_of(model).priors.entries.items()}
    }
    if "panel" in arguments:
        changes["panel"] = with_counts(arguments["panel"], model, observed)
    if "monitors" in arguments:
        names = np.atleast_1d(arguments["pollutants"]).tolist()
        changes["monitors"] = with_readings(arguments["monitors"], names, observed)
    model = models.rebuild(model, **changes)
    if adjust := CASES[name].adjust:
        model = models.rebuild(model, priors=changes["priors"] | adjust(model))
    return model


def check(name, observed, drawn):
    """The ranks mean nothing if a replicate lacks its data, or its data have moved the prior."""
    model = replicate(name, observed)
    for key, values in pm.backends.arviz.find_observations(model).items():
        np.testing.assert_array_equal(values, observed[key], err_msg=key)
    if name != "wrong-prior":
        again = prior_draws(model, 1)["prior"]
        for key in (rv.name for rv in model.free_RVs):
            first = drawn["prior"][key][0, 0]
            np.testing.assert_allclose(again[key][0, 0], first, 1e-6, err_msg=key)
