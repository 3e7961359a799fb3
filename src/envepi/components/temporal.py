"""Random effects over time."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import fft

from envepi.components.declarations import precision, proportion
from envepi.components.variables import LOG_2PI, Whitened, area_variable, gaussian_variable
from envepi.core.lazy import lazy
from envepi.core.observations import Observations
from envepi.core.rows import use
from envepi.core.spec import derive, dimension, record, spec_of
from envepi.core.terms import TIME, GaussianTerm
from envepi.core.time_axis import Timeline, Walk
from envepi.data import Panel
from envepi.data.times import show
from envepi.priors import Prior
from envepi.priors.table import Priors


def timeline_of(where: Observations | Panel) -> tuple[Timeline, float, float]:
    """The times, the scale of the linear predictor, and the information at an average time."""
    if isinstance(where, Observations):
        use(where)
        timeline = where._timeline
        family = where._family
        unit = family.unit
        curvature = family.typical_curvature() * len(family.y) / len(timeline)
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
    walk_field(where, name, priors, order=2)
    trend = spec_of().priors.choose(
        priors,
        {f"{name}.trend": "linear change of the walk from the first time to the last"},
        (f"{name}.trend", Prior("Normal", mu=0, sigma=2.5 * unit)),
    )
    if isinstance(trend.setting, Prior):
        trend.setting.create(trend.name)
    else:
        derive(trend.name, lambda _: np.array(trend.setting))
    line = np.linspace(-0.5, 0.5, len(timeline))
    return derive(
        f"{name}.effect", lambda v: v[f"{name}.curve"] + v[trend.name][..., None] * line, ("time",)
    )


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
    walk = Walk.over(timeline, order)
    weight = precision(
        priors,
        (f"{name}.tau", f"{name}.sigma"),
        f"one step of the random walk{of}",
        typical=typical * unit / multiplier / walk.spread,
    )
    part = "effect" if order == 1 else "curve"
    term = GaussianTerm(f"{name}.{part}", ("time",), TIME, walk, (weight,))
    spec_of().structured.add(term.name)
    return term, area_variable(term, curvature * multiplier**2)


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
    names = (f"{name}.tau", f"{name}.sigma")
    what = "the autoregressive effect"
    tau = precision(priors, names, what, typical=0.5 * unit)
    rho, _ = proportion(priors, f"{name}.rho", "correlation from one step to the next")

    model = pm.modelcontext(None)
    size = len(timeline)
    gaps = timeline.gaps
    weights = pt.stack([pt.as_tensor(w.value(model), dtype="float64") for w in (tau, rho)])
    apart = lazy(lambda: np.subtract.outer(timeline.steps, timeline.steps).clip(0), (size, size))
    cosines = lazy(lambda: fft.dct(np.eye(size), axis=0, norm="ortho"), (size, size))

    def scales(w: Any) -> Any:
        return pt.sqrt(pt.concatenate([pt.ones(1), 1 - w[1] ** (2 * gaps)]) / w[0])

    def draw(w: Any, _: Any) -> Any:
        x = pt.tril(w[1] ** apart) @ (scales(w) * pm.Normal.dist(size=size))
        return pt.specify_shape(x, size)

    def logp(x: Any, w: Any) -> Any:
        shocks = pt.concatenate([x[:1], x[1:] - w[1] ** gaps * x[:-1]]) / scales(w)
        return -pt.log(scales(w)).sum() - 0.5 * (shocks @ shocks + size * LOG_2PI)

    def roots(w: Any) -> Any:
        # Cosines nearly diagonalise the precision, which is all that a sampler needs.
        waves = np.sin(np.pi * np.arange(size) / (2 * size)) ** 2
        r = w[1]
        prior = (1 - r) ** 2 + 4 * r * waves + 2 * r * (1 - r) / size
        return pt.sqrt(w[0] * prior / (1 - r**2) + curvature)

    transform = Whitened(
        lambda x, w: (cosines @ x) * roots(w),
        lambda z, w: (z / roots(w)) @ cosines,
        lambda w: -pt.log(roots(w)).sum(),
    )
    spec_of().structured.add(f"{name}.effect")
    return gaussian_variable(
        f"{name}.effect", ("time",), weights, np.zeros(size), draw, logp, transform
    )
