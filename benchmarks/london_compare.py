"""Time and extra memory of the criteria on London, beside ArviZ's LOO on some of the rows."""

import time
import tracemalloc

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats

import common
import envepi
from envepi import assessment, datasets, effects, models

SAMPLE = 2000


def fitted():
    model = models.lps_dlnm(datasets.london(), common.FORMULA, common.HEAT, spatial="leroux")
    return envepi.fit(model, method="laplace", seed=1, progressbar=False)


def fit_alone():
    return {"converged": fitted().diagnostics.converged}


def criterion(name):
    """Timed first, then run again to trace its arrays, which the fit's own peak would hide."""
    fit, start = fitted(), time.perf_counter()
    score = assessment.score(fit, name)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    assessment.score(fit, name)
    return {
        "seconds": round(seconds, 1),
        "allocated_gb": round(tracemalloc.get_traced_memory()[1] / 2**30, 3),
        "rows": len(score.pointwise),
        "ic": round(score.ic, 1),
        "p": round(score.p, 1),
        "warnings": len(score.warnings),
    }


def arviz():
    """ArviZ on evenly spaced rows, with its time scaled up to them all."""
    fit = fitted()
    data = fit.observations
    places = np.linspace(0, len(data.rows) - 1, SAMPLE).astype(int)
    mean = effects.predict(fit, data.rows[places])
    values = stats.poisson.logpmf(data.panel.counts("deaths")[data.rows[places]], mean)
    groups = {"posterior": fit.idata["posterior"].to_dataset()}
    groups["log_likelihood"] = xr.Dataset({"deaths": (mean.dims, values)})
    start = time.perf_counter()
    theirs = az.loo(xr.DataTree.from_dict(groups), pointwise=True)
    seconds = (time.perf_counter() - start) * len(data.rows) / SAMPLE
    ours = assessment.score(fit).pointwise["elpd"].to_numpy()[places]
    return {"seconds": round(seconds), "gap": float(np.abs(ours - theirs.elpd_i.values).max())}


def main():
    alone = common.contender(__file__, "fit_alone")
    targets = {"the fit converged": alone["converged"]}
    for name in ("loo", "waic", "dic", "dic_variance"):
        run = common.contender(__file__, "criterion", name)
        extra = max(run["peak_gb"] - alone["peak_gb"], run["allocated_gb"])
        targets[f"{name}: {run['seconds']} s, {extra:.2f} GB above the fit (1)"] = extra < 1
    other = common.contender(__file__, "arviz")
    targets[f"LOO equals ArviZ's, which would take {other['seconds']} s"] = other["gap"] < 1e-8
    return targets


if __name__ == "__main__":
    common.run(main, fit_alone, criterion, arviz)
