"""Write the saved fits of simulated data, and their effects, for the current format version.

    python tests/formats/make.py

Once a format version is released its files never change: they show that it can still be read.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import envepi
from envepi import bases, effects, models
from envepi.components._description import description
from envepi.inference._format._netcdf import FORMAT
from envepi.priors import Prior

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE.parent), str(HERE.parents[1] / "benchmarks")]
import support  # noqa: E402
from calibration_cases import CASES  # noqa: E402


def examples():
    table = support.frame(days=56, rate=12.0).drop(columns=support.FAMILIES[1:])
    table["poverty"] = table["area"].map(dict(zip(support.AREAS, range(9), strict=True))) / 4
    table["coast"] = np.where(table["area"].isin(list("adg")), "côte", "inland")
    panel = support.panel(table)
    rho = {"spatial.rho": Prior("Beta", alpha=2, beta=2)}
    yield (
        "lps_dlnm",
        models.lps_dlnm(panel, "poisson ~ wind", support.SMOOTH, expected="people", priors=rho),
    )
    heat = bases.CrossBasis("temp", lag=2, exposure_basis=bases.ns(percentiles=[50]))
    yield "sb_dlnm", models.sb_dlnm(panel, "poisson ~ 1", heat, modifiers=["poverty", "coast"])
    yield "sb_dlnm_penalised", models.sb_dlnm(panel, "poisson ~ 1", support.SMOOTH, shapes=5)


def others():
    """Models without a surface, each with the name of an effect."""
    panel = support.panel(support.frame(days=12, rate=12.0).drop(columns=support.FAMILIES[1:]))
    options = {"exposure": "temp", "expected": "people"}
    yield models.sdglmc(panel, "poisson ~ wind", **options), "percent_change"
    yield models.hierarchical_glm(panel, "poisson ~ wind", time_df=1, **options), "percent_change"
    yield CASES["gst_sem"].model(), "impulse_response"
    yield CASES["convolution"].model(), "lag_risk"


def write_other(model, effect):
    """A converged fit, cut to a few draws so that the file is small."""
    path = HERE / f"v{FORMAT}-{description(model).recipe.name}.nc"
    if path.exists():
        return
    fit = envepi.fit(model, seed=1, progressbar=False)
    assert fit.diagnostics.converged
    few = fit.idata.isel(chain=[0], draw=slice(4), missing_dims="ignore")
    replace(fit, idata=few).save(path)
    values = getattr(effects, effect)(replace(fit, idata=few)).isel(chain=0, draw=-1)
    expected = {"effect": effect, "last": values.to_numpy().ravel()[:40].tolist()}
    path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    for other in others():
        write_other(*other)
    for name, model in examples():
        if (HERE / f"v{FORMAT}-{name}.nc").exists():
            continue
        fit = envepi.fit(model, "laplace", draws=50, seed=1, progressbar=False)
        assert fit.diagnostics.converged
        path = fit.save(HERE / f"v{FORMAT}-{name}.nc")
        risks = effects.relative_risk(fit, at=[17, 24], reference=20)
        expected = {
            "at": [17, 24],
            "reference": 20,
            "mean_relative_risk": risks.mean(("chain", "draw")).to_numpy().tolist(),
            "last_relative_risk": risks.isel(chain=0, draw=-1).to_numpy().tolist(),
            "prior_sources": envepi.priors.describe(model)["source"].to_dict(),
        }
        path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
        print(f"{path.name}: {path.stat().st_size:,} bytes")
