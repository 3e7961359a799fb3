"""The engines' densities against the PyMC model's, and against dense textbook algebra."""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse, stats

import support
from envepi import models
from envepi.core import precisions
from envepi.core.latent import latent_model
from envepi.core.posterior import labelled
from envepi.inference._latent_gaussian.joint import Joint, by_name
from envepi.inference._latent_gaussian.marginal import Marginal
from envepi.inference._latent_gaussian.mode import find_mode, settle
from envepi.inference._latent_gaussian.passes import Rows
from envepi.inference._latent_gaussian.tabled import Tabled
from envepi.inference._latent_gaussian.transport import Transport
from envepi.priors import Prior

ODD_PRIORS = {"spatial.sigma": 0.4, "beta": 0.02, "temp.coef": Prior("Normal", mu=0.1)}
BOUNDED = {"spatial.rho": 0, "spatial.sigma": Prior("Uniform", lower=0, upper=10)}
SERIES = {"design": "time_series", "area_terms": "t + wind", "formula": "poisson ~ 1"}
COMMON = [
    *({"spatial": kind} for kind in [None, *support.SPATIAL_KINDS]),
    {"spatial": "bym", "priors": "paper"},
    {"spatial": "leroux", "priors": "paper"},
    {"spatial": "leroux", "family": "negative_binomial"},
    {"spatial": "icar", "family": "binomial"},
    {"spatial": "iid", "family": "poisson_lognormal"},
    {"spatial": "bym2", "family": "gaussian"},
    {"spatial": "iid", "priors": ODD_PRIORS},
    {"spatial": "car", "priors": BOUNDED},
    {"design": "case_crossover"},
]
VARYING = [
    {"spatial": None, "formula": "poisson ~ 1"},
    {"spatial": "leroux", "rho_per_coefficient": True, "modifiers": "people"},
    {"spatial": "bym2", "crossbasis": support.SMOOTH, "shapes": 3},
    {"spatial": "leroux", "family": "negative_binomial"},
    {"spatial": "icar", **SERIES},
    {"spatial": None, **SERIES},
]
STRUCTURED = [
    {"terms": "rw1(week) + interaction('T4')", "spatial": "bym2"},
    {"terms": "ar1(t) + rw2(t, by=side)", "family": "negative_binomial"},
    {"terms": "spatial('leroux', ar1=True) + iid(side)", "family": "binomial"},
    {"terms": "spatial('bym2', by=week) + rw1(dow, cyclic=True, by=side)", "family": "gaussian"},
    {"terms": "interaction('T5') + s(rain, df=4, by=side)", "spatial": None},
    {"terms": "spatial('car', ar1=True)", "priors": {"spatial.rho": 0, "spatial.rho_time": 0}},
]
WITH_SURFACES = [
    {"terms": "ar1(t, by=side)", "strata": "week", "family": "negative_binomial"},
    {"terms": "rw1(t)", "design": "time_series", "area_terms": "rain"},
]
CASES = [("lps_dlnm", options) for options in COMMON + STRUCTURED] + [
    ("sb_dlnm", options) for options in VARYING + WITH_SURFACES
]
# Their expansions have a stand-in for the Hessian, so only their densities are exact.
INFLATED = [
    ("lps_dlnm", {"family": "zero_inflated_poisson", "spatial": "bym2"}),
    ("lps_dlnm", {"family": "zero_inflated_negative_binomial", "terms": "rw1(t)"}),
]


def label(case):
    return str(case)[:70]


@pytest.fixture(scope="module", params=CASES, ids=label)
def case(request):
    """A model, on data with gaps and with a part of the map that has no rows at all."""
    builder, options = request.param
    family = options.get("family", "poisson")
    table = support.frame(days=10 if "terms" in options else 25, areas=list("abcdei"))
    table["side"] = np.where(table["area"] < "c", "north", "south")
    table["week"] = table["date"].dt.day // 4
    table["rain"] = np.cos(table.index)
    table["poisson_lognormal"] = table["negative_binomial"]
    if family.startswith("zero_inflated"):
        table[family] = table["negative_binomial"] * (table.index % 4 > 0)
    table[family] = table[family].where(table.index % 17 > 0)
    basis = support.SMOOTH if builder == "lps_dlnm" else support.PLAIN
    options = support.arguments(family) | {"crossbasis": basis} | options
    if terms := options.pop("terms", None):
        options["formula"] += f" + {terms}"
    model = getattr(models, builder)(support.panel(table), **options)
    rows = Rows(Joint(latent_model(model)))
    return model, rows, find_mode(rows)


