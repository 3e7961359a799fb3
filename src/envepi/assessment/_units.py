"""What a model's likelihood is a likelihood of, and whether two models' are of the same thing."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from envepi.common.arguments import one_name
from envepi.common.messages import first_few
from envepi.components import Observations
from envepi.core.quasi_poisson import require_likelihood
from envepi.core.spec import Outcome, spec_of, storable
from envepi.models.meta_model.hierarchy import Hierarchy


class Unlike(ValueError):
    """Two models' criteria measure different things."""


@dataclass(frozen=True, eq=False)
class Units:
    """The observed values in the likelihood's order, and the independent unit that each is in.

    ``rows`` gives each value's area and time. It is None for a variable that was not made by
    ``components.likelihood``, whose values can be matched by position only.
    """

    outcome: str
    y: np.ndarray
    discrete: bool
    unit: np.ndarray
    rows: pd.Index | None = None
    strata: tuple[str, ...] | None = None
    # Each value's area, where the values are areas' estimates.
    areas: pd.Index | None = None

    @property
    def count(self) -> int:
        return int(self.unit[-1]) + 1

    @property
    def firsts(self) -> np.ndarray:
        """The position of each unit's first value."""
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    @property
    def noun(self) -> str:
        if self.areas is not None:
            return "areas"
        return "rows" if self.strata is None else "strata"

    @property
    def labels(self) -> pd.Index:
        """Each unit's area and time; a stratum has those of its first row."""
        labels = self.areas if self.rows is None else self.rows
        return pd.RangeIndex(self.count) if labels is None else labels[self.firsts]


def row_labels(data: Observations, rows: np.ndarray) -> pd.Index:
    """The area of some of the panel's rows, with their time and group where they have them."""
    panel = data.panel
    labels = {"area": panel.areas[panel.area_index[rows]]}
    if panel.time is not None:
        labels["time"] = panel.frame[panel.time].iloc[rows]
    if panel.group is not None:
        labels["group"] = panel.groups[panel.group_index[rows]]
    if len(labels) == 1:
        return labels["area"].rename("area")
    return pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels))


def outcome_of(model: pm.Model, outcome: str | None) -> tuple[str, Outcome | None]:
    """An observed variable's name, and its description if it has one. By default, the health
    outcome: the first that ``components.likelihood`` added, or else the only one.
    """
    if not isinstance(model, pm.Model):
        raise TypeError(f"Expected a model from envepi.models or PyMC, not {type(model).__name__}.")
    one_name(outcome, "outcome=")
    described = {item.name: item for item in spec_of(model).outcomes}
    observed = [rv.name for rv in model.observed_RVs]
    if not observed:
        raise ValueError("The model has no observed variable, so there is nothing to assess.")
    if outcome is None and not described and len(observed) > 1:
        raise ValueError(f"Choose an observed variable with outcome=: {first_few(observed)}.")
    name = next(iter(described or observed)) if outcome is None else storable(outcome)
    if name not in observed:
        raise ValueError(f"The model does not observe {outcome!r}. It has {first_few(observed)}.")
    return name, described.get(name)


def units_of(model: pm.Model, outcome: str | None) -> Units:
    """The units of an observed variable."""
    name, described = outcome_of(model, outcome)
    if described is None:
        rv = model[name]
        y = np.asarray(pm.backends.arviz.find_observations(model)[name])
        each = int(np.prod(y.shape[y.ndim - rv.owner.op.ndim_supp :]))
        areas = None
        if meta := spec_of(model).blocks_of(Hierarchy):
            areas = meta[0].estimates.areas[meta[0].estimates.known].repeat(each)
        return Units(name, y.ravel(), "int" in rv.dtype, np.arange(y.size) // each, areas=areas)
    data = described.data
    family = described.data._family
    require_likelihood(family, "a criterion or cross-validation")
    unit = np.repeat(np.arange(len(family.edges) - 1), np.diff(family.edges))
    rows = row_labels(data, data.rows[data._order])
    return Units(name, family.y, family.discrete, unit, rows, data.strata)


def aligned(units: Mapping[Hashable, Units]) -> dict[Hashable, np.ndarray]:
    """For each model, its units in the order of the first model's. Raises if they are unlike."""
    names = sorted(units, key=lambda name: units[name].rows is None)
    orders = {}
    for name in names:
        try:
            orders[name] = _matched(units[names[0]], units[name], repr(names[0]), repr(name))
        except Unlike as reason:
            raise Unlike(f"{names[0]!r} and {name!r} cannot be compared: {reason}") from None
    back = np.argsort(orders[next(iter(units))])
    return {name: orders[name][back] for name in units}


def _matched(one: Units, other: Units, first: str, second: str) -> np.ndarray:
    if one.outcome != other.outcome and not np.array_equal(one.y, other.y):
        raise Unlike(f"they describe different outcomes, {one.outcome!r} and {other.outcome!r}.")
    if one.discrete != other.discrete:
        mass, density = (first, second) if one.discrete else (second, first)
        raise Unlike(
            f"{mass} gives the probability of a count and {density} a density, which are on "
            "different scales. Give both a family for counts."
        )
    if (one.strata is None) != (other.strata is None):
        raise Unlike(
            f"{second if one.strata is None else first} has a conditional likelihood, given each "
            "stratum's total, and the other has one for each row. Compare within one design, and "
            "set the designs' effects side by side with envepi.sensitivity."
        )
    if one.rows is not None and other.rows is not None and one.rows.names != other.rows.names:
        if ("group" in one.rows.names) != ("group" in other.rows.names):
            raise Unlike("one has a row for each group, and the other has none.")
        raise Unlike("one describes a single map, and the other has times.")
    strata = Unlike(
        f"they condition on different strata ({' × '.join(one.strata or ())}; "
        f"{' × '.join(other.strata or ())}). Give both the same strata=."
    )
    named_alike = set(one.strata or ()) == set(other.strata or ())
    if one.rows is None or other.rows is None:
        places = np.arange(len(other.y))
        missing = ""
    else:
        places = other.rows.get_indexer(one.rows)
        odd = one.rows[places < 0] if places.min() < 0 else other.rows.delete(places)
        missing = f"; only {first if places.min() < 0 else second} has {name_rows(odd)}"
    if len(one.y) != len(other.y) or places.min() < 0:
        if not named_alike:
            raise strata
        raise Unlike(
            f"they use different rows ({len(one.y):,} and {len(other.y):,}{missing}), as happens "
            "with different lags or missing values. Fit assessment.on_common_rows(models)."
        )
    if (differ := one.y != other.y[places]).any():
        where = f"{differ.sum():,} rows" if one.rows is None else name_rows(one.rows[differ])
        raise Unlike(f"they were fitted to different data: {one.outcome!r} differs at {where}.")
    order = other.unit[places][one.firsts]
    if one.count != other.count or not np.array_equal(order[one.unit], other.unit[places]):
        raise strata if one.strata is not None else Unlike("they group the values differently.")
    return order


def name_rows(labels: pd.Index, limit: int = 3) -> str:
    """The first few of some units, in words."""
    shown = [
        f"{label[0]} at {str(label[1]).removesuffix(' 00:00:00')}"
        + "".join(f" ({group})" for group in label[2:])
        if isinstance(label, tuple)
        else f"{labels.name or 'position'} {label}"
        for label in labels[:limit]
    ]
    return ", ".join(shown) + (f" and {len(labels) - limit:,} more" if len(labels) > limit else "")
