"""What the convolution model recovers from simulated data, over replicates.

python convolution_recovery.py coverage [replicates]
python convolution_recovery.py sparse [replicates]
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist

import envepi
from common import run
from convolution import KERNEL, converged, model_of
from envepi import bases, effects, models, simulation

OTHERS = ["innovation.range", "innovation.sigma", "noise.sigma"]
# Twice the simulator's default, so that so small a study can tell the lags apart.
STRONG = [0.001, 0.002, 0.003, 0.004, 0.0024, 0.0012, 0.0]


def row(draws, truth, **labels):
    values = np.ravel(draws)
    rank = (values < truth).mean()
    found = {"truth": truth, "estimate": values.mean(), "sd": values.std()}
    return labels | found | {"in_95": 0.025 < rank < 0.975, "in_80": 0.1 < rank < 0.9}


def lag_rows(log_rr, made, **labels):
    truth = made.log_rr.values.ravel()
    values = np.reshape(np.asarray(log_rr), (-1, len(truth)))
    rows = [
        row(values[:, lag], truth[lag], name=f"lag {lag}", **labels) for lag in range(len(truth))
    ]
    return [*rows, row(values.sum(axis=1), truth.sum(), name="overall", **labels)]


def recovered(seed):
    sizes = {"areas": 9, "sites": 16, "days": 120, "events_per_day": 20}
    made = simulation.network(seed=seed, log_rr=STRONG, **sizes)
    fit = converged(model_of(made), seed=seed, chains=2, draws=1200, tune=80)
    rows = lag_rows(np.log(effects.lag_risk(fit, per=1)), made)
    for name in KERNEL + OTHERS:
        key = f"pm10.{name}"
        rows.append(row(fit.idata["posterior"][key], made.parameters[key], name=name))
    low, high = effects.area_exposure(fit).quantile([0.025, 0.975], ("chain", "draw"))
    covered = float(((low < made.exposure) & (made.exposure < high)).mean())
    rows.append({"name": "exposure", "in_95": covered})
    return pd.DataFrame(rows).assign(seed=seed, draws=fit.options["draws"])


def nearest_monitor(made):
    """Each district takes, each day, the reading of the monitor nearest to its centre."""
    monitors, panel = made.monitors, made.panel
    centres = monitors.shapes(panel).centroid.get_coordinates()
    readings = monitors.matrix("pm10", panel)[:, cdist(centres, monitors.coordinates).argsort()]
    first = np.take_along_axis(readings, np.isnan(readings).argmin(axis=2)[..., None], axis=2)
    basis = bases.CrossBasis("pm10", 6, lag_basis=bases.integer())
    model = models.dlnm(
        panel.assign(pm10=first.T.ravel()),
        "admissions ~ 1",
        basis,
        expected="expected",
        family="poisson_lognormal",
    )
    fit = envepi.fit(model, seed=1, progressbar=False)
    assert fit.diagnostics.converged
    return np.log(effects.relative_risk(fit, at=51, reference=50, lag="all"))


def compared(seed):
    sizes = {"areas": 16, "sites": 8, "days": 200, "events_per_day": 20}
    made = simulation.network(seed=seed, noise_sigma=8, **sizes)
    fit = converged(model_of(made), seed=seed, chains=2, draws=1500, tune=80)
    rows = lag_rows(np.log(effects.lag_risk(fit, per=1)), made, method="convolution")
    rows += lag_rows(nearest_monitor(made), made, method="nearest")
    return pd.DataFrame(rows).assign(seed=seed, draws=fit.options["draws"])


def study(replicate, count):
    """A replicate that does not converge is reported, and left out."""

    def attempt(seed):
        try:
            table = replicate(seed)
        except RuntimeError as error:
            return print(error, flush=True)
        print(f"replicate {seed}: {table['draws'][0]} draws a chain", flush=True)
        return table

    tables = Parallel(-1)(map(delayed(attempt), range(1, count + 1)))
    table = pd.concat(tables).astype({"in_95": float, "in_80": float})
    return table.assign(error=table["estimate"] - table["truth"])


def main(which="coverage", count=40):
    columns = ["truth", "estimate", "sd", "in_95", "in_80"]
    if which == "coverage":
        table = study(recovered, int(count))
        print(table.groupby("name", sort=False)[columns].mean().to_string(float_format="%.4g"))
        groups = {"lags": table["name"].str.startswith("lag"), "kernel": table["name"].isin(KERNEL)}
        groups["range"] = table["name"] == "innovation.range"
        targets = {"all converged": table["seed"].nunique() == int(count)}
        for name, rows in groups.items():
            rate, error = table["in_95"][rows].mean(), np.sqrt(0.95 * 0.05 / rows.sum())
            print(f"{name}: {rate:.3f} and {table['in_80'][rows].mean():.3f} of {rows.sum()}")
            targets[f"{name}: coverage within 2.5 binomial errors of 95%"] = (
                abs(rate - 0.95) < 2.5 * error
            )
        return targets

    table = study(compared, int(count))
    by_lag = table.groupby(["method", "name"])
    summary = by_lag[[*columns, "error"]].mean().assign(se=by_lag["error"].sem())
    print(summary.to_string(float_format="%.4g"))
    lags = table[table["name"] != "overall"]
    bias = lags.groupby(["method", "name"])["error"].mean().abs().groupby("method").mean()
    rmse = (lags["error"] ** 2).groupby(lags["method"]).mean() ** 0.5
    print(
        pd.DataFrame({"bias": bias, "rmse": rmse, "in_95": lags.groupby("method")["in_95"].mean()})
    )
    return {
        "all converged": table["seed"].nunique() == int(count),
        "less biased than the nearest monitor": bias["convolution"] < bias["nearest"],
    }


if __name__ == "__main__":
    run(main)
