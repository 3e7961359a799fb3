"""The kernel, the risk at each lag, and how an impulse in one district spreads."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from envepi.common.arguments import one_of, whole
from envepi.common.messages import first_few
from envepi.components.convolution.dynamics import Dynamics
from envepi.components.convolution.pollutant import PollutionField
from envepi.components.monitor_arguments import by_name
from envepi.core.measures import MEASURES, PERCENT, Measure, checked, label
from envepi.core.posterior import Posterior
from envepi.data.labels import match, quoted, tidy
from envepi.models.convolution_model.effects import field_draws
from envepi.models.convolution_model.effects.places import Names
from envepi.models.convolution_model.health import Health

type Amounts = float | Mapping[str, float]


def kernel(fit: Posterior, *, pollutant: Names = None) -> xr.DataArray:
    """Draws of the kernel's parameters, as Fontanella et al. write them.

    ============= ============================================================================
    ``amplitude`` ``ρ₁``, its height per km², at which it integrates to the persistence
    ``length``    ``ρ₂``, the distance in km at which it falls to 1/e in the direction ``α``
    ``ratio``     ``d``, that length over the length across it
    ``angle``     ``α``, in degrees anticlockwise from east
    ============= ============================================================================

    A quarter turn with the axes exchanged is the same kernel. The mean angle is between 0 and 90,
    and each draw is given in the form nearest to it.

    Parameters
    ----------
    fit
        A fit of ``models.convolution`` or ``convolution_exposure``.
    pollutant
        Those wanted; by default all.

    Returns
    -------
    Draws with dimensions chain, draw, pollutant and parameter.
    """
    fields = field_draws.fields_of(fit, pollutant)
    posterior = fit.idata["posterior"].to_dataset()
    axes = {"pollutant": list(fields), "parameter": ["amplitude", "length", "ratio", "angle"]}
    result = field_draws.blank(posterior, axes, "Choose a pollutant=.")
    values = field_draws.flat(posterior)
    for k, field in enumerate(fields.values()):
        persistence, scale, east, northeast, *_ = field_draws.parameters_of(
            field.parameters, values
        ).T
        stretch = np.log(east) + 1j * np.log(northeast)
        twice = np.angle(stretch.mean()) % np.pi
        twice += (np.angle(stretch) - twice + np.pi / 2) % np.pi - np.pi / 2
        ratio = np.exp((stretch * np.exp(-1j * twice)).real)
        amplitude = persistence / (np.pi * scale**2)
        columns = amplitude, scale * np.sqrt(ratio), ratio, np.degrees(twice / 2)
        field_draws.by_draw(result)[:, k] = np.column_stack(columns)
    return field_draws.named(result, "kernel", fit)


def lag_risk(
    fit: Posterior,
    *,
    per: Amounts = 10,
    cumulative: bool = False,
    percent: bool = False,
    reference: Amounts | None = None,
    outcome: Names = None,
    pollutant: Names = None,
) -> xr.DataArray:
    """Draws of the relative risk at each lag.

    For a binomial outcome it is an odds ratio, and for a Gaussian one a difference.

    Parameters
    ----------
    fit
        A fit of ``models.convolution``.
    per
        The rise in exposure, in the readings' units: one number, or one by pollutant.
    cumulative
        Sum the effect from the first lag up to each, so that the last is the overall effect.
    percent
        Give ``100 (RR − 1)``.
    reference
        Where the rise starts, which matters only for a pollutant modelled on the log scale. By
        default, its geometric mean.
    outcome, pollutant
        Those wanted; by default all.

    Returns
    -------
    Draws with dimensions chain, draw, outcome, pollutant and lag.
    """
    fields = field_draws.fields_of(fit, pollutant)
    stages = field_draws.stages_of(fit, outcome)
    measure = _measure(stages, percent)
    posterior = fit.idata["posterior"].to_dataset()
    rises, starts = _rises(fit, fields, per, "per", reference)
    lags = next(iter(stages.values())).lags
    axes = {"outcome": list(stages), "pollutant": list(fields), "lag": lags}
    result = field_draws.blank(posterior, axes, "Choose an outcome= or a pollutant=.")
    field_draws.by_draw(result)[:] = (
        _slopes(stages, fields, field_draws.flat(posterior)) * rises[:, None]
    )
    result = result.assign_coords(per=("pollutant", _amounts(fit, fields, per, "per")))
    result.attrs = {} if isinstance(per, Mapping) else {"per": per}
    if any(field.log for field in fields.values()):
        result = result.assign_coords(reference=("pollutant", starts))
    return _as_effect(result, measure, fit, cumulative)


def impulse_response(
    fit: Posterior,
    *,
    horizon: int = 14,
    to: str = "risk",
    cumulative: bool = False,
    percent: bool = False,
    source: Any = None,
    size: Amounts | None = None,
    outcome: Names = None,
    pollutant: Names = None,
) -> xr.DataArray:
    """Draws of each district's response to one day's rise in a pollutant throughout one district.

    The rise is carried on by the kernel alone: the innovations of other districts, which would
    usually move with it, are held still. The dimensions are chain, draw, lag, outcome (for
    ``to="risk"``), pollutant, area and source.

    Parameters
    ----------
    to
        ``"risk"`` for the relative risk, or ``"pollutant"`` for the change in exposure, in the
        readings' units. On the log scale that is the change from the geometric mean.
    cumulative
        Sum over the lags up to each; for a risk, its logarithm.
    percent
        Give the percent change in the risk, or in the pollutant from its mean.
    source
        The district, or a list; by default all. A single one leaves no dimension ``source``.
    size
        The rise, in the readings' units: one number, or one by pollutant. By default, a standard
        deviation of the field's innovations.
    """
    one_of(to, "to", ("risk", "pollutant"))
    horizon = whole(horizon, "horizon", 0)
    fields = field_draws.fields_of(fit, pollutant)
    posterior = checked(fit)._whole
    stages = field_draws.stages_of(fit, outcome) if to == "risk" else {}
    measure = _measure(stages, percent) if stages else None
    areas = field_draws.areas_of(next(iter(fields.values())))
    several = np.ndim(source) > 0
    labels = areas if source is None else tidy(list(source) if several else [source])
    if labels.empty or (sources := match(labels, areas)).min() < 0:
        raise ValueError(f"source must be among the areas, {quoted(areas)}; not {source!r}.")
    rises, means = _rises(fit, fields, 1.0 if size is None else size, "size", None)
    if percent and not stages and means.min() <= 0:
        raise ValueError("A percent change in a pollutant needs its mean to be positive.")
    axes = {"lag": range(horizon + 1), "outcome": list(stages) or [""], "pollutant": list(fields)}
    axes |= {"area": areas, "source": areas[sources]}
    result = field_draws.blank(
        posterior, axes, "Choose a source=, a pollutant= or a shorter horizon=."
    )
    out = field_draws.by_draw(result)
    values = field_draws.flat(posterior)
    slopes = _slopes(stages, fields, values) if stages else np.ones((len(out), 1, len(fields), 1))
    lags = next(iter(stages.values())).lags if stages else np.zeros(1, int)
    # Which lag joins each step of the exposure's path to each step of the response.
    joins = np.subtract.outer(range(horizon + 1), range(horizon + 1))[..., None] == lags
    with threadpool_limits(1, "blas"):
        for k, field in enumerate(fields.values()):
            for d, dynamics in enumerate(field_draws.dynamics_of(field, values)):
                rise = dynamics.parameters.sigma if size is None else rises[k]
                path = rise * _spread(dynamics, sources, horizon)
                out[d, :, :, k] = np.tensordot(joins @ slopes[d, :, k].T, path, (1, 0))
            if not stages:
                out[:, :, :, k] = (
                    means[k] * np.expm1(out[:, :, :, k]) if field.log else out[:, :, :, k]
                )
                out[:, :, :, k] *= 100 / means[k] if percent else 1
    result = result if several or source is None else result.isel(source=0)
    impulse = "a standard deviation of the innovations" if size is None else str(size)
    if measure is not None:
        return _as_effect(result, measure, fit, cumulative, of="risk", impulse=impulse)
    if cumulative:
        out.cumsum(axis=1, out=out)
    attrs = {"of": to, "impulse": impulse, "lags": "cumulative" if cumulative else "specific"}
    change = PERCENT if percent else MEASURES["identity"]
    return label(result.isel(outcome=0, drop=True), change, fit, **attrs)


def _spread(dynamics: Dynamics, sources: np.ndarray, horizon: int) -> np.ndarray:
    """Lags × areas × sources. Each cell starts with the share of it that the source covers.

    An area has the mean of its cells, and what those miss of the impulse fades as in `Transfer`.
    """
    support = dynamics.support
    means = support.overlaps.T * support.sizes
    state = support.overlaps[:, sources]
    means /= means.sum(axis=1, keepdims=True)
    path = [np.eye(len(means))[:, sources]]
    rest = path[0] - means @ state
    for _ in range(horizon):
        state = dynamics.propagator @ state
        rest = dynamics.memory * rest
        path.append(means @ state + rest)
    return np.array(path)


def _slopes(
    stages: dict[str, Health], fields: dict[str, PollutionField], values: Any
) -> np.ndarray:
    """Draws × outcomes × pollutants × lags."""
    nested = [
        [s.slopes[name].of(values) @ s.lag_matrix.T for name in fields] for s in stages.values()
    ]
    return np.array(nested).transpose(2, 0, 1, 3)


def _measure(stages: dict[str, Health], percent: bool) -> Measure:
    links = {stage.data.link for stage in stages.values()}
    if len(links) > 1:
        raise ValueError(f"{first_few(stages)} have different links: choose one with outcome=.")
    if percent and links == {"identity"}:
        raise ValueError("A Gaussian outcome gives a difference, and no percent change.")
    return PERCENT if percent else MEASURES[links.pop()]


def _as_effect(
    result: xr.DataArray, measure: Measure, fit: Posterior, cumulative: bool, **attrs: str
) -> xr.DataArray:
    """From the scale of the linear predictor, in place."""
    values = result.to_numpy()
    if cumulative:
        values.cumsum(axis=result.dims.index("lag"), out=values)
    if measure is PERCENT:
        np.multiply(100, np.expm1(values, out=values), out=values)
    elif measure.ratio:
        np.exp(values, out=values)
    return label(result, measure, fit, lags="cumulative" if cumulative else "specific", **attrs)


def _amounts(
    fit: Posterior, fields: dict[str, PollutionField], given: Any, keyword: str
) -> np.ndarray:
    names = list(field_draws.fields_of(fit))
    found: dict[str, Any] = dict(zip(names, by_name(given, names, keyword, None), strict=True))
    if not all(isinstance(found[name], Real) and np.isfinite(found[name]) for name in fields):
        raise ValueError(f"{keyword} must be a number, or one for each of {first_few(fields)}.")
    return np.array([found[name] for name in fields], dtype=float)


def _rises(
    fit: Posterior, fields: dict[str, PollutionField], given: Any, keyword: str, reference: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Rises on the model's scale, and the exposures that they start from."""
    logged = np.array([field.log for field in fields.values()])
    means = {n: (np.exp if f.log else float)(f.readings.mean()) for n, f in fields.items()}
    if reference is None or isinstance(reference, Mapping):
        reference = {**means, **(reference or {})}
    rises = _amounts(fit, fields, given, keyword)
    starts = _amounts(fit, fields, reference, "reference")
    if (np.minimum(starts, starts + rises)[logged] <= 0).any():
        raise ValueError(
            f"On the log scale, the exposure must be positive with and without {keyword}."
        )
    rises[logged] = np.log1p(rises[logged] / starts[logged])
    return rises, starts
