"""A quick check of every fit for the kinds of misfit that make its intervals wrong.

At a posterior draw, a right model's residuals are distributed as its true errors are (Johnson
2007), so no degrees of freedom need counting. Outcomes simulated from the same draws give each
statistic's reference. `envepi.assessment` has the full checks.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from envepi.components import Observations
from envepi.core.linear_predictor import Predictor
from envepi.core.posterior import Posterior
from envepi.core.spec import Outcome, spec_of

# Eight draws, or as few as two where there are rows enough to make up this many residuals.
_MOST_DRAWS = 8
_FEWEST_DRAWS = 2
_ENOUGH_RESIDUALS = 200_000
# Of more rows than this, only some areas' are checked.
_MOST_ROWS = 1_000_000
# A misfit is noted if it is this many standard errors beyond chance, and large enough to matter.
_BEYOND_CHANCE = 3.7
_OVERDISPERSED = 1.15
_UNDERDISPERSED = 0.7
_CORRELATED = 0.1
_PATTERNED = 1.5
_EXCESS_ZEROS = 1.15
# Residuals are added up over runs of so many steps to show a slow drift.
_RUN = 28
# Beyond this linear predictor the chains have gone astray, and no counts can be simulated.
_ASTRAY = 30


@dataclass(frozen=True, eq=False)
class Residuals:
    """The real and the simulated outcomes less their mean, and their variance: rows × draws."""

    real: np.ndarray
    simulated: np.ndarray
    variance: np.ndarray

    def added_by(self, groups: np.ndarray) -> "Residuals":
        """The sums over each group of rows, in the order of the groups' labels."""
        index = np.unique(groups, return_inverse=True)[1]

        def added(values: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(index, draw) for draw in values.T])

        return Residuals(added(self.real), added(self.simulated), added(self.variance))

    def pearson(self) -> tuple[np.ndarray, np.ndarray]:
        """Both kinds in standard deviations. A row that is alone in its stratum has zeros."""
        spread = np.sqrt(np.where(self.variance > 0, self.variance, np.inf))
        return self.real / spread, self.simulated / spread


def misfit_notes(fit: Posterior) -> tuple[str, ...]:
    """What the residuals of each outcome show, and what to try."""
    notes: list[str | None] = []
    for outcome in map(_in_some_areas, spec_of(fit.model).outcomes):
        try:
            residuals = _residuals(_with_few_draws(fit, len(outcome.data._order)), outcome)
        # A user's own graph can fail in any way, and that must not cost them their draws.
        except Exception as error:
            notes.append(f"The residuals of {outcome.name} could not be checked: {error}")
            continue
        if residuals is not None:
            totals = residuals.added_by(_steps(outcome.data))
            dispersion = _dispersion(outcome.data, residuals, totals)
            notes.append(dispersion or _zeros(outcome.data, residuals))
            notes.append(_time(outcome.data, residuals, totals))
    return tuple(note for note in notes if note is not None)


