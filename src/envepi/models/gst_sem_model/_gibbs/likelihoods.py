"""Each family as a normal likelihood for the linear predictor, and what that leaves out.

For ``eta`` (series × steps, before the offset) the log likelihood is
``pull · eta − ½ weight · eta² + remainder(eta)``. Moves that are exact for the normal part are
accepted or refused on the remainder alone. It is of third order about a reference, which warm-up
sets to the posterior mean. The normal part has the posterior's mean rate, not the rate at that
mean: the remainder's slope then averages zero, and does not add up over the cells that move.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from envepi.models.gst_sem_model._gibbs.moves import Positive, Sweep
from envepi.models.gst_sem_model.system import Side
from envepi.numerics.slice_sampling import slice_step

# A logistic of this scale is close to a standard normal, with heavier tails.
_LOGISTIC = 0.58


class Likelihood:
    """Normal readings, with a standard deviation for each series."""

    exact = True

    def __init__(self, side: Side, sweep: Sweep) -> None:
        self.spans = side.series.spans
        self.seen = side.series.seen.astype(float)
        self.y = np.nan_to_num(side.series.values)
        self.priors = [*map(Positive, side.noise)]
        typical = 0.5 * side.series.units
        self.sigma = [p.start(x, sweep.rng) for p, x in zip(self.priors, typical, strict=True)]
        self.weight = self.pull = np.zeros(self.y.shape)

    def set_sigma(self, sigma: list[np.ndarray]) -> None:
        self.sigma = sigma

    def update(self, eta: np.ndarray, sweep: Sweep) -> None:
        """Draw the noise's parameters, and set ``weight`` and ``pull``."""
        residuals = (self.y - eta) * self.seen
        squares = np.einsum("jt,jt->j", residuals, residuals)
        counts = self.seen.sum(axis=1)
        for k, (prior, span) in enumerate(zip(self.priors, self.spans, strict=True)):
            self.sigma[k] = prior.given_squares(self.sigma[k], counts[span], squares[span], sweep)
        self.weight = self.seen * np.concatenate(self.sigma)[:, None] ** -2
        self.pull = self.weight * self.y

    def remainder(self, eta: np.ndarray) -> np.ndarray:
        """For each series."""
        return np.zeros(len(eta))


class Counts(Likelihood):
    """What the families for counts share: a reference, and one noise scale for each outcome."""

    exact = False

    def __init__(self, side: Side, sweep: Sweep) -> None:
        super().__init__(side, sweep)
        self.offset = side.series.offset * self.seen
        means = self.y.sum(axis=1, keepdims=True) / self.seen.sum(axis=1, keepdims=True).clip(1)
        self.reference = np.log(0.5 * (self.y + means) + 0.01) * self.seen
        self.variance = np.zeros(self.y.shape)
        self.widths = np.ones(len(self.spans))
        self.updates = 0

    def log_rates(self, eta: np.ndarray) -> np.ndarray:
        return (eta + self.offset) * self.seen

    def update(self, eta: np.ndarray, sweep: Sweep) -> None:
        rates = self.log_rates(eta)
        if sweep.tuning and self.updates:
            away = rates - self.reference
            speed = max(5 / (self.updates + 10), 0.01)
            self.reference += away if sweep.rough else speed * away
            self.variance += 0 if sweep.rough else speed * (np.minimum(away**2, 2) - self.variance)
        self.updates += 1
        score = self.expand(rates, sweep)
        self.pull = score + self.weight * (self.reference - self.offset)

    def expand(self, rates: np.ndarray, sweep: Sweep) -> np.ndarray:
        """Draw the noise, set ``weight``, and return the score at the reference."""
        raise NotImplementedError

    def scale_density(self, k: int, rates: np.ndarray, sigma: float) -> float:
        """The log likelihood of one outcome's noise scale."""
        raise NotImplementedError

    def draw_scales(self, rates: np.ndarray, sweep: Sweep) -> None:
        for k, prior in enumerate(self.priors):
            if not prior.parameter.free or (sweep.rough and self.updates < 4):
                continue

            def density(x: float, k: int = k, prior: Positive = prior) -> float:
                known = float(prior(x)) - np.log(x) if x > 0 else -np.inf
                return known + self.scale_density(k, rates, x) if known > -np.inf else known

            new = slice_step(density, float(self.sigma[k]), self.widths[k], sweep.rng)
            if sweep.tuning:
                self.widths[k] += 0.05 * (8 * abs(new - self.sigma[k]) - self.widths[k])
            self.sigma[k] = np.array(new)

    def by_series(self) -> np.ndarray:
        """The noise scales as a column."""
        return np.repeat(self.sigma, [span.stop - span.start for span in self.spans])[:, None]


