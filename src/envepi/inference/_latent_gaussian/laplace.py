"""``method="laplace"``: draws from the Laplace approximation of a latent Gaussian model."""

import numpy as np
import pymc as pm
import xarray as xr
from tqdm import tqdm

from envepi.common.messages import first_few
from envepi.core.diagnostics import Diagnostics
from envepi.core.latent import LatentModel, require_room_for_draws
from envepi.core.posterior import labelled
from envepi.core.spec import spec_of, storable
from envepi.inference._latent_gaussian.integration import ENOUGH_POINTS, Integration, integrate
from envepi.inference._latent_gaussian.joint import Joint, by_name
from envepi.inference._latent_gaussian.mode import Mode, find_mode
from envepi.inference._latent_gaussian.passes import Rows
from envepi.inference._latent_gaussian.wishart import find_covariance
from envepi.numerics.dense_cholesky import inverse_root
from envepi.numerics.importance_sampling import resample

# A posterior mean this many standard deviations from the mode is not that of a normal.
_SKEWED = 0.5


def laplace(
    model: pm.Model,
    latent: LatentModel,
    *,
    draws: int,
    seed: int,
    progress: bool,
    integrated: bool = False,
) -> tuple[xr.DataTree, Diagnostics]:
    """Find the mode, integrate over the hyperparameters if asked, and draw."""
    if integrated and latent.correlated:
        raise ValueError(
            "integrate=True cannot integrate over a full covariance matrix. Leave it out, or use "
            "method='nuts' or covariance='diagonal'."
        )

    require_room_for_draws(latent, draws)
    rng = np.random.default_rng(seed)
    integration = correlated = None
    with tqdm(desc="Laplace", unit=" rounds", disable=not progress, leave=False) as bar:
        if latent.correlated:
            correlated = find_covariance(latent, bar.update)
            mode = correlated.mode
        else:
            rows = Rows(Joint(latent))
            mode = find_mode(rows, bar.update)
            if integrated and rows.joint.hypers.size and mode.converged:
                bar.set_description("Integrating")
                integration = integrate(rows, mode, rng, bar.update)
            del rows
    joint = mode.marginal.joint

    noise = rng.standard_normal((joint.size, draws))
    if integration is None:
        _standardise(noise, joint.shared)
        centre = mode.conditional.mean + integrated * mode.conditional.solve(mode.marginal.tilt)
        u = np.tile(mode.u, (draws, 1))
        x = mode.conditional.deviations(noise).T
        x += centre
    else:
        sample = integration.sample
        chosen = resample(sample.weights, draws, rng)
        u = sample.points[chosen]
        x = noise.T
        for index in np.unique(chosen):
            these = chosen == index
            normal = integration.conditional(sample.points[index])
            centre = normal.mean + normal.solve(mode.marginal.tilt)
            x[these] = centre + normal.deviations(noise[:, these]).T

    flat = by_name(joint, joint.hypers.values(u)[None], x[None])
    if correlated is not None:
        correlated.restore(flat)
    dataset = labelled(model, flat)
    if correlated is None:
        dataset.attrs["log_marginal_at_mode"] = mode.marginal.value(mode.u)
    return xr.DataTree.from_dict({"posterior": dataset}), _verdict(model, mode, integration)


def _standardise(noise: np.ndarray, shared: int) -> None:
    """Give the noise exactly zero mean and, for the shared coefficients, exactly unit covariance.

    The mean and standard deviation of any log risk then carry no Monte Carlo error.
    """
    draws = noise.shape[1]
    if draws >= 100:
        noise -= noise.mean(axis=1, keepdims=True)
    if draws >= max(100, 2 * shared):
        noise[:shared] = inverse_root(noise[:shared] @ noise[:shared].T / draws) @ noise[:shared]


def _verdict(model: pm.Model, mode: Mode, integration: Integration | None) -> Diagnostics:
    joint = mode.marginal.joint
    problems: list[str] = []
    notes: list[str] = []
    figures = {"newton_steps": float(mode.steps)}
    if not mode.converged:
        problems.append(
            "The search for the mode did not settle. The data may not pin down some term: use "
            "fewer basis functions, the default priors, or method='nuts'."
        )

    skew = mode.skews()
    surfaces = {f"{storable(name)}.coef" for name in spec_of(model).surfaces}
    surfaces.update(term.name for term in joint.terms if term.of_surface)
    for slope in spec_of(model).slopes.values():
        surfaces.update(piece.variable for piece in slope.pieces)
    if not surfaces:
        # A plain regression reports its covariates' risks.
        surfaces.update(term.name for term in joint.terms if not term.index or term.design)
    # The intercept takes up the small skews of all the areas, and no risk depends on it.
    skewed = [t.name for t in joint.terms if t.dims and joint.coefficients(skew, t).max() > _SKEWED]
    if skewed:
        (problems if surfaces.intersection(skewed) else notes).append(
            f"The posterior of {first_few(skewed)} is too skewed for a normal approximation, as "
            "happens with very few events. Use method='nuts', or fewer basis functions."
        )

    if integration is not None:
        figures["effective_points"] = effective = integration.sample.effective_size
        if effective < ENOUGH_POINTS:
            problems.append(
                "The integral over the hyperparameters rests on too few effective points "
                f"({effective:.0f}, short of {ENOUGH_POINTS}). Use proper "
                "priors, or method='nuts'."
            )
    elif any(term.wishart for term in joint.by_area):
        notes.append(
            "The covariance and any other hyperparameters are held at their mode, so intervals "
            "leave out their uncertainty; method='nuts' includes it."
        )
    elif joint.hypers.size:
        notes.append(
            "The hyperparameters are held at their mode, so intervals leave out their "
            "uncertainty; integrate=True includes it."
        )
    return Diagnostics("laplace", tuple(problems), tuple(notes), figures)
