"""Sums of structured terms: Glasgow, a dengue study's size, an interaction, and R's peers.

python structured.py [glasgow] [dengue] [interaction] [peers]

All but Glasgow are simulated. `peers` needs Rscript with mgcv and glmmTMB.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import structured_data as simulated

import common
import envepi
import plain
from envepi import datasets, effects, models


def timed(build, method=None, **options):
    fit_model = envepi.fit
    start = time.perf_counter()
    fit = fit_model(build(), method, seed=1, progressbar=False, **options)
    seconds = round(time.perf_counter() - start, 1)
    print(fit.diagnostics)
    return fit, {"seconds": seconds, "converged": fit.diagnostics.converged}


def interval(draws):
    return np.quantile(draws, [0.5, 0.025, 0.975]).round(3).tolist()


def covered(draws, truth):
    """The share of the true values that lie within their 95% intervals."""
    flat = np.reshape(draws, (-1, np.size(truth)))
    inside = [
        np.abs((flat[:, part] < np.ravel(truth)[part]).mean(axis=0) - 0.5) < 0.475
        for part in np.array_split(np.arange(flat.shape[1]), 1 + flat.shape[1] // 1000)
    ]
    return round(float(np.concatenate(inside).mean()), 3)


def fit_glasgow(method=None):
    panel = datasets.glasgow()
    formula = "observed ~ jsa + price + pm10 + spatial('leroux', ar1=True)"
    fit, result = timed(lambda: models.glmm(panel, formula, expected="expected"), method)
    draws = fit.idata["posterior"]
    return result | {
        "rr": interval(np.exp(draws["beta.pm10"])),
        "rho": interval(draws["spatial.rho"]),
        "rho_time": interval(draws["spatial.rho_time"]),
    }


def fit_dengue(seed=1):
    panel, truth = simulated.dengue(int(seed))
    formula = "cases ~ rw1(month, cyclic=True, by=state) + spatial('bym2', by=year)"
    options = {"family": "negative_binomial", "expected": "population"}
    fit, result = timed(
        lambda: models.dlnm(panel, formula, simulated.CLIMATE, **options), "laplace"
    )
    draws = fit.idata["posterior"]

    errors = []
    for basis in simulated.CLIMATE:
        at = np.array([-2.0, -1.0, 1.0, 2.0])
        risks = np.log(effects.relative_risk(fit, term=basis.name, at=at, reference=0))
        error = risks.mean(("chain", "draw")) - simulated.overall(basis.name, at)
        errors += list((error / risks.std(("chain", "draw"))).values)
    return result | {
        "worst_risk_error_in_sd": round(float(np.abs(errors).max()), 2),
        "covered": {name: covered(draws[name].values, truth[name]) for name in simulated.FIELDS},
        "estimate_over_truth": {
            name: round(draws[name].mean().item() / value, 3)
            for name, value in simulated.HYPERPARAMETERS.items()
        },
    }


def reported(posterior):
    """The surface's coefficients and the standard deviations."""
    names = "tmean.coef", "rw1.t.sigma", "interaction.sigma", "spatial.sigma"
    values = [posterior[name].to_numpy() for name in names]
    return np.concatenate([v.reshape(*v.shape[:2], -1) for v in values], axis=-1)


def walks(areas, days):
    panel = simulated.drifting(int(areas), int(days))
    formula = "deaths ~ C(dow) + rw1(t) + interaction('T4')"
    return lambda: models.dlnm(panel, formula, simulated.HEAT, expected="population")


def fit_interaction(method, areas=100, days=365):
    fit, result = timed(walks(areas, days), method, draws=1500 if method == "nuts" else None)
    values = reported(fit.idata["posterior"])
    result |= {"mean": values.mean(axis=(0, 1)).tolist(), "sd": values.std(axis=(0, 1)).tolist()}
    if method == "nuts":
        result |= common.mixing(values)
        result["steps"] = fit.idata["sample_stats"]["n_steps"].mean().item()
        result["ess_per_second"] = result["ess"] / result["seconds"]
    return result


def graph(limit, areas=100, days=365):
    """The same model by NUTS on its PyMC graph."""
    moments = {}

    def watched(posterior):
        values = reported(posterior)
        moments["mean"] = np.nanmean(values, axis=(0, 1)).tolist()
        moments["sd"] = np.nanstd(values, axis=(0, 1)).tolist()
        return values

    keep = ["tmean.coef", "rw1.t.sigma", "interaction.sigma", "spatial.sigma"]
    return plain.sample(walks(areas, days)(), watched, limit, draws=2000, keep=keep) | moments


