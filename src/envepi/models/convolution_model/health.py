"""An outcome regressed on the areas' lagged latent exposures."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from envepi.bases import Basis, CrossBasis, integer
from envepi.common.messages import DataWarning, warn
from envepi.components import likelihood
from envepi.components.coefficients import VAGUE, coefficients
from envepi.components.common_surface import surface_penalties
from envepi.components.convolution.declared import Block
from envepi.components.convolution.mean import Mean, Terms
from envepi.components.convolution.pollutant import CONJUGATE, PollutionField
from envepi.components.convolution.variables import normal_rows
from envepi.components.declarations import precision, proportion
from envepi.components.spatial import areas_of, kind_named, layers
from envepi.core import lognormal
from envepi.core.designs import RowDesign
from envepi.core.hyperparameters import Weight
from envepi.core.observations import OUTSIDE, Observations, subset_mask
from envepi.core.rows import use
from envepi.core.spec import dimension, evaluated_by, spec_of, storable
from envepi.core.time_axis import row_steps, times_at
from envepi.core.zero_inflated import refuse_zero_inflation
from envepi.data import Panel
from envepi.priors import Prior
from envepi.priors.table import Entry, Priors, as_prior_set

_MUCH_UNREAD = 0.25


@dataclass(frozen=True, eq=False)
class Health:
    """One outcome. Its rows lie on a grid of times × areas, at ``time`` and ``data.area_index``.

    ``history`` is each of those times' position among the fields' times at each lag, and
    ``slopes`` has each pollutant's coefficients of ``lag_matrix``. The innovations' precision is
    the sum of ``matrices`` times ``weights``; without innovations there are none.
    """

    data: Observations
    time: np.ndarray
    history: np.ndarray
    lags: np.ndarray
    lag_matrix: np.ndarray
    mean: Mean
    area: Block
    slopes: Mapping[str, Block]
    matrices: tuple[np.ndarray, ...]
    weights: tuple[Weight, ...]
    dispersion: Weight

    @property
    def name(self) -> str:
        return storable(self.data.formula.outcome)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.history), len(self.data.panel.areas)

    def predictor(
        self, values: Mapping[str, np.ndarray], places: np.ndarray, draws: np.ndarray | slice
    ) -> np.ndarray:
        """The linear predictor, before the offset: places among the rows × draws."""
        time = self.time[places]
        area = self.data.area_index[places]
        chosen = np.arange(len(values[self.area.name]))[draws][:, None]
        eta = self.area.of(values)[chosen, area]
        for block, columns in zip(self.mean.blocks, self.mean.columns, strict=True):
            eta += block.of(values)[draws] @ columns[places].T
        for pollutant, block in self.slopes.items():
            by_lag = block.of(values)[draws] @ self.lag_matrix.T
            exposure = values[f"{storable(pollutant)}.exposure"]
            eta -= by_lag.sum(axis=1, keepdims=True) * self._means(exposure)[chosen, area]
            for slope, times in zip(by_lag.T, self.history[time].T, strict=True):
                eta += slope[:, None] * exposure[chosen, times, area]
        if self.matrices:
            eta += values[f"{self.name}.innovation"][chosen, time, area]
        return eta.T

    def _means(self, exposure: np.ndarray) -> np.ndarray:
        """Draws of the areas' means, kept because assessment asks for a few rows at a time."""
        known = vars(self).setdefault("_known", {})
        if (key := id(exposure)) not in known:
            known[key] = exposure.mean(axis=1)
            weakref.finalize(exposure, known.pop, key, None)
        return known[key]

    def integrated(self, values: Mapping[str, np.ndarray], rows: slice) -> np.ndarray:
        """The log probability of Poisson counts, each with its own innovation integrated out
        given the other areas' on that day: some of the likelihood's rows × draws.
        """
        places = self.data._order[rows]
        y = self.data._family.y[rows, None]
        time = self.time[places]
        area = self.data.area_index[places]
        innovations = values[f"{self.name}.innovation"]
        pull = 0.0
        own = 0.0
        for matrix, weight in zip(self.matrices, self.weights, strict=True):
            value = weight.value(values) * np.ones(len(innovations))
            near = matrix[area]
            for other in np.flatnonzero(near.any(axis=0)):
                pull = pull + value * near[:, [other]] * innovations[:, time, other].T
            own = own + value * matrix[area, area][:, None]
        eta = self.predictor(values, places, slice(None)) + self.data.offset[places, None]
        return lognormal.log_probability(y, eta - pull / own, 1 / np.asarray(own))