def pymc_density(model, joint):
    """PyMC's log density of the unconstrained hyperparameters and the latent vector."""
    logp = support.natural_logp(model)

    def density(u, x):
        named = labelled(model, by_name(joint, joint.hypers.values(u)[None, None], x[None, None]))
        slopes = (joint.hypers.values(u + 1e-6) - joint.hypers.values(u - 1e-6)) / 2e-6
        point = {rv.name: named[rv.name].values[0, 0] for rv in model.free_RVs}
        return logp(point) + np.log(slopes).sum()

    return density


def free_directions(joint):
    if joint.constraints is None:
        return np.eye(joint.size)
    return linalg.block_diag(np.eye(joint.shared), linalg.null_space(joint.constraints.toarray()))


def differences(function, x, step=1e-5):
    return np.array([function(x + d) - function(x - d) for d in step * np.eye(len(x))]) / (2 * step)


@pytest.mark.parametrize("case", CASES + INFLATED, indirect=True, ids=label)
def test_laplaces_joint_density_is_pymcs_up_to_a_constant(case):
    model, rows, mode = case
    joint, rng, gaps = rows.joint, np.random.default_rng(1), []
    density = pymc_density(model, joint)
    for _ in range(4):
        u = mode.u + rng.normal(size=len(mode.u))
        x = (
            mode.conditional.mean
            + mode.conditional.deviations(rng.normal(size=(joint.size, 1)))[:, 0]
        )
        point = joint.hypers.at(u)
        ours = joint.family.value_and_score(
            joint.offset + rows.times(x), point.weights[joint.phi_place]
        )[0]
        ours += 0.5 * joint.prior_log_determinant(point.weights, slope=False)[0]
        ours -= 0.5 * point.weights @ joint.prior_forms(x - joint.prior_mean, x - joint.prior_mean)
        gaps.append(ours + point.log_prior - density(u, x))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("case", CASES + INFLATED, indirect=True, ids=label)
