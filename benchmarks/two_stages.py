"""Two-stage studies, and weekly deaths against daily ones.

python two_stages.py

England and Wales need ENVEPI_DATA, and their peer needs Rscript with dlnm.
"""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import common
import envepi
from envepi import assessment, bases, effects, models

LAGS = bases.ns(knots=bases.log_knots(21, 3))
HEAT = bases.CrossBasis(
    "tmean", 21, exposure_basis=bases.bs(degree=2, percentiles=[10, 75, 90]), lag_basis=LAGS
)
QUIET = {"seed": 1, "progressbar": False}


def regions_file():
    return Path(os.environ["ENVEPI_DATA"], "england_wales", "regEngWales.csv")


def study(panel, formula):
    """Both stages and the table of burden, with the seconds that each took."""
    times = [time.perf_counter()]
    first = envepi.first_stage(panel, formula, HEAT, family="quasi_poisson", progressbar=False)
    times.append(time.perf_counter())
    fit = envepi.fit(models.meta(first, "average + spread"), **QUIET)
    times.append(time.perf_counter())
    table = effects.burden_table(fit)
    times.append(time.perf_counter())
    steps = dict(zip(("first", "second", "table"), np.diff(times).round(1).tolist(), strict=True))
    result = {"seconds": round(times[-1] - times[0], 1), **steps, "failures": len(first.failures)}
    return first, fit, table, result | {"converged": fit.diagnostics.converged}


def england_and_wales():
    panel = envepi.read_panel(regions_file(), time="date", area="regnames")
    first, fit, table, result = study(panel, "death ~ C(dow) + ns(t, df=112)")
    for part in ("total", "cold", "heat"):
        result[part] = table.loc["total", f"{part}_percent"].round(2).tolist()
    unexplained = [assessment.heterogeneity(x)["I2"] for x in (models.meta(first), fit)]
    return result | {"I2": np.round(unexplained, 1).tolist(), "sum": first.coef.sum()}


def cities(count=500, years=20):
    """Simulated. Each city's log risk is its own multiple of the squared distance from its mean."""
    count, days = int(count), 365 * int(years)
    rng = np.random.default_rng(1)
    dates = pd.date_range("2000-01-01", periods=days)
    season = np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365.25)
    noise = rng.normal(0, 1.5, (count, days + 2))
    anomaly = (
        noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2] - rng.uniform(4, 10, (count, 1)) * season
    )
    climate = rng.uniform(5, 25, (count, 1))
    curvature = rng.normal(0.001, 0.0002, (count, 1))
    # The risk fades over the lags, in a shape that their basis holds.
    shapes = HEAT.fit(anomaly[0]).lag_matrix
    fading = shapes @ np.linalg.lstsq(shapes, np.exp(-np.arange(22) / 2))[0]
    eta = curvature * signal.lfilter(fading / fading.sum(), 1, anomaly**2) + 0.1 * season
    columns = {"city": np.arange(count).repeat(days), "date": np.tile(dates, count)}
    columns["tmean"] = (climate + anomaly).ravel()
    columns["deaths"] = rng.poisson(rng.uniform(10, 80, (count, 1)) * np.exp(eta)).ravel()
    panel = envepi.Panel(pd.DataFrame(columns), time="date", area="city")

    _, fit, _, result = study(panel, f"deaths ~ C(dow) + ns(t, df={8 * int(years)})")
    risks = envepi.summarize(effects.relative_risk(fit, percentiles=99, reference_percentile=50))
    median, hot = np.percentile(anomaly, [50, 99], axis=1)
    truth = np.exp(curvature[:, 0] * (hot**2 - median**2))
    return result | {
        "coverage": float(((risks["lower"] < truth) & (truth < risks["upper"])).mean())
    }


def weekly():
    """The percentages of deaths due to heat and cold, each region fitted alone."""
    table = envepi.read_panel(regions_file(), time="date", area="regnames").frame
    week = table["date"].dt.to_period("W-SUN").dt.start_time
    whole = table.groupby(["regnames", week])["death"].transform("size") == 7
    by_week = bases.CrossBasis(
        "tmean", 3, exposure_basis=HEAT.exposure_basis, lag_basis=bases.integer()
    )
    trend = "ns(t, df=112)"
    numbers = {}
    converged = True
    for _, rows in table[whole].groupby("regnames", observed=True):
        days = envepi.Panel(rows[["date", "tmean", "death"]], time="date")
        sums = rows.groupby(week).agg({"death": "sum", "tmean": "mean"})
        weeks = envepi.Panel(sums.reset_index(), time="date")
        weather = envepi.Panel(rows[["date", "tmean"]], time="date")
        options = {"family": "quasi_poisson"}
        built = {
            "daily": models.dlnm(days, f"death ~ C(dow) + {trend}", HEAT, **options),
            "fine": models.dlnm(weeks, f"death ~ {trend}", HEAT, fine=weather, **options),
            "means": models.dlnm(weeks, f"death ~ {trend}", by_week, **options),
        }
        for name, model in built.items():
            fit = envepi.fit(model, **QUIET)
            converged &= fit.diagnostics.converged
            least = effects.minimum_risk(fit).median().item()
            for part in ("heat", "cold"):
                draws = effects.attributable(
                    fit, reference=least, between=part, kind="number", perspective="forward"
                )
                # The regions' fits are independent, so their draws add up.
                key = f"{name} {part}"
                numbers[key] = numbers.get(key, 0) + draws.values.ravel()
    deaths = table.loc[whole, "death"].sum()
    percent = {k: np.percentile(100 * x / deaths, [50, 2.5, 97.5]) for k, x in numbers.items()}
    return {key: x.round(2).tolist() for key, x in percent.items()} | {"converged": converged}


def main():
    # The first run compiles.
    _, ours = (common.contender(__file__, "england_and_wales") for _ in range(2))
    theirs = common.measure("Rscript", Path(__file__).with_suffix(".R"), regions_file())
    many = common.contender(__file__, "cities")
    weeks = common.contender(__file__, "weekly")
    daily = weeks["daily heat"]
    return {
        "all converged": all(x["converged"] for x in (ours, many, weeks)) and not many["failures"],
        "R's first stage has the same coefficients": abs(ours["sum"] - theirs["sum"]) < 0.01,
        "its time is no more than R's": ours["first"] <= theirs["seconds"],
        "England and Wales in 11 s": ours["seconds"] <= 11,
        "500 cities in 3 minutes": many["seconds"] <= 180,
        "their intervals cover 92% of their risks": many["coverage"] >= 0.92,
        "fine= is within the daily interval for heat": daily[1] < weeks["fine heat"][0] < daily[2],
    }


if __name__ == "__main__":
    common.run(main, england_and_wales, cities, weekly)
