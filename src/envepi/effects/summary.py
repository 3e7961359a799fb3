"""From draws to the numbers that go in a table."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from envepi.core.measures import UNCONVERGED, converged_or_warn, measure_of, sample_dims, verdict

# The numbers that are worked on at once, so that no copy of large draws is made.
_BLOCK = 2**19


def summarize(draws: xr.DataArray, prob: float = 0.95) -> pd.DataFrame:
    """The posterior median and equal-tailed interval, with a row for each labelled quantity.

    Parameters
    ----------
    draws
        Posterior draws, such as those of an effect.
    prob
        The probability within the interval.

    Returns
    -------
    A table with the columns ``median``, ``lower`` and ``upper``. Draws of an effect also get the
    probability that it is above its null value, such as ``P(RR > 1)``; any other draws, including
    transformed effects such as ``np.log(rr)``, do not. If the fit did not converge, a column
    ``warning`` says so on every row.

    Examples
    --------
    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=500)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> table = envepi.summarize(effects.relative_risk(fit, at=[22, 24], reference=18))
    >>> table.columns.tolist()
    ['median', 'lower', 'upper', 'P(RR > 1)']
    >>> table.index.tolist()
    [22.0, 24.0]
    """
    measure = measure_of(draws)
    converged = converged_or_warn(draws)
    columns = dict(zip(("median", "lower", "upper"), interval(draws, prob), strict=True))
    if measure is not None:
        columns[f"P({measure.symbol} > {measure.null:g})"] = above(draws, measure.null)
    table = pd.DataFrame(
        {name: values.to_numpy().ravel() for name, values in columns.items()},
        index=_index(columns["median"], draws.name),
    )
    if not converged:
        table["warning"] = UNCONVERGED
    table.attrs = {**_context(draws), "prob": prob, **verdict(converged)}
    if measure is not None:
        table.attrs["measure"] = measure.name
    return table


def exceedance(draws: xr.DataArray, threshold: float | None = None) -> xr.DataArray:
    """The posterior probability of being above a threshold.

    Parameters
    ----------
    draws
        Posterior draws, such as those of an effect.
    threshold
        By default the value for no effect: 1 for ratios and 0 for differences. At the reference the
        effect equals that value exactly, and so the probability is 0.

    Returns
    -------
    The share of draws above it, with the dimensions of ``draws`` other than chain and draw.

    Examples
    --------
    In a simulated city, 24 °C surely raises the risk, and surely does not triple it:

    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=500)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> risk = effects.relative_risk(fit, at=24, reference=18)
    >>> effects.exceedance(risk).round(2).item()
    1.0
    >>> effects.exceedance(risk, threshold=3).round(2).item()
    0.0
    """
    measure = measure_of(draws)
    if threshold is None:
        if measure is None:
            raise ValueError(
                "These draws are not an effect as envepi.effects returned it, so the value that "
                "means no effect is unknown. Give threshold=."
            )
        threshold = measure.null
    if pd.isna(threshold := float(threshold)):
        raise ValueError("threshold must be a number, not NaN.")
    probability = above(draws, threshold).rename("exceedance")
    probability.attrs = {
        **_context(draws),
        "measure": "exceedance",
        "event": f"{'value' if measure is None else measure.symbol} > {threshold:g}",
        "threshold": threshold,
        **verdict(converged_or_warn(draws)),
    }
    return probability


def check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1 (0.95 for 95%), not {prob!r}.")


def interval(draws: xr.DataArray, prob: float) -> tuple[xr.DataArray, ...]:
    """The median, and the lower and upper ends of the equal-tailed interval."""
    check_probability(prob)
    levels = np.array([0.5, (1 - prob) / 2, (1 + prob) / 2])

    def quantiles(block: np.ndarray) -> np.ndarray:
        # NumPy sorts several times faster than it selects.
        ordered = np.sort(block, axis=1)
        places = levels * (block.shape[1] - 1)
        low, high = (ordered[:, f(places).astype(int)].astype(float) for f in (np.floor, np.ceil))
        found = low + places % 1 * np.subtract(high, low, np.zeros_like(low), where=high != low)
        return np.where(np.isnan(ordered[:, -1:]), np.nan, found).T

    return _in_blocks(draws, quantiles, 3)


def above(draws: xr.DataArray, threshold: float) -> xr.DataArray:
    """The share of draws above a threshold; missing where any draw is."""

    def share(block: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(block).any(axis=1), np.nan, (block > threshold).mean(axis=1))

    return _in_blocks(draws, share, 1)[0]


def _in_blocks(
    draws: xr.DataArray, function: Callable[[np.ndarray], np.ndarray], count: int
) -> tuple[xr.DataArray, ...]:
    """Apply a function from quantities × draws to ``count`` × quantities, a few at a time."""
    dims = sample_dims(draws)
    sampled = [name for name, coord in draws.coords.items() if set(coord.dims) & set(dims)]
    template = draws.drop_vars(sampled).isel(dict.fromkeys(dims, 0))
    values = draws.transpose(*dims, ...).to_numpy()
    values = values.reshape(int(np.prod(values.shape[: len(dims)])), template.size)
    found = np.empty((count, template.size))
    step = max(1, _BLOCK // len(values))
    for start in range(0, template.size, step):
        part = slice(start, start + step)
        found[:, part] = function(np.ascontiguousarray(values[:, part].T))
    return tuple(template.copy(deep=False, data=row.reshape(template.shape)) for row in found)


def _context(draws: xr.DataArray) -> dict[str, object]:
    kept = ["exposure", "term", "reference", "reference_is", "reference_percentile", "lags"]
    kept += ["modifier", "contrast", "perspective", "between", "scenario", "given"]
    kept += ["convention", "extrapolated_share", "baseline"]
    kept += ["per", "of", "against", "thinned_from"]
    return {name: draws.attrs[name] for name in kept if name in draws.attrs}


def _index(values: xr.DataArray, name: object) -> pd.Index:
    if values.ndim == 0:
        return pd.Index(["value" if name is None else name])
    axes = [values.get_index(dim) for dim in values.dims]
    return axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)
