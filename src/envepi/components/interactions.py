"""Space-time interactions (Knorr-Held 2000; Zaccardi et al.)."""

from pytensor.tensor import TensorVariable

from envepi.components.declarations import precision
from envepi.components.separable import separable_variable
from envepi.components.spatial import areas_of
from envepi.components.temporal import timeline_of
from envepi.core import precisions
from envepi.core.observations import Observations
from envepi.core.spec import dimension, record, spec_of
from envepi.core.terms import AREA_AND_TIME, AxisPrior, GaussianTerm
from envepi.core.walks import Walk
from envepi.data import Panel
from envepi.priors.table import Priors

# For each type: whether neighbours are alike, whether it walks in time, and what sigma measures.
_KINDS = {
    "T1": (False, False, "each area at each time"),
    "T2": (False, True, "one step of the areas' own walks"),
    "T3": (True, False, "each time's own map"),
    "T4": (True, True, "one step of the walk of maps"),
    "T5": (False, True, "one step of each area's own walk"),
}
_ALIASES = {"I": "T1", "II": "T2", "III": "T3", "IV": "T4", "V": "T5"}


def interaction(
    where: Observations | Panel,
    kind: str = "T4",
    *,
    name: str = "interaction",
    priors: Priors = "default",
) -> TensorVariable:
    """A field of areas × times, ``<name>.effect``. By row it is
    ``effect[data.area_index, data.time_index]``.

    With ``S = D − W`` the map's structure and ``R`` that of a first-order random walk:

    ====== =================== ==================================================================
    ``T1`` ``τ I ⊗ I``         independent noise
    ``T2`` ``τ I ⊗ R``         a walk in each area, which sums to zero
    ``T3`` ``τ S ⊗ I``         an ICAR map at each time, which sums to zero in each component
    ``T4`` ``τ S ⊗ R``         a walk of such maps, which sums to zero both ways
    ``T5`` ``diag(τ) ⊗ R``     ``T2`` with a precision for each area
    ====== =================== ==================================================================

    ``τ`` is ``<name>.tau``, and its prior may be given for ``<name>.sigma`` instead. Walks cross
    calendar gaps exactly. For noise on counts, ``family="poisson_lognormal"`` is ``T1`` with the
    field integrated out, which is faster and is what LOO needs.

    Parameters
    ----------
    where
        The observations or the panel whose areas and times it covers.
    kind
        One of the types in the table.
    name
        The start of the names of its variables and priors.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The effect, areas × times.
    """
    term, effect = interaction_field(where, kind, name, priors)
    return record(effect, term, index=AREA_AND_TIME)


def kind_of_interaction(kind: str | int) -> str:
    """Look a type up, forgiving case, a bare number and Roman numerals."""
    key = str(kind).upper()
    key = _ALIASES.get(key, f"T{key}" if key.isdigit() else key)
    if key not in _KINDS:
        raise ValueError(f"There is no interaction {kind!r}: use one of {', '.join(_KINDS)}.")
    return key


def interaction_field(
    where: Observations | Panel, kind: str | int, name: str, priors: Priors
) -> tuple[GaussianTerm, TensorVariable]:
    """The term of `interaction`, and its variable."""
    kind = kind_of_interaction(kind)
    smooth, walks, what = _KINDS[kind]
    timeline, unit, curvature = timeline_of(where)
    panel = where.panel if isinstance(where, Observations) else where
    if len(panel.areas) < 2:
        raise ValueError(f"The interaction {kind} needs at least two areas: leave it out.")
    if smooth and (panel.geography is None or not panel.geography.adjacency.count_nonzero()):
        raise ValueError(
            f"The interaction {kind} needs a map on which some areas touch: pass geography= to "
            "the Panel, or use T2 or T5."
        )

    labels, adjacency = areas_of(panel, "icar" if smooth else "iid")
    dimension("area", labels)
    space = precisions.intrinsic_car(adjacency, scale=False)
    time = Walk.over(timeline.steps) if walks else precisions.independent(len(timeline))
    weight = precision(
        priors,
        (f"{name}.tau", f"{name}.sigma"),
        what,
        typical=0.25 * unit / (time.spread if isinstance(time, Walk) else 1.0),
        dim="area" if kind == "T5" else None,
    )

    term = GaussianTerm(
        f"{name}.effect",
        ("area", "time"),
        AREA_AND_TIME,
        space,
        (weight,),
        factors=(AxisPrior(time),),
    )
    spec_of().descriptions[term.name] = f"An effect for each area and time, of type {kind}."
    if smooth or walks:
        spec_of().structured.add(term.name)
    return term, separable_variable(term, curvature / len(labels))
