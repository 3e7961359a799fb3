"""A model's terms given the values that ``pm.do`` and ``pm.observe`` have set.

A hyperparameter's value joins the constants of its weights, and coefficients join the offset.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from envepi.common.model_copies import CannotFollow, rewritten, value_of
from envepi.core.hyperparameters import Parameter, Power, Weight
from envepi.core.spec import Part, shape_of, spec_of
from envepi.core.terms import GaussianTerm


def imposed_values(model: pm.Model) -> dict[str, np.ndarray]:
    """The variables that were set to numbers, with their present values."""
    values = {name: value_of(model, name) for name in spec_of(model).imposed}
    return {name: value for name, value in values.items() if value is not None}


def with_own_values(model: pm.Model) -> pm.Model:
    """The model, or a copy if ``pm.set_data`` could change what was set after it is fitted."""
    changeable = any(model[name] in model.data_vars for name in spec_of(model).imposed)
    if not changeable:
        return model
    # PyMC refuses to copy a model that has initial values.
    starts = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(starts))
    try:
        copy = model.copy()
    finally:
        model.rvs_to_initial_values.update(starts)
    for rv, start in starts.items():
        copy.rvs_to_initial_values[copy[rv.name]] = start
    spec_of(copy)
    return copy


def given_values[T](record: T, values: Mapping[str, np.ndarray]) -> T:
    """A record whose weights no longer depend on the hyperparameters that have values."""
    if not values:
        return record
    result: T = rewritten(record, Weight, partial(_weight_given, values))

    def check(parameter: Parameter) -> Parameter:
        if parameter.name in values:
            raise CannotFollow(f"{parameter.name} is set, and is more than a precision's weight")
        return parameter

    rewritten(result, Parameter, check)
    return result


def part_given(model: pm.Model, part: Part, values: Mapping[str, np.ndarray]) -> Part:
    """The terms of a part that are still free, with all else as its ``fixed`` value by level."""
    terms = given_values(part.terms, values)
    found = set(ancestors([part.tensor], model.basic_RVs))
    reached = {name for name, variable in model.named_vars.items() if variable in found}
    for term in terms:
        _check_term(model, term, values)
    if reached.isdisjoint(values):
        return replace(part, terms=terms)

    free = tuple(term for term in terms if term.name in reached and term.name not in values)
    given = {model[term.name]: np.zeros(shape_of(term.dims, model)) for term in free}
    given |= {model[name]: values[name] for name in reached.intersection(values)}
    if others := [rv.name for rv in model.basic_RVs if rv.name in reached and rv not in given]:
        raise CannotFollow(f"what was set is in one component with {others[0]}")
    constants = {rv: pt.constant(value, dtype=rv.dtype) for rv, value in given.items()}
    tensor: Any = constants.get(part.tensor)
    if tensor is None:
        tensor = graph_replace(part.tensor, constants, strict=False)
    return replace(part, terms=free, fixed=np.asarray(tensor.eval(mode="FAST_COMPILE")))


def _check_term(model: pm.Model, term: GaussianTerm, values: Mapping[str, np.ndarray]) -> None:
    if term.wishart is not None and (found := values.keys() & set(term.wishart.names)):
        raise CannotFollow(f"{min(found)} is set, and is part of a covariance matrix")
    if term.name in values and model[term.name] in model.observed_RVs:
        parents = set(ancestors(model[term.name].owner.inputs, model.basic_RVs))
        if informed := [rv.name for rv in model.free_RVs if rv in parents]:
            raise CannotFollow(f"observing {term.name} also informs {informed[0]}")


def _weight_given(values: Mapping[str, np.ndarray], weight: Weight) -> Weight:
    known = [power for power in weight.powers if power.hyper.name in values]
    if not known:
        return weight
    constant = weight.constant
    for power in known:
        constant = constant * _factor(power, np.asarray(values[power.hyper.name], dtype=float))
    return Weight(constant, tuple(power for power in weight.powers if power not in known))


def _factor(power: Power, value: np.ndarray) -> Any:
    hyper = power.hyper
    low, high = hyper.prior._support()
    with np.errstate(all="ignore"):
        factor = Weight(1.0, (power,)).value({hyper.name: value})
    # A proportion may be 0, as it may be in priors=.
    allowed = ((low < value) & (value < high)) | ((value == 0) & (low == 0) & (high <= 1))
    if value.shape != hyper.shape or not (allowed & np.isfinite(factor)).all():
        raise ValueError(
            f"{hyper.name} cannot be set to {value}: it needs "
            f"{f'{hyper.size} values' if hyper.shape else 'a value'} between {low:g} and {high:g}."
        )
    return factor if np.ndim(factor) else float(factor)
