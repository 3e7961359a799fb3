"""How well SB-DLNM recovers each area's risk, over simulated cities of the paper's size.

Usage: sb_recovery.py [replicates] [design ...]
"""

import numpy as np
import pandas as pd

import common
import envepi
from envepi import effects, models, simulation


def replicate(seed, design, spatial):
    city = simulation.neighbourhoods(seed=seed)
    model = models.sb_dlnm(
        city.panel, "deaths ~ 1", common.area_heat("tmax"), design=design, spatial=spatial
    )
    for options in ({}, {"draws": 2000, "target_accept": 0.95}):
        fit = envepi.fit(model, seed=seed, progressbar=False, **options)
        if fit.diagnostics.converged:
            break
    else:
        raise SystemExit(f"Replicate {seed} ({design}, {spatial}): {fit.diagnostics}")
    where = {"percentiles": [99], "reference_percentile": 30}
    risks = np.log(
        envepi.summarize(effects.relative_risk(fit, **where))[["median", "lower", "upper"]]
    )
    truth = city.log_rr(**where).values.ravel()
    row = {"seed": seed, "design": design, "spatial": str(spatial)}
    row["coverage"] = np.mean((risks["lower"] <= truth) & (truth <= risks["upper"]))
    row["squared_error"] = np.mean((risks["median"] - truth) ** 2)
    print(row, flush=True)
    return row


def main(replicates=10, *designs):
    targets = {}
    for design in designs or ("case_crossover", "time_series"):
        seeds = range(101, 101 + int(replicates))
        rows = pd.DataFrame(
            replicate(s, design, spatial) for s in seeds for spatial in ("leroux", None)
        )
        means = rows.groupby("spatial")[["coverage", "squared_error"]].mean()
        rmse = np.sqrt(means["squared_error"])
        for spatial, coverage in means["coverage"].items():
            target = f"{design}, {spatial}: coverage {coverage:.3f} (0.90 to 0.99)"
            targets[target] = 0.9 <= coverage <= 0.99
        ratio = f"{rmse['leroux']:.3f} against {rmse['None']:.3f}"
        targets[f"{design}: RMSE {ratio} (under half)"] = rmse["leroux"] < rmse["None"] / 2
    return targets


if __name__ == "__main__":
    common.run(main)
