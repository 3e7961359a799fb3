"""Vector autoregressions of latent or observed series, which other series may drive."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envepi.common.arguments import whole
from envepi.common.messages import first_few, warn
from envepi.components.ssvs import Selection
from envepi.components.var import _innovations
from envepi.components.var._innovations import Innovations
from envepi.components.var._least_squares import standard_errors, with_intercepts
from envepi.components.var.equations import Equations, matrix
from envepi.core.spec import dimension, spec_of
from envepi.priors.distribution import Distribution
from envepi.priors.table import Priors

# The standard deviation of the steps that start a season, where innovations have unit variance.
_INITIAL = 3.0
# Inputs this many times larger or smaller than their prior expects earn a warning.
_UNLIKE = 3.0


@dataclass(frozen=True, eq=False)
class Autoregression:
    """``lead`` marks the steps that start a season, whose standard deviation is ``initial``.

    ``own`` are the coefficients of the series' past, lags × size (× size unless diagonal), and
    ``driven`` those of its ``inputs``, ``input_lags`` × size × inputs. ``innovations`` is None
    where they are standard normals.
    """

    name: str
    size: int
    lead: np.ndarray
    initial: float
    own: Selection | None
    driven: Selection | None
    input_lags: range
    inputs: Any
    innovations: Innovations | None = None

    @property
    def reach(self) -> int:
        """The longest lag."""
        return max([0 if self.own is None else len(self.own.errors), *self.input_lags])

    def blocks(self, first: int = 0) -> Iterator[tuple[Selection, tuple[Any, ...]]]:
        """Each set of coefficients, with their equation, lag and source in a joint system that
        has the inputs from 0 and these series from ``first``.
        """
        if self.own is not None:
            lag, equation, *source = np.indices(self.own.errors.shape)
            yield self.own, (first + equation, lag + 1, first + (source or [equation])[0])
        if self.driven is not None:
            lag, equation, given = np.indices(self.driven.errors.shape)
            yield self.driven, (first + equation, lag + self.input_lags.start, given)


def autoregressions(model: pm.Model | None = None) -> dict[str, Autoregression]:
    """A model's autoregressions by name."""
    return {block.name: block for block in spec_of(model).blocks_of(Autoregression)}


