"""Choosing each parameter's prior by name, and keeping the list of what was chosen."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from envepi.common.attachment import attached
from envepi.common.display import card
from envepi.common.messages import first_few
from envepi.priors._prior import Prior, from_pymc

type Setting = Prior | float
type Priors = str | Mapping[str, Setting | TensorVariable] | PriorSet

_SETS = {
    "default": "The default priors",
    "paper": "The paper's priors",
    "original": "The first release's default priors",
}


@dataclass(frozen=True)
class PriorSet:
    """A named set of priors, with some replaced or fixed by name.

    ``PriorSet("paper", {"spatial.rho": 0.9})``. A bare mapping starts from ``"default"``.

    Parameters
    ----------
    base
        ``"default"``, ``"paper"``, or ``"original"`` for the defaults of the first release.
    overrides
        By the parameter's name, a :class:`Prior`, or a number to fix it at. An unnamed PyMC
        distribution, or a variable of the open model, becomes the :class:`Prior` that it equals.
    """

    base: str = "default"
    overrides: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.base not in tuple(_SETS):
            raise ValueError(
                f"There is no prior set {self.base!r}: use 'default', 'paper' or 'original'."
            )
        checked: dict[str, Setting] = {}
        for name, value in self.overrides.items():
            if isinstance(value, Prior):
                checked[name] = value
            elif isinstance(value, TensorVariable):
                try:
                    checked[name] = from_pymc(value)
                except ValueError as error:
                    raise ValueError(f"The prior for {name!r} cannot be used. {error}") from None
            elif isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
                checked[name] = float(value)
            else:
                raise ValueError(
                    f"The prior for {name!r} must be a Prior, or a finite number to fix it at, "
                    f"not {value!r}. A PyMC distribution or variable will do too."
                )
        object.__setattr__(self, "overrides", checked)

    def _repr_html_(self) -> str:
        facts = [(name, _in_words(setting)) for name, setting in self.overrides.items()]
        return card(_SETS[self.base] + ", except:" * bool(facts), facts)


def _in_words(setting: Setting) -> str:
    if isinstance(setting, Prior):
        return str(setting)
    return f"fixed at {first_few(f'{value:g}' for value in np.ravel(setting))}"


def as_prior_set(priors: Priors) -> PriorSet:
    """Any accepted form of ``priors=`` as a set."""
    if isinstance(priors, PriorSet):
        return priors
    if isinstance(priors, str):
        return PriorSet(priors)
    if isinstance(priors, Mapping):
        return PriorSet("default", priors)
    raise TypeError(
        "priors must be 'default', 'paper', a PriorSet or a mapping from parameter name to a "
        f"Prior or a number, not {priors!r}."
    )


@dataclass(frozen=True)
class Entry:
    """One parameter's prior, with where it came from."""

    name: str
    setting: Setting
    meaning: str
    source: str
    other_names: tuple[str, ...]