def health_stage(
    panel: Panel,
    outcome: str,
    fields: Mapping[str, PollutionField],
    *,
    texts: Mapping[str, str],
    lag: int | tuple[int, int],
    lag_basis: Basis | None,
    spatial: str | None,
    subset: np.ndarray | None,
    priors: Priors,
    **options: Any,
) -> Health:
    """Add an outcome, with ``options`` as in `observations` and ``texts`` as in `Terms.read`.

    Its parameters' names start with its own.
    """
    name = storable(outcome)
    model = pm.modelcontext(None)
    basis = CrossBasis("exposure", lag, lag_basis=integer() if lag_basis is None else lag_basis)
    basis = basis.fit([0.0, 1.0])
    first = next(iter(fields.values()))
    panel, terms = Terms.read(panel, outcome, texts, [outcome])
    data = _rows(panel, outcome, terms, first, basis.lags, subset, options)
    refuse_zero_inflation(data._family, "The convolution model")
    use(data)
    steps, time = np.unique(row_steps(first.monitors, panel)[data.rows], return_inverse=True)
    _warn_if_unread(fields, first.timeline.history(steps, basis.lags))
    mean, eta = Mean.declare(data, terms, name, priors)
    eta += _area_levels(mean, name, priors)
    slopes = {}
    for pollutant, field in fields.items():
        own = replace(basis, name=f"{name}.{field.name}")
        block = slopes[pollutant] = _slopes(data, own, field, priors)
        eta += field.history(data, basis.lags) @ (basis.lag_matrix @ model[block.name])
    matrices, weights = _innovations(data, name, spatial, priors)
    if matrices:
        dims = dimension(f"{name}.time", times_at(first.monitors, steps)), "area"
        total = sum(w.value(model) * m for w, m in zip(weights, matrices, strict=True))
        noise = normal_rows(f"{name}.innovation", 0.0, pt.linalg.inv(total), dims)
        eta += noise.ravel()[pt.constant(time * len(panel.areas) + data.area_index)]
    likelihood(data, eta, name=name, priors=priors)
    health = Health(
        data,
        time,
        first.timeline.history(steps, basis.lags),
        basis.lags,
        basis.lag_matrix,
        mean,
        Block.named(f"{name}.area"),
        slopes,
        matrices,
        weights,
        spec_of().outcomes[-1].dispersion,
    )
    spec_of().blocks.append(health)
    evaluated_by(outcome, health.predictor)
    if matrices and data.family == "poisson":
        spec_of().integrated[name] = health.integrated
        spec_of().structured.add(f"{name}.innovation")
    return health


def _rows(
    panel: Panel,
    outcome: str,
    terms: Terms,
    field: PollutionField,
    lags: np.ndarray,
    subset: np.ndarray | None,
    options: dict[str, Any],
) -> Observations:
    covered = field.covers(panel, lags)
    reason = f"lack monitors at lags {lags[0]} to {lags[-1]}"
    if not covered.any():
        times = field.timeline.times[[0, -1]].astype(str)
        raise ValueError(
            f"All the panel's rows {reason}: the readings run from {times[0]} to {times[1]}. "
            "Check the dates of both tables, or shorten the lag."
        )
    wanted = np.ones(len(panel), bool) if subset is None else subset_mask(subset, len(panel))
    data = terms.rows(panel, outcome, subset=wanted & covered, **options)
    counts = {OUTSIDE: int((~wanted).sum()), reason: int((wanted & ~covered).sum())}
    dropped = counts | {why: count for why, count in data.dropped.items() if why != OUTSIDE}
    data = replace(data, dropped={why: count for why, count in dropped.items() if count})
    if counts[reason] > wanted.sum() / 2:
        warn(f"Many rows drop out: {data}", DataWarning)
    return data


