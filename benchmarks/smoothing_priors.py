"""Choosing the default priors of a surface's penalties: the least error among those that cover.

Hundreds of candidates meet the same simulated data. The likelihood is expanded about the true
rates, any area effect has its true prior, and the penalties are integrated over a grid. So this
only ranks the candidates: lps_study.py measures the real fits, on other seeds and surfaces too.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import linalg, special, stats

from common import run
from coverage_cells import PUBLISHED, TUNING
from envepi import simulation
from envepi.core.latent import latent_model
from envepi.core.spec import spec_of

RESULTS = Path(__file__).parent / "results"
REPLICATES = 100
SEED = 10_000
SIGMAS = np.geomspace(0.003, 5, 14)
SHAPES = [1, 3, 6]
MEANS = [[0.03, 0.05, 0.1, 0.2], [0.01, 0.02, 0.05, 0.1], [0.25, 0.5, 1, 2]]
# A candidate is a gamma's shape, and its means for the exposure, lag and ridge penalties.
ORIGINAL = 1, 0.1, 0.1, 0.25
DEFAULT = 3, 0.2, 0.1, 1
# Two points above the study's targets, to leave room for chance and for other surfaces.
COVERAGE = dict.fromkeys(PUBLISHED, 0.95) | dict.fromkeys(TUNING, 0.94)
# No candidate covers 93% here. The surface has a kink, which these data show and no spline can.
del COVERAGE["complex, one series"]


def expansions(cell, rng):
    """The model's surface and its term, the information in it, and each replicate's score."""
    panel = cell.simulate(SEED)
    model = cell.model(panel)
    latent = latent_model(model)
    data, term = latent.data, spec_of(model).terms["x.coef"]
    kept = data._order
    design = np.column_stack([np.ones(len(kept)), term.design.take(kept).matrix()])
    lags = cell.surface.lags
    eta = cell.surface(panel.history("x", lags)[data.rows[kept]], lags).sum(axis=1)
    area, count = data.area_index[kept], len(panel.areas)
    if cell.deaths is None:
        eta += simulation.leroux(panel.geography, seed=rng).to_numpy()[area]
    mean = np.exp(eta + data.offset[kept]) * (cell.deaths or 1)

    working = (rng.poisson(mean, (REPLICATES, len(mean))) + mean * (eta - 1)).T
    information, scores = design.T @ (mean[:, None] * design), design.T @ working
    if cell.deaths is None:
        w = panel.geography.adjacency.toarray()
        own = (np.diag(0.95 * w.sum(axis=1) + 0.05) - 0.95 * w) / 0.5
        own += np.diag(np.bincount(area, mean, count))
        cross = np.column_stack([np.bincount(area, mean * x, count) for x in design.T])
        lean = np.linalg.solve(own, cross)
        information -= cross.T @ lean
        scores -= lean.T @ np.column_stack([np.bincount(area, z, count) for z in working.T])

    lean = information[0, 1:] / information[0, 0]
    information = information[1:, 1:] - np.outer(lean, information[0, 1:])
    basis = spec_of(model).surfaces["x"].crossbasis
    return basis, term, information, scores[1:] - np.outer(lean, scores[0])


def scored(name, cell):
    basis, term, information, scores = expansions(cell, np.random.default_rng(SEED))
    change = basis.exposure_basis(cell.at) - basis.exposure_basis([cell.surface.reference])
    contrast = np.kron(change, basis.lag_matrix.sum(axis=0))
    truth = cell.surface.log_rr(cell.at).to_numpy()

    grid = np.array(list(product(SIGMAS, repeat=3)))
    evidence, errors, below = [], [], []
    for sigmas in grid:
        prior = np.tensordot([*sigmas**-2, 1], term.matrices, 1)
        root = linalg.cholesky(prior + information, lower=True)
        white, seen = (linalg.solve_triangular(root, b, lower=True) for b in (scores, contrast.T))
        volume = np.log(linalg.cholesky(prior).diagonal() / root.diagonal()).sum()
        evidence.append(volume + 0.5 * (white**2).sum(axis=0))
        errors.append(white.T @ seen - truth)
        below.append(special.ndtr(errors[-1] / np.linalg.norm(seen, axis=0)))
    evidence = np.transpose(evidence)
    errors, below = (np.stack(values, axis=1, dtype="float32") for values in (errors, below))

    rows = []
    for shape, *means in product(SHAPES, *MEANS):
        log_prior = stats.gamma.logpdf(grid, shape, scale=np.divide(means, shape)) + np.log(grid)
        weights = special.softmax(evidence + log_prior.sum(axis=1), axis=1)[:, None]
        weights = np.where(weights < 1e-9, 0, weights).astype("float32")
        rmse = np.sqrt(np.mean((weights @ errors) ** 2, axis=0)).mean()
        coverage = np.mean(np.abs(weights @ below - 0.5) < 0.475)
        rows.append((shape, *means, name, coverage, rmse))
    columns = ["shape", "exposure", "lag", "ridge", "cell", "coverage", "rmse"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:5])


def ranked(table):
    """The candidates, from the least error to the most. Errors are geometric means over cells."""
    coverage, rmse = (table[name].unstack("cell") for name in ("coverage", "rmse"))
    margins = coverage[list(COVERAGE)] - pd.Series(COVERAGE)
    columns = {
        "rmse over the original's": np.exp(np.log(rmse / rmse.loc[ORIGINAL]).mean(axis=1)),
        "least margin": margins.min(axis=1).round(6),
        "in": margins.idxmin(axis=1),
        "complex, one series": coverage["complex, one series"],
    }
    return pd.DataFrame(columns).sort_values("rmse over the original's")


def main():
    cells = PUBLISHED | TUNING
    table = pd.concat(Parallel(-1)(delayed(scored)(*item) for item in cells.items()))
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / "smoothing_priors.csv")

    summary = ranked(table)
    # A tenth of a point is far within the margins' Monte Carlo error.
    passing = summary[summary["least margin"] >= -0.001]
    print(pd.concat([summary.loc[[ORIGINAL]], passing.head(5)]).round(3).to_string())
    return {f"the best priors are {DEFAULT}": list(passing.index[:1]) == [DEFAULT]}


if __name__ == "__main__":
    run(main)
