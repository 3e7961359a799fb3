"""NUTS on a meta-regression's covariances alone. All else is normal, and is drawn afterwards."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import linalg

from envepi.core.diagnostics import Diagnostics, judge_chains
from envepi.core.hyperparameter_space import HyperSpace
from envepi.core.hyperparameters import Weight, hypers_of
from envepi.core.nuts import sample_density
from envepi.core.posterior import label_groups
from envepi.core.spec import spec_of
from envepi.models.meta_model.hierarchy import NOISE, Hierarchy
from envepi.priors import Prior

# With fewer areas than this, chains in threads only fight for the interpreter.
_WORTH_THREADS = 60
# The groups' coefficients have a dense covariance.
_MOST_GROUP_COEFFICIENTS = 1200


def _weights(hierarchy: Hierarchy) -> list[tuple[Weight, int]]:
    """In the kernels' order, each with its number of values."""
    declared = (hierarchy.sigma, hierarchy.dependence)
    weights = [(each.weight(), each.size) for each in declared if each is not None]
    if hierarchy.groups is not None:
        weights.append((hierarchy.groups.layers[0].weights[0], hierarchy.size))
    return weights


@dataclass(frozen=True, eq=False)
class MarginalEngine:
    """Hands the library's NUTS a density, so that no graph is compiled."""

    hierarchy: Hierarchy
    methods = ("nuts",)

    def refusal(self, model: pm.Model, method: str) -> str | None:
        spec = spec_of(model)
        hierarchy = self.hierarchy
        for name in hierarchy.predictors.columns:
            if name not in spec.terms and isinstance(spec.priors.entries[name].setting, Prior):
                return f"the prior of {name} is not normal"
        hypers = hypers_of(weight for weight, _ in _weights(hierarchy))
        for hyper in hypers:
            if hyper.prior._density() is None:
                return f"the prior {hyper.prior} of {hyper.name} has no closed form here"
        groups = 0 if hierarchy.groups is None else hierarchy.groups.index.max() + 1
        if groups * hierarchy.size > _MOST_GROUP_COEFFICIENTS:
            return "it has very many groups"
        return None if hypers else "all its variances are fixed"

    def sample(
        self,
        model: pm.Model,
        method: str,
        *,
        draws: int | None,
        seed: int,
        progress: bool,
        **options: Any,
    ) -> tuple[xr.DataTree, Diagnostics]:
        marginal = Marginal(model, self.hierarchy)
        space = marginal.space
        rng = np.random.default_rng(seed)
        settings: dict[str, Any] = {"draws": draws or 1000, "tune": 400, "target_accept": 0.9}
        settings |= {"seed": seed, "progress_bar": progress}
        if len(marginal.areas.y) < _WORTH_THREADS:
            settings["cores"] = 1

        def start(seed: int) -> np.ndarray:
            return space.start + np.random.default_rng(seed).uniform(-1, 1, space.size)

        def record(u: np.ndarray) -> dict[str, np.ndarray]:
            return {"u": np.array(u)}

        # Compile the kernels, or load them, before the chains race to.
        marginal(space.start)
        example = record(space.start)
        idata = sample_density(lambda: marginal, lambda: record, example, start, settings | options)
        label_groups(model, idata, lambda found: marginal.variables(found["u"].to_numpy(), rng))
        return idata, judge_chains(idata, [variable.name for variable in model.free_RVs])


class Marginal:
    """The log density of the unconstrained hyperparameters, and its gradient."""

    def __init__(self, model: pm.Model, hierarchy: Hierarchy) -> None:
        # Imported here, so that other models do not wait for numba to load.
        from envepi.core.hyperparameter_kernels import evaluate_hypers
        from envepi.models.meta_model import kernels

        self._evaluate = evaluate_hypers
        self._kernels = kernels
        self._hierarchy = hierarchy
        weights = _weights(hierarchy)
        self.space = HyperSpace(hypers_of(weight for weight, _ in weights), weights)

        spec = spec_of(model)
        known = hierarchy.estimates.known
        size = hierarchy.size
        errors = hierarchy.estimates.coef[known]
        self._means = {}
        columns = [np.empty((len(errors), 0))]
        priors = [np.empty((0, 0))]
        for name, x in hierarchy.predictors.columns.items():
            if (term := spec.terms.get(name)) is None:
                fixed: Any = spec.priors.entries[name].setting
                errors = errors - fixed * x[known].sum(axis=1, keepdims=True)
                continue
            self._means[name] = term.mean.reshape(-1, size)
            errors = errors - x[known] @ self._means[name]
            roots = np.kron(np.eye(x.shape[1]), hierarchy.root)
            priors.append(roots.T @ sum(term.matrices, np.zeros(roots.shape)) @ roots)
            columns.append(x[known])

        values = np.hstack(columns)
        groups = 0 if hierarchy.groups is None else int(hierarchy.groups.index.max()) + 1
        blocks = np.tile(groups + np.arange(values.shape[1]), (len(values), 1))
        if hierarchy.groups is not None:
            blocks = np.column_stack([hierarchy.groups.index[known], blocks])
            values = np.column_stack([np.ones(len(values)), values])
        white = np.linalg.inv(hierarchy.root)
        covariances = white @ hierarchy.estimates.vcov[known] @ white.T
        arrays = map(np.ascontiguousarray, (errors @ white.T, covariances, blocks, values))
        self.areas = kernels.Areas._make([*arrays, groups, linalg.block_diag(*priors)])

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        weights, jacobian, prior, slope = self._evaluate(u, *self.space.tables)
        value, by_log_weight = self._kernels.log_marginal(weights, self.areas)
        gradient = slope + by_log_weight @ jacobian
        if not np.isfinite(value + prior + gradient @ gradient):
            return -np.inf, np.zeros(len(u))
        return value + prior, gradient

    def variables(self, u: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws of every free variable, given those of ``u``: chain × draw × hyperparameters."""
        hierarchy = self._hierarchy
        batch = u.shape[:2]
        count = self.areas.groups * hierarchy.size + len(self.areas.prior)
        x = rng.standard_normal((*batch, count))
        for place in np.ndindex(batch) if count else ():
            weights = self._evaluate(np.ascontiguousarray(u[place]), *self.space.tables).weights
            precision, pull, *_ = self._kernels.normal_equations(weights, self.areas)
            x[place] = np.linalg.solve(precision, pull + np.linalg.cholesky(precision) @ x[place])
        x = x.reshape(*batch, count // hierarchy.size, hierarchy.size)

        hypers = self.space.values(u)
        found = {name: hypers[..., place] for name, place in self.space.places.items()}
        found[NOISE] = rng.standard_normal((*batch, *hierarchy.estimates.coef.shape))
        edges = np.cumsum([self.areas.groups, *map(len, self._means.values())])
        groups, *blocks = np.split(x, edges, axis=2)
        if hierarchy.groups is not None:
            found[hierarchy.groups.layers[0].name] = groups
        for (name, mean), block in zip(self._means.items(), blocks, strict=False):
            found[name] = mean + block @ hierarchy.root.T
        return found
