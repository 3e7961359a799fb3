"""The work of ``envepi check``, ``fit``, ``report`` and ``compare``. Each gives an exit status."""

import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pymc as pm

import envepi
from envepi.cli import _analysis
from envepi.cli._warnings import heard, reworded
from envepi.common.display import as_text
from envepi.common.writing import write_text
from envepi.core import model_summary
from envepi.core.measures import UNCONVERGED, is_converged
from envepi.core.spec import spec_of
from envepi.models.meta_model.hierarchy import Hierarchy
from envepi.report import Report, background, write_csv
from envepi.report.assembly import assemble
from envepi.report.folder import LIST, replacing
from envepi.report.options import Options
from envepi.report.parts import Table, Text

NOT_CONVERGED = 3
_FIT = "fit.nc"


def check(path: Path) -> int:
    model = _analysis.read(path).model
    for table in background.inputs(model):
        print(f"{table!r}\n\n{_text(Table('', background.columns(model, table), ''))}\n")
    facts = [fact for fact in model_summary.facts(model) if fact[0] != "Rows"]
    print(as_text(f"Model: {model_summary.title(model)}", facts))
    priors = envepi.priors.describe(model)["prior"]
    print("\n" + as_text("Priors", priors.items()))
    for rows in model_summary.outcomes(model):
        counts = {"are in the table": len(rows.panel), **rows.dropped}
        counts["are left to fit"] = int(rows.observed.sum())
        print(f"\nRows of {rows.formula.outcome}")
        print(*(f"{count:>12,} {reason}" for reason, count in counts.items()), sep="\n")
    warned = f"Read the {len(heard)} warning(s) above." if heard else "No problem was found."
    fitted = any(estimates.panel is not None for estimates in _estimates_of(model))
    print(f"\n{'Only the first stage' if fitted else 'Nothing'} was fitted. {warned}")
    return 0


def fit(path: Path, output: Path | None) -> int:
    folder = output or path.with_name(f"{path.stem}-results")
    analysis = _analysis.read(path)
    with replacing(folder) as new:
        for rows in model_summary.outcomes(analysis.model):
            print(f"{rows.formula.outcome}: {rows!r}")
        print(f"Fitting {model_summary.title(analysis.model)}.", flush=True)
        shown = sys.stdout.isatty()
        with warnings.catch_warnings(action="ignore", category=envepi.ConvergenceWarning):
            result = envepi.fit(analysis.model, progressbar=shown, **analysis.fitting)
        if result.interrupted:
            raise KeyboardInterrupt
        if result.diagnostics.converged and not shown:
            print(result.diagnostics)
        try:
            saved = result.save(new / _FIT)
        except OSError:
            _keep_elsewhere(result)
            raise
        try:
            page = _write(result, analysis.report, analysis.text, new)
        except BaseException:
            # The fit may have taken an hour.
            saved.chmod(0o600)
            kept = saved.replace(new.with_name(f"{new.name[1:].removesuffix('.partial')}.nc"))
            print(f"envepi: the report was not made; the fit is kept in {kept}", file=sys.stderr)
            raise
    return _finish(result, page, folder, f"{_FIT}, which holds your data")


def _estimates_of(model: pm.Model) -> list[envepi.Estimates]:
    return [block.estimates for block in spec_of(model).blocks_of(Hierarchy)]


def _keep_elsewhere(result: envepi.Fit) -> None:
    """Try a private folder among the temporary files, which are often on another disk."""
    with suppress(OSError):
        spare = Path(tempfile.mkdtemp(prefix="envepi-fit-"))
        try:
            kept = result.save(spare / _FIT)
        except BaseException:
            shutil.rmtree(spare)
            raise
        print(f"envepi: the fit, which holds your data, is kept in {kept}", file=sys.stderr)


