"""Simulation-based calibration (Talts et al. 2018) of every builder.

python calibration.py [replicates] [case ...]

Truths and data are drawn from each model's PyMC graph, and fitted by its engine. If both are the
same model, and the engine is right, a truth's rank among the posterior draws is uniform. Ranks are
kept in results/, with a figure of the defaults' once those of all its cases are there.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import envepi
from calibration_cases import CASES
from calibration_ranks import LEVEL, figure, rank, verdicts
from calibration_replicates import check, prior_draws, replicate, template
from common import RESULTS, run
from envepi.inference import Diagnostics

FIGURE = RESULTS / "calibration.png"
DRAWN = [name for name in CASES if name.endswith("-default")] + ["wrong-prior"]


def quantities(case, fit):
    """Of each effect and parameter, its first and last elements that vary: draws in a row."""
    whole = fit._whole
    parameters = [rv.name for rv in fit.model.free_RVs if case.parameters(rv.name)]
    found = {("effect", key): draws for key, draws in case.effects(fit).items()}
    found |= {("parameter", key): whole[key] for key in parameters if key in whole}
    for (kind, key), draws in found.items():
        flat = draws.to_numpy().reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
        for place in sorted({0, flat.shape[1] - 1}):
            yield (kind, f"{key}[{place}]" if flat.shape[1] > 1 else key), flat[:, place]


def ranks(case, fit, truth, rng):
    idata = xr.DataTree.from_dict({"posterior": truth})
    true = dict(quantities(case, envepi.Fit(fit.model, idata, Diagnostics("", (), (), {}), 0)))
    # A hyperparameter that Laplace holds at its mode has no posterior to rank in.
    return [
        {"kind": kind, "quantity": key, "rank": rank(true[kind, key].item(), draws, rng)}
        for (kind, key), draws in quantities(case, fit)
        if np.ptp(draws) > 0
    ]


def study(name, count):
    """Ranks from `count` converged fits. Which converge depends on the data alone, and given the
    data a rank is uniform, so passing over the others biases nothing.
    """
    case, rng, start = CASES[name], np.random.default_rng(1), time.perf_counter()
    drawn = prior_draws(template(name), 2 * count)
    simulated = {key: x.to_numpy()[0] for key, x in drawn["prior_predictive"].items()}
    data = [{key: x[k] for key, x in simulated.items()} for k in range(2 * count)]
    check(name, data[0], drawn)
    rows, done, tried = [], 0, 0
    while done < count and tried < len(data):
        left = list(range(tried, min(tried + count - done, len(data))))
        tried += len(left)
        for factor in case.longer:
            options = case.options | {"draws": case.options["draws"] * factor}
            if factor > 1 and options.get("method") == "nuts":
                options["target_accept"] = 0.98
            jobs = {k: partial(replicate, name, data[k]) for k in left}
            fits = envepi.fit_many(jobs, seed=factor, progressbar=False, **options)
            if fits.failures:
                raise SystemExit(repr(fits))
            for k, fit in fits.items():
                if fit.diagnostics.converged:
                    truth = drawn["prior"].to_dataset().isel(draw=[k])
                    rows += [row | {"replicate": k} for row in ranks(case, fit, truth, rng)]
                    left.remove(k)
                    done += 1
            seconds = time.perf_counter() - start
            print(
                f"{name}: {done} of {tried} converged by {factor}× in {seconds:.0f} s", flush=True
            )
            if not left:
                break
    return pd.DataFrame(rows).assign(tried=tried)


def main(count=100, *names):
    RESULTS.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", envepi.EnvepiWarning)
    targets = {}
    for name in names or CASES:
        table = study(name, int(count))
        table.to_csv(RESULTS / f"calibration-{name}.csv", index=False)
        found = verdicts(table)
        print(found.round(3).to_string(), flush=True)
        uniform = found["adjusted"] >= LEVEL
        targets[f"{name}: {count} converged"] = table["replicate"].nunique() == int(count)
        if name == "wrong-prior":
            targets["a wrong prior scale is caught in the effects"] = not uniform["effect"].all()
        else:
            targets[f"{name}: the effects' ranks are uniform"] = uniform["effect"].all()
            if CASES[name].exact:
                targets[f"{name}: the parameters' ranks are uniform"] = uniform["parameter"].all()
    paths = {name: RESULTS / f"calibration-{name}.csv" for name in DRAWN}
    if all(path.exists() for path in paths.values()):
        figure({name: pd.read_csv(path) for name, path in paths.items()}, FIGURE)
    return targets


if __name__ == "__main__":
    run(main)
