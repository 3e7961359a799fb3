"""Taking in another sampler's draws, once they are seen to be of the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from envepi.common.arguments import whole
from envepi.common.messages import first_few
from envepi.core.graph_values import function_of_draw, log_densities, log_jacobian
from envepi.core.imposed import with_own_values
from envepi.core.posterior import DATA_KEY, Posterior, labelled
from envepi.core.spec import require_graph, spec_of
from envepi.core.streams import data_key
from envepi.inference._verdict import judge_draws, observed_data, with_notes

# The number of draws at which the model must give what the sampler recorded.
_CHECKED = 6
# The samplers' own coordinates, and what aligning factors adds.
_NOT_VARIABLES = ("__", ".rotation", ".rotated")
# Statistics of PyMC's other steps, which move a draw after its log density was recorded.
_OTHER_STEPS = frozenset({"accepted", "accept_prob", "nstep_in", "p_jump"})
_ONE_CHAIN = (
    "The draws are one chain, so nothing shows that they have reached the posterior. If they come "
    "from an approximation, such as ADVI, its intervals may be much too narrow. Use several chains "
    "of an exact sampler."
)
_NO_STATISTICS = (
    "The draws came without a sampler's statistics. The verdict says only whether their chains "
    "agree, as those of an approximation do however wrong it is."
)


def imported(model: pm.Model, idata: Any, seed: int) -> Posterior:
    """The work of `Fit.from_idata`."""
    require_graph(model)
    if not isinstance(model, pm.Model):
        raise TypeError(f"Expected a model, then its draws, not {type(model).__name__}.")
    seed = whole(seed, "seed", 0)
    spec_of(model).priors.check()
    model = with_own_values(model)
    tree = _as_tree(idata)
    given = tree["posterior"].to_dataset()
    observed = observed_data(model)

    _check_names(model, given)
    _check_observed(observed, tree)
    shapes = _shapes(model)
    draws = {name: _in_order(model, given[name], shape) for name, shape in shapes.items()}
    posterior = labelled(model, draws).assign_coords(chain=given["chain"], draw=given["draw"])
    _check_deterministics(model, given, posterior)

    result = xr.DataTree.from_dict({"posterior": posterior, "observed_data": observed})
    result.attrs = {**tree.attrs, DATA_KEY: data_key(model, observed)}
    stats = _statistics(tree, given)
    if stats is not None:
        result["sample_stats"] = stats
        # Our own engines record the density in coordinates of their own.
        if DATA_KEY not in tree.attrs:
            _check_density(model, stats, draws)

    is_nuts = stats is not None and not {"tree_depth", "depth"}.isdisjoint(stats)
    verdict = judge_draws(model, result, "nuts" if is_nuts else "imported")
    notes: tuple[str, ...] = ()
    if given.sizes["chain"] == 1:
        verdict = replace(verdict, problems=(_ONE_CHAIN,))
    elif stats is None:
        notes = (_NO_STATISTICS,)
    return with_notes(Posterior(model, result, verdict, seed), notes)


def _as_tree(idata: Any) -> xr.DataTree:
    if isinstance(idata, xr.DataTree) and not idata.children and idata.data_vars:
        idata = idata.to_dataset()
    if isinstance(idata, xr.Dataset):
        idata = xr.DataTree.from_dict({"posterior": idata})
    if not isinstance(idata, xr.DataTree):
        raise TypeError(f"Expected draws as pm.sample returns them, not {type(idata).__name__}.")
    if "posterior" not in idata.children:
        raise ValueError(f"The draws have no group 'posterior', only {first_few(idata.children)}.")
    if not all(idata["posterior"].sizes.get(dim) for dim in ("chain", "draw")):
        raise ValueError("The posterior needs the dimensions chain and draw, with some draws.")
    return idata


def _another(reason: str) -> ValueError:
    return ValueError(f"These are not draws of this model: {reason}")


def _check_names(model: pm.Model, given: xr.Dataset) -> None:
    if missing := [rv.name for rv in model.free_RVs if rv.name not in given]:
        raise _another(f"they lack {first_few(missing)}. Keep every free variable when sampling.")
    # Draws of a parameter that this model lacks show that another was sampled.
    known = {*model.named_vars, *spec_of(model).derived}
    others = [n for n in map(str, given) if n not in known and not n.endswith(_NOT_VARIABLES)]
    if others:
        raise _another(
            f"it has no variable {first_few(others)}. If you added that to the draws, drop it."
        )


def _check_observed(observed: xr.Dataset, tree: xr.DataTree) -> None:
    recorded = tree.children.get("observed_data", xr.DataTree()).to_dataset()
    for name in observed.keys() & recorded.keys():
        ours = observed[name]
        theirs = recorded[name]
        labels = {dim: ours[dim] for dim in ours.coords if dim in theirs.coords}
        if all(set(theirs[dim].values) == set(own.values) for dim, own in labels.items()):
            theirs = theirs.sel(labels)
        if set(theirs.dims) == set(ours.dims):
            theirs = theirs.transpose(*ours.dims)
        same_size = ours.size == theirs.size
        if not (same_size and np.allclose(np.ravel(ours), np.ravel(theirs), 1e-6, 0, True)):
            raise _another(f"they were sampled with other values of {name}.")


def _shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for rv in model.free_RVs:
        dims = model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
        labels = [model.coords.get(dim) for dim in dims]
        if all(own is not None for own in labels):
            shapes[rv.name] = tuple(map(len, labels))
        else:
            shapes[rv.name] = tuple(rv.shape.eval(mode="FAST_COMPILE").tolist())
    return shapes


def _in_order(model: pm.Model, draws: xr.DataArray, shape: tuple[int, ...]) -> np.ndarray:
    """A variable's draws, with its dimensions and their labels in the model's order."""
    name = str(draws.name)
    if not {"chain", "draw"} <= set(draws.dims):
        raise _another(f"{name} lacks the dimensions chain and draw.")
    dims = tuple(model.named_vars_to_dims.get(name, ()))
    axes = [dim for dim in draws.dims if dim not in ("chain", "draw")]
    if len(dims) == len(axes):
        # Those that have the model's names go where it has them, and the rest stay in order.
        unknown = [axis for axis in axes if axis not in dims]
        axes = [dim if dim in axes else unknown.pop(0) for dim in dims]
    draws = draws.transpose("chain", "draw", *axes)
    if draws.shape[2:] != shape:
        raise _another(f"{name} has the shape {shape}, but its draws have {draws.shape[2:]}.")

    for dim, axis in zip(dims, axes, strict=False):
        if model.coords.get(dim) is not None and axis in draws.coords:
            draws = draws.isel({axis: _places(draws, axis, dim, pd.Index(model.coords[dim]))})
    values = draws.to_numpy()
    if not np.isfinite(values).all():
        raise ValueError(f"Some draws of {name} are missing or not finite.")
    return values.astype(float) if values.dtype.kind == "f" else values


def _places(draws: xr.DataArray, axis: Any, dim: str, own: pd.Index) -> np.ndarray:
    """Where each of the model's labels is among those of the draws."""
    theirs = draws.get_index(axis)
    # A sampler that knows no labels counts from 0.
    is_counted = theirs.equals(pd.RangeIndex(len(own)))
    if theirs.equals(own) or (is_counted and axis != dim):
        return np.arange(len(own))
    if theirs.is_unique:
        for form in (pd.Index, lambda x: x.astype(str), lambda x: pd.Index(map(str, x))):
            if (places := form(theirs).get_indexer(form(own))).min() >= 0:
                return places
    if is_counted:
        return np.arange(len(own))
    raise _another(
        f"the labels of {dim} in {draws.name} are {first_few(theirs, 3)}, and not "
        f"{first_few(own, 3)}."
    )


