"""Random effects over areas."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable
from scipy import sparse

from envepi.components.declarations import ROBUST_GAMMA, precision, proportion
from envepi.components.variables import area_curvature, area_variable
from envepi.core import precisions
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.precisions import Precision
from envepi.core.rows import use
from envepi.core.spec import derive, dimension, record, spec_of
from envepi.core.terms import AREA, GaussianTerm
from envepi.data import Geography, Panel
from envepi.priors import Prior
from envepi.priors.table import Priors

KINDS = ("iid", "icar", "bym", "bym2", "leroux", "car")
_ALIASES = {"independent": "iid", "convolution": "bym", "proper_car": "car", "besag": "icar"}

type Layers = dict[str, tuple[Precision, tuple[Weight, ...]]]


def spatial_effect(
    where: Observations | Panel | Geography,
    kind: str = "leroux",
    *,
    name: str = "spatial",
    scale: bool = True,
    priors: Priors = "default",
) -> TensorVariable:
    """An effect for each area, ``<name>.effect``; ``effect[data.area_index]`` gives it by row.

    With ``W`` the adjacency, ``D`` the numbers of neighbours and ``R = D − W``:

    ========== ==========================================================================
    ``iid``    precision ``τ I``
    ``icar``   precision ``τ R``, summing to zero in each component of the map
    ``bym``    an ``icar`` effect (``τ_structured``) plus an ``iid`` one (``τ_unstructured``)
    ``bym2``   the same, with total variance ``1/τ`` of which the share ``φ`` is structured
    ``leroux`` precision ``τ (ρ R + (1 − ρ) I)``
    ``car``    precision ``τ (D − ρ W)``
    ========== ==========================================================================

    An island's effect is independent of all others. Each ``τ`` is ``<name>.tau``, and its prior
    may be given for ``<name>.sigma``, its inverse square root, instead.

    Parameters
    ----------
    where
        The areas. With observations, samplers also get coordinates that suit the data.
    kind
        One of the priors in the table.
    name
        The start of the names of its variables and priors.
    scale
        Scale ``R`` in ``icar`` and ``bym`` so that in each component the variances have a
        geometric mean of ``1/τ``. ``bym2`` is always scaled.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The effect in each area.
    """
    terms, effect = area_field(where, kind, name, scale, priors)
    return record(effect, *terms, index=AREA)


def area_field(
    where: Observations | Panel | Geography,
    kind: str,
    name: str,
    scale: bool,
    priors: Priors,
    *,
    typical: float = 0.5,
    multiplier: float = 1.0,
    of: str = "",
) -> tuple[list[GaussianTerm], TensorVariable]:
    """The layers of `spatial_effect` and their sum, for an effect that multiplies a covariate of
    about the size ``multiplier``, and so changes the linear predictor by about ``typical``.
    """
    unit = 1.0
    curvature = 0.0
    if isinstance(where, Observations):
        use(where)
        if where.strata is not None:
            raise ValueError("Strata already give each area its own level: pass spatial=None.")
        unit = where._family.unit
        curvature = area_curvature(where)
        where = where.panel
    kind = kind_named(kind)
    spec_of().descriptions[f"{name}.effect"] = f"An effect for each area, with the {kind} prior."
    dims = ("area",)
    found = area_layers(where, kind, name, scale, priors, typical * unit / multiplier, of)
    terms = [GaussianTerm(f"{name}.{layer}", dims, AREA, *rest) for layer, rest in found.items()]
    variables = [area_variable(term, curvature * multiplier**2) for term in terms]
    if len(terms) > 1:
        variables = [derive(f"{name}.effect", lambda v: sum(v[t.name] for t in terms), dims)]
    return terms, variables[0]


def area_layers(
    where: Panel | Geography,
    kind: str,
    name: str,
    scale: bool,
    priors: Priors,
    typical: float,
    of: str = "",
) -> Layers:
    """Declare the areas and a spatial prior's parameters, for effects of about ``typical``."""
    labels, adjacency = areas_of(where, kind)
    dimension("area", labels)

    def tau(suffix: str, what: str) -> Weight:
        names = f"{name}.tau{suffix}", f"{name}.sigma{suffix}"
        what = f"the {what}area effects{of}"
        return precision(priors, names, what, typical=typical, paper=(names[0], ROBUST_GAMMA))

    def share(symbol: str, meaning: str) -> tuple[Weight, Weight]:
        jeffreys = Prior("Beta", alpha=0.5, beta=0.5) if symbol == "rho" else None
        return proportion(
            priors, f"{name}.{symbol}", meaning, paper=jeffreys, zero_allowed=symbol == "rho"
        )

    return layers(kind, adjacency, scale, tau, share)


def kind_named(kind: str) -> str:
    """Look a spatial prior up, forgiving case and the usual other names."""
    key = _ALIASES.get(str(kind).lower(), str(kind).lower())
    if key not in KINDS:
        raise ValueError(f"There is no spatial prior {kind!r}: use one of {', '.join(KINDS)}.")
    return key


def areas_of(where: Panel | Geography, kind: str) -> tuple[pd.Index, sparse.csr_array]:
    """The areas' labels and adjacency, checked against what the prior needs."""
    if not isinstance(where, Panel | Geography):
        raise TypeError(
            f"Expected observations, a Panel or a Geography, not {type(where).__name__}."
        )
    geography = where.geography if isinstance(where, Panel) else where
    labels = where.areas if isinstance(where, Panel) else where.labels
    if len(labels) < 2:
        raise ValueError(
            "An area effect needs at least two areas. Pass spatial=None for one series, and leave "
            "spatial(...) out of its formula."
        )
    if kind == "iid":
        return labels, sparse.csr_array((len(labels), len(labels)))
    if geography is None:
        raise ValueError(
            f"The {kind!r} prior needs a map: pass geography= to the Panel, or use spatial='iid'."
        )
    if not np.any(geography.adjacency.data):
        raise ValueError(f"No two areas of the map touch, so {kind!r} has no meaning: use 'iid'.")
    return labels, geography.adjacency


def layers(
    kind: str,
    adjacency: sparse.csr_array,
    scale: bool,
    tau: Callable[[str, str], Weight],
    share: Callable[[str, str], tuple[Weight, Weight]],
) -> Layers:
    """The independent Gaussian fields that add up to a prior, by name.

    ``tau`` declares a precision from a suffix and an adjective; ``share`` a proportion from its
    symbol and meaning.
    """
    plain = precisions.independent(adjacency.shape[0])
    if kind == "iid":
        return {"effect": (plain, (tau("", ""),))}
    if kind in ("leroux", "car"):
        build = precisions.leroux if kind == "leroux" else precisions.proper_car
        total = tau("", "")
        rho, rest = share("rho", "strength of spatial dependence, from 0 (none) to 1 (intrinsic)")
        return {"effect": (build(adjacency), (total * rho, total * rest))}
    intrinsic = precisions.intrinsic_car(adjacency, scale or kind == "bym2")
    if kind == "icar":
        return {"effect": (intrinsic, (tau("", ""),))}
    if kind == "bym":
        smooth = tau("_structured", "structured ")
        rough = tau("_unstructured", "unstructured ")
    else:
        total = tau("", "")
        phi, rest = share("phi", "share of the variance between areas that is spatially structured")
        smooth = total * phi**-1
        rough = total * rest**-1
    return {"structured": (intrinsic, (smooth,)), "unstructured": (plain, (rough,))}
