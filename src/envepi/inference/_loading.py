"""Opening a saved fit."""

import os
from pathlib import Path

import pymc as pm

from envepi.inference._result import Fit
from envepi.storage import netcdf
from envepi.storage.fits import restore


def load(
    path: str | os.PathLike[str], *, model: pm.Model | None = None, rebuild: bool = True
) -> Fit:
    """Open a fit that :meth:`Fit.save` wrote, in this or any earlier release.

    A builder's model is built again with the priors that it had, and checked against the file.
    A model composed by hand cannot be: its draws, effects and plots work, but whatever needs its
    PyMC graph is an error unless ``model`` is given.

    Parameters
    ----------
    path
        The file.
    model
        The model that was fitted, built again by your own code. It is checked against the file.
    rebuild
        False skips the building, for when only draws, effects and plots are wanted. The effects
        of ``gst_sem`` and ``convolution`` need the model.

    Returns
    -------
    The fit, with the draws and the verdict that it was saved with.

    Examples
    --------
    >>> import envepi
    >>> from envepi import bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = fit.save(f"{folder}/simulated.nc")
    ...     loaded = envepi.load(path)
    >>> loaded.idata.posterior.equals(fit.idata.posterior)
    True
    """
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"model must be a PyMC model, not {type(model).__name__}.")
    source = Path(path).expanduser()
    fit = Fit(**vars(restore(source, *netcdf.read(source), model=model, rebuild=rebuild)))
    fit._converged_or_warn()
    return fit
