"""Small simulated panels and dense textbook forms that several test files share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy import linalg, special
from scipy.sparse.csgraph import connected_components

import envepi
from envepi import ConvergenceWarning, EnvepiWarning, Panel, bases

# Two components, {a..e} and {f, g, h}, and the island i.
AREAS = list("abcdefghi")
EDGES = ["ab", "bc", "cd", "de", "ac", "be", "fg", "gh"]
SPATIAL_KINDS = ["iid", "icar", "bym", "bym2", "leroux", "car"]
FAMILIES = ["poisson", "negative_binomial", "binomial", "gaussian"]

SMOOTH = bases.CrossBasis("temp", lag=3, exposure_basis=bases.ps(df=4), lag_basis=bases.ps(df=4))
PLAIN = bases.CrossBasis(
    "temp", lag=2, exposure_basis=bases.ns(df=2), lag_basis=bases.poly(degree=1)
)


@contextmanager
def heard():
    """A list that, after the block, holds every warning of envepi's, repeats included."""
    said = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield said
    said += [str(w.message) for w in caught if issubclass(w.category, EnvepiWarning)]


def converged(model, method=None, **options):
    """A converged fit. Chains that narrowly miss the verdict run again, for twice as long.

    Short chains do so now and then by chance, and which do depends on the processor.
    """
    options = {"seed": 1, "progressbar": False} | options
    for _ in range(3):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fit = envepi.fit(model, method, **options)
        if fit.diagnostics.converged or fit.diagnostics.figures.get("max_rhat", np.inf) > 1.03:
            break
        options["draws"] = 2 * fit.idata["posterior"].sizes["draw"]
    assert fit.diagnostics.converged, fit.diagnostics
    return fit


def towns(climates=((12, 9),), days=1500, rate=30, seed=0, start="2010-01-01"):
    """Towns, each with a mean temperature and a season's amplitude. ``risk`` is the true log risk.

    It is zero up to a town's 75th percentile, and rises in a line to 0.3 at its 99th.
    """
    rng, dates, tables = np.random.default_rng(seed), pd.date_range(start, periods=days), []
    for name, (mean, amplitude) in zip(AREAS, climates, strict=False):
        weather = rng.normal(0, 1 / 3, days) - np.cos(2 * np.pi * dates.day_of_year / 365.25)
        warm, hot = np.percentile(weather, [75, 99])
        risk = 0.3 * np.clip(weather - warm, 0, None) / (hot - warm)
        columns = {"temp": mean + amplitude * weather, "risk": risk}
        deaths = rng.poisson(rate * np.exp(risk)).astype(float)
        tables.append(pd.DataFrame({"area": name, "date": dates, **columns, "deaths": deaths}))
    return pd.concat(tables, ignore_index=True)


def adjacency():
    table = pd.DataFrame(0, index=AREAS, columns=AREAS)
    for one, other in EDGES:
        table.loc[one, other] = table.loc[other, one] = 1
    return table


def frame(days=60, seed=0, areas=AREAS, rate=4.0):
    """A table with an outcome for every family, named after it."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([areas, pd.date_range("2020-06-01", periods=days)])
    table = index.to_frame(index=False, name=["area", "date"])
    temp = 20 + 4 * rng.normal(size=days) + rng.normal(size=(len(areas), days))
    heat = 0.03 * (temp - 20) + 0.015 * (np.roll(temp, 1, axis=1) - 20)
    table["temp"], table["wind"] = temp.ravel(), rng.gamma(3, size=len(table))
    table["people"] = np.repeat(rng.integers(50, 150, len(areas)), days)
    eta = (heat + 0.3 * rng.normal(size=(len(areas), 1))).ravel() + 0.05 * (table["wind"] - 3)
    mean = rate * table["people"] / 100 * np.exp(eta)
    table["poisson"] = rng.poisson(mean)
    table["negative_binomial"] = rng.poisson(mean * rng.gamma(5, 1 / 5, len(table)))
    table["binomial"] = rng.binomial(table["people"], special.expit(eta - 3))
    table["gaussian"] = 50 + 10 * eta + 3 * rng.normal(size=len(table))
    return table


def panel(table=None, **options):
    table = frame(**options) if table is None else table
    return Panel(table, time="date", area="area", geography=adjacency())


def arguments(family):
    """The formula and keywords that fit a family's outcome."""
    sizes = {} if family == "gaussian" else {"expected": "people"}
    return {"formula": f"{family} ~ wind", "family": family, **sizes}


def intrinsic_covariance(w, scale=True):
    covariance = np.eye(len(w))
    _, labels = connected_components(w)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.ix_(labels == label, labels == label)
        part = linalg.pinvh(np.diag(w[block].sum(axis=1)) - w[block])
        covariance[block] = part / (np.exp(np.log(part.diagonal()).mean()) if scale else 1)
    return covariance


def textbook_covariances(kind, w, tau=2.0, rho=0.7, other=5.0):
    """The covariance of each layer of a spatial prior. ``rho`` is also BYM2's share."""
    eye, degree = np.eye(len(w)), np.diag(w.sum(axis=1))
    if kind == "bym":
        return {"structured": intrinsic_covariance(w) / tau, "unstructured": eye / other}
    if kind == "bym2":
        layers = {"structured": rho * intrinsic_covariance(w), "unstructured": (1 - rho) * eye}
        return {name: layer / tau for name, layer in layers.items()}
    effect = {
        "iid": eye,
        "icar": intrinsic_covariance(w),
        "leroux": linalg.inv(rho * (degree - w) + (1 - rho) * eye),
        "car": linalg.inv(np.maximum(degree, eye) - rho * w),
    }[kind]
    return {"effect": effect / tau}


def fixed_spatial(kind, tau=2.0, rho=0.7, other=5.0):
    """The priors that fix a spatial prior at the values of `textbook_covariances`."""
    if kind == "bym":
        return {"spatial.tau_structured": tau, "spatial.tau_unstructured": other}
    shares = {"leroux": "spatial.rho", "car": "spatial.rho", "bym2": "spatial.phi"}
    return {"spatial.tau": tau} | ({shares[kind]: rho} if kind in shares else {})


def natural_logp(model):
    """The PyMC model's joint log density, as a function of its variables on their own scales."""
    from pymc.model.transform.conditioning import remove_value_transforms

    return remove_value_transforms(model).compile_logp(mode="FAST_COMPILE")


def overall(fit, at=25.0, reference=20.0, name="temp"):
    """Draws (chain × draw) of the overall effect on the link's scale, from the coefficients."""
    basis = fit._surfaces[name].crossbasis
    contrast = np.subtract(*basis.exposure_basis(np.array([at, reference])))
    draws = fit.idata["posterior"][f"{name}.coef"].values
    return contrast @ draws @ basis.lag_matrix.sum(axis=0)
