"""Distributions that PyMC lacks, each given by a function to draw and one for its log density.

``pm.CustomDist`` makes a class for each variable and enters its functions in PyMC's registries.
Those keep the functions, with the data that they close over, until the process ends, and stay
behind when a model is pickled. Here one op class is registered once, and each op carries its own
functions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.distributions.transforms import Transform, _default_transform
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import collect_default_updates
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param

from envepi.common.attachment import WeakReference


@dataclass(frozen=True, eq=False)
class Distribution:
    """A distribution, as functions of its parameters.

    Parameters
    ----------
    name
        What PyMC prints for it.
    signature
        The axes of each parameter and of one draw, as for a NumPy gufunc: ``"(k),()->(k)"``.
    draw
        ``draw(*parameters, size)`` gives a graph of unnamed PyMC distributions. Neither its
        ops nor a draw in NumPy may hold a variable of the model, which would then never be freed:
        make such a variable a parameter.
    logp
        ``logp(value, *parameters)`` gives the graph of the log density.
    start
        ``start(*parameters)`` gives the point at which samplers start; by default all ones.
    transform
        To the samplers' coordinates. Its inputs are the size, then the parameters.
    in_numpy
        Whether ``draw`` works on arrays instead, as ``draw(rng, *parameters, size)``.
    """

    name: str
    signature: str
    draw: Callable[..., Any]
    logp: Callable[..., Any]
    start: Callable[..., Any] | None = None
    transform: Transform | None = None
    in_numpy: bool = False

    def create(self, name: str, *parameters: Any, **kwargs: Any) -> Any:
        """Add a variable with this distribution to the current PyMC model.

        Parameters
        ----------
        name
            The variable's name.
        *parameters
            Numbers, arrays or tensors, in the order of the signature.
        **kwargs
            As for any PyMC variable, such as ``dims`` and ``observed``.

        Returns
        -------
        TensorVariable
            The variable.
        """
        return _Variable(name, parameters, distribution=self, **kwargs)


class DistributionRV(SymbolicRandomVariable):
    """The op of every `Distribution`. Its inputs are the size, the parameters and generators.

    PyTensor's rewriters remember every op that they meet until the process ends. So the op refers
    to its distribution weakly, and the nodes that apply it keep the distribution alive.
    """

    # PyTensor would compare only the graphs of the draws, which say nothing of the densities.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self, distribution: Distribution, inputs: list[Any], draw: Any) -> None:
        updates = collect_default_updates(inputs=inputs, outputs=[draw])
        takes, gives = distribution.signature.split("->")
        generators = ",[rng]" * len(updates)

        self.distribution: Any = WeakReference(distribution)
        self.rename(distribution.name)
        super().__init__(
            inputs=[*inputs, *updates],
            outputs=[draw, *updates.values()],
            extended_signature=f"[size],{takes}{generators}->{gives}{generators}",
        )

    def rename(self, name: str, printed: Sequence[Any] | None = None) -> None:
        """Set what PyMC prints: the name, and any numbers to stand for the parameters."""
        self.name = name
        self._print_name = (name, rf"\operatorname{{{name}}}")
        self._printed = printed

    def parameters(self, node: Any) -> Any:
        """The inputs that the distribution's functions take."""
        return super().dist_params(node)

    def dist_params(self, node: Any) -> Any:
        """The parameters as PyMC prints them."""
        if self._printed is None:
            return self.parameters(node)
        return tuple(pt.constant(np.asarray(number, float)) for number in self._printed)

    def make_node(self, *inputs: Any) -> Any:
        """Apply the op, in a node that holds the distribution."""
        node = super().make_node(*inputs)
        node.tag.distribution = self.distribution()
        return node

    def rebuild_rv(self, *parameters: Any, **kwargs: Any) -> TensorVariable:
        """The same distribution, with other parameters or another size."""
        return _unnamed(*parameters, distribution=self.distribution(), **kwargs)


def print_as(variable: TensorVariable, name: str, numbers: Sequence[Any] | None = None) -> None:
    """Have PyMC print a `Distribution`'s variable by another name, and with other ``numbers``."""
    if variable.owner is not None and isinstance(variable.owner.op, DistributionRV):
        variable.owner.op.rename(name, numbers)


class _NumPyDraw(RandomVariable):
    """A draw in NumPy, as a step in a graph. Numba calls back to it, and so caches none of it."""

    __props__ = (*RandomVariable.__props__, "rng_fn")  # type: ignore[assignment]

    def __init__(self, rng_fn: Callable[..., Any], **properties: Any) -> None:
        super().__init__(**properties)
        vars(self)["rng_fn"] = rng_fn


def _unnamed(
    *parameters: Any, distribution: Distribution, size: Any = None, rng: Any = None
) -> Any:
    """A variable that belongs to no model yet."""
    size = normalize_size_param(size)
    inputs = [size, *map(pt.as_tensor, parameters)]
    inner = [x.type() if isinstance(x, TensorVariable) else x for x in inputs]

    if distribution.in_numpy:
        name = distribution.name
        step = _NumPyDraw(distribution.draw, name=name, signature=distribution.signature)
        fresh = pt.random.shared_rng(seed=None)
        _, draw = step(*inner[1:], size=inner[0], rng=fresh, dtype="floatX", return_next_rng=True)
    else:
        draw = distribution.draw(*inner[1:], inner[0])

    generators = collect_default_updates(inputs=inner, outputs=[draw]) if rng is None else [rng]
    return DistributionRV(distribution, inner, draw)(*inputs, *generators)


class _Variable(pm.Distribution):
    """PyMC's own handling of names, dimensions and observations."""

    rv_type = DistributionRV
    rv_op = staticmethod(_unnamed)


@_logprob.register(DistributionRV)
def _logp(op: DistributionRV, values: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    count = len(op.ndims_params)
    return op.distribution().logp(values[0], *inputs[:count])


@_support_point.register(DistributionRV)
def _start(op: DistributionRV, rv: TensorVariable, *_: Any) -> Any:
    start = op.distribution().start
    return pt.ones_like(rv) if start is None else pt.as_tensor(start(*op.parameters(rv.owner)))


@_default_transform.register(DistributionRV)
def _transform(op: DistributionRV, rv: TensorVariable) -> Transform | None:
    return op.distribution().transform


@_change_dist_size.register(DistributionRV)
def _resized(op: DistributionRV, rv: Any, new_size: Any, expand: bool) -> TensorVariable:
    if expand:
        new_size = (*new_size, *tuple(rv.shape)[: op.batch_ndim(rv.owner)])
    resized = op.rebuild_rv(*op.parameters(rv.owner), size=new_size)
    if op.batch_ndim(resized.owner) != len(new_size):
        raise NotImplementedError(f"This {op.name} variable has one shape, and cannot be resized.")
    return resized
