"""The observed outcome."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.common.attachment import tag_variables
from envepi.components.declarations import positive, precision
from envepi.core.conditional_families import ConditionalPoisson
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.rows import use
from envepi.core.spec import Outcome, dimension, spec_of, storable
from envepi.priors import Prior
from envepi.priors.table import Priors


def likelihood(
    data: Observations,
    predictor: TensorVariable,
    *,
    name: str | None = None,
    priors: Priors = "default",
) -> TensorVariable:
    """Observe the outcome, given a linear predictor for each of ``data.rows``.

    The log of ``expected`` is added here, and rows without an outcome are left out. The variable
    has the outcome's name and the dimension ``row``, whose labels index ``panel.frame``. The
    negative binomial adds ``overdispersion.alpha`` (variance ``μ + μ²/α``); the Poisson-lognormal
    ``overdispersion.sigma``, the standard deviation of normal noise on each log rate, which is
    integrated out; and the Gaussian ``residual.sigma``. A zero-inflated family also adds
    ``zero_inflation.probability``, the chance of a structural zero; its predictor is that of the
    other rows. With strata the dimensions are ``stratum`` and ``place`` (zero-padded), and the unit
    of pointwise likelihood is the stratum.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    predictor
        The sum of the components, on the scale of the link.
    name
        In a model of several outcomes, it gives each its own dispersion, such as
        ``<name>.overdispersion.sigma``.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The observed variable.

    Examples
    --------
    A model of a simulated city, composed by hand:

    >>> import pymc as pm
    >>> import envepi
    >>> from envepi import bases, components, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> data = components.observations(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> with pm.Model() as model:
    ...     eta = components.covariates(data) + components.crossbasis(data, heat)
    ...     eta += components.spatial_effect(data, "leroux")[data.area_index]
    ...     deaths = components.likelihood(data, eta)
    >>> envepi.fit(model, "laplace", seed=1, progressbar=False).diagnostics.converged
    True
    """
    use(data)
    family = data._family
    model = pm.modelcontext(None)
    predictor = pt.as_tensor(predictor)
    if predictor.ndim > 1 or predictor.type.shape not in ((), (1,), (None,), data.rows.shape):
        raise ValueError(
            f"The predictor needs a value for each of the {len(data.rows):,} rows, but has shape "
            f"{predictor.type.shape}. Index an area effect by data.area_index."
        )
    dispersion = Weight()
    if family.dispersion is not None:
        tau, sigma, what = family.dispersion
        if name is not None:
            tau = storable(f"{name}.{tau}")
            sigma = storable(f"{name}.{sigma}")
        typical = family.unit if family.link == "identity" else 0.3
        dispersion = precision(priors, (tau, sigma), what, typical=typical)
    inflation = _odds_of_a_zero(priors, name) if family.inflated else None

    eta = predictor + data.offset
    fine = None
    if data._sums is not None:
        fine = data
        data = data._sums
        family = data._family
        eta = pt.log(pt.zeros(len(data.rows))[pt.constant(fine._period)].inc(pt.exp(eta)))
        spec_of().descriptions["Days"] = (
            f"Each outcome is the sum of the rates of its days: the {data.panel.step} that "
            f"{'holds' if data.panel.step.unit in ('month', 'year') else 'begins on'} its date."
        )
    if not np.array_equal(data._order, np.arange(len(data.rows))):
        eta = eta[pt.constant(data._order)]
    name = storable(data.formula.outcome)
    labels: dict[str, Any] = {"row": data.rows[data._order]}
    if isinstance(family, ConditionalPoisson) and not family.quasi:
        labels = {"stratum": range(len(family.slots)), "place": range(family.slots.shape[1])}
    prefix = f"{name}." if spec_of().outcomes else ""
    dims = tuple(dimension(prefix + dim, values) for dim, values in labels.items())
    outcome = Outcome(name, data, predictor, dispersion, inflation, fine)
    spec_of().outcomes.append(outcome)
    phi = [weight.value(model) for weight in outcome.parameters]
    observed = family.observe(name, eta, phi[0] if len(phi) == 1 else phi, dims=dims)
    tag_variables(model)
    return observed


def _odds_of_a_zero(priors: Priors, outcome: str | None) -> Weight:
    """Declare the probability of a structural zero, which is uniform by default."""
    name = "zero_inflation.probability"
    probability = positive(
        priors,
        name if outcome is None else storable(f"{outcome}.{name}"),
        "probability that a row is a structural zero",
        Prior("Beta", alpha=1, beta=1),
        upper=1,
        start=0.2,
    )
    return probability.weight() * probability.weight().complement(1) ** -1
