"""One entry point for every model and method."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from envepi.common.messages import first_few, warn
from envepi.core.diagnostics import Diagnostics, diverged_too_often
from envepi.core.imposed import with_own_values
from envepi.core.posterior import DATA_KEY, THINNED, completed
from envepi.core.spec import require_graph, spec_of
from envepi.core.streams import data_key, stream_seed
from envepi.inference._result import Fit
from envepi.inference._verdict import observed_data, with_notes
from envepi.inference.engines import choose_engine, fallback_notes
from envepi.priors import Prior

# Each is above every sampler's default.
_HIGHER_ACCEPTANCE = (0.98, 0.997)


def fit(
    model: pm.Model,
    method: str | None = None,
    *,
    seed: int | None = None,
    draws: int | None = None,
    integrate: bool | None = None,
    progressbar: bool = True,
    **sampler: Any,
) -> Fit:
    """Fit a model, and say whether the result can be trusted.

    Parameters
    ----------
    model
        From a builder in ``envepi.models``, composed from components, or any other PyMC model.
    method
        ``"laplace"`` approximates the posterior by a normal at its mode, in seconds. ``"nuts"``
        samples the exact posterior. By default, the builder's best; for a model of your own, or
        one that Laplace cannot see the whole of, ``"nuts"``. Some builders have a faster exact
        sampler of their own, such as ``"hmc"``: their pages say so.
    seed
        Repeats a result. Without one, the seed that was drawn is kept on the fit. Fits of
        different outcomes have independent draws, even if they share a seed.
    draws
        In all for Laplace (2,000 by default); in each chain for NUTS (1,000).
    integrate
        For Laplace: integrate over the hyperparameters, where otherwise they are held at their
        mode, and move the normal from the posterior's mode to its mean. By default only where
        no ``method`` is given, and that is the builder's best.
    progressbar
        Whether to show progress, and to print the verdict of a fit that converged.
    **sampler
        For NUTS: ``chains`` (4), ``tune``, ``cores``, ``target_accept``, and any other keyword
        of ``nutpie.sample``. Ctrl-C stops it and returns the draws made so far. The other
        samplers take the first four where they apply. If too many draws diverge, the sampler
        starts again with a higher ``target_accept``, twice at most, and the verdict says so.

    Returns
    -------
    A :class:`Fit`, with the draws in ``idata`` and the verdict in ``diagnostics``. One that did not
    converge is returned too, with a `ConvergenceWarning`.

    Examples
    --------
    Deaths and temperature in a simulated city:

    >>> import envepi
    >>> from envepi import bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> fit.method, fit.diagnostics.converged
    ('laplace', True)
    >>> fit.idata.posterior["intercept"].shape
    (1, 2000)
    """
    require_graph(model)
    if not isinstance(model, pm.Model):
        raise TypeError(f"Expected a model from envepi.models or PyMC, not {type(model).__name__}.")
    for name, value, least in (("seed", seed, 0), ("draws", draws, 1)):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    spec_of(model).priors.check()
    seed = int(np.random.default_rng().integers(2**31) if seed is None else seed)
    model = with_own_values(model)
    by_default = method is None
    engine, method = choose_engine(model, method, bool(integrate), sampler)
    if integrate is None:
        integrate = (
            by_default and method == "laplace" and spec_of(model).best_method == "integrated"
        )
    if method != "laplace" or integrate:
        _warn_of_flat_priors(model)

    observed = observed_data(model)
    key = data_key(model, observed)
    stream = stream_seed(seed, key)

    def run(**changes: Any) -> tuple[xr.DataTree, Diagnostics]:
        settings = {"seed": stream, "progress": progressbar, **sampler, **changes}
        if integrate:
            settings["integrated"] = True
        return engine.sample(model, method, draws=draws, **settings)

    # The products here are small: more threads only slow them, and would fight the chains.
    with threadpool_limits(1, "blas"):
        idata, diagnostics = _without_divergences(run, sampler, progressbar)
    if THINNED not in idata.children:
        idata["posterior"] = completed(model, idata["posterior"].to_dataset())
    idata["observed_data"] = observed
    idata.attrs[DATA_KEY] = key
    options = {"draws": draws, "integrate": integrate}
    result = Fit(model, idata, diagnostics, seed, options | sampler)

    result = with_notes(result, fallback_notes(model, engine, method, by_default))
    if result._converged_or_warn() and progressbar:
        print(result)
    return result


def _without_divergences(
    run: Callable[..., tuple[xr.DataTree, Diagnostics]], sampler: dict[str, Any], progress: bool
) -> tuple[xr.DataTree, Diagnostics]:
    """Sample, and start again with smaller steps for as long as too many draws diverge."""
    idata, diagnostics = run()
    for target in _HIGHER_ACCEPTANCE:
        # A store on disk already holds the first run.
        final = idata.attrs.get("interrupted") or "zarr_store" in sampler
        if final or not diverged_too_often(diagnostics):
            break
        if target <= (sampler.get("target_accept") or 0):
            continue
        note = (
            f"A run had {diagnostics.figures['divergences']:,.0f} divergent draws, so the sampler "
            f"started again with smaller steps (target_accept={target})."
        )
        if progress:
            print(note)
        del idata
        idata, diagnostics = run(target_accept=target)
        diagnostics = replace(diagnostics, notes=(*diagnostics.notes, note))
    return idata, diagnostics


def _warn_of_flat_priors(model: pm.Model) -> None:
    flat = [
        entry.name
        for entry in spec_of(model).priors.entries.values()
        if isinstance(entry.setting, Prior)
        and entry.setting.distribution == "RobustGamma"
        and entry.setting.parameters["a"] < 0.01
    ]
    if flat:
        warn(
            f"The priors of {first_few(flat)} are flat on the log scale over a vast range. They "
            "suit a search for the mode, but nearly all the posterior's mass may lie at infinite "
            "smoothing. For NUTS or integrate=True use priors='default'."
        )
