"""``envepi demo``: the analysis, through the public interface."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import envepi
from envepi import bases, datasets, effects, models, plots, simulation
from envepi.common.writing import atomically

_LONDON = """\
London: daily deaths and temperature in 983 areas, summers of 2006 and 2013.
Deaths: Office for National Statistics. Temperature: Met Office HadUK-Grid.
Assembled by Gasparrini (2022), github.com/gasparrini/CTS-smallarea."""
_TEMPERATURE = "Daily mean temperature (°C)"


@dataclass(frozen=True)
class Study:
    """What differs between the demo's data sets. ``hot`` is the exposure of the lag plot."""

    title: str
    panel: envepi.Panel
    formula: str
    expected: str | None
    reference: float
    at: list[float]
    hot: float
    truth: simulation.City | None = None


def analyse(data: str, folder: Path, seed: int) -> int:
    """Fit, print and plot; return the exit status."""
    study = _london() if data == "london" else _simulated(seed)
    heat = bases.CrossBasis(
        "tmean", lag=7, exposure_basis=bases.ps(df=9), lag_basis=bases.ps(df=10)
    )
    print(f"Model: {study.formula}, a penalised surface of tmean over lags 0 to 7,")
    print("and a Leroux area effect.\n", flush=True)
    model = models.lps_dlnm(
        study.panel, study.formula, heat, spatial="leroux", expected=study.expected
    )
    # The verdict is printed once, here.
    with warnings.catch_warnings(action="ignore", category=envepi.ConvergenceWarning):
        fit = envepi.fit(model, method="laplace", seed=seed, progressbar=sys.stdout.isatty())
    if not fit.diagnostics.converged:
        print(f"{fit}\nNo risks or plots were written.", file=sys.stderr)
        return 3
    if not sys.stdout.isatty():
        print(fit)

    table = _risks(fit, study)
    print(f"\nRelative risk of death against {study.reference:g} °C, over lags 0 to 7,")
    print(f"with 95% credible intervals ({study.title}):\n")
    shown = table.reset_index().to_string(
        index=False, float_format="{:.3f}".format, formatters={"tmean": "{:g} °C".format}
    )
    print(shown, flush=True)
    with atomically(folder / "relative_risk.csv") as file:
        table.assign(reference=study.reference, data=study.title).to_csv(file)
    print(f"\nSaved in {folder}: relative_risk.csv, {', '.join(_plot(fit, study, folder))}")
    return 0


def _london() -> Study:
    print(_LONDON, flush=True)
    formula = "deaths ~ C(dow) + ns(doy, df=3):C(year)"
    at = [10.0, 18, 20, 22, 24, 26]
    return Study("London, 2006 and 2013", datasets.london(), formula, None, 14, at, 24)


def _simulated(seed: int) -> Study:
    city = simulation.city(seed=seed, areas=60, summers=6)
    print(f"{city}\nThese data are simulated, so the true risks are known.")
    at = [14.0, 16, 20, 22, 24, 26, 28]
    return Study("simulated city", city.panel, "deaths ~ C(dow)", "population", 18, at, 28, city)


def _risks(fit: envepi.Fit, study: Study) -> pd.DataFrame:
    table = envepi.summarize(effects.relative_risk(fit, at=study.at, reference=study.reference))
    if study.truth is not None:
        table.insert(0, "truth", np.exp(study.truth.log_rr(study.at, study.reference).to_numpy()))
    return table.rename_axis("tmean")


def _plot(fit: envepi.Fit, study: Study, folder: Path) -> list[str]:
    """Save each figure without pyplot, which might look for a display."""
    reference = study.reference
    figures: dict[str, Callable[..., Axes]] = {
        "exposure_response.png": partial(_exposure_response, study=study),
        "lag_response.png": partial(_lag_response, study=study),
        "surface.png": partial(plots.surface, reference=reference),
        "exceedance.png": partial(plots.exceedance, reference=reference),
        "area_map.png": plots.area_map,
    }
    for name, draw in figures.items():
        figure = Figure(figsize=(6.0, 4.2), layout="constrained")
        ax = draw(fit, ax=figure.add_subplot())
        ax.spines[["top", "right"]].set_visible(False)
        if ax.get_xlabel() == "tmean":
            ax.set_xlabel(_TEMPERATURE)
        figure.suptitle(study.title[0].upper() + study.title[1:])
        with atomically(folder / name) as file:
            figure.savefig(file, format="png", dpi=200)
    return list(figures)


def _exposure_response(fit: envepi.Fit, study: Study, ax: Axes) -> Axes:
    label = None if study.truth is None else "Estimate"
    plots.exposure_response(fit, reference=study.reference, label=label, ax=ax)
    if study.truth is not None:
        x = np.linspace(*ax.get_xlim(), 200)
        _truth(ax, x, study.truth.log_rr(x, study.reference).to_numpy())
    return ax


def _lag_response(fit: envepi.Fit, study: Study, ax: Axes) -> Axes:
    plots.lag_response(fit, at=study.hot, reference=study.reference, ax=ax)
    if study.truth is not None:
        truth = study.truth.log_rr(study.hot, study.reference, "all")
        _truth(ax, truth["lag"].to_numpy(), truth.to_numpy()[0])
    return ax


def _truth(ax: Axes, x: np.ndarray, log_rr: np.ndarray) -> None:
    ax.plot(
        x, np.exp(log_rr), color="black", linestyle="--", linewidth=1.2, label="Truth", zorder=4
    )
    ax.legend(frameon=False)
