"""The mode of a covariance between an area term's columns, under an inverse-Wishart prior.

Given the covariance ``L Lᵀ``, the term has independent standard columns on its design times ``L``,
which is a model that the ordinary search fits. Between such fits, MacKay's fixed-point iteration
moves the covariance on the likelihood's expansion. The mode is that of the density with respect to
``|Σ|^(−(p + 1)/2) dΣ``: for one column, the log scale that every other variance has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from envepi.core.designs import RowDesign
from envepi.core.latent import LatentModel
from envepi.core.terms import GaussianTerm
from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.joint import Joint
from envepi.inference._latent_gaussian.mode import Mode, find_mode
from envepi.inference._latent_gaussian.passes import Rows

# As a share of the covariance itself.
_TOLERANCE = 5e-3
_MOST_FITS = 12
_MOST_STEPS = 300


@dataclass(frozen=True, eq=False)
class Correlated:
    """A ``mode`` whose ``term`` is standardised: times ``root.T``, it is the model's own."""

    mode: Mode
    term: GaussianTerm
    root: np.ndarray

    def restore(self, flat: dict[str, np.ndarray]) -> None:
        """Turn draws by name into those of the model's variables."""
        wishart = self.term.wishart
        name = self.term.name
        assert wishart is not None
        flat[name] = flat[name] @ self.root.T
        standard = np.linalg.solve(self.root, np.diag(wishart.spreads))
        for variable, value in wishart.variables(standard.T @ standard).items():
            flat[variable] = np.tile(value, (*flat[name].shape[:2], 1))


def find_covariance(latent: LatentModel, tick: Callable[[], object]) -> Correlated:
    """Alternate between the ordinary search and the covariance, until neither moves."""
    (term,) = latent.correlated
    wishart = term.wishart
    design = term.design
    assert wishart is not None
    assert isinstance(design, RowDesign)
    root = np.diag(wishart.spreads)
    for _ in range(_MOST_FITS):
        standard = replace(term, design=RowDesign(design.table @ root, design.index))
        terms = tuple(standard if other is term else other for other in latent.terms)
        mode = find_mode(Rows(Joint(replace(latent, terms=terms))), tick)
        found = Correlated(mode, standard, root)
        scale = np.linalg.solve(root, np.eye(len(root)))
        scale = (scale * wishart.spreads**2) @ scale.T
        change = _relative_root(mode, standard, wishart.df, scale, tick)
        if not mode.converged or _is_small(change, _TOLERANCE):
            return found
        root = root @ change
    return replace(found, mode=replace(found.mode, converged=False))


def _relative_root(
    mode: Mode, term: GaussianTerm, df: float, scale: np.ndarray, tick: Callable[[], object]
) -> np.ndarray:
    """A root of the best covariance for a standardised term, on the mode's expansion."""
    joint = mode.marginal.joint
    at = mode.conditional.at
    weights = mode.conditional.weights
    span = joint.columns[term]
    eye = np.eye(term.width)
    root = eye
    for _ in range(_MOST_STEPS):
        # The prior's precision beyond the identity joins the likelihood's expansion.
        inverse = np.linalg.inv(root)
        extra = inverse.T @ inverse - eye
        own = at.own.copy()
        gradient = at.gradient.copy()
        own[:, span, span] += extra
        joint.coefficients(gradient, term)[...] -= joint.coefficients(at.x, term) @ extra
        normal = Conditional(joint, replace(at, own=own, gradient=gradient), weights)
        means = joint.coefficients(normal.mean, term)
        variance = normal.covariance_blocks()[2][:, span, span].sum(axis=0)
        # At the mode, the effective degrees of freedom equal the sum of squares.
        freedom = (df + joint.areas) * eye - inverse @ variance @ inverse.T
        squares = inverse @ (scale + means.T @ means) @ inverse.T
        step = _power(freedom, -0.5) @ _power(squares, 0.5)
        root = root @ step
        tick()
        if _is_small(step, _TOLERANCE / 20):
            break
    return root


def _is_small(root: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(root @ root.T - np.eye(len(root))).max() < tolerance)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T
