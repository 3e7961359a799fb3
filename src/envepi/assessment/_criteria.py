"""One fit's information criteria."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors

from envepi.assessment._pointwise import Block, over_units
from envepi.assessment._units import Units, name_rows, units_of
from envepi.common.arguments import one_name
from envepi.common.messages import first_few, warn
from envepi.core.linear_predictor import Draws
from envepi.core.measures import UNCONVERGED, checked
from envepi.core.spec import spec_of
from envepi.inference import Fit
from envepi.numerics.pareto_smoothing import FEWEST_DRAWS, good_k, leave_one_out, log_mean_exp

TITLES = {
    "loo": "PSIS-LOO",
    "waic": "WAIC",
    "dic": "DIC",
    "dic_variance": "DIC (variance form)",
    "cv": "cross-validation",
}
_WAIC_LIMIT = 0.4
_MOST_ELEMENTS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """How well a model predicts, by one criterion. Made by :func:`score` or :func:`cross_validate`.

    Attributes
    ----------
    criterion
        One of :func:`envepi.compare`'s, or ``"cv"`` for cross-validation.
    pointwise
        A line for each row or stratum, with its ``elpd`` and, where they apply, its ``pareto_k`` or
        ``fold``.
    p
        The effective number of parameters; NaN for cross-validation.
    warnings
        Why the score may mislead, in plain words.
    converged
        Whether the fit, or that of every fold, converged.
    """

    criterion: str
    pointwise: pd.DataFrame
    p: float
    warnings: tuple[str, ...]
    converged: bool
    _units: Units
    # Groups of units whose errors go together, and the Monte Carlo error where it is not small.
    _clusters: np.ndarray | None = None
    _noise: float = 0.0

    @property
    def elpd(self) -> float:
        """The expected log predictive density: higher is better."""
        return float(self.pointwise["elpd"].to_numpy().sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`."""
        spread = standard_error(self.pointwise["elpd"].to_numpy(), self._clusters)
        return float(np.hypot(spread, self._noise))

    @property
    def ic(self) -> float:
        """The criterion on the deviance scale, −2 `elpd`: lower is better."""
        return -2 * self.elpd

    def __repr__(self) -> str:
        head = (
            f"{TITLES[self.criterion]} over {len(self.pointwise):,} {self._units.noun}: "
            f"elpd {self.elpd:,.1f} (se {self.se:,.1f}), ic {self.ic:,.1f}"
        )
        head += "." if np.isnan(self.p) else f", p {self.p:,.1f}."
        return "\n".join([head, *(f"- {line}" for line in self.warnings)])


def standard_error(terms: np.ndarray, clusters: np.ndarray | None) -> float:
    """That of a sum of terms, which are independent unless they share a cluster."""
    centred = terms - terms.mean()
    sums = centred if clusters is None else np.bincount(clusters, centred)
    return float(np.sqrt(len(sums) * sums.var(ddof=1)))


def check_criterion(criterion: str) -> None:
    one_name(criterion, "criterion=")
    if criterion not in _CRITERIA:
        hint = " For refits use assessment.cross_validate." * (criterion in ("cv", "kfold"))
        raise ValueError(
            f"There is no criterion {criterion!r}: use {', '.join(map(repr, _CRITERIA))}.{hint}"
        )


def score(fit: Fit, criterion: str = "loo", *, outcome: str | None = None) -> Score:
    """One fit's criterion, with its pointwise terms.

    Parameters
    ----------
    fit
        The fit to score.
    criterion
        As in :func:`envepi.compare`.
    outcome
        The observed variable, if there are several. By default the health outcome.

    Returns
    -------
    A :class:`Score`, which :func:`envepi.compare` takes in the fit's place.

    Examples
    --------
    >>> import envepi
    >>> from envepi import assessment, bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> result = assessment.score(fit)
    >>> result.pointwise.columns.tolist()
    ['elpd', 'pareto_k']
    >>> result.warnings
    ()
    """
    result = quiet_score(fit, criterion, outcome)
    if cautions := [line for line in result.warnings if not line.startswith(UNCONVERGED)]:
        warn(" ".join(cautions))
    return result


def quiet_score(fit: Fit, criterion: str, outcome: str | None) -> Score:
    """`score`, for callers that voice its warnings themselves."""
    check_criterion(criterion)
    units = units_of(checked(fit).model, outcome)
    draws = Draws(fit)
    if draws.count < FEWEST_DRAWS:
        raise ValueError(
            f"The fit has {draws.count} draws, too few for a criterion. Use 1,000 or more."
        )
    found = _CRITERIA[criterion](fit, units)
    table = pd.DataFrame(found.columns, index=units.labels)
    require_finite(table["elpd"])
    converged = fit._converged_or_warn()
    cautions = [f"{UNCONVERGED}."] * (not converged) + _own_noise(fit, units, draws)
    cautions += [found.caution] * bool(found.caution)
    return Score(criterion, table, found.p, tuple(cautions), converged, units, None, found.noise)


