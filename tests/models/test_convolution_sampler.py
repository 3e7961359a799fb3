"""The convolution model's sampler, against dense Gaussian calculations and the PyMC graph."""

import numpy as np
import pytest
from scipy import linalg, special, stats
from threadpoolctl import threadpool_limits

import envepi
import fields
import support
from envepi import bases, datasets, models, simulation
from envepi.components.convolution.dynamics import Parameters
from envepi.core.spec import spec_of
from envepi.models.convolution_model import engine
from envepi.models.convolution_model._gibbs import gaps
from envepi.models.convolution_model._gibbs.chain import Chain
from envepi.models.convolution_model._gibbs.exposure import pilot
from envepi.models.convolution_model._gibbs.marginal import Factor, Readings, marginal
from envepi.models.convolution_model._gibbs.proposal import laplace, with_shelf, with_tail
from envepi.models.convolution_model._gibbs.regression import (
    Coordinates,
    Regression,
    quadratic_at_mode,
)
from envepi.numerics.mixture_proposal import Mixture, refined
from envepi.numerics.quasi_newton import maximise_by_differences
from envepi.numerics.slice_sampling import guarded
from envepi.priors import Prior
from fields import fields_in, stages_in

NOWHERE = np.empty((0, 2))


def dense_readings(field, values=fields.FIXED):
    """The readings' covariance about their terms."""
    cells = np.ravel_multi_index(field.cells, (len(field.timeline.steps), len(field.sites)))
    moving = fields.covariance(field.support, field.timeline.steps, NOWHERE, values)
    levels = fields.level_covariance(field.support, NOWHERE, values)
    noise = values["pm10.noise.sigma"] ** 2 + 1e-6 * field.readings.var()
    sites = field.cells[1]
    return moving[np.ix_(cells, cells)] + levels[np.ix_(sites, sites)] + noise * np.eye(len(cells))


@pytest.mark.parametrize(
    ("sites", "days", "missing"), [(3, 6, 0.2), (8, 10, 0.5), (13, 10, 0.1), (5, 45, 0.0)]
)
def test_the_marginal_likelihood_equals_a_dense_gaussian(sites, days, missing):
    _, monitors = fields.tiny(sites, days, missing=missing)
    priors = {"pm10.intercept": Prior("Normal", mu=45, sigma=7)}
    priors |= {"pm10.beta": Prior("Normal", mu=0.5, sigma=2)} | fields.FIXED
    model = models.convolution_exposure(
        monitors, pollutants="pm10", pollutant_terms="wind", priors=priors
    )
    field = fields_in(model)["pm10"]
    readings = Readings(field)
    factor = Factor(readings, np.empty(0), readings.storage())
    found = marginal(factor, readings.level_prior(np.empty(0)))[0] - np.log(7 * 2)

    wind = monitors.frame.dropna(subset="pm10")["wind"].to_numpy()
    wind = wind - wind.mean()
    covariance = dense_readings(field) + 7**2 + 2**2 * np.outer(wind, wind)
    expected = stats.multivariate_normal(45 + 0.5 * wind, covariance).logpdf(field.readings)
    assert found == pytest.approx(expected, abs=1e-5)
    # Complete data reach the steady state, where times share a factor.
    assert (factor.storage[:, 0] == 0).any() == (missing == 0)


def test_the_marginal_likelihood_levels_off_as_the_levels_vanish():
    _, monitors = fields.tiny(5, 30)
    priors = {name: x for name, x in fields.FIXED.items() if name != "pm10.level.sigma"}
    model = models.convolution_exposure(monitors, pollutants="pm10", priors=priors)
    readings = Readings(fields_in(model)["pm10"])
    factor = Factor(readings, np.empty(0), readings.storage())
    logs = np.array([-10.0, -15.0, -20.0, -25.0])
    found = [marginal(factor, readings.level_prior(np.array([log])))[0] for log in logs]
    # All that still changes is the Jacobian of the logarithm.
    np.testing.assert_allclose(np.diff(found), np.diff(logs), atol=1e-3)


