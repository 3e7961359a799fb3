"""`ModelSpec`, the one description of a model, and how components add to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorVariable

from envepi.common.attachment import attach, attached, tag_variables
from envepi.common.messages import first_few
from envepi.common.model_copies import ModelCopy
from envepi.core.basis_surface import BasisSurface
from envepi.core.changes import follow, list_value
from envepi.core.hyperparameters import Weight
from envepi.core.observations import Observations
from envepi.core.printing import name_variable
from envepi.core.protocols import Engine, ExposureProcess
from envepi.core.quasi_poisson import require_likelihood
from envepi.core.slope import Slope
from envepi.core.surface import Surface
from envepi.core.terms import GaussianTerm, Index
from envepi.priors import Prior
from envepi.priors.table import PriorTable


@dataclass(frozen=True, eq=False)
class Part:
    """A tensor that a component returned, and the terms and fixed values that add up to it.

    The tensor has a value for each row or, given an ``index``, for each of that index's levels.
    """

    tensor: TensorVariable
    terms: tuple[GaussianTerm, ...]
    fixed: np.ndarray | float = 0.0
    index: Index = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """An observed variable, with its linear predictor before the offset.

    ``inflation`` is the odds of a structural zero, in a family that has them. Where the outcomes
    are sums over days, the predictor is of those, the rows of ``fine``.
    """

    name: str
    data: Observations
    predictor: TensorVariable
    dispersion: Weight
    inflation: Weight | None = None
    fine: Observations | None = None

    @property
    def predicted(self) -> Observations:
        """The rows that the predictor has a value for."""
        return self.data if self.fine is None else self.fine

    @property
    def parameters(self) -> tuple[Weight, ...]:
        """The family's own parameters, in the order of its ``phi``."""
        return (self.dispersion,) if self.inflation is None else (self.dispersion, self.inflation)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A builder, its arguments as given (the panel among them), and the variables it made."""

    build: Callable[..., pm.Model]
    arguments: Mapping[str, Any]
    variables: frozenset[str]
    # How many of the spec's changes the builder made itself.
    changes: int = 0

    @property
    def name(self) -> str:
        return getattr(self.build, "__name__", type(self.build).__name__)

    @property
    def built_in(self) -> bool:
        """Whether the builder is one of `envepi.models`."""
        return str(self.build.__module__).startswith("envepi.models.")

    @property
    def label(self) -> str:
        """The builder as a user would write it."""
        return "models." * self.built_in + self.name


# From draws by name (draws first), places among the rows and the draws wanted: places × draws.
type Evaluator = Callable[[Mapping[str, np.ndarray], np.ndarray, np.ndarray | slice], np.ndarray]


@dataclass
class ModelSpec:
    """The one description of a model. Components fill it in as they add to the graph.

    Engines, effects, criteria and the file format read this, and not the graph.
    """

    # The rows of the first outcome, and every outcome that `components.likelihood` added.
    data: Observations | None = None
    outcomes: list[Outcome] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    priors: PriorTable = field(default_factory=PriorTable)
    recipe: Recipe | None = None
    # Components' descriptions of what is no Gaussian term, such as an autoregression.
    blocks: list[Any] = field(default_factory=list)

    # What the model says about exposure; and the link, if it has no rows to say so.
    link: str | None = None
    surfaces: dict[str, Surface] = field(default_factory=dict)
    # The column that each penalised spline is a curve of, by the term's name.
    smooths: dict[str, str] = field(default_factory=dict)
    slope: Slope | None = None
    further_slopes: tuple[Slope, ...] = ()
    process: ExposureProcess | None = None

    # The model's own sampler, the variables that it knows of, and how many of the changes.
    engine: Engine | None = None
    engine_variables: frozenset[str] = frozenset()
    engine_changes: int = 0
    best_method: str | None = None

    # Labelled sentences, for displays and reports.
    descriptions: dict[str, str] = field(default_factory=dict)
    derived: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    # Variables as large as the data, whose prior ties each value to its neighbours.
    structured: set[str] = field(default_factory=set)
    # By variable, the Normal that a ScaledNormal stands for where no term records it.
    rescaled: dict[str, Prior] = field(default_factory=dict)
    evaluators: dict[str, Evaluator] = field(default_factory=dict)
    # By outcome, from draws and some of the likelihood's rows to their log likelihood, rows ×
    # draws, where that is not the family's because each row's own noise is integrated out.
    integrated: dict[str, Callable[[Mapping[str, np.ndarray], slice], np.ndarray]] = field(
        default_factory=dict
    )

    # All that `pm.do` and `pm.observe` have changed; which of the two set each variable; and
    # the dimensions of derived variables that were pruned.
    changed: tuple[str, ...] = ()
    imposed: dict[str, str] = field(default_factory=dict)
    pruned_dims: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def terms(self) -> dict[str, GaussianTerm]:
        """The Gaussian terms by name, in the order in which they were added."""
        return {term.name: term for part in self.parts for term in part.terms}

    @property
    def slopes(self) -> dict[str, Slope]:
        """By exposure."""
        return {slope.exposure: slope for slope in (self.slope, *self.further_slopes) if slope}

    def add_slope(self, slope: Slope) -> None:
        if self.slope is None:
            self.slope = slope
        else:
            self.further_slopes += (slope,)

    @property
    def basis_surfaces(self) -> dict[str, BasisSurface]:
        """The surfaces that are cross-bases. Any other is the user's code."""
        return {name: s for name, s in self.surfaces.items() if isinstance(s, BasisSurface)}

    def blocks_of[T](self, kind: type[T]) -> list[T]:
        """The blocks of one class."""
        return [block for block in self.blocks if isinstance(block, kind)]

    def copied(self, copy: ModelCopy) -> "ModelSpec":
        """The spec for a copy of the model, with its tensors and whatever was changed in it."""
        spec = ModelSpec(**{name: _own_container(value) for name, value in vars(self).items()})
        spec.priors = PriorTable(*map(_own_container, vars(self.priors).values()))
        spec.outcomes = [copy.moved(outcome) for outcome in self.outcomes]
        spec.parts = [copy.moved(part) for part in self.parts]
        spec.blocks = [copy.moved(block) for block in self.blocks]
        follow(spec, copy)
        return spec

    def refresh(self, model: pm.Model) -> None:
        """``pm.set_data`` may have changed what ``pm.do`` set."""
        for name in self.imposed:
            if isinstance(model[name], SharedVariable):
                list_value(self, model, name)


