"""A simulated country by Laplace, from its Panel to the burden in each area.

python national.py [areas] [days] [design]
"""

import resource
import time

import numpy as np
import pandas as pd

import common
import envepi
from envepi import bases, effects, models

HEAT = bases.CrossBasis("tmean", lag=21, exposure_basis=bases.ps(df=9), lag_basis=bases.ps(df=10))
# The true log risk is this much for each squared degree from the reference, over lags 0 and 1.
CURVATURE, REFERENCE, HOT = 0.002, 15, 25


def country(areas, days):
    """Areas on a lattice, with shared weather and some of their own, and 0.3 deaths a day."""
    rng, dates = np.random.default_rng(1), pd.date_range("2010-01-01", periods=days)
    season = np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365.25)
    weather = np.convolve(rng.normal(size=days + 4), np.full(5, 1.2), "valid")
    tmean = 12 - 8 * season + weather + rng.normal(size=(areas, days))
    risk = CURVATURE * (tmean - REFERENCE) ** 2
    eta = (risk + np.roll(risk, 1, axis=1)) / 2 + 0.1 * season + rng.normal(0, 0.2, (areas, 1))
    columns = {"area": np.arange(areas).repeat(days), "date": np.tile(dates, areas)}
    columns |= {"tmean": tmean.ravel(), "deaths": rng.poisson(0.3 * np.exp(eta)).ravel()}
    del risk, eta

    width = round(areas**0.5)
    east = [(a, a + 1) for a in range(areas - 1) if (a + 1) % width]
    south = [(a, a + width) for a in range(areas - width)]
    edges = pd.DataFrame(east + south, columns=["from", "to"])
    return envepi.Panel(
        pd.DataFrame(columns, copy=False), time="date", area="area", geography=edges
    )


def analysis(areas, days, design="time_series"):
    panel, fit_model, found = country(int(areas), int(days)), envepi.fit, {}
    start = time.perf_counter()

    def lap(name):
        nonlocal start
        found[name] = round(time.perf_counter() - start, 1)
        found[f"{name}_gb"] = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2)
        start = time.perf_counter()

    terms = f"C(dow) + ns(t, df={round(8 * int(days) / 365)})" if design == "time_series" else "1"
    model = models.lps_dlnm(panel, f"deaths ~ {terms}", HEAT, design=design)
    lap("build")
    fit = fit_model(model, method="laplace", seed=1, progressbar=False)
    lap("fit")
    effects.attributable(fit, reference=REFERENCE, by="area")
    lap("burden")

    risk = np.log(effects.relative_risk(fit, at=HOT, reference=REFERENCE))
    error = (risk.mean().item() - CURVATURE * (HOT - REFERENCE) ** 2) / risk.std().item()
    return {
        "rows": len(panel),
        "converged": fit.diagnostics.converged,
        "z": round(error, 1),
        **found,
    }


def main(areas=3000, days=3650, design="time_series"):
    tenth = common.contender(__file__, "analysis", int(areas) // 10, days, design)
    whole = common.contender(__file__, "analysis", areas, days, design)
    seconds, shorter = (run["build"] + run["fit"] for run in (whole, tenth))
    return {
        "converged": tenth["converged"] and whole["converged"],
        f"the risk of heat is {whole['z']} sd from the truth (3)": abs(whole["z"]) < 3,
        f"{seconds:.0f} s (180)": seconds <= 180,
        f"{whole['peak_gb']} GB (4)": whole["peak_gb"] <= 4,
        f"{seconds / shorter:.1f} times a tenth of the areas' time (12)": seconds <= 12 * shorter,
    }


if __name__ == "__main__":
    common.run(main, analysis)
