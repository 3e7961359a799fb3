"""Latent pollution fields, read by monitors and averaged over areas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.common.messages import DataWarning, first_few, warn
from envepi.components.convolution import variables
from envepi.components.convolution.dynamics import (
    LevelParameters,
    Parameters,
    level_covariance,
)
from envepi.components.convolution.mean import Mean, Terms
from envepi.components.convolution.support import Support, support
from envepi.components.declarations import positive, precision
from envepi.components.monitor_arguments import by_name, logs_of, names_of, require_monitors
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.spec import dimension, spec_of, storable
from envepi.core.time_axis import Timeline, row_steps, times_at
from envepi.data import Geography, Monitors, Panel
from envepi.priors import Prior
from envepi.priors.table import Priors, Setting

# The paper asks for "noninformative conjugate priors", and gives no numbers.
CONJUGATE = Prior("Gamma", alpha=0.01, beta=0.01)
_LEAST_NOISE = 1e-3

# A longer stretch without any reading, such as a winter, is left out, and the field starts afresh.
_LONGEST_GAP = 30


@dataclass(frozen=True, eq=False, repr=False)
class PollutionField:
    """One pollutant's field in a model. Made by :func:`convolution_fields`."""

    pollutant: str
    log: bool
    monitors: Monitors
    timeline: Timeline
    support: Support
    # The positions of its sites among the monitors', and the areas' labels and table.
    sites: np.ndarray
    areas: pd.Index | None
    panel: Panel | None
    mean: Mean
    # For each reading, its row and column in the field.
    cells: tuple[np.ndarray, np.ndarray]
    parameters: Parameters
    level_parameters: LevelParameters
    exposure: TensorVariable | None

    @property
    def name(self) -> str:
        return storable(self.pollutant)

    @property
    def readings(self) -> np.ndarray:
        """On the model's scale, which may be the log."""
        return self.mean.data._family.y

    @cached_property
    def spread(self) -> float:
        return float(self.readings.std())

    def noise_variance(self, noise: Any) -> Any:
        """With a floor, below which the likelihood could not be computed accurately."""
        return noise**2 + (_LEAST_NOISE * self.spread) ** 2

    def covers(self, panel: Panel, lags: Sequence[int] | np.ndarray) -> np.ndarray:
        """Which of a panel's rows have the field at all these lags: a ``subset=``."""
        steps = row_steps(self.monitors, panel)
        return (self.timeline.history(steps, np.asarray(lags)) >= 0).all(axis=1)

    def history(self, data: Observations, lags: Sequence[int] | np.ndarray) -> TensorVariable:
        """The exposure of each of ``data.rows`` at each lag, less its area's mean: rows × lags."""
        if self.areas is None or not self.areas.equals(data.panel.areas):
            raise ValueError("The field was not made for these areas: give it areas=panel.")
        steps = row_steps(self.monitors, data.panel)[data.rows]
        if (times := self.timeline.history(steps, np.asarray(lags))).min() < 0:
            raise ValueError(
                f"Some rows lack the history of {self.pollutant!r}. Give components.observations "
                "subset=field.covers(panel, lags), so that they drop out."
            )
        places = times * len(self.areas) + data.area_index[:, None]
        return centred(self.exposure).ravel()[pt.constant(places)]


def centred(exposure: Any) -> Any:
    """Exposures (times × areas) less each area's mean, which only moves the areas' intercepts."""
    return exposure - exposure.mean(axis=0)


