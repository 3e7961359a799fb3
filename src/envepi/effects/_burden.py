"""Attributable fractions and numbers (Gasparrini and Leone 2014)."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from envepi.common.messages import DataWarning, warn, without_repeats
from envepi.common.progress import progress_if_slow
from envepi.core.measures import verdict
from envepi.core.surface import Surface, level_of
from envepi.data import Panel
from envepi.effects import _rows, exposures
from envepi.effects._burden_sums import Sums, add_up
from envepi.effects._days import days_of
from envepi.effects._scaling import pools_of, warn_of_unlike_rows
from envepi.effects._series import Series, climates, person_years, series_of
from envepi.effects.burden_parts import Request, describe_range, parts_of
from envepi.effects.curves import sample_coords
from envepi.effects.levels import describe_given
from envepi.effects.references import Reference
from envepi.inference import Fit

# Numbers in the largest result.
_LARGEST = 2**27
# A rate is for so many person-years.
PEOPLE = 100_000
# Periods whose lengths differ by more than this share have numbers that cannot be compared.
_UNEQUAL = 0.02


def attributable(
    fit: Fit,
    *,
    reference: Reference = None,
    reference_percentile: float | None = None,
    perspective: str | None = None,
    kind: str = "fraction",
    between: str | tuple[Any, Any] | None = None,
    by: Any = None,
    exposure: Any = None,
    scale_up: bool = True,
    term: str | None = None,
    given: exposures.Given = None,
    on: Panel | Mapping[Any, Panel] | None = None,
    events: str | None = None,
    convention: str | None = None,
    extrapolate: str = "basis",
    baseline: Any = None,
    population: str | float | None = None,
    outcome: str | None = None,
) -> xr.DataArray:
    """Draws of the share, or the number, of events due to exposure other than the reference.

    With ``s`` the log relative risk at an exposure and lag, row ``t`` contributes::

        backward:  y[t] × (1 − exp(−Σ_l s(x[t − l], l)))
        forward:   mean_l(y[t + l]) × (1 − exp(−Σ_l s(x[t], l)))

    Rows are added up within each draw, each with its own area's and level's surface. The fraction
    divides by the events of the rows that can be used: those with all the values above.

    Parameters
    ----------
    fit
        A fit with the log link, and an exposure or the covariate that ``term`` names.
    reference, reference_percentile
        One is needed; see :func:`relative_risk`. A percentile or ``"minimum"`` is each area's own
        if the surface varies, and otherwise that of all areas together.
    perspective
        ``"backward"``, the default, or ``"forward"``. ``models.meta`` can only look forward.
    kind
        ``"fraction"``, ``"number"``, or ``"rate"``: the number for each 100,000 person-years.
    between
        Count only exposures in a range: ``"above"`` or ``"heat"`` (the reference), ``"below"`` or
        ``"cold"``, or a pair (low, high), ends included. An end is None, a number, values by area
        or draws.
    by
        A dimension for each of these: ``"area"``, columns, calendar variables such as ``"year"``,
        or arrays over ``panel.frame``. A group without events has no fraction: NaN.
    exposure
        The burden under other exposures: a column, an array over ``panel.frame``, or a number to
        add to those observed.
    scale_up
        Whether numbers include the events of rows that cannot be used, such as the first days of
        a series, at the overall fraction. Where an area's lost rows are unlike the rest, they
        take the fraction of their own area and month; without one they are left out, with a
        warning. A model with ``subset=`` covers only its own rows, and is never scaled up.
    term, outcome
        As in :func:`relative_risk`.
    given
        Holds a column that changes the surface at one value on every row, such as the last year.
        For the panel's group it gives that group's burden alone.
    on
        Another `Panel` to count the burden on, with the fit's exposure column and areas. A mapping
        from names to panels gives a dimension ``climate_model``, which intervals then cover.
    events
        The column of baseline events, which need not be whole. Looking forward, each row's own are
        used, and not their mean over the lags. By default they are the outcome's column or, if
        ``on`` lacks that, the fitted series's mean on each day of the year.
    convention
        With ``exposure``: ``"rescaled"``, the default, first multiplies each row's events by its
        risk under the new exposures against the observed. ``"fixed"`` leaves them as they are, as
        ``on`` does (Vicedo-Cabrera, Sera and Gasparrini 2019).
    extrapolate
        Beyond the fitted exposures, follow the ``"basis"``, with a warning; or, with
        ``"log_linear"``, the tangent of the log risk.
    baseline
        A label along the last dimension of ``by``, such as a period, or a mapping from any of them
        to a label. The result is then the change from that, within each draw and climate model.
    population
        For a rate: the column with each row's population or, for a single series, a number.

    Returns
    -------
    Fractions (not percentages), numbers of events or rates, with dimensions chain, draw and those
    of ``by``. The attributes ``events_used`` and ``events_scaled_up`` say how many events they rest
    on, and ``extrapolated_share`` how much of the burden is from beyond the fitted exposures. With
    ``on``, the coordinate ``extrapolated`` has that share for each result. For a model that is
    linear in the exposure, ``assumption`` says what the burden takes for granted.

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
    surface = exposures.surface_of(fit, term, given, outcome)
    if surface.is_latent and on is None:
        fit = fit._on_whole_draws()
    request = Request(
        reference,
        reference_percentile,
        perspective or ("backward" if surface.by_lag else "forward"),
        kind,
        between,
        by,
        exposure,
        convention or ("fixed" if exposure is None else "rescaled"),
        scale_up,
        extrapolate,
        baseline,
        population,
    )
    request.check(fit, surface)
    with without_repeats():
        if (panels := climates(on)) is None:
            assert not isinstance(on, Mapping)
            draws = burden(fit, surface, series_of(fit, surface, on, events), request)
            return draws.drop_vars("extrapolated") if on is None else draws
        each = [
            burden(fit, surface, series_of(fit, surface, p, events), request)
            for p in panels.values()
        ]
    return _of_climates(each, list(panels))


