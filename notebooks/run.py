"""Re-execute the notebooks: all of them, or those named on the command line.

By default each is run in full and saved in place. With ``--reduced`` each is made smaller and
nothing is saved, which is how CI tells that they still work. Either way an error in a cell, or a
fit that did not converge, fails the run.

``reduced.toml`` says how. Every notebook has a table there, named as its file::

    [london]
    replace = { "draws=2000" = "draws=500" }  # text to replace, in every code cell that has it
    skip = ["integrate=True"]                 # code cells that have this text are left out

An empty table runs the notebook as it is. Text that no cell has is an error, so a reduction cannot
go stale. ``converges = false`` marks one whose chains are cut too short to converge: that run shows
only that the code works.
"""

import argparse
import os
import re
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

HERE = Path(__file__).resolve().parent


def reduce(notebook, replace=None, skip=(), converges=True):
    """Apply a notebook's table of ``reduced.toml``; return whether its fits must converge."""
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for text in [*skip, *(replace or {})]:
        if not any(text in cell.source for cell in code):
            raise ValueError(f"reduced.toml names {text!r}, which no code cell has.")
    notebook.cells = [cell for cell in code if not any(text in cell.source for text in skip)]
    for cell in notebook.cells:
        for old, new in (replace or {}).items():
            cell.source = cell.source.replace(old, new)
    return converges


def execute(notebook, folder, converges=True):
    NotebookClient(
        notebook, record_timing=False, resources={"metadata": {"path": folder}}
    ).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        if converges and "NOT CONVERGED" in text:
            raise ValueError(f"A fit did not converge:\n{text}")
        # A warning starts with a path on the machine that ran it, which means nothing to a reader.
        if output.get("name") == "stderr":
            output["text"] = re.sub(r"(?m)^\S+:\d+: ", "", text)


def run(path, reductions):
    notebook = nbformat.read(path, as_version=4)
    if reductions is None:
        execute(notebook, HERE)
        nbformat.write(notebook, path)
        return
    if path.stem not in reductions:
        raise ValueError(f"reduced.toml has no table [{path.stem}].")
    converges = reduce(notebook, **reductions[path.stem])
    # The same layout as here, for the notebooks that save a figure for the manual.
    with tempfile.TemporaryDirectory() as root:
        for folder in ("notebooks", "docs/figures"):
            Path(root, folder).mkdir(parents=True)
        execute(notebook, Path(root, "notebooks"), converges)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("paths", nargs="*", type=Path, metavar="NOTEBOOK")
    parser.add_argument("--reduced", action="store_true", help="run small versions; save nothing")
    arguments = parser.parse_args()
    reductions = tomllib.loads((HERE / "reduced.toml").read_text()) if arguments.reduced else None
    # A dependency asks for notebook widgets on import; nothing here uses them.
    os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"
    os.environ["TQDM_DISABLE"] = "1"
    # Figures go into the notebook only through its own backend.
    os.environ.pop("MPLBACKEND", None)
    failed = []
    for path in arguments.paths or sorted(HERE.glob("*.ipynb")):
        start = time.monotonic()
        try:
            run(path, reductions)
        except (CellExecutionError, ValueError) as error:
            print(error, file=sys.stderr)
            failed.append(path.name)
        verdict = "FAILED" if path.name in failed else "ran"
        print(f"{path.name} {verdict} in {time.monotonic() - start:.0f} s", flush=True)
    return f"Failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
