"""One entry point for every model and method."""

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from envepi.common.messages import first_few, warn
from envepi.core.imposed import with_own_values
from envepi.core.posterior import DATA_KEY, THINNED, completed
from envepi.core.spec import require_graph, spec_of
from envepi.core.streams import data_key, stream_seed
from envepi.inference._result import Fit
from envepi.inference._runs import Run, run_by_default, run_until_passed
from envepi.inference._verdict import observed_data, with_notes
from envepi.inference.engines import choose_engine, flat_priors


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
        By default the exact posterior, by the builder's quickest way to it. ``"importance"``
        corrects a Laplace approximation by importance sampling, in seconds; as the default, it goes
        on to NUTS if its diagnostic fails. ``"nuts"`` samples any model. ``"laplace"`` is the
        approximation alone: a normal at the mode. It is the default under the priors of Rutten et
        al., and with a full covariance matrix. Some builders have a faster exact sampler of their
        own, such as ``"hmc"``: their pages say so.
    seed
        Repeats a result. Without one, the seed that was drawn is kept on the fit. Fits of
        different outcomes have independent draws, even if they share a seed.
    draws
        In all (2,000 by default) for ``"importance"`` and ``"laplace"``, and for the builders whose
        default they are; otherwise in each chain (1,000). Unless it is given, chains that fail
        the verdict run again for longer, up to 4,000 draws each.
    integrate
        Chooses Laplace. True integrates over the hyperparameters, where otherwise they are held
        at their mode, and moves the normal from the posterior's mode to its mean.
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
    ('importance', True)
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
    engine, method = choose_engine(model, method, integrate, sampler)
    if (method != "laplace" or integrate) and (flat := flat_priors(model)):
        warn(
            f"The priors of {first_few(flat)} are flat on the log scale over a vast range. They "
            "suit a search for the mode, but nearly all the posterior's mass may lie at infinite "
            "smoothing. For NUTS or integrate=True use priors='default'."
        )

    observed = observed_data(model)
    key = data_key(model, observed)
    settings = sampler | ({"integrated": True} if integrate else {})
    run = Run(model, engine, method, draws, stream_seed(seed, key), progressbar, settings)
    # The products here are small: more threads only slow them, and would fight the chains.
    with threadpool_limits(1, "blas"):
        idata, diagnostics = run_by_default(run) if by_default else run_until_passed(run)

    if THINNED not in idata.children:
        idata["posterior"] = completed(model, idata["posterior"].to_dataset())
    idata["observed_data"] = observed
    idata.attrs[DATA_KEY] = key
    options = {"draws": draws, "integrate": bool(integrate)}
    result = with_notes(Fit(model, idata, diagnostics, seed, options | sampler))
    if result._converged_or_warn() and progressbar:
        print(result)
    return result