def require_finite(elpd: pd.Series) -> None:
    if (bad := ~np.isfinite(elpd.to_numpy())).any():
        raise ValueError(
            f"The log likelihood is not finite at {name_rows(elpd.index[bad])}: some draws make "
            "the outcome there impossible. Check those rows, and use firmer priors."
        )


@dataclass(frozen=True)
class _Found:
    columns: dict[str, np.ndarray]
    p: float
    caution: str = ""
    noise: float = 0.0


def _columns(fit: Fit, units: Units, work: Callable[[Block], Any]) -> list[np.ndarray]:
    blocks = over_units(fit, units.outcome, work)
    return [np.concatenate(pieces) for pieces in zip(*blocks, strict=True)]


def _loo(fit: Fit, units: Units) -> _Found:
    posterior = fit._whole
    efficiency = 1.0
    draws = Draws(fit).count
    if posterior.sizes["chain"] > 1:
        # A variable with a value for each row would cost more than the criterion.
        small = posterior[[name for name, v in posterior.items() if v[0, 0].size <= _MOST_ELEMENTS]]
        sizes = [ess.to_numpy().ravel() for ess in az.ess(small, method="mean").values()]
        efficiency = float(np.nanmean(np.concatenate(sizes))) / draws
    fitted, elpd, k = _columns(
        fit, units, lambda b: (log_mean_exp(b.values), *leave_one_out(b.values, efficiency))
    )
    caution = ""
    limit = good_k(draws)
    if (bad := np.flatnonzero(k > limit)).size:
        worst = units.labels[bad[np.argsort(-k[bad])]]
        caution = (
            f"LOO may be too optimistic: {len(bad):,} of {len(k):,} {units.noun} sway the fit too "
            f"much to be left out without refitting (Pareto k above {limit:.2f}, up to "
            f"{k[bad].max():.2f}: {name_rows(worst)}). Look at them"
            + (", or use assessment.cross_validate." if units.areas is None else ".")
        )
    return _Found({"elpd": elpd, "pareto_k": k}, float((fitted - elpd).sum()), caution)


def _waic(fit: Fit, units: Units) -> _Found:
    fitted, p = _columns(fit, units, lambda b: (log_mean_exp(b.values), b.values.var(1, ddof=1)))
    caution = ""
    if bad := np.count_nonzero(p > _WAIC_LIMIT):
        caution = (
            f"WAIC may be too optimistic: {bad:,} of {len(p):,} {units.noun} sway the fit strongly "
            f"(variance of the log likelihood above {_WAIC_LIMIT}). Use criterion='loo'."
        )
    return _Found({"elpd": fitted - p}, float(p.sum()), caution)


def _dic(fit: Fit, units: Units) -> _Found:
    mean, at_mean = _columns(fit, units, lambda b: (b.values.mean(axis=1), b.at_mean()))
    p = 2 * float((at_mean - mean).sum())
    caution = ""
    if p < 0:
        caution = (
            "DIC's effective number of parameters is negative: the posterior mean stands poorly "
            "for the posterior. Use criterion='loo' or 'dic_variance'."
        )
    return _Found({"elpd": 2 * mean - at_mean}, p, caution)


def _dic_variance(fit: Fit, units: Units) -> _Found:
    mean, sums = _columns(fit, units, lambda b: (b.values.mean(1), b.values.sum(0, keepdims=True)))
    total = sums.sum(axis=0)
    half = float(total.var(ddof=1))
    # The penalty belongs to no unit, so it is spread evenly; its Monte Carlo error is large.
    terms = (total - (total - total.mean()) ** 2).reshape(fit._whole.sizes["chain"], -1)
    noise = az.mcse(xr.Dataset({"x": (("chain", "draw"), terms)}), method="mean")["x"].item()
    return _Found({"elpd": mean - half / len(mean)}, 2 * half, noise=noise)


_CRITERIA = {"loo": _loo, "waic": _waic, "dic": _dic, "dic_variance": _dic_variance}


def _own_noise(fit: Fit, units: Units, draws: Draws) -> list[str]:
    """A caution if the outcome depends on a free variable with about a value for each row."""
    rows = len(units.y)
    free = [rv for rv in fit.model.free_RVs if rv.name not in spec_of(fit.model).structured]
    large = [rv for rv in free if draws[rv.name][0].size >= max(0.9 * rows, 2)]
    if large:
        others = [rv for rv in fit.model.basic_RVs if rv.name != units.outcome]
        parents = set(ancestors([fit.model[units.outcome]], blockers=others))
        large = [rv.name for rv in large if rv in parents]
    if not large:
        return []
    return [
        f"{first_few(large)} has a free value for each row, which is fitted to the very outcome "
        "that it predicts, so the criterion flatters this model. Integrate it out (for noise on "
        "rates, family='poisson_lognormal' does), or use assessment.cross_validate."
    ]
