"""Random effects over time."""

import numpy as np
from pytensor.tensor import TensorVariable

from envepi.components.coefficients import coefficients
from envepi.components.declarations import precision, proportion
from envepi.components.separable import separable_variable
from envepi.components.variables import area_variable, level_curvature
from envepi.core.designs import RowDesign
from envepi.core.observations import Observations
from envepi.core.rows import use
from envepi.core.spec import derive, dimension, record, spec_of
from envepi.core.terms import TIME, AxisPrior, GaussianTerm
from envepi.core.time_axis import Timeline
from envepi.core.walks import FirstOrderAutoregression, Walk
from envepi.data import Panel
from envepi.data.times import show
from envepi.priors import Prior
from envepi.priors.table import Entry, Priors


def timeline_of(where: Observations | Panel) -> tuple[Timeline, float, float]:
    """The times, the scale of the linear predictor, and the information at an average time."""
    if isinstance(where, Observations):
        use(where)
        timeline = where._timeline
        unit = where._family.unit
        curvature = level_curvature(where, len(timeline))
    elif isinstance(where, Panel):
        timeline = Timeline.of(where)
        unit = 1.0
        curvature = 0.0
    else:
        raise TypeError(f"Expected observations or a Panel, not {type(where).__name__}.")
    if len(timeline) < 3:
        raise ValueError(f"An effect over time needs at least 3 times, not {len(timeline)}.")
    dimension("time", timeline.labels)
    return timeline, unit, curvature


def random_walk(
    where: Observations | Panel,
    order: int = 1,
    *,
    name: str = "temporal",
    priors: Priors = "default",
) -> TensorVariable:
    """A walk that sums to zero, ``<name>.effect``; ``effect[data.time_index]`` gives it by row.

    Its differences of that ``order`` are independent with standard deviation ``<name>.sigma``
    (or precision ``<name>.tau``) for each step of the calendar. The default prior expects the
    walk to vary by about 0.5 over the whole period, however long that is.

    A walk of first order crosses calendar gaps exactly. One of second order refuses them. It is
    ``<name>.curve``, which has no level and no linear trend, plus a line that rises by
    ``<name>.trend`` from the first time to the last.

    Parameters
    ----------
    where
        The observations or the panel whose times it covers.
    order
        1 or 2.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The effect at each time.
    """
    if order not in (1, 2):
        raise ValueError(f"A random walk's order is 1 or 2, not {order!r}.")
    if order == 1:
        term, effect = walk_field(where, name, priors)
        return record(effect, term, index=TIME)
    timeline, unit, _ = timeline_of(where)
    if (after := np.flatnonzero(timeline.gaps > 1)).size:
        first, last = show(timeline.labels[after[0] : after[0] + 2])
        raise ValueError(
            f"A walk of second order carries its slope from one step to the next, but the times "
            f"have {len(after):,} gap(s), the first from {first} to {last}. Use order=1 or ar1, "
            "or add rows for the absent times with the outcome missing."
        )
    curve, _ = walk_field(where, name, priors, order=2)
    trend = trend_prior(name, priors, unit)
    line = np.linspace(-0.5, 0.5, len(timeline))
    slope = None
    if isinstance(where, Observations):
        design = RowDesign(line[:, None], where.time_index)
        slope = coefficients(where, trend, (), design, standardised=lambda: np.eye(1))
    elif isinstance(trend.setting, Prior):
        trend.setting.create(trend.name)
    else:
        derive(trend.name, lambda _: np.array(trend.setting))

    effect = derive(
        f"{name}.effect", lambda v: v[curve.name] + v[trend.name][..., None] * line, ("time",)
    )
    # The effect is a sum of Gaussian terms if its line is one.
    for part in [part for part in spec_of().parts if part.tensor is slope]:
        record(effect, curve, *part.terms, fixed=part.fixed, index=TIME)
    return effect


def walk_field(
    where: Observations | Panel,
    name: str,
    priors: Priors,
    *,
    order: int = 1,
    typical: float = 0.5,
    multiplier: float = 1.0,
    of: str = "",
) -> tuple[GaussianTerm, TensorVariable]:
    """A walk's term and its variable; the keywords are as in `area_field`."""
    timeline, unit, curvature = timeline_of(where)
    walk = Walk.over(timeline.steps, order)
    prior = walk_prior(walk, name, priors, typical * unit / multiplier, of)
    part = "effect" if order == 1 else "curve"
    term = GaussianTerm(f"{name}.{part}", ("time",), TIME, walk, prior.weights)
    spec_of().structured.add(term.name)
    return term, area_variable(term, curvature * multiplier**2)


def walk_prior(walk: Walk, name: str, priors: Priors, typical: float, of: str = "") -> AxisPrior:
    """Declare the size of a walk's steps. By default the whole walk varies by about ``typical``."""
    names = f"{name}.tau", f"{name}.sigma"
    what = f"one step of the random walk{of}"
    return AxisPrior(walk, (precision(priors, names, what, typical=typical / walk.spread),))


def trend_prior(name: str, priors: Priors, unit: float) -> Entry:
    """The prior of the line that a walk of second order leaves free."""
    return spec_of().priors.choose(
        priors,
        {f"{name}.trend": "linear change of the walk from the first time to the last"},
        (f"{name}.trend", Prior("Normal", mu=0, sigma=2.5 * unit)),
    )


def autoregressive_prior(steps: np.ndarray, name: str, priors: Priors, unit: float) -> AxisPrior:
    """Declare a stationary AR(1)'s standard deviation and correlation."""
    names = f"{name}.tau", f"{name}.sigma"
    tau = precision(priors, names, "the autoregressive effect", typical=0.5 * unit)
    rho, _ = proportion(
        priors,
        f"{name}.rho",
        "correlation from one step to the next",
        limits=" For 1, use a random walk.",
    )
    structure = FirstOrderAutoregression.over(steps, stationary=True)
    weights = structure.weights(rho)
    return AxisPrior(structure, tuple(tau * weight for weight in weights))


def ar1(
    where: Observations | Panel, *, name: str = "temporal", priors: Priors = "default"
) -> TensorVariable:
    """A stationary AR(1) with mean zero, ``<name>.effect``, indexed as `random_walk` is.

    Its standard deviation is ``<name>.sigma``, and times ``k`` steps apart by the calendar have
    the correlation ``<name>.rho`` (from 0 to 1) to the power ``k``, so gaps are crossed exactly.

    Parameters
    ----------
    where
        The observations or the panel whose times it covers.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The effect at each time.
    """
    timeline, unit, curvature = timeline_of(where)
    prior = autoregressive_prior(timeline.steps, name, priors, unit)
    term = GaussianTerm(f"{name}.effect", ("time",), TIME, prior.structure, prior.weights)
    spec_of().structured.add(term.name)
    return record(separable_variable(term, curvature), term, index=TIME)
