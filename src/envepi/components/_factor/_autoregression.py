"""Vector autoregressions with unit innovations, which other series may drive."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from envepi._arguments import whole
from envepi.components._description import dimension
from envepi.components._factor import _selection
from envepi.components._factor._parameters import positive
from envepi.components._factor._selection import Selection
from envepi.priors import Prior
from envepi.priors._ledger import Priors

# Explosive draws from the prior stop here, short of overflow.
_VAST = 1e100


@dataclass(frozen=True, eq=False)
class Autoregression:
    """``lead`` marks the steps that start a season, whose standard deviation is ``initial``.

    ``own`` are the coefficients of the series' past, lags × size (× size unless diagonal), and
    ``driven`` those of its inputs, ``input_lags`` × size × inputs.
    """

    name: str
    size: int
    lead: np.ndarray
    initial: float
    own: Selection | None
    driven: Selection | None
    input_lags: range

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


def autoregressions(model: pm.Model | None = None) -> dict[str, tuple[Autoregression, Any]]:
    """A model's autoregressions by name, each with its inputs or None."""
    return vars(pm.modelcontext(model)).setdefault("_envepi_autoregressions", {})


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
    priors: Priors = "default",
) -> TensorVariable:
    """Series, times × ``size``, that follow a VAR or, with ``inputs``, a VARX::

        f(t) = Σ_{i=1..lags} B_i f(t − i) + Σ_{i=0..input_lags} C_i u(t − i) + v(t),   v ~ N(0, I)

    ``B`` is ``<name>.ar`` and ``C`` is ``<name>.input``: lag × series moved × series that moves
    it. In each season the first steps, as many as the longest lag, are independent normals with
    standard deviation ``<name>.initial``.

    Parameters
    ----------
    times
        The labels of the dimension ``time``. Within a season they are one step apart.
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
        give ``B`` and ``C`` a standard error each. Without them it is ``1 / √times``.
    """
    count, size = len(pd.Index(times)), whole(size, "size", 1)
    lags, input_lags = whole(lags, "lags", 0), whole(input_lags, "input_lags", 0)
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
        observed = _matrix("observed", observed, count, size)
    if inputs is not None and not isinstance(inputs, TensorVariable):
        inputs = _matrix("inputs", inputs, count)
    if observed is not None and pilot is None and not isinstance(inputs, TensorVariable):
        pilot = observed, inputs
    options: dict[str, Any] = {
        "lags": lags,
        "span": span,
        "diagonal": diagonal,
        "selection": selection,
    }
    declare(name, times, size, lead, inputs, pilot, priors, observed=observed, **options)
    return pm.modelcontext(None)[name]


def _matrix(name: str, values: Any, rows: int, columns: int | None = None) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim != 2 or len(array) != rows or columns not in (None, array.shape[1]):
        raise ValueError(
            f"{name} must be {rows:,} times × {columns or 'any number of'} series, not of shape "
            f"{array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has missing or infinite values. Fill them in, or cut the season.")
    return array


