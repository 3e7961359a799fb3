"""What components record on a PyMC model as they add to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envepi.components._observations import Observations
from envepi.components._slope import Slope
from envepi.components._surface import Surface
from envepi.components._terms import Term
from envepi.components._weights import Weight
from envepi.priors import Prior


@dataclass(frozen=True, eq=False)
class Part:
    """A tensor that a component returned, and the terms and fixed values that add up to it."""

    tensor: TensorVariable
    terms: tuple[Term, ...]
    fixed: np.ndarray | float = 0.0
    per_area: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """An observed variable, with its linear predictor before the offset."""

    name: str
    data: Observations
    predictor: TensorVariable
    dispersion: Weight


@dataclass(frozen=True, eq=False)
class Recipe:
    """A builder, its arguments as given (the panel among them), and the variables it made."""

    build: Callable[..., pm.Model]
    arguments: Mapping[str, Any]
    variables: frozenset[str]

    @property
    def name(self) -> str:
        return self.build.__name__


@dataclass(frozen=True, eq=False)
class Whole:
    """A description of all of a model, for the engine of that name, and the variables it covers."""

    engine: str
    system: Any
    variables: frozenset[str]


# From draws by name (draws first), places among the rows and the draws wanted: places × draws.
type Evaluator = Callable[[Mapping[str, np.ndarray], np.ndarray, np.ndarray | slice], np.ndarray]


@dataclass
class Description:
    """A model as its components see it."""

    parts: list[Part] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    surfaces: dict[str, Surface] = field(default_factory=dict)
    # Labelled sentences, for displays and reports.
    words: dict[str, str] = field(default_factory=dict)
    slope: Slope | None = None
    derived: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    data: Observations | None = None
    best_method: str | None = None
    recipe: Recipe | None = None
    # Variables as large as the data, whose prior ties each value to its neighbours.
    structured: set[str] = field(default_factory=set)
    # By variable, the Normal that a ScaledNormal stands for where no term records it.
    rescaled: dict[str, Prior] = field(default_factory=dict)
    whole: Whole | None = None
    evaluators: dict[str, Evaluator] = field(default_factory=dict)
    # By outcome, from draws and some of the likelihood's rows to their log likelihood, rows ×
    # draws, where that is not the family's because each row's own noise is integrated out.
    integrated: dict[str, Callable[[Mapping[str, np.ndarray], slice], np.ndarray]] = field(
        default_factory=dict
    )


def description(model: pm.Model | None = None) -> Description:
    """The description of a model, by default the one whose ``with`` block is open."""
    return vars(pm.modelcontext(model)).setdefault("_envepi_description", Description())


def use(data: Observations) -> None:
    """Note the rows that the current model's components work on."""
    if not isinstance(data, Observations):
        raise TypeError(f"Expected the result of components.observations(...), not {data!r}.")
    if pm.modelcontext(None).name:
        raise ValueError("Components name their own variables: use a pm.Model without a name.")
    if description().data is None:
        description().data = data
        model = pm.modelcontext(None)
        vars(model)["_ipython_display_"] = partial(_display, model)


def _display(model: pm.Model) -> None:
    from envepi.components._words import display

    display(model)


def record(tensor: TensorVariable, *terms: Term, **details: Any) -> TensorVariable:
    """Note what a tensor is made of, and hand it back."""
    description().parts.append(Part(tensor, terms, **details))
    return tensor


def describe_whole(engine: str, system: Any) -> None:
    """Note, once the current model is complete, that an engine can sample it from ``system``."""
    description().whole = Whole(engine, system, frozenset(pm.modelcontext(None).named_vars))


def evaluated_by(outcome: str, function: Evaluator) -> None:
    """Note how NumPy gives an outcome's linear predictor, before the offset, without its graph."""
    description().evaluators[storable(outcome)] = function


def derive(name: str, function: Callable[[Any], Any], dims: tuple[str, ...] = ()) -> TensorVariable:
    """Add a function of other variables, which must work on a model and on a dict of draws."""
    description().derived[name] = function
    return pm.Deterministic(name, pt.as_tensor(function(pm.modelcontext(None))), dims=dims or None)


def dimension(name: str, labels: Sequence[Any] | pd.Index | np.ndarray) -> str:
    """Add a named dimension to the current model, unless it has the same one already."""
    model, labels = pm.modelcontext(None), pd.Index(labels).tolist()
    if name not in model.coords:
        model.add_coord(name, labels)
    elif list(model.coords[name]) != labels:
        raise ValueError(f"The model already has a dimension {name!r} with other labels.")
    return name


def storable(name: str) -> str:
    """A name that PyMC and NetCDF accept: they give ``/`` and ``::`` a meaning."""
    return name.replace("/", "_").replace("::", "_").strip(":")
