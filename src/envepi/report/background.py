"""The sections that say what was fitted, to what, and whether it can be trusted."""

import numpy as np
import pandas as pd
import pymc as pm

from envepi import priors
from envepi.core import model_summary
from envepi.core.spec import spec_of
from envepi.data import Monitors, Panel
from envepi.effects import summarize
from envepi.inference import Fit
from envepi.report.parts import Section

_FIGURES = {
    "max_rhat": "Largest R-hat (near 1 if the chains agree)",
    "min_ess": "Smallest effective sample size",
    "min_tail_ess": "Smallest effective sample size in the tails",
    "divergences": "Divergent draws",
    "dispersion": "Dispersion (the variance over the mean)",
}
# A variable with more elements is left to the saved fit, unless it is a covariate's.
_ELEMENTS = 16


def verdict(section: Section, fit: Fit) -> None:
    diagnostics = fit.diagnostics
    sizes = fit.idata["posterior"].sizes
    for problem in diagnostics.problems:
        section.say(problem, "caution")
    figures = [
        (
            _FIGURES.get(name, name.replace("_", " ").capitalize()),
            f"{value:.3f}"
            if "rhat" in name
            else f"{value:,.0f}"
            if value % 1 == 0 or value > 99
            else f"{value:.3g}",
        )
        for name, value in diagnostics.figures.items()
    ]
    draws = f"{sizes['chain'] * sizes['draw']:,}, from seed {fit.seed}"
    notes = [("Note", note) for note in diagnostics.notes]
    section.facts([("Method", _method(fit)), ("Draws", draws), *figures, *notes])


def _method(fit: Fit) -> str:
    if fit.method == "importance":
        return "Laplace approximation, corrected to the exact posterior by importance sampling."
    if fit.method != "laplace":
        name = fit.method.upper() if fit.method in ("nuts", "hmc") else fit.method.capitalize()
        return f"Markov chains ({name}), {fit.idata['posterior'].sizes['chain']} of them."
    if fit.options.get("integrate"):
        return "Laplace approximation, integrated over the hyperparameters."
    return "Laplace approximation, with any hyperparameters held at their mode."


def data(section: Section, fit: Fit) -> None:
    outcomes = model_summary.outcomes(fit.model)
    for table in inputs(fit.model):
        title, *lines = repr(table).split("\n  ")
        section.say(title)
        section.facts(line for line in lines if not line.startswith("Columns:"))
        name = "data" if isinstance(table, Panel) else "monitors"
        section.table(name, columns(fit.model, table), "The columns in use, over all rows.")
        panel = table if isinstance(table, Panel) else table._readings
        for column in filter(panel._doubts.get, _names(fit.model)):
            panel._warn_of_suspects(column)
    for rows in outcomes:
        if rows.link != "identity":
            rows.panel.warn_if_zeros_omitted(rows.formula.outcome)
    if not outcomes and "observed_data" in fit.idata.children:
        observed = fit.idata["observed_data"].to_dataset()
        section.facts((str(name), f"{values.size:,} values") for name, values in observed.items())


def inputs(model: pm.Model) -> list[Panel | Monitors]:
    """The tables that a model was built on."""
    recipe = spec_of(model).recipe
    given = [] if recipe is None else recipe.arguments.values()
    tables = [*given, *(rows.panel for rows in model_summary.outcomes(model))]
    found = {(type(t), len(t)): t for t in reversed(tables) if isinstance(t, Panel | Monitors)}
    return sorted(found.values(), key=lambda table: isinstance(table, Monitors))


def _names(model: pm.Model) -> list[str]:
    """Whatever in a model may name a column."""
    spec = spec_of(model)
    names = [surface.exposure for surface in spec.surfaces.values()]
    for rows in reversed(model_summary.outcomes(model)):
        covariates = rows.formula.variables(rows.panel.variables.columns)
        names = [rows.formula.outcome, *names, *covariates, rows._size_column or ""]
    for value in () if spec.recipe is None else spec.recipe.arguments.values():
        listed = value if isinstance(value, list | tuple | dict) else [value]
        names += [item for item in listed if isinstance(item, str)]
    return list(dict.fromkeys(names))


def columns(model: pm.Model, table: Panel | Monitors) -> pd.DataFrame:
    """How much is missing in each column that a model reads, and how its numbers are spread."""
    frame = table.frame
    lines = []
    keys = (table.time, table.area if isinstance(table, Panel) else table.site)
    for name in (name for name in _names(model) if name in frame and name not in keys):
        known = frame[name].dropna()
        spread = [np.nan] * 4
        if known.dtype.kind in "iuf" and len(known):
            # A total means something for counts only.
            counts = known.min() >= 0 and not (known % 1).any()
            spread = [known.min(), known.mean(), known.max(), known.sum() if counts else np.nan]
        lines.append([name, len(known), len(frame) - len(known), *map(float, spread)])
    heads = ["column", "known", "missing", "least", "mean", "greatest", "total"]
    return pd.DataFrame(lines, columns=heads)


def model(section: Section, fit: Fit) -> None:
    section.facts([("Model", model_summary.title(fit.model)), *model_summary.facts(fit.model)])
    if len(table := priors.describe(fit.model).drop(columns="also")):
        section.table("priors", table, "The priors, and whether each is the default or was chosen.")


def parameters(section: Section, fit: Fit) -> None:
    """The small variables that have names of their own: not the samplers' inner coordinates."""
    named = {*priors.describe(fit.model).index, *spec_of(fit.model).derived}
    prefixes = {name.partition(".")[0] for name in named}
    tables = []
    for key, draws in fit.idata["posterior"].to_dataset().items():
        name = str(key)
        size = draws.size // (draws.sizes["chain"] * draws.sizes["draw"])
        inner = name not in named and name.partition(".")[0] in prefixes
        large = size > _ELEMENTS and not (name.startswith("beta.") and size <= 200)
        if inner or large or not size or name.endswith((".coef", "__")) or "area" in draws.dims:
            continue
        table = summarize(draws.astype(float))
        if fit._held(draws.to_numpy().reshape(-1, size)):
            table["lower"] = table["upper"]
        if draws.ndim > 2:
            keys = [", ".join(map(str, k)) if isinstance(k, tuple) else k for k in table.index]
            # A covariate's columns are named after it already.
            table.index = pd.Index(
                [f"beta.{k}" if f"beta.{k}".startswith(name) else f"{name}[{k}]" for k in keys]
            )
        tables.append(table[["median", "lower", "upper"]])
    if not tables:
        return
    table = pd.concat(tables).rename_axis("parameter")
    caption = "Posterior medians and 95% credible intervals, on the model's own scale."
    if (held := table["lower"] == table["upper"]).any():
        table.loc[held, ["lower", "upper"]] = np.nan
        caption += " Those without an interval were fixed, or held at their mode."
    section.table("parameters", table, caption)
