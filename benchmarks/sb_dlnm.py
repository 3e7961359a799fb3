"""SB-DLNM on a simulated city of the paper's size, beside plain PyMC with stratum intercepts.

Usage: sb_dlnm.py [seconds allowed to the plain model]. Run it twice: the targets are for cached
kernels.
"""

import time

import numpy as np
import pandas as pd
import pymc as pm

import common
import envepi
import plain
from envepi import effects, models, simulation


def _timed(panel, heat, **options):
    fit_model = envepi.fit
    start = time.perf_counter()
    fit = fit_model(models.sb_dlnm(panel, "deaths ~ 1", heat, **options), seed=1, progressbar=False)
    seconds = time.perf_counter() - start
    risks = effects.relative_risk(fit, percentiles=[99], reference_percentile=30)
    verdict = {"converged": fit.diagnostics.converged, **fit.diagnostics.figures}
    steps = fit.idata["sample_stats"]["n_steps"].mean().item()
    verdict["draws"] = fit.idata["posterior"].sizes["draw"]
    return {"seconds": round(seconds, 1), "steps": steps, **verdict, **common.mixing(risks)}


def conditioned(design="case_crossover"):
    return _timed(simulation.neighbourhoods(seed=1).panel, common.area_heat("tmax"), design=design)


def london():
    return _timed(envepi.datasets.london(), common.area_heat("tmean"))


def intercepts(limit):
    """Model 3 with the same knots and priors, as the paper writes it: an intercept per stratum."""
    panel, heat = simulation.neighbourhoods(seed=1).panel, common.area_heat("tmax")
    table, history = panel.variables, panel.history("tmax", heat.lags)
    design, contrasts = np.empty((len(table), 12)), []
    for area in range(len(panel.areas)):
        rows = panel.area_index == area
        own = heat.fit(table["tmax"][rows])
        design[rows] = own.matrix(history[rows])
        change = np.subtract(*own.exposure_basis(np.percentile(table["tmax"][rows], [99, 30])))
        contrasts.append(np.kron(change, own.lag_matrix.sum(axis=0)))
    usable = table[~np.isnan(design).any(axis=1)]
    strata = usable.groupby(["area", "year", "month", "dow"], observed=True)
    kept = usable.index[strata["deaths"].transform("sum") > 0]
    stratum, design = (
        pd.factorize(strata.ngroup()[kept])[0],
        design[kept] - design[kept].mean(axis=0),
    )

    adjacency = panel.geography.adjacency.toarray()
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    with pm.Model() as model:
        sigma = pm.Exponential("sigma", scale=0.1 / (design.std(axis=0) * np.sqrt(12)))
        rho, noise = pm.Uniform("rho"), pm.Normal("noise", shape=(len(values), 12))
        field = vectors @ (noise / pm.math.sqrt(rho * values.clip(0) + 1 - rho)[:, None])
        beta = pm.Deterministic("beta", pm.Normal("mu", 0, 1, shape=12) + sigma * field)
        alpha = pm.Normal("alpha", 0, tau=0.001, shape=len(set(stratum)))
        eta = alpha[stratum] + (design * beta[panel.area_index[kept]]).sum(axis=1)
        pm.Poisson("deaths", pm.math.exp(eta), observed=table["deaths"][kept])
    return plain.sample(model, lambda draws: (draws["beta"].values * contrasts).sum(axis=-1), limit)


def _met(name, result, seconds, memory=None):
    targets = {
        f"{name}: converged": result["converged"],
        f"{name}: R-hat {result['rhat']:.3f} (1.01), ESS {result['ess']:.0f} (400)": common.mixed(
            result
        ),
        f"{name}: {result['seconds']} s ({seconds})": result["seconds"] <= seconds,
    }
    return targets | (
        {f"{name}: {result['peak_gb']} GB ({memory})": result["peak_gb"] < memory} if memory else {}
    )


def main(limit=1800):
    three = common.contender(__file__, "conditioned")
    peer = common.contender(__file__, "intercepts", limit)
    ratio = three["ess"] / three["seconds"] / peer["ess_per_second"]
    bound = "" if peer["converged"] else "at least "
    return (
        _met("model 3", three, 16, 2)
        | {f"model 3: {bound}{ratio:.0f} times the plain model's ESS per second (50)": ratio >= 50}
        | _met("model 4", common.contender(__file__, "conditioned", "time_series"), 300, 2)
        | _met("London", common.contender(__file__, "london"), 90)
    )


if __name__ == "__main__":
    common.run(main, conditioned, intercepts, london)
