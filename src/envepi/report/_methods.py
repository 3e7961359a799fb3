"""A paragraph of methods for a paper, made from the fit."""

import pandas as pd

from envepi import priors
from envepi.common.messages import first_few
from envepi.core import model_summary
from envepi.core.observations import Observations
from envepi.core.spec import spec_of
from envepi.data import Panel
from envepi.data.times import show
from envepi.inference import Fit
from envepi.report._summary import Words
from envepi.report.parts import Section


def methods(section: Section, fit: Fit, words: Words, burden: bool) -> None:
    model = fit.model
    spec = spec_of(model)
    facts = dict(model_summary.facts(model))
    said = [line for rows in model_summary.outcomes(model) for line in _outcome(rows, words)]
    for daily in model_summary.first_stages(model):
        said.append(
            f"We analysed {words.name(daily.outcome)} {_extent(daily.panel)}, in two stages."
        )
        if daily.arguments is not None:
            said.append(
                f"First, each area had its own {model_summary.family(daily.arguments['family'])} "
                f"regression, {daily.arguments['formula']}, with a distributed lag non-linear term "
                "that was reduced to its overall curve (Gasparrini and Armstrong 2013)."
            )
    descriptions = dict(spec.descriptions)
    if descriptions.pop("Estimates", None):
        terms = descriptions.pop("Predictors")
        said.append(
            "The areas' curves were pooled by a Bayesian multivariate meta-regression"
            f"{f' on {terms}' * (terms != '1')}."
        )
        said.append(descriptions.pop("Areas", ""))

    for name, surface in spec.basis_surfaces.items():
        if (text := facts.get(f"Surface {name}")) is not None:
            said.append(
                "A distributed lag non-linear term (Gasparrini et al. 2010) described the effect "
                f"of {words.name(surface.exposure)}{text.removeprefix(surface.exposure)}"
            )
    said += [f"The effect of {words.name(name)} was linear." for name in spec.slopes]
    for label, text in descriptions.items():
        is_noun = text.startswith(("A ", "An "))
        said.append(f"The model had a{text[1:]}" if is_noun else f"{label}: {text}")
    said += [_priors(fit), _inference(fit)]
    if burden:
        said.append("Attributable numbers follow Gasparrini and Leone (2014).")
    versions = [f"{k} {v}" for k, v in fit.versions.items() if k in ("envepi", "pymc")]
    said.append(
        "We report posterior medians and 95% equal-tailed credible intervals, computed with "
        f"{' and '.join(versions)}."
    )
    section.say("To paste into a paper. Add where the data came from, and any changes to them.")
    section.say(" ".join(filter(None, said)), "methods")


def _extent(panel: Panel) -> str:
    where = f"in {len(panel.areas):,} areas" if len(panel.areas) > 1 else "in one series"
    where += f" and {len(panel.groups)} groups" * (panel.group is not None)
    if panel.time is None:
        return where
    times = panel.frame[panel.time]
    first, last = show(pd.Index([times.min(), times.max()]))
    return f"{where}, at steps of {panel.step} between {first} and {last}"


def _outcome(rows: Observations, words: Words) -> list[str]:
    name = words.name(rows.formula.outcome)
    size = ""
    if rows._size_column is not None:
        role = "denominator" if rows.link == "logit" else "offset"
        size = f", with {words.name(rows._size_column)} as the {role}"
    said = [
        f"We analysed {int(rows.observed.sum()):,} records of {name} {_extent(rows.panel)}.",
        f"We used a Bayesian regression ({model_summary.family(rows.family)}; {rows.link} link)"
        f"{size}.",
    ]
    if (terms := rows.formula.text.partition("~")[2].strip()) != "1":
        said.append(f"Its terms were {terms}.")
    if rows.strata is not None:
        keys = [*filter(None, [rows.panel.area, rows.panel.group]), *rows.strata]
        said.append(f"It was conditioned on strata of {', '.join(keys)}, as a case-crossover.")
    return said


def _priors(fit: Fit) -> str:
    table = priors.describe(fit.model)
    if table.empty:
        return ""
    usual = table["source"].isin(["default", "paper", "original"])
    sets = {"paper": "the published ones", "original": "envepi's original set"}
    base = next((sets[x] for x in table["source"] if x in sets), "envepi's defaults")
    chosen = [f"{name} ~ {prior}" for name, prior in table.loc[~usual, "prior"].items()]
    return f"The priors were {base}" + f", except for {first_few(chosen, 8)}" * bool(chosen) + "."


def _inference(fit: Fit) -> str:
    sizes = fit.idata["posterior"].sizes
    figures = fit.diagnostics.figures
    draws = f"{sizes['chain'] * sizes['draw']:,} draws"
    if fit.method == "importance":
        text = f"We took {draws} by importance sampling from a Laplace approximation"
    elif fit.method == "laplace":
        held = "integrated over" if fit.options.get("integrate") else "at the mode of"
        text = f"We took {draws} from a Laplace approximation, {held} any hyperparameters"
    else:
        name = fit.method.upper() if fit.method in ("nuts", "hmc") else fit.method.capitalize()
        text = f"We took {draws} from {sizes['chain']} Markov chains ({name})"
    checks = {
        "pareto_k": "Pareto k {:.2f}",
        "max_rhat": "largest R-hat {:.3f}",
        "min_ess": "smallest effective sample size {:,.0f}",
    }
    known = ", ".join(form.format(figures[k]) for k, form in checks.items() if k in figures)
    verdict = "" if fit.diagnostics.converged else " THE FIT DID NOT CONVERGE."
    return f"{text}{known and f', with {known}'}.{verdict}"
