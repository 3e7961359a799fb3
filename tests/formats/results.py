"""The numbers that a saved fit must give in every later release. Only public names are used."""

import warnings

import numpy as np

import envepi
from envepi import assessment, effects


def of_surface(fit):
    # Each area's own curve: the first release misread the pooled one under the areas' own knots.
    where = {"at": [17, 24], "reference": 20, "pooled": False}
    return {
        "relative_risk": effects.relative_risk(fit, **where),
        "relative_risk by lag": effects.relative_risk(fit, lag="all", **where),
        "minimum_risk": effects.minimum_risk(fit, pooled=False),
        "attributable": effects.attributable(fit, reference=20, kind="number", scale_up=False),
    }


def of_slope(fit):
    return {
        f"percent_change by {by}": effects.percent_change(fit, by=by) for by in ("area", "time")
    }


def of_factors(fit):
    return {"impulse_response": effects.impulse_response(fit, horizon=2)}


def of_fields(fit):
    return {"kernel": effects.kernel(fit), "area_exposure": effects.area_exposure(fit)}


def of_lagged_fields(fit):
    return of_fields(fit) | {"lag_risk": effects.lag_risk(fit)}


EFFECTS = {
    "dlnm": of_surface,
    "lps_dlnm": of_surface,
    "sb_dlnm": of_surface,
    "components": of_surface,
    "hierarchical_glm": of_slope,
    "sdglmc": of_slope,
    "gst_sem": of_factors,
    "convolution": of_lagged_fields,
    "convolution_exposure": of_fields,
}


def effects_of(name, fit):
    """The mean and the last draw of each effect, at up to 20 places spread over it."""
    found = {}
    for label, draws in EFFECTS[name.partition("-")[0]](fit).items():
        values = draws.transpose("chain", "draw", ...).to_numpy()
        flat = values.reshape(values.shape[0] * values.shape[1], -1)
        places = np.unique(np.linspace(0, flat.shape[1] - 1, 20).astype(int))
        found[label] = [*flat.mean(axis=0)[places].tolist(), *flat[-1, places].tolist()]
    return found


def criteria_of(fit):
    """So few draws give rough criteria, and say so. They must only stay what they were."""
    with warnings.catch_warnings(action="ignore", category=envepi.EnvepiWarning):
        scores = {name: assessment.score(fit, name) for name in ("loo", "waic", "dic")}
    return {name: [score.elpd, score.p] for name, score in scores.items()}
