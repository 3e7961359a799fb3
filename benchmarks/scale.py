"""Ten times London: the Laplace fit, its effects and WAIC, against London itself."""

import time

import numpy as np
import pandas as pd

import common
import envepi
from envepi import assessment, datasets, effects, models


def tiled(copies):
    """Copies of London, each joined to the next in 60 places, with deaths drawn anew."""
    london, rng = datasets.london(), np.random.default_rng(1)
    count, frame = len(london.areas), london.frame
    pairs = np.column_stack(london.geography.adjacency.nonzero())
    latitude = london.geography.shapes.centroid.y.to_numpy().argsort()
    seam = np.column_stack([latitude[-60:], latitude[:60] + count])
    edges = [pairs + k * count for k in range(copies)]
    edges += [seam + k * count for k in range(copies - 1)]
    rate = frame.groupby(london.area)["deaths"].transform("mean")
    rate *= frame.groupby("date")["deaths"].transform("mean") / frame["deaths"].mean()
    table = pd.concat(
        frame[["date", "tmean"]].assign(
            area=london.area_index + k * count, deaths=rng.poisson(rate)
        )
        for k in range(copies)
    )
    edges = pd.DataFrame(np.vstack(edges), columns=["from", "to"])
    return envepi.Panel(table, time="date", area="area", geography=edges)


def analysis(copies):
    panel, fit_model, seconds = tiled(int(copies)), envepi.fit, {}
    start = time.perf_counter()

    def lap(name):
        seconds[name] = round(time.perf_counter() - start - sum(seconds.values()), 2)

    model = models.lps_dlnm(panel, common.FORMULA, common.HEAT, spatial="leroux")
    fit = fit_model(model, method="laplace", seed=1, progressbar=False)
    lap("fit")
    effects.relative_risk(fit, at=common.AT, reference=common.REFERENCE)
    effects.minimum_risk(fit)
    effects.attributable(fit, reference=common.REFERENCE, by="area")
    lap("effects")
    assessment.score(fit, "waic")
    lap("waic")
    size = {"areas": len(panel.areas), "rows": len(panel)}
    return size | {"converged": fit.diagnostics.converged, **seconds}


def main():
    one, ten = (common.contender(__file__, "analysis", copies) for copies in (1, 10))
    targets = {"converged": one["converged"] and ten["converged"]}
    for part, most in (("fit", 15), ("effects", 15), ("waic", 15), ("peak_gb", 10)):
        ratio = ten[part] / one[part]
        targets[f"{part}: {ratio:.1f} times London's ({most})"] = ratio <= most
    return targets


if __name__ == "__main__":
    common.run(main, analysis)