def _in_some_areas(outcome: Outcome) -> Outcome:
    """The outcome in evenly spaced areas, if it has very many rows."""
    data = outcome.data
    if (stride := len(data._order) // _MOST_ROWS + 1) == 1:
        return outcome
    areas = data.area_index[data._order]
    kept = np.flatnonzero((areas - areas[0]) % stride == 0)
    some = replace(data, _order=data._order[kept], _family=data._family.take(kept))
    return replace(outcome, data=some)


def _with_few_draws(fit: Posterior, rows: int) -> Posterior:
    """Evenly spaced draws of one chain: too few to be worth compiling a graph for."""
    total = fit._whole.sizes["draw"]
    wanted = min(max(_ENOUGH_RESIDUALS // rows, _FEWEST_DRAWS), _MOST_DRAWS)
    chosen = np.linspace(0, total, min(wanted, total), endpoint=False).astype(int)
    idata = xr.DataTree.from_dict({"posterior": fit._whole.isel(chain=[0], draw=chosen)})
    idata.attrs = fit.idata.attrs
    return replace(fit, idata=idata)


def _residuals(fit: Posterior, outcome: Outcome) -> Residuals | None:
    predictor = Predictor(fit, outcome)
    eta = predictor.at(outcome.data._order)
    family = outcome.data._family
    if not np.isfinite(eta).all() or (family.link == "log" and eta.max() > _ASTRAY):
        return None
    mean, variance = family.moments(eta, predictor.phi)
    simulated = family.draw(eta, predictor.phi, fit._generator(purpose=2))
    return Residuals(family.y[:, None] - mean, simulated - mean, variance)


def _variance_ratio(residuals: Residuals) -> tuple[float, float]:
    """The real residuals' variance over the simulated ones', and its z score against 1."""
    real, simulated = (values**2 for values in residuals.pearson())
    # Strata can fix a group's total, which leaves nothing to check.
    if simulated.mean() < 0.05 or len(real) < 4:
        return 1.0, 0.0
    ratio = float(real.mean() / simulated.mean())
    # A sum of squares is close to a scaled chi-square with the same mean and variance.
    freedom = 2 * len(real) / max(simulated.var() / simulated.mean() ** 2, 2)
    upper_tail = special.fdtrc(freedom, freedom * simulated.shape[1], ratio)
    return ratio, float(-special.ndtri(upper_tail))


def _dispersion(data: Observations, residuals: Residuals, totals: Residuals) -> str | None:
    """``totals`` are the residuals added up over the areas, at each time."""
    outcome = data.formula.outcome
    ratio, z = _variance_ratio(residuals)
    if ratio < _UNDERDISPERSED and z < -_BEYOND_CHANCE and data._family.discrete:
        return (
            f"{outcome} is underdispersed: it has {ratio:.2f} times the variance that the model "
            "expects, so intervals are too wide. Check that it holds raw counts, not smoothed ones."
        )
    if ratio > _OVERDISPERSED and z > _BEYOND_CHANCE:
        advice = "Look for outliers, and for a missing term or area effect."
        if data.family == "poisson":
            advice = (
                "Try family='negative_binomial' or 'quasi_poisson', and look for a missing term."
            )
        elif data.family == "zero_inflated_poisson":
            advice = "Try family='zero_inflated_negative_binomial', and look for a missing term."
        return (
            f"{outcome} is overdispersed: it has {ratio:.2f} times the variance that the model "
            f"allows, so intervals are too narrow, by a factor of about {np.sqrt(ratio):.2f}. "
            + advice
        )

    # Small areas' own noise hides the shocks that they share.
    ratio, z = _variance_ratio(totals)
    if ratio > _PATTERNED and z > _BEYOND_CHANCE and data._family.discrete:
        return (
            f"Added up over the areas, {outcome} is overdispersed: it has {ratio:.2f} times the "
            "variance that the model allows, so the intervals of an exposure that the areas share "
            "are too narrow. Add terms for what moves them together, such as holidays or influenza."
        )
    return None


def _zeros(data: Observations, residuals: Residuals) -> str | None:
    """A note of more zeros than the model makes, though the variance is right."""
    if data.link != "log" or data.strata is not None or data._family.inflated or data._family.quasi:
        return None
    y = data._family.y
    simulated = residuals.simulated - residuals.real + y[:, None]
    seen = np.count_nonzero(y == 0)
    expected = np.count_nonzero(simulated < 0.5) / simulated.shape[1]
    # The zeros vary less than a Poisson count does, and its square root has a variance of 1/4.
    z = 2 * (np.sqrt(seen) - np.sqrt(expected)) / np.sqrt(1 + 1 / simulated.shape[1])
    if seen < _EXCESS_ZEROS * expected or z < _BEYOND_CHANCE:
        return None
    family = "poisson" if data.family == "poisson" else "negative_binomial"
    return (
        f"{data.formula.outcome} has too many zeros: {seen:,}, where the model expects about "
        f"{expected:,.0f}. If some stand for unknown counts, make them NaN. Otherwise try "
        f"family='zero_inflated_{family}'."
    )


def _time(data: Observations, residuals: Residuals, totals: Residuals) -> str | None:
    steps = _steps(data)
    series = data.panel._series[data.rows[data._order]]
    distinct = np.unique(steps)
    noise = max(_variance_ratio(totals)[0], 1)

    def stands_out(groups: np.ndarray) -> bool:
        """Whether sums over these groups of times vary more than the times' own noise explains."""
        sums = totals.added_by(groups)
        scaled = Residuals(sums.real / np.sqrt(noise), sums.simulated, sums.variance)
        ratio, z = _variance_ratio(scaled)
        return ratio > _PATTERNED and z > _BEYOND_CHANCE

    found = []
    months = _months(data, distinct)
    if months is not None and stands_out(months):
        found.append("a season")
    correlation = max(
        _autocorrelation(residuals, series, steps),
        _autocorrelation(totals, np.zeros_like(distinct), distinct),
    )
    if correlation > _CORRELATED:
        found.append(f"autocorrelation ({correlation:.2f} from one step to the next)")
    elif not found and stands_out(distinct // _RUN):
        found.append("autocorrelation, as a slow drift")
    if not found:
        return None
    advice = "a spline of time with more df" if data.strata is None else "shorter strata"
    return (
        f"The residuals of {data.formula.outcome} still show {' and '.join(found)}. What is left "
        f"over time can pass for an effect of exposure, and makes intervals too narrow. Try "
        f"{advice}, or a term for epidemics, and see whether the effect moves."
    )


def _steps(data: Observations) -> np.ndarray:
    return data.panel.step_index[data.rows[data._order]]


def _months(data: Observations, steps: np.ndarray) -> np.ndarray | None:
    """The month of each of these steps, if times are dates."""
    panel = data.panel
    times = None if panel.time is None else pd.Index(panel.frame[panel.time])
    if not isinstance(times, pd.DatetimeIndex):
        return None
    every, first = np.unique(panel.step_index, return_index=True)
    return times[first[np.searchsorted(every, steps)]].month.to_numpy()


def _autocorrelation(residuals: Residuals, areas: np.ndarray, steps: np.ndarray) -> float:
    """The excess correlation of an area's consecutive residuals, or 0 if it may be chance."""
    order = np.lexsort((steps, areas))
    consecutive = (np.diff(steps[order]) == 1) & (np.diff(areas[order]) == 0)
    earlier = order[:-1][consecutive]
    later = order[1:][consecutive]
    real, simulated = residuals.pearson()
    if len(later) == 0 or not real.any() or not simulated.any():
        return 0.0

    def correlation(values: np.ndarray) -> float:
        products = values.take(earlier, axis=0) * values.take(later, axis=0)
        return float(products.mean() / np.mean(values**2))

    excess = correlation(real) - correlation(simulated)
    standard_error = np.sqrt((1 + 1 / simulated.shape[1]) / len(later))
    return excess if excess > _BEYOND_CHANCE * standard_error else 0.0
