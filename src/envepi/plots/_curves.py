"""Slices through a surface: along exposure, and along lags."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from envepi.core.measures import is_converged, measure_for
from envepi.core.spec import spec_of
from envepi.core.surface import Surface
from envepi.data.column_labels import is_temperature, split_units
from envepi.effects import exposures
from envepi.effects.covariates import Covariate, beyond_its_level
from envepi.effects.curves import Curve, curves_of
from envepi.effects.references import USUAL_PERCENTILES, Reference, minima, references_for
from envepi.effects.risk import contrast
from envepi.effects.summary import above, interval
from envepi.inference import Fit
from envepi.plots import _marks, style


def exposure_response(
    fit: Fit,
    *,
    reference: Reference = None,
    reference_percentile: float | None = None,
    area: Any = None,
    lag: int | None = None,
    at: ArrayLike | None = None,
    term: str | None = None,
    given: exposures.Given = None,
    prob: float = 0.95,
    distribution: bool = True,
    percentile_axis: bool = False,
    sides: bool | None = None,
    label: str | None = None,
    color: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The effect against exposure: its posterior median and interval, with the reference marked.

    Parameters
    ----------
    fit
        A fit of a model with a cross-basis, or with the covariate that ``term`` names. A factor
        in ``by=`` gives a curve for each level.
    reference, reference_percentile, term, given
        As in :func:`envepi.effects.relative_risk`.
    area
        The label of one area. By default a surface that varies is shown pooled.
    lag
        One lag to show. By default, the overall effect.
    at
        The exposures. By default, a fine grid over the fitted range.
    prob
        The probability within the interval.
    distribution
        Whether to put a histogram of the fitted exposures along the bottom.
    percentile_axis
        Whether to mark the exposure's percentiles along the top.
    sides
        Whether to draw the curve blue below the reference and red above it, and to mark the least
        risk. By default it is so for a single curve of temperature without a label or a colour.
    label
        The curve's name in the legend. To compare fits, draw each on one ``ax`` with a label.
    color
        A Matplotlib colour. By default, the next of the palette.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import envepi
    >>> from envepi import bases, models, plots, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> ax = plots.exposure_response(fit, reference=18)
    >>> ax.get_ylabel()
    'Relative risk, overall (95% CrI)'
    """
    own = exposures.surface_of(fit, term, given)
    draws = _along_exposure(
        fit, area, at, lag, own, reference=reference, reference_percentile=reference_percentile
    )
    measure = measure_for(fit)
    bands = {entry: interval(one, prob) for entry, one in _by_level(draws, label).items()}
    ax = style.axes(ax)
    if sides is None:
        plain = [*bands] == [None] and color is None and not ax.has_data()
        sides = plain and is_temperature(own.exposure, style.label_of(fit, own.exposure))
    name_curve(ax, fit, draws)
    for entry, band in bands.items():
        if sides and len(bands) == 1 and draws.sizes["exposure"] > 1:
            _marks.cold_and_heat(
                ax, draws, band, entry, _least(fit, own, area) if lag is None else None
            )
        else:
            _marks.band(ax, draws["exposure"].to_numpy(), band, entry, color)
    when = _when(fit, draws, lag)
    style.effect_axis(ax, measure, f"{measure.title}{when} ({100 * prob:g}% CrI)")
    _marks.exposure_axis(ax, fit, draws)
    if distribution and not any(patch.get_gid() == "exposures" for patch in ax.patches):
        _marks.histogram(ax, _chosen(fit, area, own)[1].exposures)
    if percentile_axis:
        _marks.percentiles_on_top(ax, _chosen(fit, area, own)[1])
    return ax