def lagged(values: np.ndarray, lags: range, lead: np.ndarray) -> np.ndarray:
    """The steps that do not start a season × lags × series."""
    return values[np.flatnonzero(~lead)[:, None] - np.array(lags, dtype=np.intp)]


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
    observed: np.ndarray | None = None,
) -> Autoregression:
    """`autoregression` on checked arguments, returning its description."""
    model, count, rows = pm.modelcontext(None), len(lead), np.flatnonzero(~lead)
    width = 0
    if inputs is not None:
        inputs = pt.as_tensor(inputs)
        shape = tuple(inputs.shape.eval(mode="FAST_COMPILE"))
        if len(shape) != 2 or shape[0] != count:
            raise ValueError(f"inputs must be {count:,} times × any number, not of shape {shape}.")
        width = int(shape[1])
    check_length(name, len(rows), lags * (1 if diagonal else size) + len(span) * width)
    start = np.zeros((count, size))
    errors: list[Any] = [len(rows) ** -0.5] * 2
    if pilot is not None:
        start = _matrix("The pilot", pilot[0], count, size)
        given = _matrix("The pilot's inputs", pilot[1], count, width) if width else start[:, :0]
        past = lagged(start, range(1, lags + 1), lead)
        errors = _standard_errors(name, past, lagged(given, span, lead), diagonal)
        if observed is None:
            # Latent series have no fixed order or sign, so their coefficients must share a prior.
            errors = [np.sqrt(np.mean(e**2)) if e.size else e for e in errors]

    def numbered(part: str, count: int) -> str:
        return dimension(f"{name}.{part}", range(1, count + 1))

    dims = dimension("time", times), numbered("factor", size)
    meaning = "standard deviation of the steps that start a season"
    initial = positive(priors, f"{name}.initial", meaning, 3.0).setting
    if isinstance(initial, Prior):
        raise ValueError(f"{name}.initial must be a number, not a prior.")
    own = driven = None
    matrices, drive = pt.zeros((1, size, size)), pt.zeros((len(rows), size))
    if lags:
        axes = numbered("ar.lag", lags), dims[1], *([] if diagonal else [numbered("source", size)])
        own = _selection.declare(f"{name}.ar", axes, errors[0], selection, priors)
        matrices = model[own.name][:, :, None] * np.eye(size) if diagonal else model[own.name]
    if width:
        axes = dimension(f"{name}.input.lag", span), dims[1], numbered("input.source", width)
        driven = _selection.declare(f"{name}.input", axes, errors[1], selection, priors)
        drive = _weighed(inputs, rows, span, model[driven.name])

    def logp(f: Any, matrices: Any, drive: Any) -> Any:
        shocks = f[rows] - drive
        if lags:
            shocks -= _weighed(f, rows, range(1, lags + 1), matrices)
        squares = (shocks**2).sum() + (lead[:, None] * f**2).sum() / initial**2
        return -0.5 * (squares + count * size * np.log(2 * np.pi)) - log_initial

    def random(matrices: Any, drive: Any, rng: Any = None, size: Any = None) -> np.ndarray:
        batch = tuple(size or ()) or np.broadcast_shapes(matrices.shape[:-3], drive.shape[:-2])
        f = rng.standard_normal((*batch, *start.shape)) * np.where(lead, initial, 1.0)[:, None]
        f[..., rows, :] += drive
        for t in rows if lags else ():
            past = f[..., t - np.arange(1, lags + 1), :]
            f[..., t, :] += np.einsum("...lij,...lj->...i", matrices, past).clip(-_VAST, _VAST)
        return f

    log_initial = lead.sum() * size * np.log(initial)
    pm.CustomDist(
        name,
        matrices,
        drive,
        logp=logp,
        random=random,
        support_point=lambda *_: pt.as_tensor(start),
        signature=f"(l,k,k),(n,k)->({count},k)",
        class_name="Autoregression",
        dims=dims,
        observed=observed,
    )
    result = Autoregression(name, size, lead, initial, own, driven, span)
    autoregressions()[name] = result, inputs
    return result


def check_length(name: str, steps: int, regressors: int) -> None:
    """Refuse series too short for a pilot fit of their equations."""
    if steps < regressors + 5:
        raise ValueError(
            f"Each equation of {name} has {regressors} coefficients, but there are only {steps} "
            "time steps to learn them from. Use fewer factors or lags."
        )


def _weighed(series: Any, rows: np.ndarray, lags: range, coefficients: Any) -> Any:
    past = series[rows[:, None] - np.array(lags)].reshape((len(rows), -1))
    return past @ coefficients.transpose(0, 2, 1).reshape((past.shape[1], -1))


def _standard_errors(
    name: str, past: np.ndarray, given: np.ndarray, diagonal: bool
) -> list[np.ndarray]:
    """Those of least squares, for the series' past and for the inputs."""
    (rows, _, size), own, driven = past.shape, [], []
    for k in range(size):
        mine = past[:, :, k] if diagonal else past
        design = np.hstack([mine.reshape(rows, mine[0].size), given.reshape(rows, given[0].size)])
        lengths = np.linalg.norm(design, axis=0).clip(1e-300)
        values, vectors = np.linalg.eigh((design / lengths).T @ (design / lengths))
        if values.min(initial=1) < 1e-12:
            raise ValueError(
                f"The lagged series that drive {name} are constant or collinear, so their "
                "coefficients cannot be told apart. Use fewer series or lags."
            )
        errors = np.sqrt(vectors**2 @ (1 / values)) / lengths
        own.append(errors[: mine[0].size].reshape(mine[0].shape))
        driven.append(errors[mine[0].size :].reshape(given[0].shape))
    return [np.stack(own, axis=1), np.stack(driven, axis=1)]
