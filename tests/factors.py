"""Small simulated data for the GST-SEM, and its density written out as in a textbook."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import signal, special, stats
from scipy.spatial.distance import cdist

import envepi
from envepi import models
from envepi.core.spec import shape_of, spec_of
from envepi.priors import Prior

OUTCOMES, POLLUTANTS = ["young", "old"], ["no2", "pm"]
AREAS = gpd.GeoSeries([shapely.box(10 * k, 0, 10 * k + 10, 10) for k in range(4)], list("abcd"))
SITES = np.array([[2, 3], [9, 8], [14, 2], [21, 6], [29, 4], [37, 7]], float)


def tables(days=40, seed=0, rate=6.0, effect=0.12):
    """Two pollutant factors, the first of which drives the counts. The last site has no pm."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2020-03-02", periods=days)
    f = np.array([signal.lfilter([1], [1, -d], rng.normal(size=days)) for d in (0.6, 0.2)])
    health = signal.lfilter([0.8, 0.6], [1], f[0]) + rng.normal(size=days)

    def table(name, labels):
        index = pd.MultiIndex.from_product([labels, dates], names=[name, "date"])
        return index.to_frame(index=False).assign(wind=rng.gamma(4, size=len(index)))

    sites, areas = table("site", list("uvwxyz")), table("area", AREAS.index)
    sites[["east", "north"]] = np.repeat(SITES, days, axis=0)
    for name, pattern in zip(POLLUTANTS, ([1.0, 0.5], [1.0, -0.5]), strict=True):
        loadings = pattern + 0.25 * rng.normal(size=(len(SITES), 2))
        level = 20 + rng.normal(size=(len(SITES), 1)) + loadings @ f
        sites[name] = level.ravel() - 0.2 * sites["wind"] + 0.5 * rng.normal(size=len(sites))
        sites[name] = sites[name].mask(rng.random(len(sites)) < 0.05)
    sites["pm"] = sites["pm"].mask(sites["site"] == "z")
    areas["people"] = np.repeat([80.0, 100, 120, 150], days)
    for name in OUTCOMES:
        eta = np.outer(effect * rng.uniform(0.7, 1.3, len(AREAS)), health).ravel()
        mean = rate * areas["people"] / 100 * np.exp(eta + 0.2 * rng.normal(size=len(areas)))
        areas[name] = rng.poisson(mean).astype(float)
    areas.loc[5, "old"] = np.nan
    return areas, sites


def wrapped(areas, sites):
    panel = envepi.Panel(areas, time="date", area="area", geography=AREAS)
    return panel, envepi.Monitors(
        sites, time="date", site="site", coords=("east", "north"), crs="km"
    )


def build(data=None, **options):
    usual = {"outcomes": OUTCOMES, "pollutants": POLLUTANTS, "expected": "people"}
    usual |= {"pollutant_factors": 2, "pollutant_lags": 2, "outcome_lags": 1, "effect_lags": 1}
    return models.gst_sem(*wrapped(*(data or tables())), **usual | options)


def system_of(model):
    return spec_of(model).engine.system


def fit_at(model, values):
    """A fit whose draws are given, along one first axis, for checks that need no posterior."""
    dims = {name: ("chain", "draw", *model.named_vars_to_dims.get(name, ())) for name in values}
    posterior = xr.Dataset({name: (dims[name], x[None]) for name, x in values.items()})
    coords = {d: pd.Index(model.coords.get(d) or range(n)) for d, n in posterior.sizes.items()}
    idata = xr.DataTree.from_dict({"posterior": posterior.assign_coords(coords)})
    return envepi.Fit(model, idata, envepi.Diagnostics("given", (), (), {}), 1)


def arbitrary(model, draws=3, seed=0):
    """Valid values of every variable, with stable dynamics."""
    rng, values = np.random.default_rng(seed), {}
    for rv in model.free_RVs:
        shape = draws, *shape_of(model.named_vars_to_dims.get(rv.name, ()), model)
        kind = rv.name.rpartition(".")[2]
        positive = kind in ("sigma", "tau", "alpha", "rho", "scale", "local", "inclusion")
        values[rv.name] = (
            rng.uniform(0.2, 0.8, shape) if positive else 0.15 * rng.normal(size=shape)
        )
        if kind == "range":
            values[rv.name] = rng.uniform(5, 20, shape)
    return values