def test_samplers_density_is_pymcs_times_the_jacobian_and_its_gradient_is_right(case):
    model, rows, mode = case
    joint, transport, gaps = rows.joint, Transport(mode), []
    density, count, free = pymc_density(model, joint), joint.hypers.size, free_directions(joint)
    for seed in range(3):
        position = transport.start(seed)
        u, x = position[:count], transport.values(position)[count:]
        jacobian = differences(transport.values, position)[count:, count:] @ free
        # A coordinate that moves nothing stands for a constraint, and is standard normal.
        idle = np.abs(jacobian).max(axis=1) == 0
        volume = np.linalg.slogdet(jacobian[~idle])[1] - 0.5 * (position[count:][idle] ** 2).sum()
        gaps.append(transport(position)[0] - density(u, x) - volume)
    assert np.ptp(gaps) < 1e-5
    numeric = differences(lambda q: transport(q)[0], position, 2e-3)
    np.testing.assert_allclose(transport(position)[1], numeric, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("case", CASES[1::3], indirect=True, ids=label)
def test_without_eigenvectors_the_samplers_density_is_pymcs_too(case, monkeypatch):
    monkeypatch.setattr("envepi.inference._latent_gaussian.stages._MOST_DENSE", 0)
    model, rows, mode = case
    joint, transport, gaps = rows.joint, Transport(mode), []
    density, count, free = pymc_density(model, joint), joint.hypers.size, free_directions(joint)
    for seed in range(3):
        position = transport.start(seed)
        u, x = position[:count], transport.values(position)[count:]
        jacobian = differences(transport.values, position)[count:, count:] @ free
        # The directions of noise that move nothing stand for constraints, and are standard normal.
        directions, stretches, _ = np.linalg.svd(jacobian)
        idle = position[count:] @ directions[:, len(stretches) :]
        volume = np.log(stretches).sum() - 0.5 * idle @ idle
        gaps.append(transport(position)[0] - density(u, x) - volume)
    assert np.ptp(gaps) < 1e-4
    numeric = differences(lambda q: transport(q)[0], position, 2e-3)
    np.testing.assert_allclose(transport(position)[1], numeric, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("structure", [precisions.leroux, precisions.proper_car])
def test_a_large_maps_interpolated_determinant_is_the_dense_one(structure, monkeypatch):
    monkeypatch.setattr(precisions, "_MOST_EIGENVALUES", 0)
    prior = structure(sparse.csr_array(support.adjacency().to_numpy(float)))
    first, second = prior.dense
    for a, b in np.exp(np.random.default_rng(1).uniform(-6, 6, (20, 2))):
        value, slopes = prior.log_determinant(np.array([[a], [b]]), True)
        matrix = a * first + b * second
        assert value == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)
        assert slopes[0, 0] == pytest.approx(np.trace(np.linalg.solve(matrix, a * first)), abs=1e-5)


@pytest.mark.parametrize("builder", ["dlnm", "sb_dlnm"])
def test_terms_of_time_by_their_table_give_the_dense_designs_sums(builder, monkeypatch):
    monkeypatch.setattr("envepi.inference._latent_gaussian.passes._PIECE_ROWS", 70)
    monkeypatch.setattr("envepi.inference._latent_gaussian.tabled._FEWEST_REPEATS", 2)
    table = support.frame(days=40)
    table["poisson"] = table["poisson"].where(table.index % 17 > 0)
    options = {"design": "time_series"} | ({"area_terms": "1"} if builder == "sb_dlnm" else {})
    formula = "poisson ~ C(dow) + wind + ns(t, df=12)"
    model = getattr(models, builder)(support.panel(table), formula, support.PLAIN, **options)
    joint = Joint(latent_model(model))
    assert len(Tabled.of(joint, 70).places) >= 18

    rows = Rows(joint)
    normal = find_mode(rows, search=False).conditional
    design = np.column_stack([rows.times(column) for column in np.eye(joint.size)])
    rate = np.exp(normal.at.eta)
    hessian = normal.at.times(np.eye(joint.size))
    np.testing.assert_allclose(hessian, design.T * rate @ design, atol=1e-7)
    np.testing.assert_allclose(normal.at.gradient, (joint.family.y - rate) @ design, atol=1e-7)

    covariance = np.column_stack([normal.solve(column) for column in np.eye(joint.size)])
    variances = np.vecdot(design @ covariance, design)
    tilt, found = rows.skew(normal.at, normal.covariance_blocks())
    np.testing.assert_allclose(found, variances, rtol=1e-6)
    np.testing.assert_allclose(tilt, -0.5 * (rate * variances) @ design, atol=1e-6)


def test_search_ends_at_the_mode_of_the_exact_laplace_marginal(case):
    _, rows, mode = case

    def exact(u):
        normal = settle(rows, mode.marginal.conditional(u), 1e-14)[0]
        return Marginal(rows.joint, normal.at, np.zeros(rows.joint.size)).value(u)

    assert mode.converged
    slope = differences(exact, mode.u, 1e-3)
    bends = [
        2 * exact(mode.u) - exact(mode.u + d) - exact(mode.u - d) for d in 0.1 * np.eye(len(slope))
    ]
    # The distance from the mode along each axis, in standard deviations.
    assert (np.abs(slope) < 0.03 * np.sqrt(bends) / 0.1).all()
    # Away from the mode too, the corrected working model has the exact gradient.
    u = mode.u + 0.5
    normal = settle(rows, mode.marginal.conditional(u), 1e-14)[0]
    working = Marginal(rows.joint, normal.at, np.zeros(rows.joint.size)).corrected(rows, normal)
    np.testing.assert_allclose(working.evaluate(u)[1], differences(exact, u, 1e-3), atol=2e-4)


@pytest.mark.parametrize("case", INFLATED, indirect=True, ids=label)
def test_a_working_model_that_follows_the_zeros_has_its_own_gradient(case):
    _, rows, mode = case
    assert mode.converged
    assert np.abs(mode.marginal.evaluate(mode.u)[1]).max() < 0.1
    u = mode.u + 0.5
    numeric = differences(mode.marginal.value, u, 1e-4)
    np.testing.assert_allclose(mode.marginal.evaluate(u)[1], numeric, atol=1e-4)

    # With other odds of a zero, one step still goes nearly all the way to the new latent mode.
    u = mode.u + 0.5 * (np.array(rows.joint.hypers.labels) == "zero_inflation.probability")
    working = mode.marginal.conditional(u)
    exact = settle(rows, working, 1e-12)[0].mean
    start = mode.conditional.mean
    assert np.linalg.norm(working.mean - exact) < 0.3 * np.linalg.norm(start - exact)


def test_conditional_is_the_dense_inverse_hessian(case):
    _, rows, mode = case
    joint, normal, free = rows.joint, mode.conditional, free_directions(rows.joint)
    design = np.column_stack([rows.times(e) for e in np.eye(joint.size)])
    prior = np.column_stack([joint.prior_times(normal.weights, e) for e in np.eye(joint.size)])
    second = -differences(
        lambda e: joint.family.value_and_score(e, normal.weights[-1])[1], normal.at.eta
    )
    reduced = free.T @ (design.T @ second @ design + prior) @ free
    root = normal.deviations(np.eye(joint.size))
    expected = free @ linalg.inv(reduced) @ free.T
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-5 * np.abs(expected).max())
    # Constraints that are not orthogonal add a constant.
    sums = np.eye(1) if joint.constraints is None else joint.constraints.toarray()
    skewness = np.linalg.slogdet(sums @ sums.T)[1]
    assert normal.log_determinant == pytest.approx(
        np.linalg.slogdet(reduced)[1] + skewness, abs=1e-4
    )


