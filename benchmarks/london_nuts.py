"""London by NUTS, beside integrated Laplace and the same model written plainly in PyMC.

Usage: london_nuts.py [seconds allowed to the plain model [its chains [its draws]]]
"""

import time

import numpy as np
import pymc as pm

import common
import envepi
import plain
from envepi import datasets, effects, models


def _fit(**options):
    panel, fit_model = datasets.london(), envepi.fit
    start = time.perf_counter()
    model = models.lps_dlnm(panel, common.FORMULA, common.HEAT, spatial="leroux")
    fit = fit_model(model, seed=1, progressbar=False, **options)
    seconds = time.perf_counter() - start
    draws = np.log(effects.relative_risk(fit, at=common.AT, reference=common.REFERENCE).values)
    moments = {
        "mean": draws.mean((0, 1)).round(4).tolist(),
        "sd": draws.std((0, 1)).round(4).tolist(),
    }
    verdict = {"converged": fit.diagnostics.converged, **fit.diagnostics.figures}
    return draws, {"seconds": round(seconds, 1), **verdict, **moments}


def nuts():
    draws, result = _fit(method="nuts")
    return result | common.mixing(draws)


def integrated():
    return _fit(method="laplace", integrate=True)[1]


def dense(*run):
    """The default priors, a dense design, and each prior's density written out."""
    panel = datasets.london()
    rows, covariates, cross, heat = common.plain_design(panel)
    y, cells = panel.counts("deaths")[rows], heat.exposure_basis(panel.numeric("tmean"))
    axes = np.cov(cells.T, ddof=0), len(heat.lags) * heat.lag_matrix.T @ heat.lag_matrix
    base = np.kron(*(axis + 1e-4 * axis.diagonal().mean() * np.eye(len(axis)) for axis in axes))
    adjacency = panel.geography.adjacency.toarray()
    eigenvalues = np.linalg.eigvalsh(np.diag(adjacency.sum(axis=1)) - adjacency).clip(0)
    one, other = np.nonzero(np.triu(adjacency))
    with pm.Model() as model:
        intercept = pm.Normal("intercept", np.log(y.mean()), 2.5)
        beta = pm.Normal("beta", 0, 2.5 / covariates.std(axis=0))
        scales = pm.Gamma("scales", alpha=3, beta=3 / np.array([0.2, 0.1, 1.0]))
        penalty = sum(s / scales[k] ** 2 for k, s in enumerate(heat.penalties(ridge=True).values()))
        theta = pm.MvNormal("theta", np.zeros(90), tau=base + penalty)
        tau, rho = pm.Exponential("sigma", scale=0.5) ** -2, pm.Beta("rho", 1, 1)
        u = pm.Flat("u", shape=len(adjacency))
        squares = rho * ((u[one] - u[other]) ** 2).sum() + (1 - rho) * (u**2).sum()
        determinant = pm.math.log(tau * (rho * eigenvalues + 1 - rho)).sum()
        pm.Potential("leroux", 0.5 * (determinant - tau * squares))
        eta = (covariates - covariates.mean(axis=0)) @ beta + (cross - cross.mean(axis=0)) @ theta
        pm.Poisson("deaths", pm.math.exp(intercept + eta + u[panel.area_index[rows]]), observed=y)
    return plain.sample(
        model, lambda draws: draws["theta"].values @ common.overall_contrast(heat).T, *run
    )


def main(limit=3600, *shorter):
    ours, laplace = common.contender(__file__, "nuts"), common.contender(__file__, "integrated")
    peer = common.contender(__file__, "dense", limit, *shorter)
    ratio = ours["ess"] / ours["seconds"] / peer["ess_per_second"]
    gap = np.max(np.abs(np.subtract(laplace["mean"], ours["mean"])) / ours["sd"])
    bound = "" if peer["converged"] else "at least "
    return {
        "both converged": ours["converged"] and laplace["converged"],
        f"R-hat {ours['rhat']:.3f} (1.01), ESS {ours['ess']:.0f} (400)": common.mixed(ours),
        f"{ours['seconds']} s (300)": ours["seconds"] <= 300,
        f"{bound}{ratio:.0f} times the plain model's ESS per second (20)": ratio >= 20,
        f"integrated Laplace within {gap:.2f} posterior sd of NUTS (0.2)": gap <= 0.2,
    }


if __name__ == "__main__":
    common.run(main, nuts, integrated, dense)