def _warn_if_unread(fields: Mapping[str, PollutionField], history: np.ndarray) -> None:
    for pollutant, field in fields.items():
        needed = field.timeline.later[np.unique(history)]
        if (unread := np.setdiff1d(needed, field.cells[0])).size > _MUCH_UNREAD * len(needed):
            warn(
                f"No monitor read {pollutant!r} at {len(unread):,} of the {len(needed):,} times "
                "that the outcomes need. Its exposure then rests on the autoregression alone.",
                DataWarning,
            )


def _area_levels(mean: Mean, name: str, priors: Priors) -> Any:
    """Wide fixed priors would hide the effect of an area's covariate, so then they are pooled."""
    data = mean.data
    name = f"{name}.area"
    areas = np.eye(len(data.panel.areas))
    design = RowDesign(areas, data.area_index)
    columns = pd.DataFrame(np.hstack([np.empty((len(data.rows), 0)), *mean.columns]))
    lasting = (columns.groupby(data.area_index).nunique().max() == 1) & (columns.nunique() > 1)
    chosen = as_prior_set(priors)
    if lasting.any() and chosen.base == "default" and name not in chosen.overrides:
        names = f"{name}.tau", f"{name}.sigma"
        what = "the areas' departures from what their covariates give"
        tau = precision(priors, names, what, typical=0.3 * data._family.unit)
        flat = Entry(name, Prior("Flat"), "", "default", ())
        options: dict[str, Any] = {"standardised": areas.copy, "penalties": [(areas, tau)]}
        return coefficients(data, flat, ("area",), design, **options)

    entry = spec_of().priors.choose(
        priors,
        {name: "each area's departure from the intercept"},
        (name, Prior("Normal", mu=0, sigma=2.5 * data._family.unit)),
        (name, VAGUE),
    )
    return coefficients(data, entry, ("area",), design, standardised=areas.copy)


def _slopes(data: Observations, basis: CrossBasis, field: PollutionField, priors: Priors) -> Block:
    """As for a cross-basis, ``ScaledNormal`` is for the overall effect of a standard deviation."""
    name = f"{basis.name}.coef"
    unit = data._family.unit
    matrix = field.spread * basis.lag_matrix
    penalties = surface_penalties(basis, np.array([[field.spread**2]]), False, unit, priors)
    entry = spec_of().priors.choose(
        priors,
        {name: f"coefficients of {field.pollutant} over the lags, before any penalty"},
        (name, Prior("ScaledNormal", sigma=unit)),
        (name, VAGUE),
        groups=["coef"],
    )
    squares = len(matrix) * matrix.T @ matrix
    squares += 1e-4 * bool(penalties) * squares.diagonal().mean() * np.eye(len(squares))
    # The exposures are unknown, so samplers' coordinates come from a design of the same size.
    rough = RowDesign(np.sqrt(len(matrix)) * matrix, np.arange(len(data.rows)) % len(matrix))
    dims = (dimension("lag_column", range(matrix.shape[1])),)
    coefficients(data, entry, dims, rough, standardised=squares.copy, penalties=penalties)
    return Block.named(name)


def _innovations(
    data: Observations, name: str, spatial: str | None, priors: Priors
) -> tuple[tuple[np.ndarray, ...], tuple[Weight, ...]]:
    if spatial is None:
        return (), ()
    if (kind := kind_named(spatial)) not in ("leroux", "car", "iid"):
        raise ValueError(
            f"The innovations can be 'leroux', 'car', 'iid' or None, not {spatial!r}: a field "
            "that sums to zero could not move all areas on one day."
        )

    def tau(*_: str) -> Weight:
        names = f"{name}.innovation.tau", f"{name}.innovation.sigma"
        what = f"the innovations of {name}"
        typical = 0.3 * data._family.unit
        return precision(priors, names, what, typical=typical, paper=(names[0], CONJUGATE))

    def share(symbol: str, meaning: str) -> tuple[Weight, Weight]:
        return proportion(priors, f"{name}.innovation.{symbol}", meaning)

    structure, weights = layers(kind, areas_of(data.panel, kind)[1], True, tau, share)["effect"]
    return tuple(matrix.toarray() for matrix in structure.matrices), weights