def burden(fit: Fit, surface: Surface, series: Series, request: Request) -> xr.DataArray:
    """What `attributable` gives for one panel."""
    panel = series.panel
    kind = request.kind
    if panel.group is not None and panel.group in surface.chosen:
        level = level_of(panel.group, panel.groups.tolist(), surface.chosen[panel.group])
        own = panel.group_index == panel.groups.get_loc(level)
        series = replace(series, events=np.where(own, series.events, np.nan))
    days = days_of(series, surface, request.perspective, request.exposure, request.convention)
    pools = pools_of(panel, days)
    if request.scale_up:
        warn_of_unlike_rows(panel, days, pools, surface.exposure, kind)
    scaled = ~pools.unmatched * (request.scale_up and kind != "fraction")
    spare = days.spare * scaled
    covered = days.usable | (days.left & scaled if kind == "rate" else spare > 0)
    cells, axes = _rows.groups(panel, request.by, covered)
    coords: dict[str, Any] = sample_coords(fit) | axes
    shape = [len(labels) for labels in coords.values()]
    size = prod(shape[2:])
    if prod(shape) > _LARGEST:
        raise ValueError(
            f"Every draw for {size:,} groups would take {8e-9 * prod(shape):.1f} GB. Give a "
            "coarser by=."
        )
    years = person_years(panel, request.population, covered) if kind == "rate" else None
    parts, references = parts_of(fit, surface, panel, days, request)

    def added_up(groups: np.ndarray, count: int) -> Sums:
        # The products are many and small: threads would spend their time waiting for each other.
        rows = int(np.count_nonzero(days.events))
        with threadpool_limits(1, "blas"), progress_if_slow("Burden", rows) as bar:
            return add_up(days, parts, groups, (count, prod(shape[:2])), bar.update)

    sums = added_up(cells, size)
    values = sums.burden
    means = values.mean(axis=1)
    used = float(days.events.sum())
    lengths = np.bincount(cells[covered], minlength=size)
    if kind == "fraction":
        values /= np.where(sums.events > 0, sums.events, np.nan)
    else:
        fractions = np.zeros((pools.count, values.shape[1]))
        if spare[pools.index > 0].any():
            events = np.bincount(pools.index, days.events)
            by_pool = added_up(pools.index, pools.count).burden
            fractions = by_pool / np.where(events, events, 1)[:, None]
        fractions[0] = values.sum(axis=0) / used
        values += sparse.csr_array((spare, (cells, pools.index)), (size, pools.count)) @ fractions
        values[lengths == 0] = np.nan
    if years is not None:
        values *= PEOPLE / np.where(lengths, np.bincount(cells, years, size), 1)[:, None]

    attrs = {
        "exposure": surface.exposure,
        "term": surface.name,
        **references,
        **describe_given(surface),
        "perspective": request.perspective,
        "between": describe_range(request.between),
        "scenario": days.scenario,
        "convention": request.convention,
        "events": series.name,
        "events_used": used,
        "events_scaled_up": float(spare.sum()),
        "extrapolated_share": float(sums.extrapolated.sum() / (means.sum() or 1)),
        **verdict(fit._converged_or_warn()),
    }
    dims = list(coords)
    coords["extrapolated"] = (
        dims[2:],
        (sums.extrapolated / np.where(means, means, 1)).reshape(shape[2:]),
    )
    draws = xr.DataArray(values.T.reshape(shape), coords, dims, f"attributable_{kind}", attrs)
    if request.baseline is None:
        return draws
    baseline = request.baseline_along(axes)
    return _change(draws, baseline, xr.DataArray(lengths.reshape(shape[2:]), axes, dims[2:]))


def _change(draws: xr.DataArray, chosen: dict[str, Any], lengths: xr.DataArray) -> xr.DataArray:
    """Results less those at a baseline's labels. ``lengths`` counts each one's rows."""
    ratios = (lengths / lengths.sel(chosen, drop=True)).where(lengths > 0)
    if draws.name == "attributable_number" and (np.abs(ratios - 1) > _UNEQUAL).any():
        warn(
            "The periods are of unequal length, so a change in numbers is partly one in days. "
            "Compare equal periods, or give kind='fraction' or kind='rate'.",
            DataWarning,
        )
    change = draws.copy(data=(draws - draws.sel(chosen, drop=True)).to_numpy())
    return change.assign_attrs(baseline=", ".join(f"{dim} {x}" for dim, x in chosen.items()))


def _of_climates(each: list[xr.DataArray], names: list[Any]) -> xr.DataArray:
    """One result for several climate models, whose attributes are the means of theirs."""
    try:
        index = pd.Index(names, name="climate_model", tupleize_cols=False)
        joined = xr.concat(each, index, coords=["extrapolated"], compat="equals", join="exact")
    except ValueError:
        raise ValueError("The climate models cover different areas, or periods of by=.") from None
    for name in ("events_used", "events_scaled_up", "extrapolated_share"):
        joined.attrs[name] = float(np.mean([draws.attrs[name] for draws in each]))
    return joined.transpose("chain", "draw", ...)
