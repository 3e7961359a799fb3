"""The spatial dynamic generalised linear model for confounding (Zaccardi et al.)."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from envepi import components
from envepi.components.coefficients import coefficients
from envepi.components.interactions import interaction_field, kind_of_interaction
from envepi.components.spatial import area_field
from envepi.components.temporal import walk_field
from envepi.components.variables import by_row
from envepi.core.builders import builder, published
from envepi.core.designs import RowDesign
from envepi.core.latent import NotLatentGaussian, latent_model
from envepi.core.slope import Piece, Slope
from envepi.core.spec import add_engine, spec_of
from envepi.core.zero_inflated import refuse_zero_inflation
from envepi.data import Panel
from envepi.models._checks import finish
from envepi.models._local import ZACCARDI, exposure_rows, local_part, slope_name, trends_of
from envepi.models.sdglmc_model.engine import LatticeEngine
from envepi.models.sdglmc_model.lattice import Lattice
from envepi.priors import Prior
from envepi.priors.table import Priors

# An inverse gamma on a variance is that gamma on its precision. The slope's are those of the
# authors' own script, converted to exposure in µg/m³.
_VAGUE = Prior("Gamma", alpha=0.01, beta=0.01)
_FIXED = Prior("Normal", mu=0, sigma=1e3)
_PAPER = {
    **dict.fromkeys(["intercept", "beta"], _FIXED),
    **{f"intercept.{part}.tau": _VAGUE for part in ("area", "time", "interaction")},
    "overdispersion.tau": Prior("Gamma", alpha=1, beta=2.1e-5),
}
_PAPER_SLOPE = {
    "global": _FIXED,
    "time.tau": Prior("Gamma", alpha=10, beta=1e-6),
    "area.tau": Prior("Gamma", alpha=1, beta=1e-8),
}
# How much a standard deviation of local exposure is expected to vary in its effect.
_SLOPE_VARIES = 0.05


@published(ZACCARDI)
@builder
def sdglmc(
    panel: Panel,
    formula: str,
    *,
    exposure: str | Sequence[str],
    trend: str | Mapping[str, str | None] | None = "auto",
    interaction: str | None = "auto",
    spatial: str | None = "auto",
    family: str = "poisson_lognormal",
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """A linear effect that varies in space and time, under smooth unmeasured confounding.

    For area ``i`` at time ``t``, with exposure ``X`` and its trend ``X̂``::

        log E y[i, t] = log expected + β₀[i, t] + β₁[i, t] (X − X̂) + Mᵀ α + u[i, t]
        β₀[i, t] = δ̄₀ + δ₀[i] + δ₀[t] + δ₀*[i, t]        β₁[i, t] = δ̄₁ + δ₁[i] + δ₁[t]

    ``δ̄₀`` is ``intercept`` and ``δ̄₁`` is ``slope.global``. The ICAR effects ``δ[i]`` are
    ``intercept.area.effect`` and ``slope.area.effect``, the random walks ``δ[t]`` are
    ``intercept.time.effect`` and ``slope.time.effect``, and ``δ₀*`` is
    ``intercept.interaction.effect``; each has a ``.sigma``. ``α`` is ``beta.<term>``. The noise
    ``u``, with standard deviation ``overdispersion.sigma``, is integrated out.

    Parameters
    ----------
    panel
        The outcome, exposure and confounders, by area and time.
    formula
        The outcome and the measured confounders ``M``, as in ``"deaths ~ ns(temp, df=7)"``.
    exposure
        The column that holds ``X``, or a list of them. Then each has its own ``β₁``, named as in
        ``slope.pm25.global``, and the model is sampled by NUTS.
    trend
        A column that holds ``X̂``; ``"auto"`` for :func:`envepi.bases.exposure_trend` with its
        defaults; or None for the paper's single-step variant, in which ``X̂`` is the overall mean.
        For several exposures, give columns by exposure.
    interaction
        ``"T2"`` to ``"T5"``, as in :func:`envepi.components.interaction`; or ``"T1"`` or None for
        no ``δ₀*``, since ``u`` is unstructured already. ``"auto"`` is ``"T4"`` with a map, ``"T2"``
        without one, and ``"T1"`` for one series.
    spatial
        The prior for both ``δ[i]``, as in :func:`envepi.components.spatial_effect`, or None for
        none. ``"auto"`` is ``"icar"`` with a map, ``"iid"`` without one, and None for one series.
    family, expected, trials, subset
        As in :func:`envepi.components.observations`.
    priors
        ``"default"``, ``"paper"`` (for exposure in µg/m³), a mapping or a ``PriorSet``.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` samples by ``"hmc"`` where that sampler can read it.
    """
    options = {"family": family, "expected": expected, "trials": trials, "subset": subset}
    trends = trends_of(exposure, trend)
    data = exposure_rows(panel, formula, trends, **options)
    panel._require_no_groups("models.sdglmc")
    refuse_zero_inflation(data._family, "sdglmc")
    if structured := data.formula.structured_terms(panel.variables.columns):
        raise ValueError(
            f"sdglmc has its own effects of area and time, and cannot take {structured[0].label}. "
            "Write C(...) or ns(...), or use models.glmm or models.hierarchical_glm."
        )
    local = {}
    for name, own in trends.items():
        values = local_part(data, name, own)
        local[slope_name(name, trends)] = values - values.mean() * (own is None)
    mapped = panel.geography is not None and panel.geography.adjacency.count_nonzero() > 0
    many = len(panel.areas) > 1
    if spatial == "auto":
        spatial = "icar" if mapped else "iid" if many else None
    if interaction == "auto":
        interaction = "T4" if mapped else "T2" if many else None
    kind = "T1" if interaction is None else kind_of_interaction(interaction)
    designs: dict[str, RowDesign | None] = {"intercept": None}
    scales: dict[str, dict[str, Any]] = {"intercept": {}}
    for part, values in local.items():
        designs[part] = RowDesign(values[:, None], np.arange(len(values)))
        scales[part] = {"typical": _SLOPE_VARIES, "multiplier": float(values.std())}

    with pm.Model() as model:
        spec_of().priors.paper.update(_PAPER)
        eta = components.covariates(data, priors=priors)
        for part, values in local.items():
            spec_of().priors.paper.update({f"{part}.{k}": x for k, x in _PAPER_SLOPE.items()})
            eta += _global_slope(data, f"{part}.global", values, priors)
        for part, scale in scales.items():
            terms = [walk_field(data, f"{part}.time", priors, of=f" of the {part}", **scale)[0]]
            if spatial is not None:
                name = f"{part}.area"
                terms += area_field(
                    data, spatial, name, False, priors, of=f" on the {part}", **scale
                )[0]
            for term in terms:
                eta += by_row(data, model[term.name], replace(term, design=designs[part]))
        if kind != "T1":
            term, effect = interaction_field(data, kind, "intercept.interaction", priors)
            eta += by_row(data, effect, term)
        components.likelihood(data, eta, priors=priors)
        pieces = ["global", "time.effect", *["area.effect"] * (spatial is not None)]
        for name, part in zip(trends, local, strict=True):
            own_pieces = tuple(Piece(f"{part}.{piece}") for piece in pieces)
            spec_of().add_slope(Slope(name, data.times, panel.areas, own_pieces))
        # A prior that is no Gaussian term leaves the model to NUTS on the graph.
        with suppress(NotLatentGaussian):
            if len(local) == 1:
                add_engine(LatticeEngine(Lattice(latent_model(model), local["slope"])))
    return finish(model, best_method="hmc" if len(local) == 1 else "nuts")


def _global_slope(
    data: components.Observations, name: str, local: np.ndarray, priors: Priors
) -> TensorVariable:
    entry = spec_of().priors.choose(
        priors,
        {name: "mean change in the linear predictor for a unit of local exposure"},
        (name, Prior("ScaledNormal", sigma=data._family.unit)),
    )
    # Centring changes only the meaning of the intercept, as it does for covariates.
    column = local - local.mean() * ("intercept" in spec_of().priors.entries)
    design = RowDesign(column[:, None], np.arange(len(column)))
    return coefficients(data, entry, (), design, standardised=lambda: np.eye(1) * local.var())