def convolution_fields(
    monitors: Monitors,
    pollutants: str | Sequence[str],
    *,
    areas: Panel | Geography | None = None,
    log: bool | str | Sequence[str] | Mapping[str, bool] = False,
    terms: str | Mapping[str, str] = "1",
    priors: Priors = "default",
    site_terms: str | Mapping[str, str] = "1",
) -> dict[str, PollutionField]:
    """For each pollutant, an autoregressive convolution observed at the sites that measure it.

    ::

        reading[t](u) = z[t](u)ᵀ δ + level(u) + field[t](u) + noise
        field[t](u_i) = c_i Σ_k κ(u_i − u_k) |cell k| field[t − 1](u_k) + innovation[t](u_i)

    where ``c_i`` makes the weights add up to the persistence. Elsewhere the field is kriged.

    This adds the readings, ``<pollutant>.field`` and, for areas, ``<pollutant>.exposure``: the
    field's mean over each.

    Parameters
    ----------
    monitors
        The readings, by site and time.
    pollutants
        Columns of the monitors.
    areas
        A panel or a Geography, with polygons.
    log
        Whether to model the pollutants' logarithms: True or False for all, the name or names of
        those to take them of, or True or False by name.
    terms
        The right side of a formula for ``z``: for all pollutants, or by name. It may hold
        ``lag(temp, 1)`` and ``running_mean(temp, 2)``.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.
    site_terms
        Further terms, whose coefficients vary between sites about a shared one.

    Returns
    -------
    For each pollutant, an object with the tensor ``exposure`` (times × areas), ``history(data,
    lags)``, which is that for a model's rows (rows × lags), and ``covers(panel, lags)``, the mask
    of the rows that have it.
    """
    require_monitors(monitors)
    if not isinstance(areas, Panel | Geography | None):
        raise TypeError(
            f"areas must be a Panel or a Geography, not {type(areas).__name__}. For a map, use "
            "envepi.data.as_geography(map, area=...)."
        )
    names = names_of(pollutants, "pollutants")
    logs = logs_of(log, names)
    texts = zip(
        by_name(terms, names, "terms", "1"),
        by_name(site_terms, names, "site_terms", "1"),
        strict=True,
    )
    tables = [_readings(monitors, *each) for each in zip(names, logs, texts, strict=True)]
    steps = np.concatenate([data.panel.step_index[data.rows] for data, _ in tables])
    # Each run opens with a step before its first reading, so even one reading has a transition.
    timeline = Timeline.in_runs(np.unique(steps), partial(times_at, monitors), _LONGEST_GAP, 1)
    dimension("field_time", timeline.labels)
    panel = areas if isinstance(areas, Panel) else None
    labels = None
    polygons = None
    if areas is not None:
        shapes = monitors.shapes(areas)
        labels = shapes.index
        polygons = shapes.to_numpy()
        if (flat := ~(shapes.area.to_numpy() > 0)).any():
            raise ValueError(f"The areas {first_few(labels[flat])} need polygons with a surface.")
        dimension("exposure_time", timeline.times)
        dimension("area", labels)
    fields = {
        name: _field(name, logged, *table, monitors, timeline, (labels, panel, polygons), priors)
        for name, logged, table in zip(names, logs, tables, strict=True)
    }
    spec_of().blocks.extend(fields.values())
    return fields


def _readings(
    monitors: Monitors, name: str, log: bool, texts: tuple[str, str]
) -> tuple[Observations, Terms]:
    table = monitors._readings
    values = table.numeric(name)
    if np.isnan(values).all():
        raise ValueError(f"The monitors have no reading of {name!r}.")
    if log:
        monitors.matrix(name, log=True)
        table = table._with_derived(**{name: np.log(values)})
    subset = ~np.isnan(values)
    arguments = dict(zip(("pollutant_terms", "site_terms"), texts, strict=True))
    table, terms = Terms.read(table, name, arguments, [name])
    data = terms.rows(table, name, family="gaussian", subset=subset)
    # The first readings of a run have no lags, which is routine.
    lags = [lag for column in terms.lagged.values() for lag in column.lags]
    followed = table._windows(np.arange(max(lags, default=0) + 1)).whole
    if (lost := np.setdiff1d(np.flatnonzero(subset & followed), data.rows)).size:
        needed = table.variables[data.formula.variables(table.variables.columns)]
        message = (
            f"{len(lost):,} of {subset.sum():,} readings of {name!r} drop out for lack of "
            f"{first_few(needed.columns[needed.iloc[lost].isna().any()])}: "
            f"{table.describe_rows(lost)}."
        )
        if (gone := np.setdiff1d(table.area_index[lost], data.area_index)).size:
            message += f" No reading is left at {first_few(monitors.sites[gone])}."
        warn(f"{message} Fill in the gaps, or take the term out.", DataWarning)
    return data, terms