def ours(peer, folder, how="integrated"):
    panel = simulated.clinics()
    panel.frame.to_csv(Path(folder, "clinics.csv"), index=False)
    smooth = "s(temp)" if peer == "mgcv" else "ar1(week)"
    formula = f"visits ~ pm + {smooth} + (1 | area)"
    options = {"family": "negative_binomial", "expected": "population"}
    fit, result = timed(
        lambda: models.glmm(panel, formula, **options), "laplace", integrate=how == "integrated"
    )

    draws = fit.idata["posterior"]
    estimates = {
        "pm": draws["beta.pm"].mean(),
        "pm_se": draws["beta.pm"].std(),
        "area_sd": draws["iid.area.sigma"].median(),
        "size": draws["overdispersion.alpha"].median(),
    }
    if peer == "mgcv":
        risk = np.log(effects.relative_risk(fit, term="temp", at=28, reference=15))
        estimates |= {"heat": risk.mean(), "heat_se": risk.std()}
    else:
        estimates |= {
            "week_sd": draws["ar1.week.sigma"].median(),
            "rho": draws["ar1.week.rho"].median(),
        }
    return result | {name: round(value.item(), 5) for name, value in estimates.items()}


def check_glasgow():
    found = common.contender(__file__, "fit_glasgow")
    published = {"rr": [1.034, 1.022, 1.046], "rho": [0.57], "rho_time": [0.76]}
    targets = {
        f"Glasgow converged in {found['seconds']} s (10)": found["converged"]
        and found["seconds"] < 10
    }
    for name, values in published.items():
        gap = np.abs(np.subtract(found[name][: len(values)], values)).max()
        targets[f"{name} {found[name]} ({values})"] = gap < (0.003 if name == "rr" else 0.05)
    return targets


def check_dengue():
    found = common.contender(__file__, "fit_dengue")
    return {
        f"dengue converged in {found['seconds']} s (60)": found["converged"]
        and found["seconds"] < 60,
        f"dengue in {found['peak_gb']} GB (2)": found["peak_gb"] < 2,
        "risks within 3 sd": found["worst_risk_error_in_sd"] < 3,
        "fields covered 90 to 99%": all(0.9 < share < 0.99 for share in found["covered"].values()),
        "hyperparameters within 15%": all(
            abs(r - 1) < 0.15 for r in found["estimate_over_truth"].values()
        ),
    }


def check_interaction(limit=1800):
    fast = common.contender(__file__, "fit_interaction", "nuts", 12, 60)
    slow = common.contender(__file__, "graph", limit, 12, 60)
    gap = np.abs(np.subtract(fast["mean"], slow["mean"]) / slow["sd"]).max()
    ratio = np.abs(np.divide(fast["sd"], slow["sd"]) - 1).max()
    agree = fast["converged"] and slow["converged"] and gap < 0.15 and ratio < 0.1
    targets = {f"a small copy agrees: means within {gap:.2f} sd, sds within {ratio:.0%}": agree}

    common.contender(__file__, "fit_interaction", "laplace")
    fast = common.contender(__file__, "fit_interaction", "nuts")
    gain = fast["ess_per_second"] / common.contender(__file__, "graph", limit)["ess_per_second"]
    return targets | {
        f"{gain:.0f} times the graph's ESS per second (50)": fast["converged"] and gain >= 50
    }


def check_peers():
    targets = {}
    script = Path(__file__).with_name("structured_peers.R")
    with tempfile.TemporaryDirectory() as folder:
        for peer in ("mgcv", "glmmTMB"):
            common.contender(__file__, "ours", peer, folder, "laplace")
            own = common.contender(__file__, "ours", peer, folder)
            theirs = common.measure("Rscript", script, peer, folder)
            table = pd.DataFrame({"envepi": own, peer: theirs}).drop(
                ["seconds", "converged", "peak_gb"]
            )
            ratios = table["envepi"] / table[peer]
            same = own["converged"] and theirs["converged"] and (abs(ratios - 1) < 0.1).all()
            targets[f"estimates within 10% of {peer}'s"] = same
    return targets


def main(*cases):
    checks = {
        "glasgow": check_glasgow,
        "dengue": check_dengue,
        "interaction": check_interaction,
        "peers": check_peers,
    }
    return {k: met for case in cases or checks for k, met in checks[case]().items()}


if __name__ == "__main__":
    common.run(main, fit_glasgow, fit_dengue, fit_interaction, graph, ours)
