"""The Gibbs sampler of the GST-SEM, against the model's density written out afresh."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest

import envepi
import factors
from envepi.inference import FactorStep
from envepi.models.gst_sem_model._gibbs.chain import Chain
from envepi.models.gst_sem_model._gibbs.solves import factorise
from envepi.models.gst_sem_model.alignment import Aligned, settled
from envepi.models.gst_sem_model.engine import gibbs_stages
from envepi.numerics import run_chains
from envepi.numerics.banded_cholesky import solve_band
from envepi.priors import Prior
from envepi.storage._probe import _log_density

CASES = {
    "paper's family": {
        "outcome_factors": 2,
        "priors": factors.PRIORS
        | {"pollutant_factors.ar.inclusion": Prior("Beta", alpha=3, beta=3)},
    },
    "other choices": {
        "family": "negative_binomial",
        "selection": "horseshoe",
        "structure": "separable",
        "pollutant_diagonal": True,
        "priors": factors.PRIORS,
    },
    "each its own": {
        "family": {"young": "binomial", "old": "negative_binomial"},
        "trials": "people",
        "outcome_terms": {"young": "wind + height"},
        "pollutant_terms": "height + wind",
        "priors": {k: x for k, x in factors.PRIORS.items() if "intercept" not in k or "old" in k}
        | {f"{k}.intercept.beta": Prior("Normal", mu=0, sigma=1) for k in ("young", "no2", "pm")}
        | {f"{k}.intercept.sigma": Prior("Gamma", alpha=4, beta=6) for k in ("young", "no2", "pm")},
    },
    "plain": {"family": "poisson", "selection": "normal", "priors": factors.PRIORS},
}
DATA = [table.assign(height=np.sin(table.iloc[:, 0].map(ord))) for table in factors.tables(days=24)]


def build(case):
    return factors.build(DATA, **{"outcome_terms": "wind", "pollutant_terms": "wind"} | CASES[case])


def run(model, sweeps, tune=150, seed=1):
    start = partial(Chain, factors.system_of(model))
    idata = run_chains(start, draws=sweeps, tune=tune, chains=1, seed=seed)
    return {name: x.to_numpy()[0] for name, x in idata["posterior"].items()}


@pytest.mark.parametrize("case", CASES)
def test_the_graph_has_the_textbook_density(case):
    model = build(case)
    values = run(model, 1, tune=20)
    found = _log_density(model, {name: x[0] for name, x in values.items()}).sum()
    np.testing.assert_allclose(found, factors.textbook(model, *DATA, values), atol=2e-3)


@pytest.mark.parametrize("case", list(CASES)[:3])
def test_the_draws_follow_that_density(case):
    model = build(case)
    values = {name: x[::2] for name, x in run(model, 1000).items()}

    def scores(draws):
        found = factors.stein(lambda v: factors.textbook(model, *DATA, v), draws)
        return {name: abs(x.mean()) / az.mcse(x[None]) for name, x in found.items()}

    assert {name: z for name, z in scores(values).items() if not z < 4} == {}
    # The check has the power to see loadings that are a tenth too large.
    wrong = {
        name: x[:100] * (1.1 if name == "outcome_loadings" else 1) for name, x in values.items()
    }
    assert max(scores(wrong).values()) > 4


def test_the_banded_factor_is_the_dense_one():
    rng, lead = np.random.default_rng(0), np.array([1, 1, 0, 0, 0, 1, 1, 0, 0], bool)
    dynamics = 0.4 * rng.normal(size=(3, 3, 3))
    dynamics[:, 0] = [[0, 0, 0], [0, 0, 0], [0.7, -0.2, 0]]
    roots = rng.normal(size=(9, 3, 3))
    information, initial = roots @ roots.mT, np.array([0.1, 0.1, 0.3])
    operator = np.eye(27) - sum(
        np.kron(np.eye(9, k=-lag) * ~lead[:, None], dynamics[:, lag]) for lag in range(3)
    )
    dense = operator.T @ (np.where(lead[:, None], initial, 1).reshape(-1, 1) * operator)
    dense += np.einsum("st,sij->sitj", np.eye(9), information).reshape(27, 27)
    band, volume = factorise(dynamics, lead, initial, information)
    solved = np.eye(27)
    solve_band(band, solved, False)
    solve_band(band, solved, True)
    np.testing.assert_allclose(solved, np.linalg.inv(dense), atol=1e-10)
    assert 2 * volume == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("case", list(CASES)[:2])
def test_relabelled_draws_keep_their_density(case):
    model = build(case)
    chains = [run(model, 3, tune=20, seed=seed) for seed in range(4)]
    values = {name: np.concatenate([chain[name] for chain in chains]) for name in chains[0]}
    after = settled(factors.system_of(model), values)
    assert not np.allclose(after["pollutant_factors"], values["pollutant_factors"])
    densities = [factors.textbook(model, *DATA, {k: v[k] for k in values}) for v in (values, after)]
    np.testing.assert_allclose(*densities, atol=1e-6)


def test_alignment_undoes_any_rotation():
    model, rng = build("paper's family"), np.random.default_rng(0)
    values = {name: x[[0] * 30] for name, x in factors.arbitrary(model).items()}
    x, y = np.linalg.qr(rng.normal(size=(2, 30, 2, 2)))[0]
    for side, q in (("pollutant", x), ("outcome", y)):
        values[f"{side}_factors"] = values[f"{side}_factors"] @ q
        values[f"{side}_loadings"] = np.einsum("dkj,dkvn->djvn", q, values[f"{side}_loadings"])
        values[f"{side}_factors.ar"] = q.mT[:, None] @ values[f"{side}_factors.ar"] @ q[:, None]
    values["outcome_factors.input"] = y.mT[:, None] @ values["outcome_factors.input"] @ x[:, None]
    system = factors.system_of(model)
    aligned = Aligned(system, settled(system, values))
    for same in (aligned.responses(5), aligned.loadings(0), aligned.factors(1)):
        assert np.ptp(same, axis=0).max() < 1e-10 < np.abs(same).max()


def test_running_on_gives_the_draws_of_a_longer_run(monkeypatch):
    monkeypatch.setattr("envepi.models.gst_sem_model.engine._WORTH_THINNING", 1)
    system, options = factors.system_of(build("plain")), {"chains": 2, "tune": 3}
    growing = gibbs_stages(system, 5, 1, False, **options)
    idata = [next(growing) for _ in range(2)][-1]
    (direct,) = gibbs_stages(system, 5, 1, False, thin=2, **options)
    assert idata.attrs["thin"] == 2
    assert idata.identical(direct)


def test_the_step_method_runs_the_same_sweep_under_pymc():
    model = build("other choices")
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    step = FactorStep(model)
    options |= {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 1}
    posterior = pm.sample(5, tune=30, step=step, model=model, **options)["posterior"]
    for name, x in step._chain.variables().items():
        np.testing.assert_allclose(posterior[name][0, -1], x)
        assert np.ptp(posterior[name].values, axis=1).max() > 0


@pytest.mark.parametrize(
    "priors",
    [
        {"no2.intercept": Prior("StudentT", nu=3, mu=20, sigma=3)},
        {"outcome_terms": 0},
        {"pollutant_loadings.range": Prior("Gamma", mu=10, sigma=3, name="range")},
        {"pollutant_loadings.range": Prior("Wald", mu=10, lam=3)},
    ],
)
def test_a_prior_that_gibbs_cannot_honour_is_refused(priors):
    model = factors.build(DATA, outcome_terms="wind", priors=priors)
    with pytest.raises(ValueError, match="Use method='nuts'"):
        envepi.fit(model, "gibbs")
    with pytest.raises(ValueError, match="Use method='nuts'"):
        FactorStep(model)


def test_short_chains_are_called_unconverged_and_unknown_options_refused():
    model = build("plain")
    with pytest.warns(envepi.ConvergenceWarning):
        fit = envepi.fit(model, draws=20, tune=20, chains=2, seed=1, progressbar=False)
    assert fit.method == "gibbs"
    with pytest.warns(envepi.ConvergenceWarning):
        table = envepi.summarize(envepi.effects.impulse_response(fit, horizon=0))
    assert "warning" in table
    with pytest.raises(ValueError, match="no use for target_accept"):
        envepi.fit(model, target_accept=0.9)


def test_ctrl_c_keeps_the_draws_made_so_far(monkeypatch):
    step = Chain.step

    def interrupted(chain, tuning):
        if chain.sweeps == 13:
            raise KeyboardInterrupt
        step(chain, tuning)

    monkeypatch.setattr(Chain, "step", interrupted)
    monkeypatch.setattr("envepi.numerics.chains._TURN", 5)
    options = {"draws": 30, "chains": 2, "seed": 1, "progressbar": False}
    with pytest.warns(envepi.ConvergenceWarning, match="7 of 30 draws"):
        assert envepi.fit(build("plain"), tune=3, **options).interrupted
    with pytest.raises(KeyboardInterrupt, match="no draws"):
        envepi.fit(build("plain"), tune=20, **options)
