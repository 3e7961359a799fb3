"""The intercept, the covariates and the structured terms of a formula."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.bases import Design
from envepi.components.coefficients import VAGUE, coefficients
from envepi.components.default_priors import WIDE, intercept_spread, term_prior
from envepi.components.formula_terms import structured_terms
from envepi.core.designs import RowDesign
from envepi.core.observations import Observations
from envepi.core.rows import use
from envepi.core.spec import dimension, record, spec_of, storable
from envepi.priors import Prior
from envepi.priors.table import Priors


def covariates(data: Observations, *, priors: Priors = "default") -> TensorVariable:
    """The right side of the formula, as its contribution to each row's linear predictor.

    Adds ``intercept``, and ``beta.<term>`` for each term, such as ``beta.C(dow)``; a prior for
    ``beta`` sets them all. Where there is an intercept the covariates are centred, so it is the
    linear predictor at their means and no prior depends on their origin. Strata take the
    intercept's place. Structured terms, such as ``rw1(t)`` or ``spatial("bym2")``, are added
    through their components: :func:`rw1_term`, :func:`spatial_term` and so on.

    Parameters
    ----------
    data
        The model's rows, from :func:`observations`.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A value for each of ``data.rows``.
    """
    use(data)
    design = data.formula.design(data.panel.variables, data.rows, fixed_only=True, compact=True)
    design.check_rank(data.observed)
    fixed = shared_covariates(data, design, priors)
    return sum(structured_terms(data, priors), start=fixed)


def shared_covariates(
    data: Observations, design: Design, priors: Priors, prefix: str = ""
) -> TensorVariable:
    """The fixed terms of :func:`covariates`, on a design for ``data.rows``."""
    use(data)
    unit = data._family.unit
    baseline = data._family.baseline(data.offset[data.observed])
    pieces = []
    if design.intercept and data.strata is None:
        name = f"{prefix}intercept"
        entry = spec_of().priors.choose(
            priors,
            {name: "linear predictor at average covariates and exposure"},
            (name, Prior("Normal", mu=baseline, sigma=intercept_spread(data) * unit)),
            (name, VAGUE),
            original=Prior("Normal", mu=baseline, sigma=WIDE * unit),
        )
        ones = RowDesign.ones(len(data.rows))
        pieces.append(
            coefficients(data, entry, (), ones, standardised=lambda: np.eye(1), start=baseline)
        )

    for label, term in design.terms.items():
        name = storable(f"{prefix}beta.{label}")
        columns = RowDesign.of_terms(design, [label])
        share = np.bincount(columns.index) / len(data.rows)
        table = columns.table - share @ columns.table if design.intercept else columns.table
        # With no intercept the covariates must carry the baseline.
        wide = Prior("ScaledNormal", sigma=WIDE * unit + (0 if design.intercept else abs(baseline)))
        default = term_prior(data, columns) if design.intercept else wide
        entry = spec_of().priors.choose(
            priors,
            {name: f"coefficients of {label}"},
            (name, default),
            (name, VAGUE),
            groups=[f"{prefix}beta"],
            original=wide,
        )
        dims = (dimension(f"{name}.column", term.columns),)
        centred = RowDesign(table, columns.index)
        squares = np.diag(share @ table**2)
        pieces.append(coefficients(data, entry, dims, centred, standardised=squares.copy))
    return pt.add(*pieces) if pieces else record(pt.zeros(len(data.rows)))
