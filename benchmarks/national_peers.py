"""Part of the simulated country over ten years, beside mgcv::bam. Needs Rscript with mgcv.

python national_peers.py [areas]
"""

import time

import common
import envepi
from envepi import effects
from national import HEAT, HOT, REFERENCE, whole_years

FORMULA = "deaths ~ C(dow) + ns(t, df=80)"


def laplace(areas):
    (_, build), fit_model = whole_years(int(areas), 10, "time_series"), envepi.fit
    start = time.perf_counter()
    fit = fit_model(build(), method="laplace", draws=500, seed=1, progressbar=False)
    seconds = round(time.perf_counter() - start, 1)
    risk = effects.relative_risk(fit, at=HOT, reference=REFERENCE).median().item()
    return {"seconds": seconds, "converged": fit.diagnostics.converged, "risk": round(risk, 3)}


def export(folder, areas):
    panel, _ = whole_years(int(areas), 10, "time_series")
    return common.write_for_bam(folder, panel, FORMULA, HEAT, HOT, REFERENCE)


def main(areas=100):
    ours = common.contender(__file__, "laplace", areas)
    bam = common.bam(__file__, areas)
    gap = abs(ours["risk"] / bam["risk"] - 1)
    return {
        "both converged": ours["converged"] and bam["converged"],
        f"the risks differ by {gap:.1%} (2%)": gap <= 0.02,
        f"{bam['seconds'] / ours['seconds']:.0f} times faster than bam": ours["seconds"]
        < bam["seconds"],
    }


if __name__ == "__main__":
    common.run(main, laplace, export)
