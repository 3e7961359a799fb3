import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import support
from envepi import Panel, components
from envepi.core import precisions
from support import SPATIAL_KINDS

W = support.adjacency().to_numpy(float)


def prior_model(kind, priors, **options):
    with pm.Model() as model:
        components.spatial_effect(support.panel(days=3).geography, kind, priors=priors, **options)
    return model


@pytest.mark.parametrize("kind", SPATIAL_KINDS)
@pytest.mark.parametrize(("tau", "rho"), [(2.0, 0.7), (0.1, 0.05)])
def test_density_is_the_dense_textbook_form_with_its_constant(kind, tau, rho):
    normals = {
        f"spatial.{name}": stats.multivariate_normal(cov=covariance, allow_singular=True, seed=1)
        for name, covariance in support.textbook_covariances(kind, W, tau, rho).items()
    }
    point = {name: normal.rvs() for name, normal in normals.items()}
    logp = support.natural_logp(prior_model(kind, support.fixed_spatial(kind, tau, rho)))
    assert logp(point) == pytest.approx(sum(n.logpdf(point[name]) for name, n in normals.items()))


@pytest.mark.parametrize("kind", SPATIAL_KINDS)
def test_draws_have_the_textbook_covariance(kind):
    model = prior_model(kind, support.fixed_spatial(kind))
    draws = pm.draw(model["spatial.effect"], 20_000, random_seed=1)
    expected = sum(support.textbook_covariances(kind, W).values())
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((draws.T @ draws / len(draws) - expected) / scale).max() < 0.04


def test_icar_has_no_density_unless_each_component_sums_to_zero():
    logp = support.natural_logp(prior_model("icar", {"spatial.tau": 1}))
    assert np.isfinite(logp({"spatial.effect": np.array([1, -1, 0, 0, 0, 2, 0, -2, 5.0])}))
    assert logp({"spatial.effect": np.array([1, 0, 0, 0, 0, -1, 0, 0, 0.0])}) == -np.inf


def test_unscaled_icar_is_the_papers():
    normal = stats.multivariate_normal(
        cov=support.intrinsic_covariance(W, False), allow_singular=True
    )
    x = normal.rvs(random_state=1)
    logp = support.natural_logp(prior_model("icar", {"spatial.tau": 1}, scale=False))
    assert logp({"spatial.effect": x}) == pytest.approx(normal.logpdf(x))


@given(st.integers(2, 90), st.floats(0.3, 4), st.integers(0, 10**6))
def test_sparse_scaling_and_determinants_on_any_graph(size, degree, seed):
    upper = np.triu(np.random.default_rng(seed).random((size, size)) < degree / size, 1)
    w = 1.0 * (upper | upper.T)
    matrix = precisions.intrinsic_car(sparse.csr_array(w), scale=True).matrices[0].toarray()
    np.testing.assert_allclose(
        np.linalg.pinv(matrix, 1e-10), support.intrinsic_covariance(w), atol=1e-8
    )
    for kind, build in (("leroux", precisions.leroux), ("car", precisions.proper_car)):
        value, _ = build(sparse.csr_array(w)).log_determinant(np.array([[1.4], [0.6]]), False)
        dense = support.textbook_covariances(kind, w)["effect"]
        assert value == pytest.approx(-np.linalg.slogdet(dense)[1])


def test_what_a_prior_needs_of_the_map_is_named():
    table = support.frame(days=3)
    unlinked = pd.DataFrame(0, index=support.AREAS, columns=support.AREAS)
    for where, kind, message in [
        (Panel(table, time="date", area="area"), "leroux", "needs a map"),
        (Panel(table[table.area == "a"], time="date"), "iid", "at least two areas"),
        (Panel(table, time="date", area="area", geography=unlinked), "bym", "No two areas"),
        (support.panel(table), "lerox", "one of iid, icar"),
    ]:
        with pm.Model(), pytest.raises(ValueError, match=message):
            components.spatial_effect(where, kind)
