"""Posterior predictive checks of the outcome's distribution.

Each statistic is computed at a posterior draw twice: for the data, and for outcomes simulated from
that draw. Under strata the simulated outcomes keep each stratum's total.
"""

from numbers import Integral

import numpy as np
import pandas as pd

from envepi.assessment._replicates import Replicates, against_reference, pearson
from envepi.assessment._units import row_labels
from envepi.core.families import Family
from envepi.core.quasi_poisson import require_likelihood
from envepi.inference import Fit


def p_values(
    fit: Fit, *, draws: int = 400, seed: int | None = None, outcome: str | None = None
) -> pd.DataFrame:
    """Bayesian p-values: near 0.5 is good, and near 0 or 1 is a poor fit.

    ``mid_p`` is ``P(y > y_rep) + ½ P(y = y_rep)``, averaged over rows (Zaccardi et al.), and is
    ``ok`` from 0.1 to 0.9. ``chi_square`` is ``Σ (y − mean)² / variance`` (Gamerman et al. 2022),
    whose ``p`` is small if the data are overdispersed.

    Parameters
    ----------
    fit
        The fit to check.
    draws
        How many posterior draws to use, evenly spaced.
    seed
        For the replicates. By default the fit's, so that a check repeats.
    outcome
        The observed variable, if there are several. By default the health outcome.

    Returns
    -------
    A table with a line for each statistic. Every check has these columns: ``observed``, the
    statistic's posterior mean; ``lower`` and ``upper``, its 95% interval in replicated data; ``p``,
    the probability that the replicated one is the larger; and ``ok``, whether that is from 0.025 to
    0.975.

    Examples
    --------
    >>> import envepi
    >>> from envepi import assessment, bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> table = assessment.p_values(fit)
    >>> table.index.tolist()
    ['chi_square', 'mid_p']
    >>> table.loc["mid_p", "p"].round(1).item()
    0.5
    """
    replicates = Replicates.of(fit, draws, seed, outcome)
    require_likelihood(replicates.data._family, "a check of its distribution")
    pairs = []
    mid = 0.0
    for observed, replicated, variance in replicates.errors():
        mid += 0.5 * (1 + np.sign(observed - replicated)).mean(axis=0).sum()
        both = observed, replicated
        pairs.append([(pearson(e, variance) ** 2).sum(axis=0, keepdims=True) for e in both])
    mid /= len(replicates.chosen)
    table = against_reference(pairs, pd.Index(["chi_square"], name="statistic"))
    table.loc["mid_p"] = [np.nan, np.nan, np.nan, mid, bool(0.1 <= mid <= 0.9)]
    return replicates.vouched(table, "p_values")


def residuals(
    fit: Fit, *, draws: int = 400, seed: int | None = None, outcome: str | None = None
) -> pd.DataFrame:
    """Each row of the likelihood against its posterior predictive distribution.

    Parameters
    ----------
    fit
        The fit to check.
    draws, seed, outcome
        As in :func:`p_values`.

    Returns
    -------
    A table by area and time, with the columns ``observed``, ``expected``, the ``pearson`` residual,
    the row's ``mid_p`` and its ``pit`` (randomised for counts).
    """
    replicates = Replicates.of(fit, draws, seed, outcome)
    require_likelihood(replicates.data._family, "a check of its distribution")
    family = replicates.data._family
    y = replicates.data._family.y
    sums = np.zeros((4, len(y)))
    for eta, phi in replicates.parameters():
        parts = *family.moments(eta, phi), *_step(family, y[:, None], eta, phi)
        sums += [part.sum(axis=1) for part in parts]
    mean, variance, below, mass = sums / len(replicates.chosen)
    table = pd.DataFrame(
        {
            "observed": y,
            "expected": mean,
            "pearson": pearson(y - mean, variance),
            "mid_p": below + mass / 2,
            "pit": below + mass * replicates.rng.random(len(y)),
        },
        index=row_labels(replicates.data, replicates.rows),
    )
    return replicates.vouched(table.iloc[np.argsort(replicates.rows)], "residuals")


def pit(
    fit: Fit,
    *,
    bins: int = 10,
    draws: int = 200,
    seed: int | None = None,
    outcome: str | None = None,
) -> pd.DataFrame:
    """The histogram of the probability integral transform, as a density: flat at 1 is good.

    A U shape means that the data vary more than the model allows, and a hump that they vary less.
    Counts are randomised within their step of the distribution.

    Parameters
    ----------
    fit
        The fit to check.
    bins
        The number of equal bins from 0 to 1.
    draws, seed, outcome
        As in :func:`p_values`.

    Returns
    -------
    A table with a line for each bin, and the columns of :func:`p_values`. ``attrs["p"]`` is the
    probability that a replicated histogram is further from flat.
    """
    if not (isinstance(bins, Integral) and bins >= 2):
        raise ValueError(f"bins must be a whole number, 2 or more, not {bins!r}.")
    replicates = Replicates.of(fit, draws, seed, outcome)
    require_likelihood(replicates.data._family, "a check of its distribution")
    pairs = []
    family = replicates.data._family
    rng = replicates.rng

    def transform(y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        below, mass = _step(family, y, eta, phi)
        return below + mass * rng.random(eta.shape)

    def density(u: np.ndarray) -> np.ndarray:
        cells = (u * bins).astype(int).clip(0, bins - 1) * u.shape[1] + np.arange(u.shape[1])
        counts = np.bincount(cells.ravel(), minlength=bins * u.shape[1])
        return counts.reshape(bins, -1) * bins / len(u)

    for eta, phi in replicates.parameters():
        # Where rows are independent, a replicate's transforms are just independent uniforms.
        if replicates.data.strata is None:
            reference = rng.random(eta.shape)
        else:
            reference = transform(family.draw(eta, phi, rng), eta, phi)
        pairs.append([density(transform(family.y[:, None], eta, phi)), density(reference)])
    observed, replicated = ((np.concatenate(pairs, axis=-1) - 1) ** 2).sum(axis=1)
    index = pd.IntervalIndex.from_breaks(np.arange(bins + 1) / bins, name="pit")
    table = against_reference(pairs, index)
    return replicates.vouched(table, "pit", p=float(np.mean(replicated >= observed)))


def _step(
    family: Family, y: np.ndarray, eta: np.ndarray, phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probability of an outcome below ``y``, and of ``y`` itself."""
    at_most = family.cdf(y, eta, phi)
    below = (y > 0) * family.cdf((y - 1).clip(0), eta, phi) if family.discrete else at_most
    return below, at_most - below
