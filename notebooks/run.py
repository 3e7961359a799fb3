"""Re-execute the notebooks in place: all of them, or those named on the command line."""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent
# A dependency asks for notebook widgets on import; nothing here uses them.
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"

for path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(HERE.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": HERE}}).execute()
    # A warning starts with a path on the machine that ran it, which means nothing to a reader.
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.get("name") == "stderr":
            output["text"] = re.sub(r"(?m)^\S+:\d+: ", "", output["text"])
    nbformat.write(notebook, path)