@pytest.fixture(scope="module")
def gaussian():
    """A Gaussian outcome with a strong effect, and the exact joint and cut posteriors of the
    persistence and the slope on a grid.
    """
    panel, monitors = fields.tiny(sites=4, days=10, areas=3, log_rr=[0, 0.04], events_per_day=400)
    frame = panel.frame
    panel = panel.assign(rate=np.log(frame["admissions"] / frame["expected"]))
    priors = {k: v for k, v in fields.FIXED.items() if k != "pm10.persistence"}
    priors |= {"pm10.intercept": Prior("Normal", mu=50, sigma=10), "rate.intercept": 0}
    priors |= {"rate.area": Prior("Normal", mu=0, sigma=0.5), "coef": Prior("Normal", sigma=0.1)}
    priors |= {"rate.innovation.sigma": 0.15, "rate.innovation.rho": 0.6}
    model = models.convolution(
        panel,
        monitors,
        outcomes="rate",
        pollutants="pm10",
        lag=(1, 1),
        family="gaussian",
        priors=priors | {"rate.residual.sigma": 0.12},
    )
    field, health = fields_in(model)["pm10"], stages_in(model)["rate"]
    points, steps = field.support.areas.points.reshape(-1, 2), field.timeline.steps
    means = linalg.block_diag(np.eye(4), field.support.areas.averaging)
    read = field.cells[0] * 7 + field.cells[1]
    time, area, y = health.time, health.data.area_index, health.data._family.y
    pick = np.eye(7 * len(steps)).reshape(len(steps), 7, -1)[field.timeline.later, 4:]
    lagged = (pick - pick.mean(axis=0))[health.history[time, 0], area]
    w = panel.geography.adjacency.toarray()
    daily = support.textbook_covariances("leroux", w, 0.15**-2, 0.6)["effect"][np.ix_(area, area)]
    rest = daily * (time[:, None] == time) + 0.5**2 * (area[:, None] == area)
    rest += 0.12**2 * np.eye(len(y))

    grid, slopes = np.linspace(0.02, 0.98, 25), np.linspace(-0.03, 0.11, 71)
    (joint, cut), first, rng = np.empty((2, 25, 71)), np.empty(25), np.random.default_rng(0)
    for k, persistence in enumerate(grid):
        values = fields.FIXED | {"pm10.persistence": persistence}
        whole = fields.covariance(field.support, steps, points, values, means)
        own, across = dense_readings(field, values) + 10**2, lagged @ whole[:, read]
        first[k] = stats.multivariate_normal(cov=own).logpdf(field.readings - 50)
        first[k] += stats.beta.logpdf(persistence, 2, 2)
        mean = across @ np.linalg.solve(own, field.readings - 50)
        spread = lagged @ whole @ lagged.T - across @ np.linalg.solve(own, across.T)
        for j, slope in enumerate(slopes):
            total, apart = rest + slope**2 * spread, y - slope * mean
            misfit = apart @ np.linalg.solve(total, apart) + np.linalg.slogdet(total)[1]
            joint[k, j] = first[k] - (misfit + (slope / 0.1) ** 2) / 2
        x = rng.multivariate_normal(mean, spread, 1000, method="eigh")
        precision = (x @ np.linalg.inv(rest) * x).sum(axis=1) + 0.1**-2
        centre = x @ np.linalg.solve(rest, y) / precision
        cut[k] = stats.norm.pdf(slopes[:, None], centre, precision**-0.5).mean(axis=1)
    cut *= special.softmax(first)[:, None] / cut.sum(axis=1, keepdims=True)
    return model, grid, slopes, {"gibbs": special.softmax(joint), "cut": cut}