# Priors that do not depend on the data, so that the textbook can state them.
PRIORS = {
    **{f"{name}.intercept": Prior("Normal", mu=19, sigma=3) for name in POLLUTANTS},
    **{f"{name}.intercept": Prior("Normal", mu=-3, sigma=1) for name in OUTCOMES},
    "pollutant_terms": Prior("Normal", mu=0.1, sigma=0.3),
    "outcome_terms": Prior("Normal", mu=0, sigma=0.1),
    "no2.sigma": Prior("HalfNormal", sigma=1),
    "pm.tau": Prior("Gamma", alpha=2, beta=1),
    "pollutant_loadings.mean": Prior("Normal", mu=0, sigma=1),
    "pollutant_loadings.sigma": Prior("Gamma", alpha=3, beta=8),
    "pollutant_loadings.regression": Prior("Normal", mu=0.3, sigma=0.7),
    "pollutant_loadings.range": Prior("LogNormal", mu=2, sigma=0.7),
    "outcome_loadings.mean": Prior("Normal", mu=0, sigma=0.1),
    "outcome_loadings.tau": Prior("Gamma", alpha=3, beta=0.02),
    "outcome_loadings.regression": Prior("Normal", mu=0, sigma=0.7),
    "outcome_loadings.rho": Prior("Beta", alpha=3, beta=3),
}


def _log_prior(prior, x):
    p = prior.parameters
    return {
        "Normal": lambda: stats.norm(p["mu"], p["sigma"]),
        "HalfNormal": lambda: stats.halfnorm(0, p["sigma"]),
        "HalfCauchy": lambda: stats.halfcauchy(0, p["beta"]),
        "Exponential": lambda: stats.expon(0, p["scale"]),
        "Gamma": lambda: stats.gamma(p["alpha"], 0, 1 / p["beta"]),
        "LogNormal": lambda: stats.lognorm(p["sigma"], 0, np.exp(p["mu"])),
        "Beta": lambda: stats.beta(p["alpha"], p["beta"]),
    }[prior.distribution]().logpdf(x)


def textbook(model, areas, sites, v):
    """The log density at draws ``v`` of a model from `build`, with `PRIORS` and the term wind."""
    system, entries = system_of(model), spec_of(model).priors.entries
    terms = [_log_prior(entries[name].setting, x) for name, x in v.items() if name in entries]

    def hyper(name):
        return v[name] if name in v else np.full(len(v["pollutant_factors"]), entries[name].setting)

    def deviation(stem):
        return v[f"{stem}.sigma"] if f"{stem}.sigma" in v else v[f"{stem}.tau"] ** -0.5

    for selection, _ in system.blocks():
        name, unit = selection.name, selection.errors.flat[0]
        x = v[name].reshape(len(v[name]), -1)
        if selection.kind == "ssvs":
            weight = hyper(f"{name}.inclusion")[:, None]
            spike, slab = (
                stats.norm.pdf(x, 0, unit * hyper(f"{name}.{k}")[:, None])
                for k in ("spike", "slab")
            )
            terms.append(np.log((1 - weight) * spike + weight * slab))
        else:
            local = v[f"{name}.local"].reshape(x.shape) if selection.kind == "horseshoe" else 1
            scale = hyper(f"{name}.{'sigma' if selection.kind == 'normal' else 'scale'}")[:, None]
            terms.append(stats.norm.logpdf(x, 0, unit * scale * local))

    lead, f_x = 2, v["pollutant_factors"]
    adjacency = np.eye(4, k=1) + np.eye(4, k=-1)
    for side, table, names in (("pollutant", sites, POLLUTANTS), ("outcome", areas, OUTCOMES)):
        f, ar, h = v[f"{side}_factors"], v[f"{side}_factors.ar"], v[f"{side}_loadings"]
        ar = ar if ar.ndim == 4 else ar[..., None] * np.eye(f.shape[2])
        mean = sum(f[:, lead - 1 - i : -1 - i] @ ar[:, i].mT for i in range(ar.shape[1]))
        if side == "outcome":
            effects = v["outcome_factors.input"]
            mean = (
                mean + f_x[:, lead:] @ effects[:, 0].mT + f_x[:, lead - 1 : -1] @ effects[:, 1].mT
            )
        terms += [stats.norm.logpdf(f[:, :lead], 0, 3), stats.norm.logpdf(f[:, lead:], mean)]

        for k in range(f.shape[2]):
            stem, places = f"{side}_loadings", h.shape[3]
            sigma, slope = deviation(stem)[:, k], v[f"{stem}.regression"][:, k, 0]
            mixing = np.array([[sigma[:, 0], 0 * slope], [slope * sigma[:, 0], sigma[:, 1]]]).T
            each = v[f"{stem}.{'range' if side == 'pollutant' else 'rho'}"][:, k]
            each = (each.reshape(len(each), -1) * np.ones(2))[:, :, None, None]
            if side == "pollutant":
                fields = np.exp(-cdist(SITES, SITES) / each) + 1e-6 * np.eye(places)
            else:
                fields = np.linalg.inv(np.diag(adjacency.sum(axis=1)) - each * adjacency)
            covariance = np.einsum("dja,djb,djnm->danbm", mixing, mixing, fields)
            covariance = covariance.reshape(len(h), 2 * places, -1)
            away = (h[:, k] - v[f"{stem}.mean"][:, k, :, None]).reshape(len(h), -1, 1)
            terms.append(-0.5 * away * np.linalg.solve(covariance, away))
            terms.append(-0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1])

        wind = (table["wind"] - table["wind"].mean()).to_numpy().reshape(places, -1)
        for j, name in enumerate(names):
            levels = v[f"{name}.intercept"]
            y, own = table[name].to_numpy().reshape(places, -1), slice(levels.shape[1])
            eta = levels[..., None] + v.get(f"{name}.beta", 0) * wind[own]
            if (slope := v.get(f"{name}.intercept.beta")) is not None:
                height = (table["height"] - table["height"].mean()).to_numpy().reshape(places, -1)
                centre = v[f"{name}.intercept.mean"][:, None] + slope * height[own, 0]
                spread = deviation(f"{name}.intercept")[:, None]
                terms.append(stats.norm.logpdf(levels, centre, spread))
            eta = eta + h[:, :, j, own].mT @ f[:, lead:].mT
            if side == "pollutant":
                cells = stats.norm.logpdf(y[own], eta, deviation(name)[..., None])
            elif system.outcomes.families[j] == "binomial":
                trials = table["people"].to_numpy().reshape(places, -1)
                cells = stats.binom.logpmf(np.nan_to_num(y), trials, special.expit(eta))
            else:
                rate = np.exp(eta) * table["people"].to_numpy().reshape(places, -1)
                cells = _log_counts(np.nan_to_num(y), rate, system.outcomes.families[j], v, name)
            terms.append(np.where(np.isnan(y[own]), 0, cells))
    return sum(term.reshape(len(term), -1).sum(axis=1) for term in terms)


