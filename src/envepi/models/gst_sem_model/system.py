"""A whole factor model as its sampler and its effects see it, and its measurement equations."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envepi.common.messages import first_few
from envepi.components import likelihood
from envepi.components.declarations import PAPER_NORMAL, PAPER_PRECISION, factor_deviation, real
from envepi.components.loadings import Loadings
from envepi.components.ssvs import Selection
from envepi.components.var.autoregression import Autoregression
from envepi.core.hyperparameters import Parameter
from envepi.core.observations import Observations
from envepi.core.spec import dimension, evaluated_by, spec_of, storable
from envepi.core.time_axis import Timeline
from envepi.data import Monitors, Panel
from envepi.models.gst_sem_model.levels import Regression, declare_levels
from envepi.models.gst_sem_model.series import Series, steps_of
from envepi.priors import Prior
from envepi.priors.table import Priors, PriorSet, as_prior_set

# The observed variable that holds every reading.
READINGS = "pollutants"
# No count comes near this log rate, but an explosive draw from the prior could pass it.
_HIGHEST = 30.0


@dataclass(frozen=True, eq=False)
class Side:
    """The pollutants' part of the model, or the outcomes'. The tuples run over its variables.

    ``noise`` is a standard deviation: of each site's readings, or of the noise on the rates.
    ``regressions`` explain the intercepts, where the places have covariates.
    """

    series: Series
    families: tuple[str, ...]
    factors: Autoregression
    loadings: Loadings
    pilot: np.ndarray
    intercepts: tuple[Parameter, ...]
    regressions: tuple[Regression | None, ...]
    slopes: tuple[Parameter, ...]
    noise: tuple[Parameter, ...]

    def coefficients(self, values: Any, k: int) -> np.ndarray:
        """One variable's, from one draw or many: any draws × its places × the design's columns."""
        batch = np.shape(values[self.factors.name])[:-2]
        intercept = self.intercepts[k]
        result = np.zeros((*batch, *intercept.shape, self.series.design.shape[2]))
        result[..., 0] = intercept.value(values)
        result[..., self.series.own[k]] = self.slopes[k].value(values)
        return result

    @property
    def level_parameters(self) -> list[Parameter]:
        return [p for own in self.regressions if own is not None for p in own.parameters]

    def predictor(
        self, values: Any, k: int, series: np.ndarray, steps: np.ndarray, design: np.ndarray
    ) -> np.ndarray:
        """For some cells of one variable, cells × draws, from draws along one first axis."""
        coefficients = self.coefficients(values, k)
        factors = values[self.factors.name]
        result = np.empty((len(series), len(factors)))
        for j in np.unique(series):
            cells = series == j
            own = values[self.loadings.name][:, :, k, self.series.place[j]]
            result[cells] = design[cells] @ coefficients[:, j - self.series.spans[k].start].T
            result[cells] += np.einsum("dtk,dk->td", factors[:, steps[cells]], own)
        return result


@dataclass(frozen=True, eq=False)
class System:
    """All of a factor model. Its factors are numbered with the pollutants' first."""

    monitors: Monitors
    panel: Panel | None
    timeline: Timeline
    logged: tuple[bool, ...]
    pollutants: Side
    outcomes: Side | None
    notes: tuple[str, ...]

    @property
    def sides(self) -> tuple[Side, ...]:
        return (self.pollutants,) if self.outcomes is None else (self.pollutants, self.outcomes)

    @property
    def spans(self) -> list[slice]:
        """Each side's factors among all."""
        first = self.pollutants.factors.size
        total = sum(s.factors.size for s in self.sides)
        return [slice(0, first), slice(first, total)][: len(self.sides)]

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of all the dynamics' coefficients: equations × lags from 0 × sources."""
        total = self.spans[-1].stop
        return total, max(side.factors.reach for side in self.sides) + 1, total

    def blocks(self) -> Iterator[tuple[Selection, tuple[np.ndarray, ...]]]:
        """Each set of the dynamics' coefficients, and their places in that array."""
        for side, span in zip(self.sides, self.spans, strict=True):
            yield from side.factors.blocks(span.start)

    def dynamics(self, values: Any) -> np.ndarray:
        """That array, from one draw or many."""
        result = np.zeros((*np.shape(values[self.pollutants.factors.name])[:-2], *self.shape))
        for selection, places in self.blocks():
            result[..., places[0], places[1], places[2]] = values[selection.name]
        return result


def _own_terms(
    series: Series, k: int, dim: str, group: str, level: float, spread: float, priors: Priors
) -> tuple[Parameter, Regression | None, Parameter]:
    """Declare one variable's intercept and slopes at each of its places."""
    name = storable(series.names[k])
    terms = series.each[k]
    unit = series.units[k]
    places = series.place[series.spans[k]]
    levels = declare_levels(name, dim, places, terms.lasting, (level, unit), priors)
    if not terms.columns:
        return *levels, Parameter(f"{name}.beta", 0.0, (len(places), 0))
    owner = group if all(other is terms for other in series.each) else name
    return *levels, real(
        priors,
        f"{name}.beta",
        f"each place's coefficients of the terms, for {series.names[k]}",
        Prior("ScaledNormal", sigma=spread * unit),
        PAPER_NORMAL,
        (dim, dimension(f"{owner}.column", terms.columns)),
        groups=[group],
        spreads=terms.spreads,
    )


