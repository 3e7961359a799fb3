"""What every builder checks before it hands a model over."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from envepi._messages import first_few
from envepi.bases import CrossBasis
from envepi.components._description import description
from envepi.components._designs import gram
from envepi.components._terms import CommonTerm
from envepi.priors._ledger import ledger


def for_each(
    bases: Sequence[CrossBasis], option: bool | Mapping[str, bool], default: bool
) -> dict[str, bool]:
    """An option for each cross-basis, from one value or from values by name."""
    names = [basis.name for basis in bases]
    if not isinstance(option, Mapping):
        return dict.fromkeys(names, bool(option))
    if unknown := [name for name in option if name not in names]:
        raise ValueError(
            f"No cross-basis is called {first_few(unknown)}: there is {first_few(names)}."
        )
    return {name: option.get(name, default) for name in names}


def finish(model: pm.Model, *, best_method: str) -> pm.Model:
    """Check the priors' names and that the data identify the unpenalised terms."""
    ledger(model).check()
    _check_identified(model)
    description(model).best_method = best_method
    return model


def _check_identified(model: pm.Model) -> None:
    """A prior would hide collinearity, and split the effect between the terms as it pleased."""
    described = description(model)
    assert described.data is not None
    surfaces = {surface.variable for surface in described.surfaces.values()}
    terms = [
        term
        for part in described.parts
        for term in part.terms
        if isinstance(term, CommonTerm) and not term.penalised
    ]
    if not any(term.name in surfaces for term in terms):
        return
    observed = described.data.observed
    products = gram([term.design.take(observed) for term in terms], int(observed.sum()))
    lengths = np.sqrt(products.diagonal()).clip(np.finfo(float).tiny ** 0.25)
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    involved = np.abs(vectors[:, values < 1e-13 * values[-1]]).max(axis=1, initial=0) > 1e-3
    if involved.any():
        owners = np.repeat([term.name for term in terms], [term.width for term in terms])
        raise ValueError(
            f"The columns of {first_few(dict.fromkeys(owners[involved]))} are collinear on the "
            f"{observed.sum():,} rows in use, so their effects cannot be told apart. Use fewer "
            "basis functions, a penalised basis (bases.ps), or drop the covariate that repeats "
            "the exposure."
        )
