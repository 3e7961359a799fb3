"""``method="importance"``: the Laplace approximation, corrected to the exact posterior.

Hyperparameters are drawn from an adaptive proposal, and a few latent vectors from the skewed normal
at each. Every draw is weighted by the exact posterior density, the weights are Pareto-smoothed
(Vehtari et al. 2024), and the fit is a resample. Their Pareto k says whether that can be trusted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats
from tqdm import tqdm

from envepi.common.cores import in_groups
from envepi.common.messages import first_few
from envepi.core.diagnostics import Diagnostics
from envepi.core.latent import LatentModel, require_room_for_draws
from envepi.core.linear_predictor import SumOfTerms
from envepi.core.posterior import labelled
from envepi.inference._latent_gaussian.integration import ENOUGH_POINTS, first_proposal
from envepi.inference._latent_gaussian.joint import Joint, by_name
from envepi.inference._latent_gaussian.mode import Mode, find_mode
from envepi.inference._latent_gaussian.passes import Rows
from envepi.inference._latent_gaussian.skew import Layer, skew_layers
from envepi.numerics.importance_sampling import (
    Proposal,
    WeightedSample,
    adaptive_sample,
    resample,
)
from envepi.numerics.pareto_smoothing import smoothed_weights

_GOOD_K = 0.7
# The draws must be worth this share of those asked for, and never fewer than so many.
_EFFECTIVE_SHARE = 0.75
_FEWEST_EFFECTIVE = 400
# A round has so many points, and in all about a quarter of the draws that were asked for.
_POINTS = 128
_MOST_ROUNDS = 30
# It gives up after no fewer rounds than this, by the pace of the last few.
_FEWEST_ROUNDS = 10
_PACE_ROUNDS = 4
# A first trial at the mode stops the work if its log weights spread more, as a standard deviation.
# That is read from their quartiles: a few draws of no weight at all cost little.
_TRIAL_DRAWS = 128
_HOPELESS_SPREAD = 1.25
# A coefficient whose mean is this many standard deviations from its mode rests on about four events
# or fewer. Its tail may then lie beyond every draw, where Pareto k cannot see it.
_SKEWED = 0.25
# Numbers in a block of the linear predictor, which should stay in the processor's cache.
_BLOCK = 2**18


def importance(
    model: pm.Model, latent: LatentModel, *, draws: int, seed: int, progress: bool
) -> tuple[xr.DataTree, Diagnostics]:
    """Find the mode, draw and weight until the weights pass or cannot, and resample."""
    # Two rounds' draws at least are held beside the resample.
    require_room_for_draws(latent, 2 * draws)
    rng = np.random.default_rng(seed)
    wanted = max(_EFFECTIVE_SHARE * draws, _FEWEST_EFFECTIVE)
    with tqdm(desc="Laplace", unit=" rounds", disable=not progress, leave=False) as bar:
        mode = find_mode(Rows(Joint(latent)), bar.update)
        bar.set_description("Importance sampling")
        layers = skew_layers(mode.conditional, rng)

        pool = Pool(latent, mode, layers, _TRIAL_DRAWS, rng)
        pool.add(mode.u[None])
        weights = pool.weigh(np.ones(1))
        obstacle = _obstacle(mode, pool)
        if obstacle is None:
            points = _POINTS if len(mode.u) else 1
            each = math.ceil(wanted / _EFFECTIVE_SHARE / 4 / points)
            pool = Pool(latent, mode, layers, each, rng)
            weights = _in_rounds(pool, points, wanted, bar.update)

    joint = mode.marginal.joint
    u, x = pool.take(resample(weights.values, draws, rng))
    dataset = labelled(model, by_name(joint, joint.hypers.values(u)[None], x[None]))
    dataset.attrs["log_marginal_at_mode"] = mode.marginal.value(mode.u)
    return xr.DataTree.from_dict({"posterior": dataset}), _verdict(weights, wanted, obstacle)


@dataclass(frozen=True, eq=False)
class Weights:
    """Smoothed weights, their Pareto k, and what any hyperparameters' points are worth."""

    values: np.ndarray
    k: float
    effective_points: float | None

    @property
    def effective_draws(self) -> float:
        return float(1 / (self.values @ self.values))

    def progress(self, wanted: float) -> float:
        """The share that has been reached of the effective draws and points that are needed."""
        points = np.inf if self.effective_points is None else self.effective_points
        return min(self.effective_draws / wanted, points / ENOUGH_POINTS)

    def suffice(self, wanted: float) -> bool:
        return self.k < _GOOD_K and self.progress(wanted) >= 1


