"""The engines that any model can use, and the choice between those and the model's own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pymc as pm
import xarray as xr

from envepi.common.messages import first_few
from envepi.core import nuts as nutpie_runs
from envepi.core.diagnostics import Diagnostics
from envepi.core.latent import NotLatentGaussian, latent_model
from envepi.core.protocols import Engine
from envepi.core.quasi_poisson import DISPERSION
from envepi.core.spec import refusal_of, spec_of
from envepi.inference._latent_gaussian.dispersion import with_dispersion
from envepi.inference._latent_gaussian.importance import importance
from envepi.inference._latent_gaussian.laplace import laplace
from envepi.inference._latent_gaussian.local_prior import is_ill_conditioned
from envepi.inference._latent_gaussian.nuts import nuts
from envepi.inference._verdict import judge_draws
from envepi.priors import Prior


class LatentGaussianEngine:
    """For a sum of Gaussian terms. It reads the spec, and compiles no graph."""

    methods = ("importance", "laplace", "nuts")

    def refusal(self, model: pm.Model, method: str) -> str | None:
        try:
            latent = latent_model(model)
        except NotLatentGaussian as reason:
            return str(reason)
        if (method != "laplace" or latent.data._family.quasi) and latent.correlated:
            return "it has a full covariance matrix"
        long = [term.name for term in latent.terms if is_ill_conditioned(term)]
        if method != "nuts" and long:
            return f"the second-order walk {first_few(long)} is too long to factorise accurately"
        return None

    def sample(
        self, model: pm.Model, method: str, *, draws: int | None, **options: Any
    ) -> tuple[xr.DataTree, Diagnostics]:
        latent = latent_model(model)
        figures = {}
        if latent.data._family.quasi:
            latent, figures[DISPERSION] = with_dispersion(latent)
        run: Any = {"importance": importance, "laplace": laplace, "nuts": nuts}[method]
        draws = draws or (2000 if method in WITHOUT_CHAINS else 1000)
        idata, verdict = run(model, latent, draws=draws, **options)
        return idata, replace(verdict, figures={**verdict.figures, **figures})


class GraphEngine:
    """NUTS on the PyMC graph, which can sample any model."""

    methods = ("nuts",)

    def refusal(self, model: pm.Model, method: str) -> str | None:
        return "a quasi-Poisson outcome has no density" if _is_quasi(model) else None

    def sample(
        self,
        model: pm.Model,
        method: str,
        *,
        draws: int | None,
        seed: int,
        progress: bool,
        **options: Any,
    ) -> tuple[xr.DataTree, Diagnostics]:
        settings = {"draws": draws or 1000, "tune": 1000, "seed": seed, "progress_bar": progress}
        idata = nutpie_runs.sample(nutpie_runs.compile_graph(model), settings | options)
        return idata, judge_draws(model, idata, method)


_LATENT_GAUSSIAN = LatentGaussianEngine()
# The methods that run no chains, so that ``draws`` is their total.
WITHOUT_CHAINS = ("importance", "laplace")


def choose_engine(
    model: pm.Model, method: str | None, integrate: bool | None, options: Mapping[str, Any]
) -> tuple[Engine, str]:
    """The first engine that offers the method and can see all of the model; and that method."""
    method = _default_method(model, integrate, options) if method is None else method
    offering = [engine for engine in _engines(model) if method in engine.methods]
    if not offering:
        raise ValueError(f"There is no method {method!r} for this model: use {_methods(model)}.")

    reasons = []
    for engine in offering:
        reasons.append(refusal_of(engine, model, method))
        if reasons[-1] is None:
            _check_options(engine, method, bool(integrate), options)
            return engine, method
    others = _methods(model)
    advice = f"method={others}" if others else "family='negative_binomial'"
    raise ValueError(
        f"method={method!r} cannot fit this model, because {reasons[0]}. Use {advice}."
    )


def _is_quasi(model: pm.Model) -> bool:
    return any(outcome.data._family.quasi for outcome in spec_of(model).outcomes)


def fallback_notes(
    model: pm.Model, engine: Engine, method: str, by_default: bool
) -> tuple[str, ...]:
    """Why a faster engine did not fit a model that envepi describes."""
    spec = spec_of(model)
    own = spec.engine
    reason = None
    if engine is own and by_default and (reason := refusal_of(own, model, own.methods[0])):
        return (f"It was fitted by {method!r} and not {own.methods[0]!r}, because {reason}.",)
    if isinstance(engine, GraphEngine) and own is not None:
        reason = refusal_of(own, model, own.methods[0])
    elif isinstance(engine, GraphEngine) and spec.outcomes:
        reason = _LATENT_GAUSSIAN.refusal(model, method)
    if reason is None:
        return ()
    return (f"It was sampled on its PyMC graph, and not by a faster engine, because {reason}.",)


def _engines(model: pm.Model) -> list[Engine]:
    own = spec_of(model).engine
    general: list[Engine] = [_LATENT_GAUSSIAN, GraphEngine()]
    return general if own is None else [own, *general]


def _accepted(engine: Engine, model: pm.Model) -> list[str]:
    return [method for method in engine.methods if refusal_of(engine, model, method) is None]


def _methods(model: pm.Model) -> str:
    """The methods that can fit a model, in words."""
    accepted = [method for engine in _engines(model) for method in _accepted(engine, model)]
    return " or ".join(map(repr, dict.fromkeys(accepted)))


def flat_priors(model: pm.Model) -> list[str]:
    """The parameters whose priors suit only a search for the mode, as Rutten et al.'s do."""
    return [
        entry.name
        for entry in spec_of(model).priors.entries.values()
        if isinstance(entry.setting, Prior)
        and entry.setting.distribution == "RobustGamma"
        and entry.setting.parameters["a"] < 0.01
    ]


def _default_method(model: pm.Model, integrate: bool | None, options: Mapping[str, Any]) -> str:
    spec = spec_of(model)
    if spec.engine is not None and (own := _accepted(spec.engine, model)):
        return own[0]
    if integrate or (_is_quasi(model) and not options):
        return "laplace"
    # A sampler's keyword asks for a sampler.
    if options or spec.best_method not in WITHOUT_CHAINS:
        return "nuts"
    # Importance sampling cannot take a full covariance matrix, on which NUTS needs many minutes.
    quick = ("laplace",) if integrate is False or flat_priors(model) else WITHOUT_CHAINS
    return next((m for m in quick if _LATENT_GAUSSIAN.refusal(model, m) is None), "nuts")


def _check_options(
    engine: Engine, method: str, integrate: bool, options: Mapping[str, Any]
) -> None:
    if integrate and not (engine is _LATENT_GAUSSIAN and method == "laplace"):
        raise ValueError(f"integrate= is for method='laplace': {method!r} always integrates.")
    if options and engine is _LATENT_GAUSSIAN and method in WITHOUT_CHAINS:
        raise ValueError(f"method={method!r} has no use for {first_few(options)}.")