def report(path: Path, options: Path | None, output: Path | None) -> int:
    source = _saved(path)
    # Not within a folder of results, where it would outlast the fit that it describes.
    beside = source.resolve().parent.with_name(f"{source.resolve().parent.name}-report")
    among = (source.parent / LIST).is_file()
    folder = output or (beside if among else source.with_name(f"{source.stem}-report"))
    if source.resolve().is_relative_to(folder.expanduser().resolve()):
        raise ValueError(
            f"{folder} would be replaced, and it holds the fit. Choose another --output."
        )
    chosen = Options()
    if options is not None:
        chosen = _analysis.report_options(_analysis.parse(options)[1], options.parent)
    with replacing(folder) as new:
        result = _load(source)
        page = _write(result, chosen, "", new)
    return _finish(result, page, folder, "")


def compare(paths: list[Path], criterion: str, outcome: str | None, output: Path | None) -> int:
    if len({_saved(path).resolve() for path in paths}) < max(len(paths), 2):
        raise ValueError("Give two or more different fits to compare.")
    if output is not None and output.suffix.lower() != ".csv":
        raise ValueError(f"--output must name a .csv file, not {output}.")
    fits = {str(path): _load(_saved(path)) for path in paths}
    with warnings.catch_warnings(action="ignore", category=envepi.ConvergenceWarning):
        table = envepi.compare(fits, criterion, outcome=outcome)
    about = table.attrs
    print(f"{about['criterion']} of {about['outcome']}, on {about['units']}. The best is first.\n")
    print(table.drop(columns="warning").to_string(float_format="{:.2f}".format, index_names=False))
    print("\nAn elpd_diff under twice its standard error (dse), or under 4, decides little.")
    if output is not None:
        write_csv(table.assign(criterion=about["criterion"]), output)
    for name, each in fits.items():
        if not each.diagnostics.converged:
            print(f"{name}: {UNCONVERGED} this ranking.")
    return 0 if is_converged(table) else NOT_CONVERGED


def _saved(path: Path) -> Path:
    """A saved fit, given as its file or as the folder of results that holds it."""
    file = path / _FIT if path.is_dir() else path
    if not file.is_file() or file.suffix == ".toml":
        raise FileNotFoundError(f"There is no saved fit at {file}. `envepi fit` writes one.")
    return file


def _load(path: Path) -> envepi.Fit:
    with warnings.catch_warnings(action="ignore", category=envepi.ConvergenceWarning):
        return envepi.load(path)


def _write(result: envepi.Fit, options: Options, text: str, to: Path) -> Report:
    print("Writing the report.", flush=True)
    with warnings.catch_warnings(action="ignore", category=envepi.ConvergenceWarning):
        page = assemble(result, options, text)
    page = replace(page, cautions=tuple(dict.fromkeys([*heard, *map(reworded, page.cautions)])))
    page.save(to / "report.html")
    page.save_tables(to / "tables")
    for estimates in _estimates_of(result.model):
        estimates.to_csv(to / "estimates.csv")
    if not page.converged:
        write_text(to / "NOT-CONVERGED.txt", f"{result.diagnostics}\n")
    return page


def _finish(result: envepi.Fit, page: Report, folder: Path, also: str) -> int:
    if page.converged:
        for section in (s for s in page._sections if s.title.startswith("Effect")):
            for table in [part for part in section.parts if isinstance(part, Table)][:1]:
                said = [part.text for part in section.parts if isinstance(part, Text)]
                print("", *said, table.caption, _text(table), sep="\n")
        for part in page._summary.parts:
            if isinstance(part, Text):
                print(f"\n{part.text}")
    for line in page.cautions:
        print(f"\nCaution: {line}")
    print(f"\nSaved in {folder}: report.html, tables as CSV{also and f', and {also}'}.", flush=True)
    if page.converged:
        return 0
    print(result.diagnostics, file=sys.stderr)
    return NOT_CONVERGED


def _text(table: Table) -> str:
    return pd.DataFrame(table.rows(), columns=table.frame.columns).to_string(index=False)