def _surface(series: Series, k: int, parts: tuple[Any, ...], factors: str, loadings: str) -> Any:
    """One variable's linear predictor as a tensor, its places × steps."""
    model = pm.modelcontext(None)
    places = series.place[series.spans[k]]
    eta = parts[0].value(model)[:, None] + model[loadings][:, k][:, places].T @ model[factors].T
    if not series.each[k].columns:
        return eta
    slopes = pt.as_tensor(parts[-1].value(model))
    design = series.design[:, :, series.own[k]]
    if len(design) == 1:
        return eta + slopes @ design[0].T
    return eta + (slopes[:, None, :] * design[places]).sum(axis=2)


def measure_readings(
    series: Series, factors: Autoregression, loadings: Loadings, pilot: np.ndarray, priors: Priors
) -> Side:
    """Observe the readings, with a level, slopes and noise for each pollutant at each site."""
    model = pm.modelcontext(None)
    parts = []
    noise = []
    means = []
    sigmas = []
    for k, (name, span) in enumerate(zip(series.names, series.spans, strict=True)):
        dim = dimension(storable(f"{name}.site"), series.places[series.place[span]])
        level = float(np.nanmean(series.values[span]))
        parts.append(_own_terms(series, k, dim, "pollutant_terms", level, 1.0, priors))
        what = f"the noise in each site's {name}"
        noise.append(factor_deviation(priors, storable(name), what, 0.5 * series.units[k], (dim,)))
        site, step = np.nonzero(series.seen[span])
        means.append(_surface(series, k, parts[-1], factors.name, loadings.name)[site, step])
        sigmas.append(pt.as_tensor(noise[-1].value(model))[site])
    y = series.values[series.seen]
    spec_of().descriptions["Pollutants"] = (
        f"{len(y):,} readings of {first_few(series.names)}, in {len(series.values):,} series, are "
        f"normal about each series' own terms and {factors.size} factor(s)."
    )
    dim = dimension("reading", range(len(y)))
    pm.Normal(READINGS, pt.concatenate(means), pt.concatenate(sigmas), observed=y, dims=dim)
    intercepts, regressions, slopes = zip(*parts, strict=True)
    families = ("gaussian",) * len(parts)
    return Side(
        series, families, factors, loadings, pilot, intercepts, regressions, slopes, (*noise,)
    )


def measure_counts(
    series: Series,
    data: list[Observations],
    timeline: Timeline,
    factors: Autoregression,
    loadings: Loadings,
    pilot: np.ndarray,
    priors: Priors,
) -> Side:
    """Observe each outcome, with a level and slopes in each area."""
    parts = []
    noise = []
    steps = steps_of(data[0].panel, timeline)
    for k, own in enumerate(data):
        level = own._family.baseline(own.offset[own.observed])
        parts.append(_own_terms(series, k, "area", "outcome_terms", level, 0.5, priors))
        eta = _surface(series, k, parts[-1], factors.name, loadings.name)
        eta = pt.minimum(eta[own.area_index, steps[own.rows]], _HIGHEST - own.offset)
        _observe(own, eta, series.names[k], as_prior_set(priors))
        weight = spec_of().outcomes[-1].dispersion
        if weight.powers:
            (power,) = weight.powers
            noise.append(replace(power.hyper, exponent=-2 / power.exponent))
        else:
            noise.append(Parameter("", 0.0 if own.family == "poisson" else weight.constant**-0.5))
    intercepts, regressions, slopes = zip(*parts, strict=True)
    families = tuple(own.family for own in data)
    side = Side(
        series, families, factors, loadings, pilot, intercepts, regressions, slopes, (*noise,)
    )
    for k, own in enumerate(data):
        cells = series.spans[k].start + own.area_index, steps[own.rows]
        evaluated_by(series.names[k], partial(_evaluate, side, k, *cells))
    return side


def _observe(data: Observations, eta: Any, name: str, priors: PriorSet) -> None:
    """The likelihood, whose noise has a prior in this paper."""
    tau, sigma = (storable(f"{name}.overdispersion.{part}") for part in ("tau", "sigma"))
    published = priors.base == "paper" and data.family == "poisson_lognormal"
    if not published or {tau, sigma} & set(priors.overrides):
        likelihood(data, eta, name=name, priors=priors)
        return
    likelihood(data, eta, name=name, priors={tau: PAPER_PRECISION})
    spec_of().priors.entries[tau] = replace(spec_of().priors.entries[tau], source="paper")


def _evaluate(
    side: Side,
    k: int,
    series: np.ndarray,
    steps: np.ndarray,
    values: Mapping[str, np.ndarray],
    places: np.ndarray,
    draws: np.ndarray | slice,
) -> np.ndarray:
    own = [part[k].name for part in (side.intercepts, side.slopes) if part[k].free]
    chosen = {name: values[name][draws] for name in (side.factors.name, side.loadings.name, *own)}
    cells = series[places], steps[places]
    return side.predictor(chosen, k, *cells, side.series.design_of(*cells))
