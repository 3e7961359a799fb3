"""The loadings and their hyperparameters, as a chain holds and updates them."""

from typing import Any

import numpy as np
from scipy import special

from envepi.components.loadings import Loadings
from envepi.components.spatial_fields import Points
from envepi.models.gst_sem_model._gibbs.collapsed import Geometry
from envepi.models.gst_sem_model._gibbs.moves import (
    WALK_RATE,
    Positive,
    Sweep,
    crank_nicolson,
    normal_draws,
    normal_parts,
    normal_prior,
)
from envepi.numerics.step_size import StepSize

# Up to this many of a factor's loadings are drawn at once; more go a variable at a time.
_AT_ONCE = 160
# With more places than that, a range costs the most to move, and moves in this share of sweeps.
_NOW_AND_THEN = 0.4


class LoadingsBlock:
    """``h`` is factors × variables × places, and ``precisions`` holds each field's matrix."""

    def __init__(self, loadings: Loadings, rng: np.random.Generator) -> None:
        self.spec = loadings
        self.field = loadings.field
        factors, count, places = loadings.shape
        self.sigma_prior, self.dependence_prior = map(Positive, loadings.hypers[1::2])
        self.mean_prior = normal_prior(loadings.mean)[0][0]
        self.regression_prior = [part[0] for part in normal_prior(loadings.regression)]
        # Each variable's slopes on those before it.
        self.pairs = [slice(v * (v - 1) // 2, v * (v + 1) // 2) for v in range(count)]
        each = [slice(v, v + 1) for v in range(count)]
        self.blocks = [slice(0, count)] if count * places <= _AT_ONCE else each
        self.sharing = [slice(0, count)] if loadings.separable else each
        # The prior's share in each variable's loadings, which says how often to `_stretch` them.
        self.loose = np.ones(count)
        self.steps = [[StepSize(1.0, WALK_RATE) for _ in self.sharing] for _ in range(factors)]

        usual = self.field.typical_distance if isinstance(self.field, Points) else 0.5
        values = {
            loadings.name: loadings.start,
            loadings.mean.name: np.zeros((factors, count)),
            loadings.regression.name: np.zeros(loadings.regression.shape),
        }
        for prior, wanted in (self.sigma_prior, loadings.typical), (self.dependence_prior, usual):
            values |= prior.parameter.variables(prior.start(wanted, rng))
        self.read(values)

    def read(self, values: Any) -> None:
        """Take the state from the model's variables."""
        self.h = np.array(values[self.spec.name])
        self.mean, self.sigma, self.regression = (
            np.array(hyper.value(values), float) for hyper in self.spec.hypers[:3]
        )
        self.dependence = np.array(self.spec.dependences(values), float)
        self.determinants = np.empty(self.dependence.shape)
        self.precisions = np.empty((*self.h.shape, self.field.size))
        for index, value in np.ndenumerate(self.dependence):
            self.precisions[index], self.determinants[index] = self.field.precision(value)

    def variables(self) -> dict[str, np.ndarray]:
        dependence = self.dependence[:, 0] if self.spec.separable else self.dependence
        values = {self.spec.name: self.h}
        for hyper, value in zip(self.spec.hypers, (*self.moved()[1:], dependence), strict=True):
            values |= hyper.variables(value)
        return values

    def moved(self) -> tuple[np.ndarray, ...]:
        """All that `propose` changes."""
        return self.h, self.mean, self.sigma, self.regression

    def propose(
        self, information: np.ndarray, linear: np.ndarray, share: float, sweep: Sweep
    ) -> None:
        """Move reversibly, given a normal likelihood for each variable at each place.

        ``information`` is factors × factors × variables × places, and ``linear`` is like ``h``.
        The arrays that `moved` gave before are left as they were.
        """
        self.h, self.mean, self.sigma, self.regression = (x.copy() for x in self.moved())
        if sweep.tuning:
            prior = np.einsum("kvnn->kvn", self.precisions) / self.sigma[..., None] ** 2
            shares = prior / (prior + np.einsum("kkvn->kvn", information))
            self.loose += 0.05 * (shares.mean(axis=2).max(axis=0) - self.loose)
        stretched = np.flatnonzero(sweep.rng.random(len(self.loose)) < 2 * self.loose)
        kinds: list[Any] = [*self.blocks, *stretched]
        for move in sweep.rng.permutation(len(self.h) * len(kinds)):
            k, kind = divmod(move, len(kinds))
            score = linear[k] - (information[k] * self.h).sum(axis=0)
            draw = self._draw if isinstance(kinds[kind], slice) else self._stretch
            draw(k, kinds[kind], information[k, k], score, share, sweep)

    def _draw(
        self, k: int, block: Any, weight: np.ndarray, score: np.ndarray, share: float, sweep: Sweep
    ) -> None:
        """Some variables' loadings on one factor."""
        unmixing = self.spec.unmixing(self.regression)[k]
        matrices = self.precisions[k]
        parts = unmixing @ (self.h[k] - self.mean[k][:, None])
        scaled = unmixing[:, block] / self.sigma[k][:, None] ** 2
        gradient = score[block] - scaled.T @ (matrices @ parts[:, :, None])[:, :, 0]
        pairs = (scaled[:, :, None] * unmixing[:, None, block]).reshape(len(parts), -1)
        count, places = gradient.shape
        precision = (pairs.T @ matrices.reshape(len(parts), -1)).reshape(count, count, places, -1)
        precision = precision.transpose(0, 2, 1, 3).reshape(gradient.size, -1)
        precision.flat[:: gradient.size + 1] += weight[block].ravel()
        change = crank_nicolson(*normal_parts(precision, gradient.ravel(), sweep.rng), share)
        self.h[k, block] += change.reshape(count, places)

    def _stretch(
        self, k: int, v: Any, weight: np.ndarray, score: np.ndarray, share: float, sweep: Sweep
    ) -> None:
        """One variable's mean, slopes and scale, with the unit fields held: non-centred.

        The loadings are linear in all of these. The scale may change sign, as its field then does.
        """
        spec = self.spec
        pairs = self.pairs[v]
        sigma = self.sigma[k, v]
        unmixing = spec.unmixing(self.regression)[k]
        deviations = self.h[k] - self.mean[k][:, None]
        spread = np.linalg.inv(unmixing)[:, v, None]
        wide = (2 * spec.typical[v]) ** -2
        directions = np.zeros((v + 2, *deviations.shape))
        directions[0, v] = 1
        directions[1:-1] = spread * deviations[:v, None]
        directions[-1] = spread * (unmixing[v] @ deviations / sigma)
        free = np.array([spec.mean.free, *[spec.regression.free] * v, spec.sigma.free])
        if not free.any():
            return
        precisions, centres = (part[pairs] for part in self.regression_prior)
        prior = np.array([self.mean_prior[v], *precisions, wide])[free]
        away = np.array([self.mean[k, v], *(self.regression[k, pairs] - centres), sigma])[free]
        flat = directions[free].reshape(len(prior), -1)
        change = np.zeros(v + 2)
        precision = (flat * weight.ravel()) @ flat.T + np.diag(prior)
        parts = normal_parts(precision, flat @ score.ravel() - prior * away, sweep.rng)
        change[free] = crank_nicolson(*parts, share)
        both = np.abs([sigma, sigma + change[-1]])
        if spec.sigma.free:
            excess = self.sigma_prior(both, v) - np.log(both) + 0.5 * wide * both**2
            if not sweep.accepts(excess[1] - excess[0]):
                return
        self.h[k] += (change[free] @ flat).reshape(deviations.shape)
        self.mean[k, v] += change[0]
        self.regression[k, pairs] += change[1:-1]
        self.sigma[k, v] = both[1]

    def update_hypers(self, sweep: Sweep) -> None:
        """Given the loadings."""
        spec = self.spec
        scales = self.sigma**-2
        if spec.mean.free:
            unmixing = spec.unmixing(self.regression)
            sums = self.precisions.sum(axis=3)
            left = unmixing.transpose(0, 2, 1) * scales[:, None, :]
            precision = (left * sums.sum(axis=2)[:, None, :]) @ unmixing + np.diag(self.mean_prior)
            linear = left @ (sums * (unmixing @ self.h)).sum(axis=2, keepdims=True)
            self.mean = normal_draws(precision, linear[..., 0], sweep.rng)
        deviations = (self.h - self.mean[..., None])[:, None]
        products = deviations @ self.precisions @ deviations.transpose(0, 1, 3, 2)
        for v in range(1, len(self.pairs) if spec.regression.free else 0):
            precisions, centres = (part[self.pairs[v]] for part in self.regression_prior)
            own = products[:, v] * scales[:, v, None, None]
            self.regression[:, self.pairs[v]] = normal_draws(
                own[:, :v, :v] + np.diag(precisions),
                own[:, :v, v] + precisions * centres,
                sweep.rng,
            )
        parts = spec.unmixing(self.regression) @ deviations[:, 0]
        forms = (parts * (self.precisions @ parts[..., None])[..., 0]).sum(axis=2)
        self.sigma = self.sigma_prior.given_squares(self.sigma, self.field.size, forms, sweep)
        for k, group in np.ndindex(len(parts), len(self.sharing) * spec.dependence.free):
            if self.field.size <= _AT_ONCE or sweep.rng.random() < _NOW_AND_THEN:
                self._move_dependence(k, group, parts[k], forms[k], sweep)

    def _move_dependence(
        self, k: int, group: int, parts: np.ndarray, forms: np.ndarray, sweep: Sweep
    ) -> None:
        """The data fix little but the roughness, so the scales move along to keep that."""
        own = self.sharing[group]
        step = self.steps[k][group]
        old = self.dependence[k, own.start]
        x = step.value(sweep.tuning) * sweep.rng.standard_normal()
        if isinstance(self.field, Points):
            new = old * np.exp(x)
            gain = 0.0
        else:
            new = special.expit(special.logit(old) + x)
            gain = np.log1p(-new) - np.log1p(-old)
        both = self.dependence_prior(np.array([old, new]), group)
        gain += both[1] - both[0]
        sigma = self.sigma[k].copy()
        if np.isfinite(gain):
            moved, determinant = self.field.forms(new, parts[own])
            gain += 0.5 * (determinant - self.determinants[k, own]).sum()
            if self.spec.sigma.free:
                sigma[own] *= np.sqrt(moved / forms[own])
                gain += (self.sigma_prior(sigma) - self.sigma_prior(self.sigma[k])).sum()
                gain -= 0.5 * self.field.size * np.log(moved / forms[own]).sum()
            else:
                gain -= 0.5 * (moved - forms[own]) @ sigma[own] ** -2
        if sweep.accepts(gain, step):
            self.dependence[k, own], self.sigma[k] = new, sigma
            self.precisions[k, own], self.determinants[k, own] = self.field.precision(new)

    def geometry(self) -> Geometry:
        spec = self.spec
        (factors, count, places) = self.h.shape
        deviations = (self.h - self.mean[..., None]).transpose(1, 0, 2).reshape(count, -1)
        parts = (spec.unmixing(self.regression) @ deviations).reshape(factors, count, factors, -1)
        return Geometry(
            parts @ self.precisions @ parts.transpose(0, 1, 3, 2),
            (self.mean * self.mean_prior) @ self.mean.T,
            self.sigma,
            self.sigma_prior.table,
            spec.sigma.exponent * spec.sigma.free,
            float(places),
            float(count * (places + spec.mean.free)),
        )

    def turn(self, frame: np.ndarray, geometry: Geometry) -> None:
        """Change the frame, as `frame_prior` supposes."""
        self.h, self.mean = np.tensordot(frame.T, self.h, 1), frame.T @ self.mean
        if self.spec.sigma.free:
            after = np.einsum("ik,kvij,jk->kv", frame, geometry.forms, frame)
            self.sigma = self.sigma * np.sqrt(after / np.einsum("kvkk->kv", geometry.forms))