def moments(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def test_new_values_in_the_gaps_need_no_new_factor():
    _, monitors = fields.tiny(5, 60)
    model = models.convolution_exposure(
        monitors, pollutants="pm10", pollutant_terms="wind", priors=fields.FIXED
    )
    whole = Readings(fields_in(model)["pm10"])
    readings = whole.filled(whole.missing)
    factor = Factor(readings, np.empty(0), readings.storage())
    assert (factor.storage[:, 0] == 0).any()
    rng = np.random.default_rng(0)
    moved = readings.with_residuals(rng.normal(size=7), rng.normal(0, 5, readings.shape))
    afresh = Factor(moved, np.empty(0), readings.storage())
    np.testing.assert_allclose(factor.refilled(moved).products, afresh.products, atol=1e-6)
    assert not np.allclose(factor.products, afresh.products, atol=1e-2)


def test_the_memory_of_filled_gaps_is_the_dense_one():
    _, monitors = fields.tiny(4, 12, missing=0.2)
    priors = fields.FIXED | {"pm10.intercept": 50}
    model = models.convolution_exposure(monitors, pollutants="pm10", priors=priors)
    field = fields_in(model)["pm10"]
    whole = Readings(field)
    factor = Factor(whole.filled(whole.missing), np.empty(0), whole.storage())
    found = gaps.memory(factor, whole.level_prior(np.empty(0)))

    # Given all cells, a reading's noise has the mean noise × (their covariance)⁻¹ readings.
    later = field.timeline.later
    cells = np.arange(whole.seen.size).reshape(whole.shape)[later].ravel()
    moving = fields.covariance(field.support, field.timeline.steps, NOWHERE, fields.FIXED)
    levels = fields.level_covariance(field.support, NOWHERE, fields.FIXED)
    covariance = moving[np.ix_(cells, cells)] + np.tile(levels, (len(later), len(later)))
    covariance += factor.noise * np.eye(len(cells))
    shift = whole.missing[later].ravel()
    expected = 1 - factor.noise * np.linalg.solve(covariance, 1.0 * shift)
    assert shift.sum() > 3
    np.testing.assert_allclose(found[whole.missing], expected[shift], atol=1e-5)


def readings_with_gaps(hidden, noise):
    """Those of 30 sites on 400 days, with the parameters at their truth."""
    made = simulation.network(seed=1, sites=30, areas=4, days=400, missing=0, noise_sigma=noise)
    frame = made.monitors.frame
    shape = len(frame) // 30, 30
    mask = np.zeros(shape, bool)
    mask[::7, 3] = mask[3::11, 8] = True
    mask[hidden] = True
    monitors = made.monitors.assign(pm10=frame["pm10"].mask(mask.T.ravel()))
    priors = fields.FIXED | {k: x for k, x in made.parameters.items() if k in fields.FIXED}
    model = models.convolution_exposure(monitors, pollutants="pm10", priors=priors)
    whole = Readings(fields_in(model)["pm10"])
    prior = whole.level_prior(np.empty(0))
    return whole, gaps.with_drawn_gaps(whole, np.empty(0), prior, np.random.default_rng(0))


@pytest.mark.parametrize("hidden", [np.s_[200], np.s_[10:, 20]], ids=["a day", "a site"])
def test_gaps_whose_draws_would_hardly_move_are_left_open(hidden):
    whole, filled = readings_with_gaps(hidden, noise=5)
    left = filled.missing[whole.field.timeline.later]
    assert left[hidden].mean() > 0.5
    left[hidden] = False
    assert left.sum() < 5
    assert filled.gaps.sum() > 80


def test_readings_with_little_noise_are_not_filled():
    whole, filled = readings_with_gaps(np.s_[:0], noise=0.3)
    assert filled is whole


@pytest.mark.parametrize(("method", "filled"), [("gibbs", False), ("cut", False), ("gibbs", True)])
def test_the_sampler_finds_the_exact_posterior(gaussian, method, filled, monkeypatch):
    if filled:
        for name, limit in (("_WORTH_FILLING", 0), ("_MOST_GAPS", 1), ("_LEAST_STEADY", 0)):
            monkeypatch.setattr(gaps, name, limit)
        field = fields_in(gaussian[0])["pm10"]
        assert pilot(field, np.random.default_rng(0)).readings.gaps.any()
    model, grid, slopes, exact = gaussian
    draws = {"gibbs": 1500, "cut": 600}[method]
    fit = support.converged(model, method, chains=2, draws=draws, tune=80)
    assert fit.method == method
    for name, values, axis in (("pm10.persistence", grid, 1), ("rate.pm10.coef", slopes, 0)):
        mean, sd = moments(values, exact[method].sum(axis=axis))
        found = fit.idata["posterior"][name].values
        assert found.mean() == pytest.approx(mean, abs=0.12 * sd)
        assert found.std() == pytest.approx(sd, rel=0.1)
    # The two differ by far more than that, so neither could pass for the other.
    other = moments(slopes, exact["cut" if method == "gibbs" else "gibbs"].sum(axis=0))[0]
    assert abs(other - mean) > 0.8 * sd


@pytest.mark.parametrize(
    ("family", "spatial", "lag_basis"),
    [
        ("poisson", "leroux", bases.ps(df=4)),
        ("negative_binomial", "car", None),
        ("binomial", None, bases.poly(degree=1)),
    ],
)
def test_an_outcomes_density_is_that_of_the_graph(family, spatial, lag_basis):
    panel, monitors = fields.tiny()
    counts = panel.frame["admissions"].mask(np.arange(len(panel)) % 7 == 0)
    panel = panel.assign(admissions=counts, expected=200)
    model = models.convolution(
        panel,
        monitors,
        outcomes="admissions",
        pollutants="pm10",
        lag=3,
        outcome_terms="t",
        expected="expected",
        **{"family": family, "spatial": spatial, "lag_basis": lag_basis, "priors": fields.FIXED},
    )
    rng, graph = np.random.default_rng(1), support.natural_logp(model)
    rest = {
        f"pm10.{name}": rng.normal(size=model[f"pm10.{name}"].shape.eval(mode="FAST_COMPILE"))
        for name in ("intercept", "level", "field", "exposure")
    }
    health = stages_in(model)["admissions"]
    own = Regression(health)
    own.see({"pm10": rest["pm10.exposure"]})
    likeness = quadratic_at_mode(
        own, own.space.start, own.coefficients.start, np.zeros(health.shape)
    )
    gaps = []
    for _ in range(3):
        frame = Coordinates(likeness, own.space.start + 0.5 * rng.normal(size=own.space.size))
        z = rng.normal(size=len(frame.position(likeness.c, likeness.v)))
        value, gradient, point = frame.density(z)
        np.testing.assert_allclose(frame.position(point.c, point.v), z, atol=1e-7)
        step = 1e-5 * rng.normal(size=len(z))
        change = frame.density(z + step)[0] - frame.density(z - step)[0]
        assert change == pytest.approx(2 * gradient @ step, rel=1e-5)

        values = rest | own.space.named(frame.u) | own.coefficients.named(point.c)
        values["admissions.intercept"] = values["admissions.intercept"][0]
        values |= {"admissions.innovation": point.v} if spatial else {}
        moved = [frame.point(z + axis) for axis in np.eye(len(z))]
        jacobian = np.array([np.append(p.c - point.c, p.v - point.v)[: len(z)] for p in moved])
        slopes = (own.space.values(frame.u + 1e-6) - own.space.values(frame.u - 1e-6)) / 2e-6
        gaps.append(value - graph(values) - np.linalg.slogdet(jacobian)[1] - np.log(slopes).sum())
    assert np.ptp(gaps) < 1e-5


def test_the_marginal_with_its_priors_is_that_of_the_graph():
    """The graph is the marginal times the normal density of all that was integrated out."""
    panel, monitors = fields.tiny(sites=4, days=6)
    priors = {"innovation.power": Prior("Uniform", lower=0.5, upper=1.9), "level.power": 1.5}
    model = models.convolution_exposure(
        monitors, pollutants="pm10", areas=panel, log=True, priors=priors
    )
    field, graph = fields_in(model)["pm10"], support.natural_logp(model)
    readings, rng, gaps = Readings(field), np.random.default_rng(1), []
    for _ in range(3):
        spaces = readings.space, readings.level_space
        u, v = (space.start + 0.7 * rng.normal(size=space.size) for space in spaces)
        factor = Factor(readings, u, readings.storage())
        value, found = marginal(factor, readings.level_prior(v))
        shapes = 5, readings.shape, (len(field.timeline.later), 3)
        deviates = [rng.normal(size=shape) for shape in shapes]
        b = found.mean(deviates[0])
        sites = factor.colour(factor.centre(b) + deviates[1])
        areas = factor.transfer.apply(
            sites[field.timeline.later], deviates[2], field.timeline.starts
        )
        values = spaces[0].named(u) | spaces[1].named(v) | readings.named(b)
        values |= {"pm10.field": sites, "pm10.exposure": areas}
        values["pm10.intercept"] = values["pm10.intercept"][0]
        units = np.eye(sites.size).reshape(-1, *sites.shape)
        volume = np.linalg.slogdet([factor.colour(unit).ravel() for unit in units])[1]
        volume += len(areas) * np.linalg.slogdet(factor.transfer.root)[1]
        volume -= np.linalg.slogdet(found.root)[1] + 3 * np.log1p(-(factor.transfer.memory**2))
        slope = rng.normal(size=areas.shape)
        rest = areas - sites[field.timeline.later] @ factor.transfer.weights.T
        pull = factor.transfer.by_noise(slope, field.timeline.starts)
        assert np.vdot(slope, rest) == pytest.approx(np.vdot(pull, deviates[2]))
        for space, x in zip(spaces, (u, v), strict=True):
            volume += np.log((space.values(x + 1e-6) - space.values(x - 1e-6)) / 2e-6).sum()
        gaps.append(value - sum((z**2).sum() for z in deviates) / 2 - graph(values) - volume)
    assert np.ptp(gaps) < 1e-5


def test_a_mixture_draws_from_its_own_density():
    covariances = np.array([[[1.0, 0.6], [0.6, 2.0]], [[0.3, 0.0], [0.0, 0.2]]])
    mixture = Mixture(np.array([0.7, 0.3]), np.array([[0.0, 0.0], [3.0, 1.0]]), covariances)
    rng = np.random.default_rng(0)
    points = np.array([mixture.draw(rng) for _ in range(8000)])
    for centre, variance in (([1, 0], 1.0), ([0, 0], 4.0)):
        target = stats.multivariate_normal(centre, variance).logpdf(points)
        assert np.exp(target - mixture.logp(points)).mean() == pytest.approx(1, abs=0.08)


def test_the_proposal_finds_both_modes_and_their_skew():
    def logp(u):
        return np.logaddexp(-8 * (u[0] - 3) ** 2, -8 * (u[0] + 3) ** 2) + 2 * u[1] - np.exp(u[1])

    start = laplace(logp, [np.array([-2.0, 0.0]), np.array([2.0, 0.0])])
    np.testing.assert_allclose(start.means, [[-3, np.log(2)], [3, np.log(2)]], atol=0.03)
    mixture, rate = refined(logp, start, 0.99, np.random.default_rng(0))
    assert rate > 0.7
    np.testing.assert_allclose(mixture.shares @ mixture.means, [0, special.digamma(2)], atol=0.3)


def test_the_proposal_reaches_a_shelf_and_adds_none_to_a_peak():
    def logp(u):
        return np.logaddexp(-50 * u[0] ** 2, -3 - 2 * (u[0] + 0.7) ** 2)

    peak = Mixture(np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), 0.01))
    axes = Parameters(*np.eye(8, 1, -1, dtype=bool))
    assert with_shelf(lambda u: -50 * u[0] ** 2, peak, axes) is peak
    # An independence sampler sticks for as long as the density exceeds the proposal's.
    grid = np.linspace(-3, 1, 200)[:, None]
    target = logp(grid.T) - np.log(np.trapezoid(np.exp(logp(grid.T)), grid[:, 0]))
    assert np.exp(target - peak.logp(grid)).max() > 100
    assert np.exp(target - with_shelf(logp, peak, axes).logp(grid)).max() < 2