@pytest.mark.parametrize("kind", support.SPATIAL_KINDS)
def test_gaussian_marginal_is_the_closed_form(kind):
    panel, w = support.panel(days=12), support.adjacency().to_numpy(float)
    priors = {"intercept": Prior("Normal", mu=40, sigma=20), "temp.coef": Prior("Normal", sigma=3)}
    model = models.dlnm(
        panel, "gaussian ~ 1", support.PLAIN, spatial=kind, family="gaussian", priors=priors
    )
    rows = Rows(Joint(latent_model(model)))
    joint = rows.joint
    shared = np.hstack([joint.designs[term].matrix() for term in joint.common])
    start = rows.expand(joint.start, rows.times(joint.start), 1.0)
    marginal, rng, gaps = Marginal(joint, start, np.zeros(joint.size)), np.random.default_rng(1), []
    for u in rng.normal(size=(3, joint.hypers.size)):
        v = dict(zip(joint.hypers.labels, joint.hypers.values(u), strict=True))
        tau = v.get("spatial.sigma", v.get("spatial.sigma_structured")) ** -2
        rho, other = (
            v.get("spatial.rho", v.get("spatial.phi", 0)),
            v.get("spatial.sigma_unstructured", 1),
        )
        areas = sum(support.textbook_covariances(kind, w, tau, rho, other**-2).values())
        covariance = shared * np.array([400, 9, 9, 9, 9]) @ shared.T
        covariance += areas[np.ix_(joint.area_index, joint.area_index)]
        covariance += v["residual.sigma"] ** 2 * np.eye(len(shared))
        dense = stats.multivariate_normal.logpdf(joint.family.y - 40, cov=covariance)
        gaps.append(marginal.value(u) - joint.hypers.at(u).log_prior - dense)
    assert np.ptp(gaps) < 1e-6


def test_latent_mode_maximises_pymcs_density():
    options = support.arguments("negative_binomial") | {"priors": {"overdispersion.alpha": 4}}
    model = models.dlnm(support.panel(days=12), crossbasis=support.PLAIN, spatial=None, **options)
    rows = Rows(Joint(latent_model(model)))
    density, joint = pymc_density(model, rows.joint), rows.joint
    best = optimize.minimize(lambda x: -density(np.empty(0), x), joint.start, tol=1e-4)
    normal = find_mode(rows).conditional
    np.testing.assert_allclose(normal.mean, best.x, atol=1e-4)