def autoregression(
    name: str,
    times: ArrayLike,
    size: int,
    *,
    lags: int = 1,
    inputs: Any = None,
    input_lags: int = 0,
    contemporaneous: bool = True,
    diagonal: bool = False,
    selection: str = "ssvs",
    seasons: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    pilot: tuple[ArrayLike, ArrayLike | None] | None = None,
    unit_innovations: bool = False,
    priors: Priors = "default",
) -> TensorVariable:
    """Series, times × ``size``, that follow a VAR or, with ``inputs``, a VARX::

        f(t) = c + Σ_{i=1..lags} B_i f(t − i) + Σ_{i=0..input_lags} C_i u(t − i) + v(t)
        v(t) ~ N(0, Σ)

    ``B`` is ``<name>.ar`` and ``C`` is ``<name>.input``: lag × series moved × series that moves
    it. In each season the first steps, as many as the longest lag, are independent normals with
    standard deviation ``<name>.initial``.

    Latent series have no units, so ``c = 0`` and ``Σ = I``. For observed ones they are
    ``<name>.intercept`` and ``<name>.covariance``, through the priors ``<name>.level``, ``.sigma``
    and ``.eta``. No default prior then depends on a series' or an input's origin or units, and
    the log likelihood has a term for each time, given the times before it.

    Parameters
    ----------
    name
        The start of the names of its variables and priors.
    times
        The labels of the dimension ``time``. Within a season they are one step apart.
    size
        The number of series.
    lags, input_lags
        The longest lag of the series themselves, and of the inputs.
    inputs
        An array or a tensor of known shape, times × any number, such as another autoregression.
    contemporaneous
        Whether the inputs act at lag 0.
    diagonal
        Whether each series follows only its own past. ``<name>.ar`` is then lag × series.
    selection
        The coefficients' prior, as in :func:`sparse_coefficients`.
    seasons
        A label for each time. The process restarts wherever it changes.
    observed
        The series, if they are known. Their least-squares fit then gives each coefficient the
        standard error that scales its prior.
    pilot
        For latent series, rough values of them and of the inputs, which start the sampler and
        give ``B`` and ``C`` a standard error each. Without them it is ``1 / √times``. For observed
        series, only its values of latent inputs are used.
    unit_innovations
        Whether observed series too have ``c = 0`` and ``Σ = I``. Standardising does not make it so.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    The variable ``<name>``, times × ``size``.
    """
    count = len(pd.Index(times))
    size = whole(size, "size", 1)
    lags = whole(lags, "lags", 0)
    input_lags = whole(input_lags, "input_lags", 0)
    span = range(0 if inputs is None or contemporaneous else 1, input_lags + 1)
    if inputs is None:
        if input_lags:
            raise ValueError("input_lags= needs inputs=.")
        span = range(0)
    elif not span:
        raise ValueError("Without the contemporaneous term, the inputs need a lag of 1 or more.")
    labels = np.zeros(count) if seasons is None else pd.factorize(pd.Series(seasons))[0]
    if len(labels) != count or labels.min(initial=0) < 0:
        raise ValueError(f"seasons must have a label for each of the {count:,} times.")
    starts = np.maximum.accumulate(np.arange(count) * (np.diff(labels, prepend=-1) != 0))
    lead = np.arange(count) - starts < max([lags, *span])
    if observed is not None:
        observed = matrix("observed", observed, count, size)
    if inputs is not None and not isinstance(inputs, TensorVariable):
        inputs = matrix("inputs", inputs, count)

    options: dict[str, Any] = {"lags": lags, "span": span, "diagonal": diagonal}
    if observed is None:
        declare(name, times, size, lead, inputs, pilot, priors, selection=selection, **options)
        if (known := _known(inputs)) is not None:
            _warn_of_units(name, known, piloted=pilot is not None)
    else:
        dimension("time", times)
        equations = Equations(name, size, lead, inputs, **options)
        _declare_observed(equations, observed, pilot, selection, unit_innovations, priors)
    return pm.modelcontext(None)[name]


def _known(inputs: Any) -> np.ndarray | None:
    """The inputs' values, unless there are none or they depend on something latent."""
    if not isinstance(inputs, TensorVariable):
        return inputs
    model = pm.modelcontext(None)
    if set(model.free_RVs).intersection(ancestors([inputs], blockers=model.observed_RVs)):
        return None
    return model.replace_rvs_by_values([inputs])[0].eval(mode="FAST_COMPILE")


def _warn_of_units(name: str, inputs: np.ndarray, piloted: bool) -> None:
    """Latent series give all their inputs' coefficients one prior, which a pilot only rescales."""
    sizes = np.sqrt(np.mean(np.square(inputs, dtype=float), axis=0))
    suited = np.median(sizes) if piloted else 1.0
    if ((sizes > _UNLIKE * suited) | (sizes < suited / _UNLIKE)).any():
        warn(
            f"The prior of {name}.input suits inputs with a root mean square near {suited:.3g}, "
            f"but theirs are {first_few(f'{size:.3g}' for size in sizes)}, so the inclusion "
            "probabilities would depend on their units. Centre and scale the inputs."
        )