def _check_deterministics(model: pm.Model, given: xr.Dataset, posterior: xr.Dataset) -> None:
    free = {rv.name for rv in model.free_RVs}
    for name in sorted(map(str, (given.keys() & posterior.keys()) - free)):
        ours = posterior[name].to_numpy().astype(float)
        if not np.isfinite(ours).all():
            continue
        theirs = _in_order(model, given[name], ours.shape[2:])
        # Some samplers work in single precision.
        if not np.allclose(theirs, ours, rtol=1e-4, atol=1e-4 * np.abs(ours).max(initial=0)):
            raise _another(f"it gives other values of {name} at those draws.")


def _statistics(tree: xr.DataTree, given: xr.Dataset) -> xr.Dataset | None:
    """The sampler's statistics at the posterior's draws, which may be only some of them."""
    if "sample_stats" not in tree.children:
        return None
    stats = tree["sample_stats"].to_dataset()
    places = {dim: given.get_index(dim) for dim in ("chain", "draw")}
    if all(d in stats.dims and own.isin(stats.get_index(d)).all() for d, own in places.items()):
        same = all(own.equals(stats.get_index(dim)) for dim, own in places.items())
        return stats if same else stats.sel(places)
    # Divergences must still count, even if they cannot be placed.
    return stats[["diverging"]] if "diverging" in stats else None


def _check_density(model: pm.Model, stats: xr.Dataset, draws: dict[str, np.ndarray]) -> None:
    """Other priors, knots or covariates show in the log density that a Hamiltonian sampler kept."""
    key = next((key for key in ("lp", "logp") if key in stats), None)
    if key is None or "energy" not in stats or stats[key].ndim != 2:
        return
    if not _OTHER_STEPS.isdisjoint(stats):
        return
    recorded = stats[key].transpose("chain", "draw").to_numpy()
    spread = np.linspace(0, recorded.size - 1, _CHECKED).astype(int)
    places = zip(*np.unravel_index(spread, recorded.shape), strict=True)
    total = pt.stack(list(log_densities(model).values())).sum()
    function = function_of_draw(model, [total, log_jacobian(model)])
    found = [function({name: x[place] for name, x in draws.items()}) for place in places]
    density, jacobian = np.transpose(found)

    # Samplers differ in the sign, in a constant, and in whether they count the Jacobian.
    theirs = recorded.ravel()[spread]
    tolerance = 1e-3 + 10 * np.finfo(theirs.dtype).eps * np.abs(theirs).max()
    gaps = [sign * theirs - ours for sign in (1, -1) for ours in (density + jacobian, density)]
    if not any(np.ptp(gap) < tolerance for gap in gaps):
        raise _another(
            "the sampler recorded another log density, so the priors, the bases or the data "
            f"differ. If it only had other transforms, drop {key!r} from sample_stats."
        )
