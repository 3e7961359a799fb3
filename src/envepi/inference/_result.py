"""What fitting returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import pymc as pm
import xarray as xr

from envepi.common.display import card
from envepi.core import model_summary
from envepi.core.posterior import Posterior
from envepi.inference._imported import imported
from envepi.storage.fits import save


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Posterior):
    """A fitted model. Made by :func:`envepi.fit`, or by :meth:`from_idata`.

    Attributes
    ----------
    model
        The model that was fitted.
    idata
        The draws, as ArviZ expects them.
    diagnostics
        The verdict.
    seed
        The seed that repeats the result, also when none was given.
    options
        The other keywords of the fitting.
    versions
        The versions of the packages that did it.
    """

    @classmethod
    def from_idata(cls, model: pm.Model, idata: xr.DataTree | xr.Dataset, *, seed: int = 0) -> Self:
        """Judge another sampler's draws, so that effects, criteria and saving work on them.

        Draws that lack a variable, or have other shapes, labels, outcomes or deterministics than
        the model, are refused. So are those of a Hamiltonian sampler that recorded another log
        density. Without that record, other priors or knots cannot be noticed.

        Parameters
        ----------
        model
            The model that was sampled.
        idata
            What ``pm.sample``, nutpie or an approximation's ``sample`` returned, or its posterior
            alone. Dimensions and their labels may be in any order. It is left unchanged.
        seed
            For whatever is later simulated from the fit, such as predictive checks.

        Returns
        -------
        The fit. One that did not converge comes with a `ConvergenceWarning`, and a single chain,
        as from ADVI, never counts as converged.
        """
        fit = cls(**vars(imported(model, idata, seed)))
        fit._converged_or_warn()
        return fit

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one NetCDF file, which :func:`envepi.load` and ArviZ open. It holds your data.

        Parameters
        ----------
        path
            Where to write. A file already there is replaced, and only once the new one is whole.

        Returns
        -------
        The file's path.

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
        ...     fit.save(f"{folder}/simulated.nc").name
        'simulated.nc'
        """
        return save(self, path)

    def __repr__(self) -> str:
        sizes = self.idata["posterior"].sizes
        outcomes = model_summary.outcomes(self.model)
        rows = [f"{data.formula.outcome}: " * (len(outcomes) > 1) + str(data) for data in outcomes]
        drawn = f"{sizes['chain'] * sizes['draw']:,} draws, seed {self.seed}."
        between = " " if len(rows) == 1 else "\n"
        return f"{self.diagnostics}\n{between.join([*rows, drawn])}"

    def _repr_html_(self) -> str:
        verdict, *lines = str(self.diagnostics).split("\n- ")
        sizes = self.idata["posterior"].sizes
        facts = [
            *(("Note", line) for line in lines),
            ("Model", model_summary.title(self.model)),
            *(fact for fact in model_summary.facts(self.model) if fact[0] != "Settings"),
            ("Draws", f"{sizes['chain'] * sizes['draw']:,}, from seed {self.seed}"),
        ]
        return card(verdict, facts, alarm=not self.diagnostics.converged)
