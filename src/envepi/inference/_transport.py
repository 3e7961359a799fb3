"""The exact posterior, in coordinates where it is close to a standard normal.

A pilot Laplace fit supplies the likelihood's curvature. The latent vector is then built in three
stages, each the pilot's normal given what came before and the current hyperparameters:

1. area terms with free hyperparameters (``_fields``);
2. the shared coefficients;
3. area terms with fixed, independent priors.

The map is triangular and its Jacobian is included, so a poor pilot costs speed and nothing else.
"""

from dataclasses import dataclass

import numpy as np

from envepi._sparse import inverse_root, log_determinant
from envepi.inference._fields import Field, FieldState, grouped
from envepi.inference._hypers import HyperPoint
from envepi.inference._mode import Mode
from envepi.inference._predictor import Predictor


@dataclass(frozen=True)
class _State:
    point: HyperPoint
    x: np.ndarray
    fields: list[FieldState]
    prior: np.ndarray
    root: np.ndarray
    mean: np.ndarray


class Transport:
    """A position holds the hyperparameters, then noise laid out like the latent vector."""

    def __init__(self, pilot: Mode) -> None:
        self.joint = joint = pilot.marginal.joint
        self.size, self._pilot = joint.hypers.size + joint.size, pilot.u
        self._predictor = Predictor(joint)
        at, weights = pilot.conditional.at, pilot.conditional.weights
        self._centre = pilot.conditional.mean + pilot.conditional.solve(pilot.marginal.tilt)
        shared_centre, own_centre = joint.split(self._centre)

        # Stage 3, and what is left of the information once its terms are integrated out.
        plain = [
            t
            for t in joint.by_area
            if t.structure.diagonal and not any(w.powers for w in t.weights)
        ]
        precision = np.zeros((joint.areas, joint.own))
        for term in plain:
            diagonals = np.array([matrix.diagonal() for matrix in term.structure.matrices])
            precision[:, joint.columns[term]] = diagonals.T @ joint.weights_of(weights, term)
        self._plain = last = np.flatnonzero(precision.any(axis=0))
        self._varied = first = np.setdiff1d(np.arange(joint.own), last)
        self._plain_precision = precision[:, last]
        cross = at.cross.reshape(joint.areas, joint.own, joint.shared)
        blocks = at.own[:, last][:, :, last] + self._plain_precision[:, :, None] * np.eye(len(last))
        roots = np.linalg.inv(np.linalg.cholesky(blocks))
        with_shared, with_own = roots @ cross[:, last], roots @ at.own[:, last]
        self._plain_colour = roots.transpose(0, 2, 1).copy()
        self._plain_on_shared = self._plain_colour @ with_shared
        self._plain_on_varied = self._plain_colour @ with_own[:, :, first]
        self._information = at.shared - np.einsum(
            "acp,acq->pq", with_shared, with_shared, optimize=True
        )
        cross = cross - with_own.transpose(0, 2, 1) @ with_shared
        own = at.own - with_own.transpose(0, 2, 1) @ with_own

        # Stage 2.
        total = self._information + joint.shared_precision(weights)
        self._root = inverse_root(total)
        self._coupling = cross[:, first].reshape(joint.areas * len(first), joint.shared)
        self._linear = total @ shared_centre + own_centre[:, first].ravel() @ self._coupling
        self._half_lower = np.tri(joint.shared) - 0.5 * np.eye(joint.shared)

        # Stage 1.
        groups = grouped([term for term in joint.by_area if term not in plain])
        self._fields = [Field(joint, terms, len(weights)) for terms in groups]
        for field in self._fields:
            field.calibrate(own, cross @ self._root.T, own_centre, weights)

    def start(self, seed: int) -> np.ndarray:
        """A starting position, scattered about the pilot."""
        rng = np.random.default_rng(seed)
        u = self._pilot + rng.uniform(-1, 1, len(self._pilot))
        return np.concatenate([u, rng.uniform(-2, 2, self.joint.size)])

    def values(self, position: np.ndarray) -> np.ndarray:
        """The hyperparameters and then the latent vector."""
        u = position[: self.joint.hypers.size]
        return np.concatenate([self.joint.hypers.values(u), self._forward(position).x])

    def _forward(self, position: np.ndarray) -> _State:
        joint = self.joint
        point = joint.hypers.at(position[: joint.hypers.size])
        z_shared, z_own = joint.split(position[joint.hypers.size :])
        x, states = np.empty(joint.size), []
        shared, own = joint.split(x)
        for field in self._fields:
            z = np.ascontiguousarray(z_own[:, field.columns])
            own[:, field.columns], state = field.forward(z, point.weights)
            states.append(state)

        prior, varied = joint.shared_precision(point.weights), own[:, self._varied]
        root = inverse_root(self._information + prior) if joint.smoothed else self._root
        mean = (root @ (self._linear - varied.ravel() @ self._coupling)) @ root
        shared[:] = mean + z_shared @ root

        if len(self._plain):
            shared_centre, own_centre = joint.split(self._centre)
            own[:, self._plain] = (
                own_centre[:, self._plain]
                + np.matvec(self._plain_colour, z_own[:, self._plain])
                - self._plain_on_shared @ (shared - shared_centre)
                - np.matvec(self._plain_on_varied, varied - own_centre[:, self._varied])
            )
        return _State(point, x, states, prior, root, mean)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density up to a constant, and its gradient."""
        try:
            with np.errstate(all="ignore"):
                value, gradient = self._density(position)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(self.size)
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(self.size)
        return float(value), gradient

    def _density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        joint, state = self.joint, self._forward(position)
        weights, root, count = state.point.weights, state.root, joint.hypers.size
        eta = self._predictor(state.x)
        value, score = joint.family.value_and_score(eta, weights[-1])
        by_shared, by_own = joint.split(self._predictor.transposed(score))
        shared, own = joint.split(state.x)
        gradient, by_weight = np.empty(self.size), np.zeros(len(weights))
        by_z_shared, by_z_own = joint.split(gradient[count:])

        if len(self._plain):
            pull = self._plain_precision * own[:, self._plain]
            value -= 0.5 * np.vdot(pull, own[:, self._plain])
            by_plain = by_own[:, self._plain] - pull
            by_z_own[:, self._plain] = np.vecmat(by_plain, self._plain_colour)
            by_shared -= np.tensordot(by_plain, self._plain_on_shared, 2)
            by_own[:, self._varied] -= np.vecmat(by_plain, self._plain_on_varied)

        deviation = shared - joint.prior_mean[: joint.shared]
        pull = state.prior @ deviation
        value -= 0.5 * deviation @ pull
        by_z_shared[:] = root @ (by_shared - pull)
        by_linear = by_z_shared @ root
        by_own[:, self._varied] -= (self._coupling @ by_linear).reshape(joint.areas, -1)
        if joint.smoothed:
            # The derivative of a Cholesky factor is that of Murray (2016), equation 10.
            inner = np.outer(position[count : count + joint.shared], by_z_shared) * self._half_lower
            inner[np.diag_indices_from(inner)] += 0.5
            by_precision = -root.T @ inner @ root - np.outer(by_linear, state.mean)
            value -= 0.5 * log_determinant(root)
            for term in joint.smoothed:
                span = joint.columns[term]
                prior_root = inverse_root(state.prior[span, span])
                value += 0.5 * log_determinant(prior_root)
                by_prior = prior_root.T @ prior_root - np.outer(deviation[span], deviation[span])
                traces = joint.shared_traces(term, by_precision[span, span] + 0.5 * by_prior)
                by_weight[joint.weight_places[term]] = traces

        for field, field_state in zip(self._fields, state.fields, strict=True):
            by_z_own[:, field.columns], slopes = field.backward(
                field_state, by_own[:, field.columns]
            )
            value += field_state.log_density
            by_weight += slopes

        by_log_weight = by_weight * weights
        if joint.dispersion_is_free:
            by_log_weight[-1] = joint.family.dispersion_slope(eta, weights[-1])
        gradient[:count] = joint.hypers.slope(state.point, by_log_weight)
        return value + state.point.log_prior, gradient
