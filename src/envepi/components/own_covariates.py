"""Covariates whose coefficients differ between areas, such as each area's own season."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.bases import Design, Formula
from envepi.components.coefficients import coefficients, independent_scales
from envepi.components.default_priors import WIDE, area_spread, term_prior
from envepi.components.formula_terms import has_area_levels
from envepi.components.variables import area_term
from envepi.core.designs import RowDesign
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations, check_covariates
from envepi.core.precisions import independent
from envepi.core.rows import use
from envepi.core.spec import dimension, record, spec_of
from envepi.core.terms import AREA, GaussianTerm
from envepi.priors import Prior
from envepi.priors.table import Priors

# Quijal-Zamorano et al.'s prior for every coefficient that is not pooled.
WINBUGS_VAGUE = Prior("Normal", mu=0, tau=0.001)


def area_covariates(
    data: Observations, terms: str, *, name: str = "area_terms", priors: Priors = "default"
) -> TensorVariable:
    """An intercept and covariates for each area, as their contribution to each row.

    An area's coefficients are ``<name>.mean`` plus its ``<name>.deviation``, and its level is
    ``<name>.intercept``; no area borrows from its neighbours. By default the mean has a
    covariate's prior, and a deviation moves the linear predictor by about 0.5 over its column's
    range, which keeps areas with few events stable. The paper's priors fix the mean at zero and
    leave the deviations vague. If the model's formula gives the areas their levels, by
    ``spatial(...)`` or ``iid(...)``, there is no ``<name>.intercept``.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    terms
        The right side of a formula.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    use(data)
    if data.strata is not None:
        raise ValueError("Strata already give each area its own level and season.")
    formula = area_formula(data, terms)
    check_covariates(data.panel, formula)
    design = formula.design(data.panel.variables, data.rows, compact=True)
    design.check_rank(data.observed)
    return own_covariates(data, design, terms, name, priors, mean=True)


def area_formula(data: Observations, terms: str) -> Formula:
    """The formula of the outcome on each area's own terms."""
    if not isinstance(terms, str) or "~" in terms:
        raise ValueError(f"Give only the right side of a formula, not {terms!r}.")
    return Formula(f"`{data.formula.outcome}` ~ {terms}")


def own_covariates(
    data: Observations, design: Design, terms: str, name: str, priors: Priors, mean: bool = False
) -> TensorVariable:
    """The work of :func:`area_covariates`; without ``mean``, other terms must stand for that."""
    unit = data._family.unit
    area = dimension("area", data.panel.areas)

    structure = independent(len(data.panel.areas))
    wide = Prior("ScaledNormal", sigma=WIDE * unit)

    def precision(
        part: str, meaning: str, sigma: float, ranges: np.ndarray, original: Prior | None = None
    ) -> tuple[Weight]:
        key = f"{name}.{part}"
        default = Prior("ScaledNormal", sigma=sigma * unit)
        entry = spec_of().priors.choose(
            priors, {key: meaning}, (key, default), (key, WINBUGS_VAGUE), original=original
        )
        scales, standardised = independent_scales(entry, len(ranges))
        return (Weight((ranges**standardised / scales) ** 2),)

    pieces = []
    # Free levels would leave nothing for the formula's own area effect to describe.
    if not has_area_levels(data):
        meaning = "each area's level, about the intercept"
        weights = precision("intercept", meaning, area_spread(data), np.ones(1), wide)
        level = GaussianTerm(f"{name}.intercept", (area,), AREA, structure, weights)
        pieces.append(area_term(data, level))
    if design.terms:
        columns = RowDesign.of_terms(design, list(design.terms))
        columns = RowDesign(columns.table - columns.table.mean(axis=0), columns.index)
        labels = [label for term in design.terms.values() for label in term.columns]
        dims = (area, dimension(f"{name}.column", labels))
        ranges = np.ptp(columns.table, axis=0)
        if mean:
            key = f"{name}.mean"
            entry = spec_of().priors.choose(
                priors,
                {key: f"what the areas' coefficients of {terms} have in common"},
                (key, term_prior(data, columns)),
                (key, 0.0),
                original=wide,
            )
            pieces.append(
                coefficients(
                    data, entry, dims[1:], columns, standardised=lambda: np.diag(ranges**2)
                )
            )
        weights = precision(
            "deviation", f"each area's own part of the coefficients of {terms}", 0.5, ranges
        )
        pieces.append(
            area_term(
                data, GaussianTerm(f"{name}.deviation", dims, AREA, structure, weights, columns)
            )
        )
    return pt.add(*pieces) if pieces else record(pt.zeros(len(data.rows)))