@dataclass(eq=False)
class Pool:
    """The latent vectors drawn so far: ``each`` of them at every point of the hyperparameters.

    ``log_ratios`` (points × each) is the exact posterior's density over the vector's proposal.
    """

    latent: LatentModel
    mode: Mode
    layers: Sequence[Layer]
    each: int
    rng: np.random.Generator
    points: list[np.ndarray] = field(default_factory=list)
    vectors: list[np.ndarray] = field(default_factory=list)
    log_ratios: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.log_ratios = np.empty((0, self.each))

    @np.errstate(all="ignore")
    def add(self, points: np.ndarray) -> np.ndarray:
        """Draw at each point. The mean of its ratios estimates its marginal density."""
        joint = self.mode.marginal.joint
        x = np.tile(joint.start, (len(points), self.each, 1))
        log_ratios = np.full((len(points), self.each), -np.inf)
        phi = np.ones((len(points), *np.shape(self.mode.marginal.at.dispersion)))
        for k, u in enumerate(points):
            try:
                x[k], log_ratios[k], phi[k] = self._draw(u)
            except np.linalg.LinAlgError:
                continue

        flat = x.reshape(-1, joint.size)
        likelihood = _log_likelihood(self.latent, joint, flat, phi.repeat(self.each, axis=0).T)
        log_ratios += likelihood.reshape(log_ratios.shape)
        log_ratios[~np.isfinite(log_ratios)] = -np.inf

        self.points.extend(points)
        self.vectors.extend(flat)
        self.log_ratios = np.vstack([self.log_ratios, log_ratios])
        return special.logsumexp(log_ratios, axis=1)

    def _draw(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Vectors (each × size); their log prior less their log proposal; and the family's phi."""
        marginal = self.mode.marginal
        joint = marginal.joint
        normal = marginal.conditional(u, tilted=True)
        weights = normal.weights

        noise = self.rng.standard_normal((joint.size, self.each))
        log_ratio = _with_heavy_tails(noise[: joint.shared], self.rng)
        unskewed = normal.deviations(noise)
        deviations = unskewed.copy()
        log_ratio += sum(layer.apply(normal, deviations) for layer in self.layers)
        x = deviations.T + normal.mean

        # The two forms in the prior's precision, as one: aᵀQa − bᵀQb = (a + b)ᵀQ(a − b).
        centred = x - joint.prior_mean
        pairs = zip(centred + unskewed.T, centred - unskewed.T, strict=True)
        forms = np.array([left @ joint.prior_times(weights, right) for left, right in pairs])
        forms -= normal.scale * np.sum(unskewed * normal.at.times(unskewed), axis=0)

        determinants = joint.prior_log_determinant(weights, False)[0] - normal.log_determinant
        log_ratio += joint.hypers.at(u).log_prior + 0.5 * (determinants - forms)
        return x, log_ratio, weights[joint.phi_place]

    def weigh(self, point_weights: np.ndarray) -> Weights:
        """Share each point's weight among its vectors, and smooth."""
        with np.errstate(all="ignore"):
            shares = special.log_softmax(self.log_ratios, axis=1)
            log_weights = np.log(point_weights)[:, None] + shares
        log_weights[np.isnan(log_weights)] = -np.inf
        if np.isinf(log_weights).all():
            return Weights(np.full(log_weights.size, 1 / log_weights.size), np.inf, None)

        values, k = smoothed_weights(log_weights.ravel())
        by_point = values.reshape(log_weights.shape).sum(axis=1)
        return Weights(values, k, float(1 / (by_point @ by_point)) if len(self.mode.u) else None)

    def take(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The hyperparameters and the latent vectors of some draws."""
        u = np.array(self.points)[chosen // self.each]
        return u, np.array([self.vectors[k] for k in chosen])


def _with_heavy_tails(noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Make columns of normal noise Student's t, in place. Return the log of normal over t.

    The log of a rate has a heavier tail than a normal, whose weights there would be unbounded. The
    degrees of freedom grow with the dimension, so that this costs about a tenth of the draws.
    """
    size, count = noise.shape
    degrees = 6 + 2 * size
    noise *= np.sqrt(degrees / rng.chisquare(degrees, count))
    squares = (noise**2).sum(axis=0)
    return (degrees + size) / 2 * np.log1p(squares / degrees) - squares / 2


class _NoHyperparameters:
    """The proposal of a model that has none."""

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.empty((count, 0))

    def logp(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points))

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> Self:
        return self


def _in_rounds(pool: Pool, points: int, wanted: float, tick: Callable[[], object]) -> Weights:
    """Add rounds until the weights suffice, or could not within the budget."""
    reached = []

    def enough(sample: WeightedSample[Proposal]) -> bool:
        tick()
        weights = pool.weigh(sample.weights)
        reached.append(weights.progress(wanted))
        left = _MOST_ROUNDS - len(reached)
        # Early rounds go into finding the mass, which may lie far from the mode. Only the pace of
        # the latest says what the rest could add.
        pace = (reached[-1] - min(reached[-_PACE_ROUNDS - 1 :])) / _PACE_ROUNDS
        hopeless = len(reached) >= _FEWEST_ROUNDS and reached[-1] + 2 * pace * left < 1
        return weights.suffice(wanted) or hopeless

    mode = pool.mode
    proposal: Proposal = first_proposal(mode, pool.rng) if len(mode.u) else _NoHyperparameters()
    sample = adaptive_sample(
        pool.add, proposal, enough, pool.rng, batch=points, most_rounds=_MOST_ROUNDS
    )
    return pool.weigh(sample.weights)


def _log_likelihood(
    latent: LatentModel, joint: Joint, x: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    """At each row of ``x``, up to a constant, in one pass over the data."""
    family = joint.family
    x = x.astype(family.precision_of_total, copy=False)
    draws = {}
    for term in joint.terms:
        draws[term.name] = joint.coefficients(x, term).reshape(len(x), *term.levels, term.width)
    predictor = SumOfTerms(latent, draws, x.dtype)
    order = latent.data._order

    @np.errstate(all="ignore")
    def of_blocks(blocks: Sequence[slice]) -> np.ndarray:
        totals = (family.take(rows).total(predictor.at(order[rows]), phi) for rows in blocks)
        return sum(totals, start=np.zeros(len(x)))

    blocks = family.blocks(_BLOCK // len(x))
    return np.sum(in_groups(of_blocks, blocks, len(order) * len(x) // 100), axis=0)


def _obstacle(mode: Mode, trial: Pool) -> str | None:
    """Why importance sampling is not worth going on with, if it is not."""
    if not mode.converged:
        return "the search for the mode did not settle"

    joint = mode.marginal.joint
    skews = mode.skews()
    # An intercept's mean takes up the small skews of all the areas, without a tail of its own.
    terms = [term for term in joint.terms if term.dims or not joint.local]
    if skewed := [t.name for t in terms if joint.coefficients(skews, t).max() > _SKEWED]:
        return f"{first_few(skewed)} rests on too few events"
    if stats.iqr(trial.log_ratios.clip(-1e9), scale="normal") > _HOPELESS_SPREAD:
        return "its weights are too uneven"
    return None


def _verdict(weights: Weights, wanted: float, obstacle: str | None) -> Diagnostics:
    figures = {"pareto_k": weights.k, "effective_draws": weights.effective_draws}
    if weights.effective_points is not None:
        figures["effective_points"] = weights.effective_points

    if obstacle is None and not weights.k < _GOOD_K:
        obstacle = f"its weights have a Pareto k above {_GOOD_K}"
    elif obstacle is None and weights.progress(wanted) < 1:
        obstacle = "its draws are worth too few independent ones"
    if obstacle is None:
        return Diagnostics("importance", (), (), figures)
    problem = f"Importance sampling could not correct the Laplace approximation, as {obstacle}."
    return Diagnostics("importance", (problem, "Use method='nuts'."), (), figures)