@pytest.mark.parametrize("cells", [1, 3, 4])
@threadpool_limits.wrap(1)
def test_the_pilot_misses_no_mode_of_the_kernel(public_data, cells):
    # From the prior's middle, a search finds a wide kernel that is not the best, or not the only.
    panel, monitors = datasets.london_boroughs(cells=30, seed=cells)
    model = models.convolution_exposure(monitors, pollutants="tmean", areas=panel)
    rng = np.random.default_rng(cells)
    found = pilot(spec_of(model).engine.fields[0], rng)
    readings = found.readings
    prior = readings.level_prior(readings.level_space.start)
    storage = readings.storage()

    def logp(u):
        return guarded(lambda u: marginal(Factor(readings, u, storage), prior), u)[0]

    starts = np.tile(found.mixture.means[0], (12, 1))
    starts[:, 1:4] = rng.uniform([-1, -2, -2], [3, 2, 2], (12, 3))
    # The pilot may know a better mode than random searches reach, beside which theirs are nothing.
    starts = np.vstack([starts, max(found.mixture.means, key=logp)])
    modes, tops = map(
        np.array, zip(*(maximise_by_differences(logp, u) for u in starts), strict=True)
    )
    weights = (tops - found.mixture.logp(modes))[tops > tops.max() - 4]
    usual = np.median(
        [logp(u) - found.mixture.logp(u[None]) for u in found.mixture.sample(50, rng)]
    )
    assert weights.max() < usual + 5


