"""The pointwise log likelihood, a few units at a time and never all at once."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from pymc.model.transform.conditioning import remove_value_transforms
from threadpoolctl import threadpool_limits

from envepi.assessment._units import outcome_of, units_of
from envepi.common.cores import in_groups
from envepi.common.progress import progress_if_slow
from envepi.common.writing import writing
from envepi.core.designs import chunks
from envepi.core.families import Family
from envepi.core.linear_predictor import Draws, Predictor, draw_blocks, evaluator
from envepi.core.quasi_poisson import require_likelihood
from envepi.core.spec import spec_of
from envepi.inference import Fit

# Numbers in a block, which should stay in the processor's cache; and bytes spooled in memory.
_BLOCK = 2**18
_SPOOL = 2**26


@dataclass(frozen=True)
class Block:
    """Some units' log likelihood at each draw (units × draws), and at the posterior mean."""

    values: np.ndarray
    at_mean: Callable[[], np.ndarray]


def over_units[R](fit: Fit, outcome: str | None, work: Callable[[Block], R]) -> list[R]:
    """Apply ``work`` to consecutive blocks of an observed variable's units."""
    name, described = outcome_of(fit.model, outcome)
    if described is not None:
        require_likelihood(described.data._family, "power-scaling")
    if (integrated := spec_of(fit.model).integrated.get(name)) is not None:
        draws = Draws(fit)
        centre = {key: values.mean(axis=0, keepdims=True) for key, values in draws.items()}

        def block(rows: slice) -> Block:
            return Block(integrated(draws, rows), lambda: integrated(centre, rows)[:, 0])

        count = units_of(fit.model, name).count
        return [work(block(rows)) for rows in chunks(count, max(1, _BLOCK // draws.count))]
    if described is None:
        return _from_density(fit, name, work)
    data = described.data
    return over_rows(Predictor(fit, described), data._family, data._order, work)


def over_rows[R](
    predictor: Predictor, family: Family, places: np.ndarray, work: Callable[[Block], R]
) -> list[R]:
    """The same for any outcomes, seen by the fit or not, at these places among the model's rows."""
    count = predictor.draws.count
    phi = predictor.phi
    parts = family.blocks(_BLOCK // count)
    # The geometric mean is the same whether the prior was declared on a precision or a scale.
    typical = np.exp(np.log(phi).mean(axis=-1, keepdims=True))

    def block(rows: slice, eta: np.ndarray) -> R:
        some = family.take(rows)
        return work(
            Block(
                some.pointwise(eta, phi),
                lambda: some.pointwise(eta.mean(axis=1, keepdims=True), typical)[:, 0],
            )
        )

    if not predictor.by_rows:
        with _transposed(lambda draws: predictor.at(places, draws), len(places), count) as read:
            return [block(rows, read(rows)) for rows in parts]

    def group(some: Sequence[slice]) -> list[R]:
        results = []
        for rows in some:
            results.append(block(rows, predictor.at(places[rows])))
            bar.update(rows.stop - rows.start)
        return results

    with threadpool_limits(1, "blas"), progress_if_slow("Likelihood", len(places)) as bar:
        return [result for done in in_groups(group, parts, len(places)) for result in done]


def _from_density[R](fit: Fit, name: str, work: Callable[[Block], R]) -> list[R]:
    """For a variable that only PyMC knows the density of."""
    model = remove_value_transforms(fit.model)
    draws = Draws(fit)
    units = units_of(fit.model, name).count
    inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
    values = [draws[rv.name].astype(rv.dtype, copy=False) for rv in model.free_RVs]
    density = model.logp([model[name]], sum=False)[0].ravel()
    function = evaluator(inputs, density, units * draws.count)
    continuous = all(v.dtype.kind == "f" for v in values)
    centre = function(*(np.asarray(v.mean(axis=0)) for v in values)) if continuous else None

    def at_mean(part: slice) -> Callable[[], np.ndarray]:
        def get() -> np.ndarray:
            if centre is None:
                raise ValueError(
                    "The classical DIC needs the posterior mean, which discrete variables do not "
                    "have. Use criterion='dic_variance'."
                )
            return centre[part]

        return get

    def columns(chosen: np.ndarray) -> np.ndarray:
        return np.column_stack([function(*(v[k] for v in values)) for k in chosen])

    with _transposed(columns, units, draws.count) as read:
        parts = chunks(units, max(1, _BLOCK // draws.count))
        return [work(Block(read(part), at_mean(part))) for part in parts]


@contextmanager
def _transposed(
    columns: Callable[[np.ndarray], np.ndarray], rows: int, draws: int
) -> Iterator[Callable[[slice], np.ndarray]]:
    """A graph gives all rows of a draw, and the criteria need all draws of a row. Evaluate each
    draw once, into a temporary file if the whole is large, and yield a reader of rows.
    """
    blocks = draw_blocks(np.arange(draws), rows)
    with tempfile.SpooledTemporaryFile(_SPOOL) as file:
        for chosen in blocks:
            values = np.asarray(columns(chosen), dtype=float)
            with writing("a temporary file, in the folder that TMPDIR chooses"):
                file.write(values.tobytes())
                file.flush()

        def read(part: slice) -> np.ndarray:
            pieces = []
            for chosen in blocks:
                file.seek(8 * int(chosen[0] * rows + part.start * len(chosen)))
                raw = file.read(8 * int(part.stop - part.start) * len(chosen))
                pieces.append(np.frombuffer(raw).reshape(-1, len(chosen)))
            return np.hstack(pieces)

        yield read
