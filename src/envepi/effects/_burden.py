"""Attributable fractions and numbers (Gasparrini and Leone 2014)."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from envepi.common.arguments import one_of
from envepi.common.progress import progress_if_slow
from envepi.components import Observations
from envepi.core.designs import chunks
from envepi.core.measures import verdict
from envepi.core.surface import Surface
from envepi.effects import _rows, exposures
from envepi.effects._days import Days, days_of
from envepi.effects._scaling import pools_of, warn_of_unlike_rows
from envepi.effects.curves import Curve, curves_of, sample_coords, warn_if_outside
from envepi.effects.references import Reference, References, for_each, is_by_area, references_for
from envepi.inference import Fit

# Numbers in a work array, few enough to stay in the cache; and in the largest result.
_BUDGET = 2**18
_LARGEST = 2**27
_OPEN = (np.asarray(-np.inf), np.asarray(np.inf))

type Range = tuple[np.ndarray, np.ndarray]


def attributable(
    fit: Fit,
    *,
    reference: Reference = None,
    reference_percentile: float | None = None,
    perspective: str = "backward",
    kind: str = "fraction",
    between: str | tuple[Any, Any] | None = None,
    by: Any = None,
    exposure: Any = None,
    scale_up: bool = True,
    term: str | None = None,
) -> xr.DataArray:
    """Draws of the share, or the number, of events due to exposure other than the reference.

    With ``s`` the log relative risk at an exposure and lag, row ``t`` contributes::

        backward:  y[t] × (1 − exp(−Σ_l s(x[t − l], l)))
        forward:   mean_l(y[t + l]) × (1 − exp(−Σ_l s(x[t], l)))

    Rows are added up within each draw, each with its own area's surface. The fraction divides by
    the events of the rows that can be used: those with all the exposures and outcomes above.

    Parameters
    ----------
    fit
        A fit with the log link, and a cross-basis or the covariate that ``term`` names.
    reference, reference_percentile
        One is needed; see :func:`relative_risk`. A percentile or ``"minimum"`` is each area's own
        if the surface varies, and otherwise that of all areas together.
    perspective, kind
        ``"backward"`` or ``"forward"``; ``"fraction"`` or ``"number"``.
    between
        Count only exposures in a range: ``"heat"`` (above the reference), ``"cold"``, or a pair
        (low, high), ends included. An end is None, a number, values by area or draws.
    by
        A dimension for each of these: ``"area"``, columns, calendar variables such as ``"year"``,
        or arrays over ``panel.frame``. A group without events has no fraction: NaN.
    exposure
        The burden under other exposures: a column, an array over ``panel.frame``, or a number to
        add to those observed. Each row's events are first multiplied by its relative risk under
        the new exposures against the observed ones.
    scale_up
        Whether numbers include the events of rows that cannot be used, such as the first days of
        a series, at the overall fraction. Where an area's lost rows are unlike the rest, they
        take the fraction of their own area and month; without one they are left out, with a
        warning. A model with ``subset=`` covers only its own rows, and is never scaled up.
    term
        As in :func:`relative_risk`.

    Returns
    -------
    Fractions (not percentages) or numbers of events, with dimensions chain, draw and those of
    ``by``. The attributes ``events_used`` and ``events_scaled_up`` say how many events they rest
    on.

    Examples
    --------
    The deaths due to days above 18 °C, in each summer of a simulated city:

    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> deaths = effects.attributable(fit, reference=18, between="heat", kind="number", by="year")
    >>> envepi.summarize(deaths).index.tolist()
    [2001, 2002]
    """
    surface = exposures.surface_of(fit, term)
    data = fit.observations
    _check(data, perspective, kind, reference is None and reference_percentile is None)
    days = days_of(data, surface, perspective, exposure)
    pools = pools_of(data.panel, days)
    if scale_up:
        warn_of_unlike_rows(data.panel, days, pools, surface.exposure, kind)
    spare = days.spare * ~pools.unmatched * (scale_up and kind == "number")
    covered = days.usable | (spare > 0)
    cells, axes = _rows.groups(data.panel, by, covered)
    coords: dict[str, Any] = sample_coords(fit) | axes
    shape = [len(labels) for labels in coords.values()]
    size = prod(shape[2:])
    if prod(shape) > _LARGEST:
        raise ValueError(
            f"Every draw for {size:,} groups would take {8e-9 * prod(shape):.1f} GB. Give a "
            "coarser by=."
        )

    curves, references = _curves(fit, surface, days, reference, reference_percentile, between)
    ranges = _ranges(curves, references.values, between)
    warn_if_outside(surface, curves, [days.read(c.rows) for c in curves], references.values)

    def added_up(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        risks = (
            _Risk(curve, centre, limits)
            for curve, centre, limits in zip(curves, references.values, ranges, strict=True)
        )
        # The products are many and small: threads would spend their time waiting for each other.
        rows = int(np.count_nonzero(days.events))
        with threadpool_limits(1, "blas"), progress_if_slow("Burden", rows) as bar:
            return _add_up(days, risks, groups, (count, prod(shape[:2])), bar.update)

    burden, totals = added_up(cells, size)
    used = float(days.events.sum())
    if kind == "fraction":
        burden /= np.where(totals > 0, totals, np.nan)
    else:
        fractions = np.zeros((pools.count, burden.shape[1]))
        if spare[pools.index > 0].any():
            events = np.bincount(pools.index, days.events)
            fractions = added_up(pools.index, pools.count)[0] / np.where(events, events, 1)[:, None]
        fractions[0] = burden.sum(axis=0) / used
        burden += sparse.csr_array((spare, (cells, pools.index)), (size, pools.count)) @ fractions
        burden[np.bincount(cells[covered], minlength=size) == 0] = np.nan
    attrs = {
        "exposure": surface.exposure,
        "term": surface.name,
        **references.attrs,
        "perspective": perspective,
        "between": _describe(between),
        "scenario": days.scenario,
        "events_used": used,
        "events_scaled_up": float(spare.sum()),
        **verdict(fit._converged_or_warn()),
    }
    return xr.DataArray(
        burden.T.reshape(shape), coords, list(coords), f"attributable_{kind}", attrs
    )


def _check(data: Observations, perspective: str, kind: str, no_reference: bool) -> None:
    if data.link != "log":
        raise ValueError(
            f"Attributable risk needs relative risks, and so the log link, but a {data.family} "
            f"model has the {data.link} link."
        )
    one_of(perspective, "perspective", ("backward", "forward"))
    one_of(kind, "kind", ("fraction", "number"))
    if no_reference:
        raise TypeError(
            "A burden is measured against an exposure of your choice. Give reference= (a value "
            "or 'minimum') or reference_percentile=."
        )


def _curves(
    fit: Fit,
    surface: Surface,
    days: Days,
    reference: Reference,
    percentile: float | None,
    between: Any,
) -> tuple[list[Curve], References]:
    """The curves of the areas that have usable rows, or one for all if nothing differs by area."""
    panel = fit.observations.panel
    ends = between if isinstance(between, tuple | list) else ()
    varies = surface.by_area
    by_area = varies or any(map(is_by_area, (reference, *ends)))
    areas = panel.areas[np.unique(panel.area_index[days.usable])] if by_area else None
    curves = curves_of(fit, surface, areas)
    if not varies:
        # A common surface is informed by every area's exposures.
        curves = [replace(curve, limits=surface.limits) for curve in curves]
    if varies or is_by_area(reference):
        return curves, references_for(surface, curves, reference, percentile)
    together = curves_of(fit, surface, pooled=True) if by_area else curves
    shared = references_for(surface, together, reference, percentile)
    return curves, replace(shared, values=shared.values * len(curves))


def _ranges(curves: list[Curve], references: list[np.ndarray], between: Any) -> list[Range]:
    """For each curve, the least and the greatest exposure that counts."""
    if between is None:
        return [_OPEN] * len(curves)
    if isinstance(between, str) and between in ("heat", "cold"):
        return [(x, _OPEN[1]) if between == "heat" else (_OPEN[0], x) for x in references]
    if not isinstance(between, tuple | list) or len(between) != 2:
        raise ValueError(f"between must be 'heat', 'cold' or a pair (low, high), not {between!r}.")
    lows, highs = (
        [limit] * len(curves)
        if end is None or (isinstance(end, Real) and end == limit)
        else for_each(curves, end, "Each end of between")
        for end, limit in zip(between, _OPEN, strict=True)
    )
    ranges = list(zip(lows, highs, strict=True))
    if all((low > high).all() for low, high in ranges):
        raise ValueError(f"between must have its lower end first, not {_describe(between)}.")
    return ranges


def _describe(between: Any) -> str:
    if between is None or isinstance(between, str):
        return between or "all"
    return " to ".join(
        "open" if end is None else f"{end:g}" if isinstance(end, Real) else "given values"
        for end in between
    )


class _Risk:
    """A curve against its reference, with the range of exposures that count."""

    def __init__(self, curve: Curve, reference: np.ndarray, limits: Range) -> None:
        self.curve = curve
        self.limits = limits
        self._reference = reference[..., None]
        self._lags = curve.surface.lags
        self._log_risk = curve.log_risk()
        self._overall_reference = self._at(self._reference[..., None], self._lags)

    def _at(self, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Rows × draws, for exposures with a column for each of the lags, or one for all."""
        values = self._log_risk(np.broadcast_to(x, (*x.shape[:-1], len(lags))), lags)
        return np.moveaxis(values, -1, 0).reshape(values.shape[-1], -1)

    def _by_lag(self, exposure: np.ndarray) -> np.ndarray:
        """Lags × draws, for one exposure, or one in each draw."""
        return np.vstack([self._at(exposure[..., None], lag) for lag in self._lags[:, None]])

    @cached_property
    def _references(self) -> np.ndarray:
        return self._by_lag(self._reference)

    @cached_property
    def _stand_in(self) -> tuple[np.ndarray, np.ndarray]:
        """An exposure to put in the place of those that do not count, and its log risk against
        the references, lags × draws.
        """
        exposure = self.curve.percentile(np.array([50]))
        return exposure, self._by_lag(exposure) - self._references

    def log(self, x: np.ndarray, limits: Range = _OPEN) -> np.ndarray:
        """Rows × draws of the log relative risk of exposures, rows × lags, within the limits."""
        low, high = (np.ravel(end) for end in limits)
        if x.shape[1] > 1 and low.size == high.size == 1:
            return self._where((x >= low) & (x <= high), x)
        if x.shape[1] == 1:
            total = self._at(x, self._lags)
            total -= self._overall_reference
            total *= (x >= low) & (x <= high)
            return total

        total = np.zeros((len(x), self._references.shape[1]))
        for k, references in enumerate(self._references):
            column = x[:, [k]]
            piece = self._at(column, self._lags[[k]]) - references
            piece *= (column >= low) & (column <= high)
            total += piece
        return total

    def _where(self, counts: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The same where every draw counts the same exposures."""
        if self._reference.size == 1 or counts.all():
            total = self._at(np.where(counts, x, self._reference.flat[0]), self._lags)
        else:
            exposure, excess = self._stand_in
            total = self._at(np.where(counts, x, exposure), self._lags)
            total -= (1.0 - counts) @ excess

        total -= self._overall_reference
        total[~counts.any(axis=1)] = 0
        return total


def _add_up(
    days: Days,
    risks: Iterable[_Risk],
    cells: np.ndarray,
    shape: tuple[int, int],
    tick: Callable[[int], object],
) -> tuple[np.ndarray, np.ndarray]:
    """The attributable events and all events, as groups × draws."""
    burden = np.zeros(shape)
    changed = days.exposure is not days.observed
    totals = np.zeros(shape) if changed else np.bincount(cells, days.events, shape[0])[:, None]
    for risk in risks:
        # Rows without events add nothing, and in small areas they are most rows.
        rows = risk.curve.rows.start + np.flatnonzero(days.events[risk.curve.rows])
        for chunk in chunks(len(rows), max(1, _BUDGET // shape[1])):
            part = rows[chunk]
            present, places = np.unique(cells[part], return_inverse=True)
            add = sparse.csc_array((days.events[part], places, np.arange(len(part) + 1)))
            sources = days.sources.take(part).index()
            x = days.exposure[sources]
            share = 1 - np.exp(-risk.log(x, risk.limits))
            if changed:
                growth = np.exp(risk.log(x) - risk.log(days.observed[sources]))
                totals[present] += add @ growth
                share *= growth
            burden[present] += add @ share
            tick(len(part))
    return burden, totals
