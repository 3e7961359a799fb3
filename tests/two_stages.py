"""Simulated first-stage estimates and age groups, which several test files share."""

import numpy as np
import pandas as pd

import envepi
from envepi import bases

POOLED = np.array([0.2, 0.3])
BETWEEN = np.array([[0.02, 0.012], [0.012, 0.03]])
EXPOSURES = pd.Series(np.linspace(10, 30, 101), index=range(101))
AGES = {"young": 0.0, "middle": 0.02, "old": 0.05}
LINE = bases.CrossBasis("temp", lag=2)


def estimates(areas=12, seed=0, slope=0.0, regions=0.0, **options):
    """Two coefficients in each area. ``wind`` moves both, and so does the area's ``region``."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"wind": rng.normal(size=areas), "region": np.arange(areas) % 4})
    truth = rng.multivariate_normal(POOLED, BETWEEN, areas) + slope * table[["wind"]].to_numpy()
    truth += regions * (table[["region"]].to_numpy() - 1.5)
    vcov = rng.uniform(0.3, 2, (areas, 1, 1)) * np.array([[0.02, 0.008], [0.008, 0.01]])
    coef = truth + np.matvec(np.linalg.cholesky(vcov), rng.normal(size=(areas, 2)))
    curves = {"basis": bases.ns(percentiles=[60]), "exposures": EXPOSURES, "exposure": "temp"}
    labels = [f"town {k:02}" for k in range(areas)]
    return envepi.Estimates(coef, vcov, areas=labels, covariates=table, **curves | options)


def ages(days=400, areas="ab", rate=60, seed=0):
    """A row for each area, day and age. A degree raises the log risk by `AGES`, over three days."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2015-01-01", periods=days)
    tables = []
    for area in areas:
        temp = rng.normal(20, 4, days)
        mean = pd.Series(temp - 20).rolling(3, min_periods=1).mean().to_numpy()
        for k, (age, slope) in enumerate(AGES.items()):
            deaths = rng.poisson(rate * (1 + k) * np.exp(slope * mean))
            columns = {"temp": temp, "deaths": deaths, "people": 10_000 * (3 - k)}
            tables.append(pd.DataFrame({"area": area, "date": dates, "age": age, **columns}))
    table = pd.concat(tables, ignore_index=True)
    return table.astype({"age": pd.CategoricalDtype(list(AGES), ordered=True)})


def by_age(table=None, **options):
    table = ages(**options) if table is None else table
    return envepi.Panel(table, time="date", area="area", group="age")


def poisson_glm(x, y, offset=0.0):
    """Maximum likelihood by iterated least squares: coefficients, covariance and Pearson's sum."""
    eta = np.log(y + 0.5)
    for _ in range(25):
        mu = np.exp(eta)
        covariance = np.linalg.inv(x.T * mu @ x)
        coef = covariance @ x.T @ (mu * (eta - offset) + y - mu)
        eta = x @ coef + offset
    return coef, covariance, np.sum((y - np.exp(eta)) ** 2 / np.exp(eta))
