"""A simulated country by Laplace, from its Panel to the burden in each area.

python national.py [case ...]
"""

import resource
import time

import numpy as np
import pandas as pd

import common
import envepi
from envepi import assessment, bases, effects, models

HEAT = bases.CrossBasis("tmean", lag=21, exposure_basis=bases.ps(df=9), lag_basis=bases.ps(df=10))
# The true log risk is this much for each squared degree from the reference, over lags 0 and 1.
CURVATURE, REFERENCE, HOT = 0.002, 15, 25
SLOPE = 0.05
DRAWS = 500


def lattice(areas):
    width = round(areas**0.5)
    east = [(a, a + 1) for a in range(areas - 1) if (a + 1) % width]
    south = [(a, a + width) for a in range(areas - width)]
    return pd.DataFrame(east + south, columns=["from", "to"])


def country(areas, dates):
    """Areas on a lattice, with shared weather and some of their own, and 0.3 deaths a day."""
    rng, days = np.random.default_rng(1), len(dates)
    season = np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365.25)
    weather = np.convolve(rng.normal(size=days + 4), np.full(5, 1.2), "valid")
    tmean = 12 - 8 * season + weather + rng.normal(size=(areas, days))
    risk = CURVATURE * (tmean - REFERENCE) ** 2
    eta = (risk + np.roll(risk, 1, axis=1)) / 2 + 0.1 * season + rng.normal(0, 0.2, (areas, 1))
    columns = {"area": np.arange(areas).repeat(days), "date": np.tile(dates, areas)}
    columns |= {"tmean": tmean.ravel(), "deaths": rng.poisson(0.3 * np.exp(eta)).ravel()}
    del risk, eta
    table = pd.DataFrame(columns, copy=False)
    return envepi.Panel(table, time="date", area="area", geography=lattice(areas))


def whole_years(areas, years, design):
    panel = country(areas, pd.date_range("2010-01-01", periods=365 * years))
    terms = f"C(dow) + ns(t, df={8 * years})" if design == "time_series" else "1"
    return panel, lambda: models.lps_dlnm(panel, f"deaths ~ {terms}", HEAT, design=design)


def summers(areas, years):
    dates = pd.date_range("2010-01-01", periods=365 * years)
    panel = country(areas, dates[dates.month.isin([6, 7, 8, 9])])
    heat = common.area_heat("tmean")
    return panel, lambda: models.sb_dlnm(panel, "deaths ~ 1", heat)


CASES = {
    "tenth_of_areas": lambda: whole_years(300, 10, "time_series"),
    "tenth_of_days": lambda: whole_years(3000, 1, "time_series"),
    "time_series": lambda: whole_years(3000, 10, "time_series"),
    "case_crossover": lambda: whole_years(3000, 10, "case_crossover"),
    "sb_dlnm": lambda: summers(2000, 10),
}


def analysis(case):
    (panel, build), fit_model, found = CASES[case](), envepi.fit, {}
    start = time.perf_counter()

    def lap(name):
        nonlocal start
        found[name] = round(time.perf_counter() - start, 1)
        found[f"{name}_gb"] = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2)
        start = time.perf_counter()

    fit = fit_model(build(), method="laplace", draws=DRAWS, seed=1, progressbar=False)
    lap("fit")
    effects.attributable(fit, reference=REFERENCE, by="area")
    lap("burden")
    assessment.score(fit, "waic")
    lap("waic")

    risk = np.log(effects.relative_risk(fit, at=HOT, reference=REFERENCE))
    error = (risk.mean().item() - CURVATURE * (HOT - REFERENCE) ** 2) / risk.std().item()
    converged = fit.diagnostics.converged
    return {"rows": len(panel), "converged": converged, "z": round(error, 1), **found}


def large_map(areas=20_000):
    """One map with 20 expected events in each area, by NUTS."""
    rng, fit_model = np.random.default_rng(1), envepi.fit
    north, east = np.divmod(np.arange(areas), round(areas**0.5))
    x = rng.normal(size=areas)
    eta = SLOPE * x + 0.2 * np.sin(east / 5) * np.cos(north / 7) + rng.normal(0, 0.1, areas)
    table = pd.DataFrame({"area": range(areas), "x": x, "y": rng.poisson(20 * np.exp(eta))})
    panel = envepi.Panel(table, time=None, area="area", geography=lattice(areas))

    start = time.perf_counter()
    model = models.glmm(panel, "y ~ x + spatial('leroux')")
    fit = fit_model(model, "nuts", draws=DRAWS, tune=100, seed=1, progressbar=False)
    seconds = round(time.perf_counter() - start, 1)
    slope = fit.idata["posterior"]["beta.x"]
    error = round((slope.mean().item() - SLOPE) / slope.std().item(), 1)
    verdict = {"converged": fit.diagnostics.converged, **fit.diagnostics.figures}
    return {"fit": seconds, "z": error, **verdict}


def main(*cases):
    runs = {
        case: common.contender(__file__, *(["analysis"] * (case in CASES)), case)
        for case in cases or [*CASES, "large_map"]
    }
    targets = {}
    for case, run in runs.items():
        targets[f"{case}: converged"] = run["converged"]
        targets[f"{case}: the effect is {run['z']} sd from the truth (3)"] = abs(run["z"]) < 3
        if case in CASES:
            targets[f"{case}: {run['fit']} s (180)"] = run["fit"] <= 180
        targets[f"{case}: {run['peak_gb']} GB (4)"] = run["peak_gb"] <= 4
        if case.startswith("tenth") and "time_series" in runs:
            ratio = runs["time_series"]["fit"] / run["fit"]
            targets[f"{case}: the whole takes {ratio:.1f} times as long (12)"] = ratio <= 12
    return targets


if __name__ == "__main__":
    common.run(main, analysis, large_map)
