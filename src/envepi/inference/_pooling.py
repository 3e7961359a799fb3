"""Carrying the uncertainty of an exposure into a model that takes it as known."""

import re
import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from tqdm import tqdm

from envepi.common.messages import ConvergenceWarning, DataWarning, first_few, kind_of
from envepi.core.builders import rebuild, recipe_of
from envepi.core.diagnostics import Diagnostics
from envepi.core.observations import as_list
from envepi.core.posterior import DATA_KEY
from envepi.core.spec import spec_of
from envepi.data import Panel
from envepi.data.exposures import exposure_columns
from envepi.inference._fit import fit
from envepi.inference._result import Fit
from envepi.inference.engines import WITHOUT_CHAINS


def fit_pooled(
    model: pm.Model,
    exposure: xr.DataArray,
    *,
    imputations: int = 20,
    seed: int | None = None,
    progressbar: bool = True,
    **fit_options: Any,
) -> Fit:
    """Fit a DLNM to each of several draws of its exposure, and pool the posteriors into one fit.

    The outcome does not inform the exposure: this is multiple imputation, or a "cut" posterior.
    The knots are placed once, on all those draws together. The result's panel has the exposure's
    posterior mean, which is what its percentiles, burdens and criteria then read.

    Parameters
    ----------
    model
        From ``models.dlnm``, ``lps_dlnm`` or ``sb_dlnm``, on a panel that has a column for each
        pollutant, such as ``panel.with_exposure(exposure)``.
    exposure
        Draws by pollutant, time and area, as from ``effects.area_exposure``.
    imputations
        The number of fits. They use evenly spaced draws.
    seed
        Repeats the result. Each fit's own seed is drawn from it.
    progressbar
        Whether to show progress, and to print the verdict of a fit that converged.
    **fit_options
        As in :func:`envepi.fit`, for each of the fits. Each makes 200 draws, unless you or the
        builder choose chains.

    Returns
    -------
    One :class:`Fit` with the draws of all. It has converged only if all of them have, and so has
    the fit that gave the exposure.
    """
    recipe = recipe_of(model)
    if "crossbasis" not in recipe.arguments or "panel" not in recipe.arguments:
        raise ValueError(f"fit_pooled is for the DLNM builders, not {recipe.label}.")
    panel = recipe.arguments["panel"]
    bases = as_list(recipe.arguments["crossbasis"])
    table = exposure_columns(panel, exposure)
    _check(model, list(table))
    total = len(next(iter(table.values())))
    if not (isinstance(imputations, Integral) and 2 <= imputations <= total):
        raise ValueError(
            f"imputations must be a whole number from 2 to {total:,}, not {imputations!r}."
        )
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    chosen = np.linspace(0, total, imputations, endpoint=False).astype(int)
    frozen = [b.fit(table[b.exposure][chosen].ravel()) if b.exposure in table else b for b in bases]

    def built(columns: dict[str, np.ndarray]) -> pm.Model:
        new: Panel = panel.assign(**columns)
        return rebuild(model, panel=new, crossbasis=frozen)

    central = built({name: values.mean(axis=0) for name, values in table.items()})
    seed = int(np.random.default_rng().integers(2**31) if seed is None else seed)
    seeds = np.random.default_rng(seed).integers(2**31, size=imputations)
    options = dict(fit_options)
    method = options.get("method") or spec_of(central).best_method
    if method in WITHOUT_CHAINS and not options.keys() - {"method", "integrate"}:
        options["draws"] = 200
    fits = []
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        warnings.simplefilter("ignore", ConvergenceWarning)
        for k, own in zip(tqdm(chosen, "Fitting", disable=not progressbar), seeds, strict=True):
            each = built({name: values[k] for name, values in table.items()})
            done = fit(each, seed=int(own), progressbar=False, **options)
            if done.interrupted:
                raise KeyboardInterrupt("Pooling needs every fit whole.")
            fits.append(replace(done, model=central))

    pooled = xr.concat(
        [f.idata["posterior"].to_dataset() for f in fits], "draw", combine_attrs="drop"
    )
    draws = np.arange(pooled.sizes["draw"])
    groups = {"posterior": pooled.assign_coords(draw=draws)}
    groups["observed_data"] = fits[0].idata["observed_data"].to_dataset()
    verdict = _verdict([f.diagnostics for f in fits], bool(exposure.attrs.get("converged", True)))
    options = {**fits[0].options, "imputations": imputations}
    idata = xr.DataTree.from_dict(groups)
    idata.attrs[DATA_KEY] = fits[0].idata.attrs[DATA_KEY]
    result = Fit(central, idata, verdict, seed, options)
    if result._converged_or_warn() and progressbar:
        print(result)
    return result


def _check(model: pm.Model, names: list[str]) -> None:
    """Coefficients can be pooled only if they mean the same under every draw."""
    spec = spec_of(model)
    assert spec.data is not None
    formula = spec.data.formula
    variables = spec.data.panel.variables
    surfaces = [s for s in spec.surfaces.values() if s.exposure in names]
    if not surfaces:
        raise ValueError(
            f"The draws are of {first_few(names)}, but the model's cross-bases are of "
            f"{first_few(s.exposure for s in spec.surfaces.values())}."
        )
    if any(surface.own_knots for surface in surfaces):
        raise ValueError(
            "Each area's own knots would move from one draw to the next. Build the model with "
            "knots='common'."
        )
    terms = [*formula.design(variables, spec.data.rows, fixed_only=True, compact=True).terms]
    terms += [term.label for term in formula.structured_terms(variables.columns)]
    terms.append(recipe_of(model).arguments.get("area_terms") or "")
    for name in names:
        inside = re.compile(
            rf"\([^()]*(?<![\w.]){re.escape(name)}(?![\w.])|(?<![\w.]){re.escape(name)}(?![\w.])[^()]*\)"
        )
        if found := [term for term in terms if inside.search(term)]:
            raise ValueError(
                f"The term {found[0]!r} could change its meaning from one draw of {name!r} to the "
                "next. Put that exposure in a cross-basis, or in the formula as it is."
            )


def _verdict(each: list[Diagnostics], exposure_converged: bool) -> Diagnostics:
    failed = [k for k, verdict in enumerate(each) if not verdict.converged]
    problems = ["The fit that gave the exposure's draws did not converge."] * (
        not exposure_converged
    )
    if failed:
        problems.append(f"{len(failed)} of the {len(each)} fits did not converge. The first says:")
        problems += each[failed[0]].problems
    figures = pd.DataFrame([dict(verdict.figures) for verdict in each])
    worst = {
        str(name): float(values.min() if re.search("ess|effective", str(name)) else values.max())
        for name, values in figures.items()
    }
    kinds = {kind_of(note): note for verdict in each for note in verdict.notes}
    notes = tuple(kinds.values())
    return Diagnostics(each[0].method, tuple(problems), notes, {"imputations": len(each), **worst})
