"""The rows of a model: a panel's own, or the days that add up to its weeks or months."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from envepi.bases import CrossBasis, Formula
from envepi.common.messages import without_repeats
from envepi.core.observations import Observations, keeping, select_rows, without_unknown_levels
from envepi.core.summed import Summed
from envepi.data import Panel
from envepi.data.periods import periods_of


def observations(
    panel: Panel,
    formula: str,
    crossbasis: CrossBasis | Sequence[CrossBasis] = (),
    *,
    family: str = "poisson",
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    strata: str | Sequence[str] | None = None,
    fine: Panel | None = None,
) -> Observations:
    """Check a model's data and settle its rows. Components take the result first.

    Parameters
    ----------
    panel
        The outcome, exposures and covariates, by area and time.
    formula
        The outcome and the covariates, as in ``"deaths ~ C(dow)"``.
    crossbasis
        Every cross-basis that the model will hold: a row needs the full history of each.
    family
        ``"poisson"``, ``"quasi_poisson"``, ``"negative_binomial"``, ``"poisson_lognormal"``,
        ``"binomial"``, ``"gaussian"``, ``"zero_inflated_poisson"`` or
        ``"zero_inflated_negative_binomial"``.
    expected
        The column of population or expected counts (not its log).
    trials
        The column of denominators for the binomial family, where ``expected`` means the same.
        Without either, the outcome must be 0 or 1.
    subset
        A mask over ``panel.frame``: the rows to model. The others still serve as history.
    strata
        Columns such as ``["year", "month", "dow"]``. Each of their combinations in each area and
        group gets its own intercept, which is conditioned away: the case-crossover design. For
        counts only.
    fine
        For counts by week or month: a panel of the days, with the exposure. Each count is then the
        sum of its days' rates. A week begins on its date. Lags, ``t`` and the model's rows are in
        days, and the formula sees the columns of both panels.

    Returns
    -------
    The :class:`Observations`: the rows in use, and how many dropped out and why.

    Examples
    --------
    The first week of each simulated summer lacks a full history:

    >>> from envepi import bases, components, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, days=100)
    >>> heat = bases.CrossBasis("tmean", lag=7)
    >>> data = components.observations(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> len(city.panel), len(data.rows)
    (800, 744)
    """
    options: dict[str, Any] = {"family": family, "expected": expected, "trials": trials}
    with without_repeats():
        if fine is not None and strata is not None:
            raise ValueError("fine= is for design='time_series': a stratum of days has no count.")
        if fine is not None:
            return _summed_days(panel, fine, formula, crossbasis, subset, options)
        data = select_rows(panel, formula, crossbasis, subset=subset, strata=strata, **options)
        return without_unknown_levels(data, data.formula)


def _summed_days(
    panel: Panel,
    fine: Panel,
    formula: str,
    crossbasis: CrossBasis | Sequence[CrossBasis],
    subset: np.ndarray | None,
    options: dict[str, Any],
) -> Observations:
    """The days of those periods that have all their days, bound to the periods' outcomes."""
    outcome = Formula(formula).outcome
    sums = select_rows(panel, f"`{outcome}` ~ 1", subset=subset, **options)
    if sums.link != "log" or sums._family.inflated:
        raise ValueError(f"fine= adds up rates, which the {sums.family} family does not allow.")

    periods = periods_of(panel, fine)
    frame = panel.frame.drop(columns=panel.time)
    shared = [k for k in frame if k not in periods.days.frame or k == options["expected"]]
    table = periods.days.assign(**{str(name): periods.repeated(frame[name]) for name in shared})
    table = table._with_derived(**{outcome: periods.spread(panel.counts(outcome))})
    chosen = None if subset is None else np.isin(periods.row, sums.rows)
    days = select_rows(table, formula, crossbasis, subset=chosen, as_recorded=False, **options)
    days = without_unknown_levels(days, days.formula)

    row = periods.row[days.rows]
    whole = (np.bincount(row[row >= 0], minlength=len(panel)) == periods.length)[sums.rows]
    if not (whole & sums.observed).any():
        raise ValueError(f"No period has the exposure, with its lags, on all of its days. {days}")
    lost = {"lack some of their days, or those days' lags": int((~whole & sums.observed).sum())}
    sums = replace(
        keeping(sums, whole),
        formula=days.formula,
        dropped={reason: count for reason, count in {**sums.dropped, **lost}.items() if count},
        _family=sums._family.take(whole[sums._order]),
    )

    days = keeping(days, np.isin(row, sums.rows))
    period = np.searchsorted(sums.rows, periods.row[days.rows])
    family = Summed(
        table.counts(outcome)[days.rows[days._order]],
        totals=sums._family,
        period=np.searchsorted(sums._order, period[days._order]),
    )
    return replace(days, _family=family, _sums=sums, _period=period)
