"""What every builder checks before it hands a model over."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from envepi.bases import CrossBasis
from envepi.common.messages import first_few, warn
from envepi.core.designs import gram, side_by_side
from envepi.core.spec import spec_of, storable
from envepi.core.terms import SHARED

_BLOCK = 8192


def for_each(
    bases: Sequence[CrossBasis], option: bool | Mapping[str, bool], default: bool
) -> dict[str, bool]:
    """An option for each cross-basis, from one value or from values by name."""
    names = [basis.name for basis in bases]
    if isinstance(option, list | tuple | set | str) and option:
        listed = [option] if isinstance(option, str) else list(option)
        if others := [name for name in names if name not in listed]:
            warn(
                f"{option!r} is read as True for every cross-basis, {first_few(others)} included. "
                f"To choose, give a mapping such as { {others[0]: False}!r}."
            )
    if not isinstance(option, Mapping):
        return dict.fromkeys(names, bool(option))
    if unknown := [name for name in option if name not in names]:
        raise ValueError(
            f"No cross-basis is called {first_few(unknown)}: there is {first_few(names)}."
        )
    return {name: option.get(name, default) for name in names}


def finish(model: pm.Model, *, best_method: str) -> pm.Model:
    """Check the priors' names and that the data identify the unpenalised terms."""
    spec_of(model).priors.check()
    _check_identified(model)
    spec_of(model).best_method = best_method
    return model


def _check_identified(model: pm.Model) -> None:
    """A prior would hide collinearity, and split the effect between the terms as it pleased."""
    spec = spec_of(model)
    assert spec.data is not None
    data = spec.data
    names = [f"{storable(name)}.coef" for name in spec.surfaces]
    pieces = (piece.variable for slope in spec.slopes.values() for piece in slope.pieces)
    names += [name for name in pieces if name.endswith(".global")]
    terms = [
        term
        for term in spec.terms.values()
        if term.index == SHARED
        and not term.penalised
        and (term.name in names or term.name.partition(".")[0] in ("intercept", "beta"))
    ]
    joined = data._family.joins_rows
    if not terms or (not joined and not any(term.name in names for term in terms)):
        return
    designs = [term.design_over(len(data.rows)).take(data._order) for term in terms]
    rows = len(data._order)
    products = raw = gram(designs, rows)
    if joined:
        products = np.zeros(raw.shape)
        for part in data._family.blocks(_BLOCK):
            count = part.stop - part.start
            matrix = side_by_side([design.take(part) for design in designs], count)
            within = data._family.take(part).centred(matrix, np.zeros(count))
            products += within.T @ within
    lengths = np.sqrt(raw.diagonal()).clip(np.finfo(float).tiny ** 0.25)
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    involved = np.abs(vectors[:, values < 1e-13 * max(values[-1], 1)]).max(axis=1, initial=0) > 1e-3
    if involved.any():
        owners = np.repeat([term.name for term in terms], [term.width for term in terms])
        strata = "" if data.strata is None else f" within strata (area × {' × '.join(data.strata)})"
        if data._sums is not None:
            raise ValueError(
                f"The columns of {first_few(dict.fromkeys(owners[involved]))} are collinear once "
                "the days are added up. Drop what is the same in every period, such as the "
                "weekday, or use fewer basis functions."
            )
        raise ValueError(
            f"The columns of {first_few(dict.fromkeys(owners[involved]))} are collinear{strata} on "
            f"the {rows:,} rows in use, so their effects cannot be told apart. Use fewer "
            "basis functions, a penalised basis (bases.ps), or drop the covariate that repeats "
            f"the exposure{strata and ' or the strata'}."
        )
