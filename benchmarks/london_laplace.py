"""London by Laplace, from a Panel to draws, beside mgcv::bam. Needs Rscript with mgcv."""

import time

import numpy as np

import common
import envepi
from envepi import datasets, effects, models


def laplace(priors):
    """The first fit in a process, which is what a user waits for."""
    panel, fit_model = datasets.london(), envepi.fit
    start = time.perf_counter()
    model = models.lps_dlnm(panel, common.FORMULA, common.HEAT, spatial="leroux", priors=priors)
    fit = fit_model(model, method="laplace", seed=1, progressbar=False)
    seconds = time.perf_counter() - start
    risk = effects.relative_risk(fit, at=[24], reference=common.REFERENCE).median().item()
    return {
        "seconds": round(seconds, 2),
        "converged": fit.diagnostics.converged,
        "risk": round(risk, 3),
    }


def export(folder):
    model = common.FORMULA, common.HEAT
    return common.write_for_bam(folder, datasets.london(), *model, 24, common.REFERENCE)


def main():
    bam = common.bam(__file__)
    targets = {"bam converged": bam["converged"]}
    for priors in ("default", "paper"):
        runs = [common.contender(__file__, "laplace", priors) for _ in range(3)]
        seconds, peak = np.median([r["seconds"] for r in runs]), max(r["peak_gb"] for r in runs)
        ratio = bam["seconds"] / seconds
        targets[f"{priors} priors: converged"] = all(r["converged"] for r in runs)
        targets[f"{priors} priors: {seconds} s, {ratio:.0f} times faster than bam (25)"] = (
            ratio >= 25
        )
        targets[f"{priors} priors: {peak} GB (1)"] = peak < 1
    return targets


if __name__ == "__main__":
    common.run(main, laplace, export)
