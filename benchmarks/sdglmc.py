"""SDGLMC's speed: the Lombardy example, the size of the paper's application, and plain PyMC.

python sdglmc.py [seconds allowed to the plain model]
"""

import time

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, signal

import common
import envepi
import plain
from envepi import datasets, models, simulation
from envepi.core.spec import spec_of

COLUMNS = {"exposure": "pm25", "trend": "pm25_trend", "expected": "expected"}
CONFOUNDERS = "ns(temperature, df=7) + ns(humidity, df=4) + C(dow) + holiday + lockdown"
SLOPES = ["slope.global", "slope.time.effect", "slope.area.effect"]


def side_by_side(posterior, names):
    arrays = [posterior[name].to_numpy() for name in names]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)


def timed(panel, formula, **options):
    start = time.perf_counter()
    fit = envepi.fit(models.sdglmc(panel, formula, **options), seed=1, progressbar=False)
    seconds, posterior = time.perf_counter() - start, fit.idata["posterior"]
    slopes = common.mixing(side_by_side(posterior, SLOPES))
    scales = {name: common.mixing(posterior[name]) for name in posterior if name.endswith("sigma")}
    return {
        "seconds": round(seconds, 1),
        "converged": fit.diagnostics.converged,
        **slopes,
        "ess_per_second": slopes["ess"] / seconds,
        "steps": fit.idata["sample_stats"]["n_steps"].mean().item(),
        "variances": {k: [round(v["rhat"], 3), round(v["ess"])] for k, v in scales.items()},
    }


def lombardy(interaction):
    return timed(datasets.lombardy(), "deaths ~ 1", interaction=interaction, **COLUMNS)


def application():
    """Simulated on Lombardy's map: five years, about 3.5 deaths a day, weather and lockdowns."""
    example, days, rng = datasets.lombardy(), 1826, np.random.default_rng(1)
    sizes = example.frame.groupby("area")["expected"].first() / 8
    made = simulation.districts(geography=example.geography, expected=sizes, days=days, seed=1)
    dates, frame = made.slope.indexes["time"], made.panel.frame

    def weather(season, spell, own):
        shared = season * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 200) / 365)
        shared += spell * signal.lfilter([0.6], [1, -0.8], rng.normal(size=days))
        return shared + own * (2 * rng.normal(size=(117, 1)) + rng.normal(size=(117, days)))

    temperature, humidity = 12 + weather(10, 3, 0.7), 92 + weather(-2, 2.5, 0.7)
    periods = [
        ("2020-03-09", "2020-05-03"),
        ("2020-12-21", "2021-01-15"),
        ("2021-03-06", "2021-04-25"),
    ]
    lockdown = dates.isin(np.concatenate([pd.date_range(*period) for period in periods]))
    holiday = dates.day_of_year.isin([1, 6, 115, 121, 153, 227, 305, 342, 359, 360])
    # Each area drifts in its own way, and a few of them far more than the rest.
    drift = np.cumsum(rng.normal(size=(117, days)), axis=1) * rng.lognormal(-5.5, 0.7, (117, 1))
    eta = 1.5 + made.slope.values.T * frame["pm25"].to_numpy().reshape(117, days) + drift
    eta += made.confounder.values.T + 0.0005 * (temperature - 17) ** 2 + 0.3 * lockdown - 0.1
    eta += rng.normal(0, 0.001**0.5, eta.shape)
    panel = made.panel.assign(
        deaths=rng.poisson(frame["expected"] * np.exp(eta.ravel())),
        temperature=temperature.ravel(),
        humidity=humidity.ravel(),
        holiday=np.tile(holiday, 117).astype(float),
        lockdown=np.tile(lockdown, 117).astype(float),
    )
    options = COLUMNS | {"trend": "auto", "interaction": "T5"}
    result = timed(panel, f"deaths ~ {CONFOUNDERS}", **options)
    return result | {"deaths": int(panel.frame["deaths"].sum())}


def corner(areas, days):
    """A smaller simulated example, on which the plain model can finish."""
    return simulation.districts(areas=int(areas), days=int(days), seed=1).panel


def ours(areas, days):
    return timed(corner(areas, days), "deaths ~ 1", interaction="T4", **COLUMNS)


def plainly(limit, *size):
    """T4 with the same priors: non-centred sums of increments, and noise in every cell."""
    panel = corner(*size) if size else datasets.lombardy()
    ours = models.sdglmc(panel, "deaths ~ 1", interaction="T4", **COLUMNS)
    priors, areas = spec_of(ours).priors.entries, len(panel.areas)
    lattice, w = spec_of(ours).engine.lattice, panel.geography.adjacency.toarray()
    y, size = (panel.numeric(name).reshape(areas, -1) for name in ("deaths", "expected"))
    x, days = lattice.exposure.reshape(y.shape), y.shape[1]
    values, vectors = linalg.eigh(np.diag(w.sum(axis=1)) - w)
    icar = vectors[:, 1:] / np.sqrt(values[1:])

    def scaled(name, *shape):
        return priors[f"{name}.sigma"].setting.create(f"{name}.sigma") * pm.Normal(
            name, shape=shape
        )

    def walk(steps):
        path = pm.math.cumsum(steps, axis=-1)
        return path - path.mean(axis=-1, keepdims=True)

    with pm.Model() as model:
        level = priors["intercept"].setting.create("intercept") + walk(
            scaled("intercept.time", days)
        )
        level += (icar @ scaled("intercept.area", areas - 1))[:, None]
        level += icar @ walk(scaled("intercept.interaction", areas - 1, days))
        slope = pm.Normal("slope.global", 0, 1 / x.std())
        slope += pm.Deterministic("slope.time.effect", walk(scaled("slope.time", days)))
        slope += pm.Deterministic("slope.area.effect", icar @ scaled("slope.area", areas - 1))[
            :, None
        ]
        rate = size * pm.math.exp(level + slope * x + scaled("overdispersion", areas, days))
        pm.Poisson("deaths", rate, observed=y)
    return plain.sample(
        model, lambda posterior: side_by_side(posterior, SLOPES), limit, keep=SLOPES
    )


def main(limit=240):
    t4, t5 = (common.contender(__file__, "lombardy", kind) for kind in ("T4", "T5"))
    large = common.contender(__file__, "application")
    common.contender(__file__, "ours", 20, 100)
    common.contender(__file__, "plainly", limit, 20, 100)
    common.contender(__file__, "plainly", limit)

    def within(result, seconds):
        return result["converged"] and common.mixed(result) and result["seconds"] <= seconds

    return {
        "T4 at 117 × 600 within 3 minutes": within(t4, 180),
        "T5 at 117 × 600 within 3 minutes": within(t5, 180),
        "117 × 1,826 within 20 minutes and 4 GB": within(large, 1200) and large["peak_gb"] <= 4,
    }


if __name__ == "__main__":
    common.run(main, lombardy, application, ours, plainly)