def test_the_proposal_follows_a_scale_towards_zero():
    def logp(u):
        """Two variances whose sum is well known; the second, ``exp(2 u[1])``, may be nothing."""
        noise = np.exp(2 * u[1])
        return -12 * (u[0] + noise) ** 2 - 3 * (noise - 1) ** 2 + u[1]

    peak = laplace(logp, [np.zeros(2)])
    axes = np.linspace(-3, 1, 400), np.linspace(-4, 1, 250)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    target = special.softmax(logp(grid.T))
    cell = np.prod([axis[1] - axis[0] for axis in axes])

    def sticky(mixture):
        """The mass where the density is over 30 times the proposal's."""
        return target[target > 30 * cell * np.exp(mixture.logp(grid))].sum()

    assert sticky(peak) > 0.05
    assert sticky(with_tail(logp, peak, 1)) < 0.002
    sharp = Mixture(np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), 0.01))
    assert with_tail(lambda u: -50 * u[0] ** 2, sharp, 0) is sharp


@pytest.fixture(scope="module")
def small():
    made = simulation.network(seed=1, areas=3, sites=4, days=20, log_rr=[0.01])
    arguments = {"outcomes": "admissions", "pollutants": "pm10", "lag": 0, "expected": "expected"}
    return models.convolution(made.panel, made.monitors, priors=fields.FIXED, **arguments)