def declare(
    name: str,
    times: Any,
    size: int,
    lead: np.ndarray,
    inputs: Any,
    pilot: tuple[Any, Any] | None,
    priors: Priors,
    *,
    lags: int,
    span: range,
    diagonal: bool,
    selection: str,
) -> Autoregression:
    """A latent `autoregression` on checked arguments, returning its description."""
    equations = Equations(name, size, lead, inputs, lags, span, diagonal)
    count = len(lead)
    start, errors = _unit_pilot(equations, pilot)
    if pilot is not None:
        # Latent series have no fixed order or sign, so their coefficients must share a prior.
        errors = [np.sqrt(np.mean(e**2)) if e.size else e for e in errors]

    dims = dimension("time", times), equations.numbered("factor")
    initial = equations.initial(priors, _INITIAL)
    own, driven = equations.coefficients(errors, selection, priors)

    def logp(f: Any, matrices: Any, drive: Any) -> Any:
        shocks = equations.shocks(f, matrices, drive)
        squares = (shocks**2).sum() + (lead[:, None] * f**2).sum() / initial**2
        return -0.5 * (squares + count * size * np.log(2 * np.pi)) - log_initial

    def draw(rng: Any, matrices: Any, drive: Any, size: Any) -> np.ndarray:
        batch = tuple(size or ()) or np.broadcast_shapes(matrices.shape[:-3], drive.shape[:-2])
        f = rng.standard_normal((*batch, *start.shape)) * np.where(lead, initial, 1.0)[:, None]
        f[..., undriven.rows, :] += drive
        return undriven.propagate(f, matrices)

    # The inputs may be variables of the model, which a draw must not hold.
    undriven = replace(equations, inputs=None)
    log_initial = lead.sum() * size * np.log(initial)
    signature = f"(l,k,k),(n,k)->({count},{size})"
    series = Distribution("Autoregression", signature, draw, logp, lambda *_: start, in_numpy=True)
    series.create(name, equations.matrices(), equations.drive(), dims=dims)

    result = Autoregression(name, size, lead, initial, own, driven, span, inputs)
    spec_of().blocks.append(result)
    return result


def _unit_pilot(
    equations: Equations, pilot: tuple[Any, Any] | None
) -> tuple[np.ndarray, list[Any]]:
    """Rough series, and the coefficients' standard errors under unit innovations."""
    shape = len(equations.lead), equations.size
    if pilot is None:
        return np.zeros(shape), [len(equations.rows) ** -0.5] * 2
    series = matrix("The pilot", pilot[0], *shape)
    past, given = equations.regressors(series, equations.pilot_inputs(pilot[1]))
    return series, standard_errors(equations.name, past, given, equations.diagonal)


def _observed_pilot(
    equations: Equations, observed: np.ndarray, inputs: Any
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The coefficients' standard errors, the innovations' spreads and the inputs' means."""
    values = observed[:, :0] if inputs is None else equations.pilot_inputs(inputs)
    past, given = equations.regressors(observed, values)
    now = observed[equations.rows]
    errors, sigma = with_intercepts(equations.name, now, past, given, equations.diagonal)
    if inputs is not None:
        return errors, sigma, values.mean(axis=0)

    # Latent inputs are taken to be standardised.
    shape = len(equations.span), equations.size, equations.width
    errors[1] = np.broadcast_to(sigma[:, None] / np.sqrt(len(now)), shape)
    return errors, sigma, np.zeros(equations.width)


def _declare_observed(
    equations: Equations,
    observed: np.ndarray,
    pilot: tuple[Any, Any] | None,
    selection: str,
    unit_innovations: bool,
    priors: Priors,
) -> None:
    name = equations.name
    inputs = equations.inputs
    if unit_innovations:
        if pilot is None and not isinstance(inputs, TensorVariable):
            pilot = observed, inputs
        errors = _unit_pilot(equations, pilot)[1]
        initial = equations.initial(priors, _INITIAL)
        innovations = Innovations.unit(equations.size, equations.width)
    else:
        rough = _known(inputs)
        if rough is None and pilot is not None:
            rough = pilot[1]
        errors, sigma, input_centre = _observed_pilot(equations, observed, rough)
        initial = equations.initial(priors, 1.0, ", as a multiple of each series' own")
        innovations = _innovations.declare(equations, observed, input_centre, sigma, priors)

    own, driven = equations.coefficients(errors, selection, priors)
    if not unit_innovations:
        _innovations.derive_intercept(equations, innovations)
    _innovations.observe(equations, innovations, initial, observed)
    estimated = None if unit_innovations else innovations
    result = Autoregression(
        name,
        equations.size,
        equations.lead,
        initial,
        own,
        driven,
        equations.span,
        inputs,
        estimated,
    )
    spec_of().blocks.append(result)