def _log_counts(y, rate, family, v, name):
    if family == "poisson":
        return stats.poisson.logpmf(y, rate)
    sigma = v[f"{name}.overdispersion.sigma"][:, None, None]
    if family == "negative_binomial":
        return stats.nbinom.logpmf(y, sigma**-2, 1 / (1 + rate * sigma**2))
    nodes = np.linspace(-6, 6, 25)
    noisy = np.log(rate)[..., None] + sigma[..., None] * nodes
    cells = np.exp(y[..., None] * noisy - np.exp(noisy) - special.gammaln(y + 1)[..., None])
    return np.log(cells @ (0.5 * stats.norm.pdf(nodes)))


def stein(density, v):
    """Statistics of each draw whose posterior means are zero, by name.

    Along any flow, the log density's slope plus the flow's divergence averages zero. The flows
    stretch each variable, and follow the slow directions, in which an error would matter most.
    """
    small, base = 1e-6, density(v)

    def slope(changes, divergence):
        moved = v | {name: v[name] + small * change for name, change in changes.items()}
        return (density(moved) - base) / small + divergence

    found = {}
    for name, x in v.items():
        if name.endswith(("rho", "inclusion")):
            found[name] = slope({name: x * (1 - x)}, (1 - 2 * x).reshape(len(x), -1).sum(axis=1))
        else:
            centred = name.endswith(("intercept", "intercept.mean", "beta"))
            found[name] = slope({name: x - x.mean(axis=0) * centred}, x[0].size)
    for side, names in (("pollutant", POLLUTANTS), ("outcome", OUTCOMES)):
        factors, stem = f"{side}_factors", f"{side}_loadings"
        f, h, mean = v[factors], v[stem], v[f"{stem}.mean"]
        scale, power = (f"{stem}.sigma", 1) if f"{stem}.sigma" in v else (f"{stem}.tau", -2)
        spread = {stem: h - mean[..., None], scale: power * v[scale]}
        volume = h[0].size + power * v[scale][0].size
        found[f"{side} spread"] = slope(spread, volume)
        whole = spread | {stem: h, f"{stem}.mean": mean, factors: -f}
        found[f"{side} scale"] = slope(whole, volume + mean[0].size - f[0].size)
        level = f.mean(axis=1, keepdims=True)
        shift = {factors: level + 0 * f}
        for j, name in enumerate(names):
            shift[f"{name}.intercept"] = -(level @ h[:, :, j])[
                :, 0, : v[f"{name}.intercept"].shape[1]
            ]
            found[f"{name} level"] = slope({f"{name}.intercept": 1.0}, 0)
        found[f"{side} shift"] = slope(shift, f.shape[2])
    return found