def lag_response(
    fit: Fit,
    *,
    at: ArrayLike | None = None,
    reference: Reference = None,
    reference_percentile: float | None = None,
    area: Any = None,
    percentiles: ArrayLike | None = None,
    cumulative: bool = False,
    term: str | None = None,
    given: exposures.Given = None,
    prob: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The effect against lag, with a curve for each exposure; by default, the 99th percentile.

    Parameters
    ----------
    fit
        A fit of a model with a cross-basis.
    at, percentiles
        The exposures, as values or as percentiles (0 to 100) of those fitted.
    reference, reference_percentile, cumulative, term, given
        As in :func:`envepi.effects.relative_risk`.
    area
        The label of one area. By default a surface that varies is shown pooled.
    prob
        The probability within the interval.
    label
        Heads the legend's entries.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    own = exposures.surface_of(fit, term, given)
    if at is None and percentiles is None and not own.contrast:
        percentiles = 99
    draws = one_curve(
        fit,
        area,
        smooth=False,
        at=at,
        reference=reference,
        percentiles=percentiles,
        reference_percentile=reference_percentile,
        lag="all",
        cumulative=cumulative,
        term=own,
    )
    measure = measure_for(fit)
    ax = style.axes(ax)
    name_curve(ax, fit, draws)
    for k, value in enumerate(draws["exposure"].to_numpy()):
        shown = f"{value:g}"
        if "percentile" in draws.coords:
            shown = f"{style.rounded(value)} (percentile {draws['percentile'].to_numpy()[k]:g})"
        name = split_units(style.label_of(fit, own.exposure) or own.exposure)[0]
        entry = f"{name} {shown} vs {style.reference_text(draws)}"
        entry = entry if label is None else f"{label}: {entry}"
        for named, one in _by_level(draws.isel(exposure=k), entry).items():
            _marks.band(ax, draws["lag"].to_numpy(), interval(one, prob), named, None, marker="o")
    title = f"Cumulative {measure.title.lower()}" if cumulative else measure.title
    style.effect_axis(ax, measure, f"{title} ({100 * prob:g}% CrI)")
    ax.set_xlabel(lag_label(fit))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.stamp(ax, is_converged(draws))
    return ax


def exceedance(
    fit: Fit,
    *,
    reference: Reference = None,
    reference_percentile: float | None = None,
    area: Any = None,
    threshold: float | None = None,
    lag: int | None = None,
    at: ArrayLike | None = None,
    term: str | None = None,
    given: exposures.Given = None,
    label: str | None = None,
    color: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability that the effect is above a threshold (by default, none), against exposure.

    Against no effect the curve breaks at the reference, where the effect is null by definition.

    Parameters
    ----------
    fit
        A fit of a model with a cross-basis, or with the covariate that ``term`` names. A factor
        in ``by=`` gives a curve for each level.
    reference, reference_percentile, term, given
        As in :func:`envepi.effects.relative_risk`.
    area
        The label of one area. By default a surface that varies is shown pooled.
    threshold
        The value to exceed. By default, that of no effect.
    lag
        One lag to show. By default, the overall effect.
    at
        The exposures. By default, a fine grid over the fitted range.
    label
        The curve's name in the legend. To compare fits, draw each on one ``ax`` with a label.
    color
        A Matplotlib colour. By default, the next of the palette.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.
    """
    own = exposures.surface_of(fit, term, given)
    draws = _along_exposure(
        fit, area, at, lag, own, reference=reference, reference_percentile=reference_percentile
    )
    measure = measure_for(fit)
    threshold = measure.null if threshold is None else exposures.numbers(threshold, "threshold")[0]
    probability = above(draws, threshold)
    x = draws["exposure"]
    if threshold == measure.null and not isinstance(draws.attrs["reference"], str):
        probability = probability.where(x != draws.attrs["reference"])
    ax = style.axes(ax)
    name_curve(ax, fit, draws)
    for entry, one in _by_level(probability, label).items():
        _marks.line(ax, x.to_numpy(), one, entry, color or style.next_color(ax))
    ax.axhline(0.95, color=style.GREY, linewidth=0.8, linestyle=":", zorder=1)
    ax.set_yticks([0, 0.25, 0.5, 0.75, 0.95], ["0", "0.25", "0.5", "0.75", "0.95"])
    when = _when(fit, draws, lag)
    ax.set(ylim=(-0.02, 1.02), ylabel=f"P({measure.symbol} > {threshold:g}){when}")
    _marks.exposure_axis(ax, fit, draws)
    return ax


def lag_label(fit: Fit) -> str:
    """The lag axis's label, with the panel's step as its unit."""
    if (data := spec_of(fit.model).data) is None:
        return "Lag"
    step = data.panel.step
    return f"Lag ({step.unit}s)" if step.count == 1 and step.unit else f"Lag (steps of {step})"


def one_curve(fit: Fit, area: Any, smooth: bool = True, **options: Any) -> xr.DataArray:
    """Draws for one area, or pooled; if ``smooth``, on a fine grid through the reference."""
    if pd.api.types.is_list_like(area):
        raise ValueError(f"area must be one label, not {area!r}. For several, use area_curves.")
    if options["lag"] == "all" and isinstance(_chosen(fit, area, options["term"])[0], Covariate):
        raise ValueError(f"The covariate {options['term']} has no lags: use exposure_response.")
    if smooth and options.get("at") is None:
        surface, curve = _chosen(fit, area, options["term"])
        if surface.levels is None:
            given = options["reference"], options["reference_percentile"]
            through = []
            # A reference that differs from draw to draw has no place on the grid.
            if not isinstance(given[0], str) and "draw" not in getattr(given[0], "dims", ()):
                centre = references_for(surface, [curve], *given).values[0]
                through = [np.clip(centre, *curve.limits)]
            options["at"] = np.union1d(np.linspace(*curve.limits, 200), through)
            options["on_grid"] = True
    draws = contrast(fit, areas=area, pooled=area is None, **options)
    if area is not None:
        draws = draws.isel(area=0)
    return draws.swap_dims(percentile="exposure") if "percentile" in draws.dims else draws


def _chosen(fit: Fit, area: Any, term: str | Surface | None) -> tuple[Surface, Curve]:
    surface = exposures.surface_of(fit, term)
    return surface, curves_of(fit, surface, area, pooled=area is None)[0]


def name_curve(ax: Axes, fit: Fit, draws: xr.DataArray) -> None:
    """Title the axes with the curve's area, or as pooled, unless they hold others' curves too."""
    title = "All areas, pooled" if exposures.surface_of(fit, draws.attrs["term"]).by_area else ""
    title = style.text(f"Area {draws['area'].item()}") if "area" in draws.coords else title
    if "given" in draws.attrs:
        title = "; ".join(filter(None, [title, style.text(f"Given {draws.attrs['given']}")]))
    if not ax.has_data():
        ax.set_title(ax.get_title() or title)
    elif ax.get_title() != title and ax.get_title().startswith(("Area ", "All areas,", "Given ")):
        ax.set_title("")


def _along_exposure(
    fit: Fit, area: Any, at: ArrayLike | None, lag: int | None, term: Surface, **options: Any
) -> xr.DataArray:
    if not isinstance(lag, Real | None):
        raise ValueError(f"lag must be one lag, not {lag!r}. For all of them use plots.surface.")
    at = None if at is None else np.sort(exposures.numbers(at, "at"))
    draws = one_curve(fit, area, at=at, lag=lag, term=term, **options)
    beyond = beyond_its_level(fit, term, draws["exposure"].to_numpy())
    if at is None and beyond is not None:
        draws = draws.where(~beyond)
    return draws if lag is None else draws.isel(lag=0)


def _when(fit: Fit, draws: xr.DataArray, lag: int | None) -> str:
    """Which lags an effect is over. A covariate has none."""
    if draws.attrs["term"] not in fit._surfaces:
        return ""
    return ", overall" if lag is None else f", lag {lag}"


def _by_level(values: xr.DataArray, label: str | None) -> dict[str | None, xr.DataArray]:
    """Each curve, by its entry in the legend."""
    others = [dim for dim in values.dims if dim not in ("chain", "draw", "exposure", "lag")]
    if not others:
        return {label: values}
    (by,) = others
    start = "" if label is None else f"{label}: "
    levels = values.get_index(by)
    return {f"{start}{by} {level}": values.isel({by: k}) for k, level in enumerate(levels)}


def _least(fit: Fit, surface: Surface, area: Any) -> tuple[float, bool] | None:
    """The exposure of least risk, and whether the curve turns there."""
    if not surface.can_turn:
        return None
    curve = _chosen(fit, area, surface)[1]
    ends = curve.percentile(np.array(USUAL_PERCENTILES))
    if ends[0] >= ends[1]:
        return None
    (draws,) = minima(surface, [curve], [ends])
    return float(np.median(draws)), bool(((draws > ends[0]) & (draws < ends[1])).mean() >= 0.5)
