"""Reading a PyMC distribution or variable as the plain data of a prior."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import Reciprocal
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

# The keyword for each input of a distribution's op, which is not always what the user wrote.
# Gamma's op takes a scale, and HalfNormal's a location: `_parameters` translates those.
_KEYWORDS = {
    "AsymmetricLaplace": ("b", "kappa", "mu"),
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "ExGaussian": ("mu", "sigma", "nu"),
    "Exponential": ("scale",),
    "Flat": (),
    "Gamma": ("alpha", "scale"),
    "Gumbel": ("mu", "beta"),
    "HalfCauchy": ("beta",),
    "HalfFlat": (),
    "HalfNormal": ("location", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Kumaraswamy": ("a", "b"),
    "Laplace": ("mu", "b"),
    "LogNormal": ("mu", "sigma"),
    "Logistic": ("mu", "s"),
    "LogitNormal": ("mu", "sigma"),
    "Moyal": ("mu", "sigma"),
    "MvNormal": ("mu", "cov"),
    "Normal": ("mu", "sigma"),
    "Pareto": ("alpha", "m"),
    "Rice": ("b", "sigma"),
    "SkewNormal": ("mu", "sigma", "alpha"),
    "SkewStudentT": ("a", "b", "mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Triangular": ("lower", "c", "upper"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "VonMises": ("mu", "kappa"),
    "Wald": ("mu", "lam", "alpha"),
    "Weibull": ("alpha", "beta"),
}
_NAME_IT = "In a model composed from components, give it a name there, and pass that variable."


class _Unreadable(ValueError):
    """No name and parameters describe this tensor."""


def as_data(tensor: TensorVariable) -> dict[str, Any]:
    """What ``Prior.from_dict`` takes. Of a variable that no prior describes, only the name."""
    if tensor.name is None:
        return _distribution(tensor)

    model = pm.Model.get_context(error_if_none=False)
    in_model = model is not None and model.root.named_vars.get(tensor.name) is tensor
    if tensor.ndim == 0 and not hasattr(tensor.tag, "observations"):
        try:
            return _distribution(tensor) | {"name": tensor.name}
        except _Unreadable:
            pass
    if not in_model:
        raise ValueError(
            f"{tensor.name} is not a variable of the open model. One of another model can be "
            "copied only if it is a single number with one of PyMC's continuous distributions."
        )
    return {"distribution": "Variable", "name": tensor.name}


def _distribution(tensor: TensorVariable) -> dict[str, Any]:
    node = tensor.owner
    if node is None or not hasattr(node.op, "dist_params"):
        raise _Unreadable(f"It is an expression, not a distribution. {_NAME_IT}")
    if not isinstance(node.op, TruncatedRV):
        return _parameters(node)

    *inputs, lower, upper = node.inputs
    base = _parameters(node.op.base_rv_op.make_node(*inputs))
    bounds = _finite({"lower": _value(lower), "upper": _value(upper)})
    if any(isinstance(value, dict) for value in (*base.values(), *bounds.values())):
        raise _Unreadable(f"The parameters of a truncated prior must be numbers. {_NAME_IT}")
    return {"distribution": "Truncated", "dist": base, **bounds}


def _parameters(node: Any) -> dict[str, Any]:
    family = _family(node.op)
    inputs = dict(zip(_KEYWORDS[family], node.op.dist_params(node), strict=True))
    if family == "MvNormal":
        if not all(map(_is_constant, inputs.values())):
            raise _Unreadable(f"The mean and covariance of an MvNormal must be numbers. {_NAME_IT}")
        return {"distribution": family} | {key: _evaluated(x) for key, x in inputs.items()}

    if family in ("Exponential", "Gamma"):
        scale = _unpadded(inputs["scale"])
        rate = "lam" if family == "Exponential" else "beta"
        if scale.owner and isinstance(getattr(scale.owner.op, "scalar_op", None), Reciprocal):
            inputs[rate] = scale.owner.inputs[0]
            del inputs["scale"]
        elif family == "Gamma":
            inputs[rate] = 1 / inputs.pop("scale")

    values = {key: _value(x) for key, x in inputs.items()}
    if np.any(values.pop("location", 0) != 0):
        raise _Unreadable(f"This HalfNormal does not start at zero. {_NAME_IT}")
    return {"distribution": family, **(_finite(values) if "Truncated" in family else values)}


def _family(op: Any) -> str:
    for family in _KEYWORDS:
        # PyMC makes a new class of op for each LogitNormal.
        if type(op) is getattr(getattr(pm, family), "rv_type", None) or type(op).__name__ == family:
            return family
    raise _Unreadable(
        f"{type(op).__name__.removesuffix('RV')} is not among the continuous distributions that "
        f"can be kept as plain data. {_NAME_IT}"
    )


def _value(parameter: TensorVariable) -> Any:
    """A parameter as a number, an array, or the data of another prior."""
    if _is_constant(parameter):
        array = _evaluated(parameter)
        if array.size > 1 and array.ndim > 1:
            raise _Unreadable(
                f"It has a parameter of shape {array.shape}. Give one number for each coefficient, "
                "flattened in C order, as by .ravel()."
            )
        return array.item() if array.size == 1 else array

    parameter = _unpadded(parameter)
    data = as_data(parameter)
    if parameter.name is None and parameter.ndim:
        # Its shape is all that says that each coefficient has its own, so a list must say that.
        shape = parameter.type.shape
        numbers = [key for key, value in data.items() if isinstance(value, float | np.ndarray)]
        if len(shape) > 1 or shape[0] is None or not numbers:
            raise _Unreadable(f"One of its parameters is an array of random variables. {_NAME_IT}")
        data[numbers[0]] = np.broadcast_to(data[numbers[0]], shape[0])
    return data


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    """Without the bounds that are at infinity."""
    return {k: v for k, v in values.items() if isinstance(v, dict) or not np.isinf(v).all()}


def _unpadded(tensor: TensorVariable) -> TensorVariable:
    """Without the leading axes that PyTensor adds to broadcast a parameter."""
    op = tensor.owner.op if tensor.owner and tensor.name is None else None
    padded = isinstance(op, DimShuffle) and op.is_left_expand_dims
    return _unpadded(tensor.owner.inputs[0]) if padded else tensor


def _is_constant(tensor: TensorVariable) -> bool:
    """A random variable is not, since its generator is shared."""
    return not any(isinstance(x, SharedVariable) for x in graph_inputs([tensor]))


def _evaluated(tensor: TensorVariable) -> np.ndarray:
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data, dtype=float)
    return np.asarray(tensor.eval(mode=Mode("py", "None")), dtype=float)