@dataclass
class PriorTable:
    """The priors that a model's components chose, and the names that the user asked for."""

    entries: dict[str, Entry] = field(default_factory=dict)
    requested: set[str] = field(default_factory=set)
    # Where a builder's paper differs from the one that a component comes from.
    paper: dict[str, Setting] = field(default_factory=dict)
    # By name, the one record that the engines have of each variable that parameters share.
    shared: dict[str, Any] = field(default_factory=dict)
    # The first release's defaults, where they differ from today's.
    originals: dict[str, Setting] = field(default_factory=dict)

    def choose(
        self,
        priors: Priors,
        meanings: Mapping[str, str],
        default: tuple[str, Setting],
        paper: tuple[str, Setting] | None = None,
        groups: Sequence[str] = (),
        original: Setting | None = None,
    ) -> Entry:
        """Settle one parameter's prior.

        ``meanings`` has the names under which it can be given (a precision, or its standard
        deviation); ``default`` and ``paper`` say which of them each set uses. A name in
        ``groups`` sets many parameters at once, and yields to a parameter's own. ``original``
        takes the default's place in the set of that name.
        """
        chosen = as_prior_set(priors)
        self.requested.update(chosen.overrides)
        own = [name for name in meanings if name in chosen.overrides]
        shared = [name for name in groups if name in chosen.overrides]
        for key in (key for key in (*groups, *meanings) if key in self.paper):
            paper = key if key in meanings else default[0], self.paper[key]
        if original is not None and original != default[1]:
            self.originals[default[0]] = original
        if len(own) > 1:
            raise ValueError(f"{' and '.join(own)} are one parameter: give a prior for only one.")
        if own:
            name = own[0]
            setting = chosen.overrides[own[0]]
            source = "user"
        elif shared:
            name = default[0]
            setting = _for_group(chosen.overrides[shared[0]], shared[0])
            source = "user"
        elif chosen.base == "paper" and paper is not None:
            name, setting, source = *paper, "paper"
        elif chosen.base == "original":
            name = default[0]
            setting = self.originals.get(name, default[1])
            source = "original"
        else:
            name, setting, source = *default, "default"
        others = tuple(other for other in (*meanings, *groups) if other != name)
        self.entries[name] = Entry(name, setting, meanings[name], source, others)
        return self.entries[name]

    def sharing(self) -> list[str]:
        """The parameters that stand for another variable of the model."""
        settings = {name: entry.setting for name, entry in self.entries.items()}
        return [name for name, s in settings.items() if isinstance(s, Prior) and s.name is not None]

    def check(self) -> None:
        """Refuse a prior that was given for no parameter of the model."""
        valid = list(
            dict.fromkeys(name for e in self.entries.values() for name in (e.name, *e.other_names))
        )
        if unknown := sorted(self.requested.difference(valid), key=str):
            near = difflib.get_close_matches(str(unknown[0]), valid, n=1)
            raise ValueError(
                f"The model has no parameter {', '.join(map(repr, unknown))}. "
                + (f"Did you mean {near[0]!r}? " if near else "")
                + f"Its parameters are: {', '.join(valid)}."
            )


def _for_group(setting: Setting, group: str) -> Setting:
    """A horseshoe for many terms has one common scale, or it would learn nothing of sparsity."""
    if not isinstance(setting, Prior) or setting.distribution != "Horseshoe":
        return setting
    scale = setting.parameters["scale"]
    if isinstance(scale, Prior) and scale.name is None:
        scale = Prior(scale.distribution, name=f"{group}.scale", **scale.parameters)
    return Prior("Horseshoe", scale=scale, local=setting.parameters["local"])


def _remarks(entry: Entry, entries: Mapping[str, Entry]) -> list[str]:
    """What a prior's formula leaves unsaid: which of its variables are one, and which many."""
    prior = entry.setting
    if not isinstance(prior, Prior):
        return []
    if prior.name is not None:
        others = [e.name for e in entries.values() if e.setting == prior and e is not entry]
        return [f"shared with {', '.join(others)}"] if others else []
    if prior.distribution == "Horseshoe":
        return ["each has a local scale of its own"]
    return [
        f"one {key}, {above.name or f'{entry.name}.{key}'}, serves all its elements"
        for key, above in prior._above().items()
        if above.distribution != "Variable"
        and not any(isinstance(value, tuple) for value in above.parameters.values())
    ]


def describe(model: pm.Model) -> pd.DataFrame:
    """List a model's parameters with their priors and meanings.

    Parameters
    ----------
    model
        A model from a builder, or one composed from components.

    Returns
    -------
    A table with each parameter's ``prior`` and ``meaning``. The index holds the names that
    ``priors=`` accepts; ``also`` gives the other names under which the same parameter can be set,
    and ``source`` says who chose the prior.

    Examples
    --------
    >>> from envepi import bases, models, priors, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> table = priors.describe(model)
    >>> table.columns.tolist()
    ['prior', 'meaning', 'source', 'also']
    >>> "tmean.coef" in table.index
    True
    """
    spec = attached(pm.modelcontext(model))
    book = PriorTable() if spec is None else spec.priors
    book.check()
    rows = [
        (
            e.name,
            _in_words(e.setting),
            "; ".join([e.meaning, *_remarks(e, book.entries)]),
            e.source,
            ", ".join(e.other_names),
        )
        for e in book.entries.values()
    ]
    columns = ["parameter", "prior", "meaning", "source", "also"]
    return pd.DataFrame(rows, columns=columns).set_index("parameter")