def _field(
    pollutant: str,
    log: bool,
    data: Observations,
    terms: Terms,
    monitors: Monitors,
    timeline: Timeline,
    areas: tuple[pd.Index | None, Panel | None, np.ndarray | None],
    priors: Priors,
) -> PollutionField:
    name = storable(pollutant)
    model = pm.modelcontext(None)
    sites, columns = np.unique(data.area_index, return_inverse=True)
    rows = np.searchsorted(timeline.steps, data.panel.step_index[data.rows])
    if len(np.unique(rows)) < 3:
        raise ValueError(f"{pollutant!r} has readings at fewer than 3 times: a field needs more.")
    where = support(pollutant, monitors.sites[sites], monitors.coordinates[sites], areas[2])
    mean, fixed = Mean.declare(data, terms, name, priors)
    weights, level_weights = _parameters(name, where, data._family.unit, priors)
    parameters = Parameters(*(pt.as_tensor(w.value(model), dtype="float64") for w in weights))
    parameters = parameters._replace(power=weights.power.value(model))

    site = dimension(f"{name}.site", monitors.sites[sites])
    among = level_covariance(LevelParameters(*(w.value(model) for w in level_weights)), where, pt)
    level = variables.normal_rows(f"{name}.level", 0.0, among, (site,))
    values, exposure = variables.field_variables(
        name, parameters, where, timeline, ("field_time", site)
    )
    spec_of().structured.add(f"{name}.exposure")
    field = PollutionField(
        pollutant,
        log,
        monitors,
        timeline,
        where,
        sites,
        *areas[:2],
        mean,
        (rows, columns),
        weights,
        level_weights,
        exposure,
    )
    pm.Normal(
        name,
        fixed + (level + values).ravel()[pt.constant(rows * len(sites) + columns)],
        pt.sqrt(field.noise_variance(parameters.noise)),
        observed=field.readings,
        dims=dimension(f"{name}.reading", data.rows),
    )
    return field


def _parameters(
    name: str, where: Support, spread: float, priors: Priors
) -> tuple[Parameters, LevelParameters]:
    """Lengths are measured against the network, and amounts against the readings' spread."""

    def scalar(
        key: str, meaning: str, default: Setting, start: float, upper: float = np.inf
    ) -> Weight:
        # A prior under the bare key is for every pollutant.
        options: dict[str, Any] = {"upper": upper, "zero_allowed": upper == 1, "groups": [key]}
        return positive(priors, f"{name}.{key}", meaning, default, start=start, **options).weight()

    def around(key: str, meaning: str, median: float, sigma: float) -> Weight:
        prior = Prior("LogNormal", mu=np.log(median), sigma=sigma)
        return scalar(key, meaning, prior, start=median)

    def share(key: str, meaning: str, alpha: float, beta: float) -> Weight:
        prior = Prior("Beta", alpha=alpha, beta=beta)
        return scalar(key, meaning, prior, start=0.5, upper=1)

    def deviation(key: str, what: str, typical: float) -> Weight:
        names = f"{name}.{key}.tau", f"{name}.{key}.sigma"
        paper = names[0], CONJUGATE
        return precision(priors, names, what, typical=typical * spread, paper=paper) ** -0.5

    def power(key: str) -> Weight:
        meaning = "power of distance in the correlation: 1 is exponential, nearer 2 smoother"
        return scalar(f"{key}.power", meaning, 1.0, start=1.2, upper=2)

    middle = np.sqrt(where.spacing * where.extent)
    stretch = "the kernel's length from {} over that across it"
    parameters = Parameters(
        share("persistence", "spectral radius of the propagator", 2, 2),
        around("kernel.scale", "km at which the kernel falls to 1/e", middle, 1),
        around("kernel.stretch_east", stretch.format("west to east"), 1, 0.4),
        around("kernel.stretch_northeast", stretch.format("southwest to northeast"), 1, 0.4),
        around("innovation.range", "km at which correlation falls to 1/e", where.extent / 2, 1.5),
        deviation("innovation", "the field's innovations", 1.0),
        deviation("noise", "the noise in a reading", 0.5),
        power("innovation"),
    )
    levels = LevelParameters(
        deviation("level", "the sites' lasting levels", 0.5),
        around("level.range", "km at which their correlation falls to 1/e", where.extent / 3, 1),
        share("level.local", "share of their variance that is each site's own", 1, 1),
        power("level"),
    )
    return parameters, levels