def _own_container(value: Any) -> Any:
    return value.copy() if isinstance(value, list | dict | set) else value


def spec_of(model: pm.Model | None = None) -> ModelSpec:
    """The spec of a model, by default the one whose ``with`` block is open."""
    model = pm.modelcontext(model)
    if attached(model) is None:
        attach(model, ModelSpec())
    return attached(model)


def add_engine(engine: Engine) -> None:
    """Give the current model a sampler of its own, which becomes its default.

    Call this once the model is complete: the engine is passed over if the model gains random
    variables or potentials, or is changed by ``pm.do`` or ``pm.observe``.

    Parameters
    ----------
    engine
        Any object with the attributes of :class:`Engine`.
    """
    if not isinstance(engine, Engine):
        raise TypeError(f"An engine needs methods, refusal and sample, unlike {engine!r}.")
    spec = spec_of()
    for outcome in spec.outcomes:
        require_likelihood(outcome.data._family, "this model's sampler")
    spec.engine = engine
    spec.engine_changes = len(spec.changed)
    spec.engine_variables = frozenset(pm.modelcontext(None).named_vars)


def refusal_of(engine: Engine, model: pm.Model, method: str) -> str | None:
    """Why an engine cannot fit a model. The model's own knows only what was there when it came."""
    spec = spec_of(model)
    if engine is not spec.engine:
        return engine.refusal(model, method)
    if changed := spec.changed[spec.engine_changes :]:
        return f"pm.do or pm.observe has changed {first_few(changed)} since it was built"
    densities = [variable.name for variable in (*model.basic_RVs, *model.potentials)]
    if added := [name for name in densities if name not in spec.engine_variables]:
        return f"it has gained {first_few(added)} since it was built"
    return engine.refusal(model, method)


def require_graph(model: Any) -> None:
    """Refuse the model of a loaded fit that was not rebuilt, and say how to get it."""
    if not isinstance(model, pm.Model) and hasattr(type(model), "refuse"):
        model.refuse()


def record(tensor: TensorVariable, *terms: GaussianTerm, **details: Any) -> TensorVariable:
    """Note what a tensor is made of, and hand it back."""
    spec_of().parts.append(Part(tensor, terms, **details))
    model = pm.modelcontext(None)
    for term in terms:
        if term.name in model.named_vars:
            name_variable(model[term.name], term, spec_of().priors.entries.get(term.name))
    tag_variables(model)
    return tensor


def evaluated_by(outcome: str, function: Evaluator) -> None:
    """Note how NumPy gives an outcome's linear predictor, before the offset, without its graph."""
    spec_of().evaluators[storable(outcome)] = function


def derive(name: str, function: Callable[[Any], Any], dims: tuple[str, ...] = ()) -> TensorVariable:
    """Add a function of other variables, which must work on a model and on a dict of draws."""
    spec_of().derived[name] = function
    return pm.Deterministic(name, pt.as_tensor(function(pm.modelcontext(None))), dims=dims or None)


def dimension(name: str, labels: Sequence[Any] | pd.Index | np.ndarray) -> str:
    """Add a named dimension to the current model, unless it has the same one already."""
    model = pm.modelcontext(None)
    labels = pd.Index(labels).tolist()
    if name not in model.coords:
        model.add_coord(name, labels)
    elif list(model.coords[name]) != labels:
        raise ValueError(f"The model already has a dimension {name!r} with other labels.")
    return name


def storable(name: str) -> str:
    """A name that PyMC and NetCDF accept: they give ``/`` and ``::`` a meaning."""
    return name.replace("/", "_").replace("::", "_").strip(":")


def shape_of(dims: tuple[str, ...], model: pm.Model | None = None) -> tuple[int, ...]:
    """The lengths of a model's dimensions."""
    return tuple(len(pm.modelcontext(model).coords[dim]) for dim in dims)
