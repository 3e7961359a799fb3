"""Write a saved fit of every builder and design, of simulated data, with the results that it gives.

Run it with a release's source first on the path, and name the folder for that release:

    PYTHONPATH=RELEASE/src python tests/formats/make.py tests/formats/COMMIT

A release's files never change: they show that its fits can still be read.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm

import envepi
from envepi import bases, components, models
from envepi.priors import Prior

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE.parent), str(HERE.parents[1] / "benchmarks")]
import support  # noqa: E402
from calibration_cases import CASES  # noqa: E402
from formats.results import criteria_of, effects_of  # noqa: E402

OWN_KNOTS = bases.CrossBasis("temp", lag=2, exposure_basis=bases.ns(percentiles=[50]))
LAPLACE = {"method": "laplace"}
KEPT_DRAWS = 40


def table(days):
    frame = support.frame(days=days, rate=12.0).drop(columns=["binomial", "gaussian"])
    frame["poverty"] = frame["area"].map(dict(zip(support.AREAS, range(9), strict=True))) / 4
    frame["coast"] = np.where(frame["area"].isin(list("adg")), "côte", "inland")
    return frame


def by_hand(panel):
    data = components.observations(panel, "poisson ~ wind", support.PLAIN)
    with pm.Model() as model:
        eta = components.covariates(data) + components.crossbasis(data, support.PLAIN)
        components.likelihood(data, eta + components.spatial_effect(data, "bym2")[data.area_index])
    return model


def examples():
    """Each name, which starts with the builder's; its model; and how to fit it."""
    panel = support.panel(table(42))
    usual = panel, "poisson ~ wind"
    noisy = {"family": "negative_binomial", "expected": "people"}
    yield (
        "dlnm",
        models.dlnm(panel, "negative_binomial ~ wind", support.PLAIN, **noisy),
        {"chains": 4},
    )
    yield "dlnm-case-crossover", models.dlnm(*usual, support.PLAIN, design="case_crossover"), {}
    rho = {"spatial.rho": Prior("Beta", alpha=2, beta=2)}
    yield "lps_dlnm", models.lps_dlnm(*usual, support.SMOOTH, priors=rho), {"integrate": True}
    modified = models.sb_dlnm(*usual, OWN_KNOTS, modifiers=["poverty", "coast"])
    yield "sb_dlnm-case-crossover", modified, LAPLACE
    yield "sb_dlnm-penalised", models.sb_dlnm(*usual, support.SMOOTH, shapes=5), LAPLACE
    yield "sb_dlnm-time-series", models.sb_dlnm(*usual, OWN_KNOTS, design="time_series"), LAPLACE
    uneven = support.panel(table(90).query("area == 'a' or date >= '2020-07-25'"))
    unequal = models.sb_dlnm(uneven, "poisson ~ 1", support.PLAIN, design="time_series")
    yield "sb_dlnm-unequal-periods", unequal, LAPLACE
    yield "components", by_hand(panel), LAPLACE

    short = support.panel(table(12)), "poisson ~ wind"
    slope = {"exposure": "temp", "expected": "people"}
    yield "hierarchical_glm", models.hierarchical_glm(*short, time_df=1, **slope), {}
    full = models.hierarchical_glm(*usual, kind="GLMint", time_df=1, covariance="full", **slope)
    yield "hierarchical_glm-full", full, {}
    yield "sdglmc", models.sdglmc(*short, **slope), {}
    for name in ("gst_sem", "convolution", "convolution_exposure"):
        yield name, CASES[name].model(), {}


def write(path, model, options):
    """A converged fit, cut to a few draws so that the file is small."""
    fit = envepi.fit(model, seed=1, progressbar=False, **options)
    assert fit.diagnostics.converged, fit.diagnostics
    whole = fit.idata.get("thinned_posterior", fit.idata["posterior"])
    kept = {"chain": [0], "draw": whole["draw"].to_numpy()[:KEPT_DRAWS]}
    few = fit.idata.map_over_datasets(lambda group: group.sel(kept) if "draw" in group else group)
    fit = replace(fit, idata=few)
    results = {
        "effects": effects_of(path.stem, fit),
        "criteria": {} if path.stem == "convolution_exposure" else criteria_of(fit),
        "method": fit.method,
        "verdict": str(fit.diagnostics),
        "priors": envepi.priors.describe(model)[["prior", "source"]].to_dict("index"),
    }
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(results) + "\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name, model, options in examples():
        if not (path := folder / f"{name}.nc").exists():
            write(path, model, options)
            print(f"{path.name}: {path.stat().st_size:,} bytes, by {Path(envepi.__file__).parent}")
