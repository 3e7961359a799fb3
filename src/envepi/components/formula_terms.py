"""Adding a formula's structured terms, each through its component."""

from collections.abc import Callable

from pytensor.tensor import TensorVariable

from envepi.bases import Formula, StructuredTerm
from envepi.components.smooth import smooth_term
from envepi.components.structured import (
    ar1_term,
    iid_term,
    interaction_term,
    rw1_term,
    rw2_term,
    spatial_term,
)
from envepi.core.observations import Observations
from envepi.data import Panel
from envepi.priors.table import Priors

_COMPONENTS: dict[str, Callable[..., TensorVariable]] = {
    "iid": iid_term,
    "rw1": rw1_term,
    "rw2": rw2_term,
    "ar1": ar1_term,
    "s": smooth_term,
    "spatial": spatial_term,
    "interaction": interaction_term,
}
# Other components name their variables and priors so.
_TAKEN = ("intercept", "beta", "overdispersion", "residual", "area_terms", "slope")


def terms_of(data: Observations) -> list[StructuredTerm]:
    """The structured terms of the model's formula."""
    return data.formula.structured_terms(data.panel.variables.columns)


def over_areas(formula: Formula, panel: Panel) -> list[StructuredTerm]:
    """The formula's area effects: ``spatial(...)``, and ``iid`` of the areas' own column."""
    return [
        term
        for term in formula.structured_terms(panel.variables.columns)
        if term.function == "spatial" or (term.function == "iid" and term.column == panel.area)
    ]


def has_area_levels(data: Observations) -> bool:
    """Whether the formula gives each area one level, the same on all its rows."""
    terms = over_areas(data.formula, data.panel)
    return any(term.by is None and not term.arguments.get("ar1") for term in terms)


def structured_terms(data: Observations, priors: Priors) -> list[TensorVariable]:
    """What each of the formula's structured terms contributes to each row."""
    pieces = []
    for term in terms_of(data):
        try:
            if term.name.partition(".")[0] in _TAKEN:
                raise ValueError(f"Other parameters are called {term.name!r}: choose another name.")
            pieces.append(_COMPONENTS[term.function](data, **term.arguments, priors=priors))
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"In the formula's term {term.label}: {error}") from error
    return pieces