def brief(model, **options):
    with pytest.warns(envepi.ConvergenceWarning):
        return envepi.fit(model, seed=4, chains=2, draws=30, tune=10, progressbar=False, **options)


@pytest.mark.parametrize("processes", [False, True])
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(small, processes, monkeypatch):
    if processes:
        monkeypatch.setattr(engine, "_WORTH_CORES", 0)
        monkeypatch.setattr(engine, "_JOURNEY", 7)
    assert brief(small, cores=1).idata["posterior"].equals(brief(small, cores=2).idata["posterior"])


def test_large_variables_are_thinned(small, monkeypatch):
    whole = brief(small).idata["posterior"].to_dataset()
    for name, value in (("SMALL", 100), ("_FEWEST", 20)):
        monkeypatch.setattr(f"envepi.models.convolution_model._gibbs.chain.{name}", value)
    fit = brief(small)
    assert "pm10.field" not in fit.idata["posterior"]
    assert fit.idata["posterior"]["pm10.level"].equals(whole["pm10.level"])
    assert fit._whole.equals(whole.isel(draw=slice(None, None, 3)))


def test_an_interrupt_keeps_the_draws_so_far(small, monkeypatch):
    whole, step, calls = brief(small).idata["posterior"].to_dataset(), Chain.step, []

    def interrupted(self, tuning):
        calls.append(tuning)
        if len(calls) == 75:
            raise KeyboardInterrupt
        return step(self, tuning)

    monkeypatch.setattr(Chain, "step", interrupted)
    fit = brief(small)
    assert fit.interrupted
    assert "20 of 30 draws" in str(fit.diagnostics)
    assert fit.idata["posterior"].to_dataset().equals(whole.isel(draw=slice(20)))


def test_what_the_sampler_cannot_do_is_refused(small):
    heavy = models.rebuild(small, priors={"coef": Prior("StudentT", nu=3, sigma=0.01)})
    with pytest.raises(ValueError, match=r"admissions\.pm10\.coef is not a normal.*'nuts'"):
        envepi.fit(heavy, "gibbs")
    odd = models.rebuild(small, priors={"persistence": Prior("Kumaraswamy", a=2, b=2)})
    with pytest.raises(ValueError, match=r"pm10\.persistence has no closed form"):
        envepi.fit(odd, "cut")
    shared = models.rebuild(small, priors={"persistence": Prior("Beta", alpha=2, beta=2, name="r")})
    with pytest.raises(ValueError, match=r"pm10\.persistence is a shared variable"):
        envepi.fit(shared, "gibbs")
    with pytest.raises(ValueError, match="no use for target_accept"):
        envepi.fit(small, target_accept=0.9)
    with pytest.raises(ValueError, match="chains must be"):
        envepi.fit(small, chains=0)
    alone = models.convolution_exposure(fields.tiny()[1], pollutants="pm10")
    with pytest.raises(ValueError, match="is for a model with outcomes"):
        envepi.fit(alone, "cut")