class Poisson(Counts):
    """With normal noise on each log rate, which may have a scale of zero.

    The noise is held in the coordinates that would make it independent of everything else if the
    counts were normal. It then follows ``eta`` and its own scale, whether it is large or small:
    each noisy log rate is ``anchor + kept × rate``.
    """

    def __init__(self, side: Side, sweep: Sweep) -> None:
        super().__init__(side, sweep)
        self.noisy = side.families[0] == "poisson_lognormal"
        self.anchor = np.zeros(self.y.shape)
        self.kept = self.seen
        self.curvature = self.slope = self.white = self.rate = self.central = np.zeros(self.y.shape)

    def _noise(
        self, span: slice, rates: np.ndarray, sigma: np.ndarray | float, white: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The noise over its scale, and each cell's log density with the Jacobian."""
        root = 1 / np.sqrt(1 + sigma**2 * self.curvature[span])
        noise = root * (white + sigma * root * self.slope[span])
        noisy = (rates[span] + sigma * noise) * self.seen[span]
        return noise, self.y[span] * noisy - np.exp(noisy) - 0.5 * noise**2 + np.log(root)

    def scale_density(self, k: int, rates: np.ndarray, sigma: float) -> float:
        return float(self._noise(self.spans[k], rates, sigma, self.white[self.spans[k]])[1].sum())

    def _draw_noise(self, rates: np.ndarray, sweep: Sweep) -> None:
        sigma = self.by_series()
        every = slice(None)
        if self.updates == 1 or sweep.rough or (sweep.tuning and self.updates % 10 == 0):
            level = self.reference + sigma**2 * self.y
            self.mode = level - special.wrightomega(level + 2 * np.log(sigma))
            self.curvature = np.exp(self.mode) * self.seen
        self.slope = self.y + self.curvature * (self.mode - rates - 1)
        root = 1 / np.sqrt(1 + sigma**2 * self.curvature)
        fresh = sweep.rng.logistic(0, _LOGISTIC, rates.shape)
        if self.updates == 1 or sweep.rough:
            self.white = fresh
        else:
            white = (self.anchor + (self.kept - 1) * rates) / (sigma * root)
            white -= sigma * root * self.slope
            old, new = (
                self._noise(every, rates, sigma, x)[1] + 2 * np.log(np.cosh(x / (2 * _LOGISTIC)))
                for x in (white, fresh)
            )
            self.white = np.where(sweep.accepts(new - old), fresh, white)
        self.white *= self.seen
        self.draw_scales(rates, sweep)
        sigma = self.by_series()
        self.kept = self.seen / (1 + sigma**2 * self.curvature)
        self.anchor = (1 - self.kept) * rates
        self.anchor += sigma * (np.sqrt(self.kept) * self.white + sigma * self.kept * self.slope)

    def expand(self, rates: np.ndarray, sweep: Sweep) -> np.ndarray:
        if self.noisy:
            self._draw_noise(rates, sweep)
        noisy = self.anchor + self.kept * self.reference
        self.central = np.exp(noisy) * self.seen
        self.rate = self.central * (1 + 0.5 * self.kept**2 * self.variance)
        self.weight = self.kept**2 * (self.rate + (self.by_series() * self.curvature) ** 2)
        return self.kept * (self.y - self.rate + self.curvature * (noisy - self.reference))

    def remainder(self, eta: np.ndarray) -> np.ndarray:
        d = self.kept * (eta + self.offset - self.reference)
        return (self.rate * d * (1 + 0.5 * d) - self.central * np.expm1(d)).sum(axis=1)


class Logistic(Counts):
    """A family whose log likelihood is ``y η − total × log(1 + exp(η − shift))``."""

    def __init__(self, side: Side, sweep: Sweep) -> None:
        super().__init__(side, sweep)
        self.share = self.total = self.rate = np.zeros(self.y.shape)

    def expanded(self, total: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        self.share = special.expit(self.reference - shift)
        self.total = total * self.seen
        self.weight = self.total * self.share * (1 - self.share)
        skew = self.weight * (1 - 2 * self.share)
        self.rate = self.total * self.share + 0.5 * self.variance * skew
        return self.y - self.rate

    def remainder(self, eta: np.ndarray) -> np.ndarray:
        d = self.log_rates(eta) - self.reference
        exact = self.rate * d - self.total * np.log1p(self.share * np.expm1(d))
        return (exact + 0.5 * self.weight * d * d).sum(axis=1)


class Binomial(Logistic):
    def __init__(self, side: Side, sweep: Sweep) -> None:
        super().__init__(side, sweep)
        self.trials = side.series.trials
        self.reference = special.logit((self.y + 0.5) / (self.trials + 1)) * self.seen

    def expand(self, rates: np.ndarray, sweep: Sweep) -> np.ndarray:
        return self.expanded(self.trials, 0.0)


class NegativeBinomial(Logistic):
    """Its noise scale is ``alpha ** −0.5``."""

    def __init__(self, side: Side, sweep: Sweep) -> None:
        super().__init__(side, sweep)
        counts = [self.y[span][self.y[span] > 0] for span in self.spans]
        self.tallies = [np.unique(own, return_counts=True) for own in counts]

    def scale_density(self, k: int, rates: np.ndarray, sigma: float) -> float:
        span = self.spans[k]
        alpha = sigma**-2
        (counts, often) = self.tallies[k]
        value = np.vdot(
            (self.y[span] + alpha) * self.seen[span], np.log1p(np.exp(rates[span]) / alpha)
        )
        return -float(value + often @ (special.betaln(counts, alpha) + counts * np.log(alpha)))

    def expand(self, rates: np.ndarray, sweep: Sweep) -> np.ndarray:
        self.draw_scales(rates, sweep)
        alpha = self.by_series() ** -2
        return self.expanded(self.y + alpha, np.log(alpha))


class Mixed(Likelihood):
    """Outcomes of different families, each with its own likelihood."""

    exact = False

    def __init__(self, side: Side, sweep: Sweep) -> None:
        super().__init__(side, sweep)
        self.parts = [
            likelihood_of(
                replace(side, series=side.series.only(k), families=(family,), noise=(noise,)), sweep
            )
            for k, (family, noise) in enumerate(zip(side.families, side.noise, strict=True))
        ]

    def set_sigma(self, sigma: list[np.ndarray]) -> None:
        self.sigma = sigma
        for part, own in zip(self.parts, sigma, strict=True):
            part.set_sigma([own])

    def update(self, eta: np.ndarray, sweep: Sweep) -> None:
        for part, span in zip(self.parts, self.spans, strict=True):
            part.update(eta[span], sweep)
        self.sigma = [part.sigma[0] for part in self.parts]
        self.weight = np.vstack([part.weight for part in self.parts])
        self.pull = np.vstack([part.pull for part in self.parts])

    def remainder(self, eta: np.ndarray) -> np.ndarray:
        parts = zip(self.parts, self.spans, strict=True)
        return np.concatenate([part.remainder(eta[span]) for part, span in parts])


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Likelihood,
    "poisson": Poisson,
    "poisson_lognormal": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}


def likelihood_of(side: Side, sweep: Sweep) -> Likelihood:
    kind = LIKELIHOODS[side.families[0]] if len(set(side.families)) == 1 else Mixed
    return kind(side, sweep)
