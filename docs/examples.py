"""Run the example with which each page of the manual opens, in a folder of its own.

python docs/examples.py [--quick] [page ...]

`--quick` leaves out the pages whose examples take longest. A fit that does not converge fails.
"""

import contextlib
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import envepi

HERE = Path(__file__).resolve().parent
SLOW = {"comparing", "convolution", "gst-sem", "sb-dlnm", "sdglmc", "sensitivity", "who-and-when"}
# These open with commands, or with nothing to run.
WITHOUT_PYTHON = {"benchmarks", "choosing", "command-line"}


def run(page):
    code = re.search("```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)[1]
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(compile(code, page.name, "exec"), {"__name__": "example"})
    plt.close("all")
    print(f"{page.name} ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.simplefilter("error", envepi.ConvergenceWarning)
    names = {word for word in sys.argv[1:] if word != "--quick"}
    names = names or {page.stem for page in HERE.glob("*.md")} - WITHOUT_PYTHON
    for name in sorted(names - (SLOW if "--quick" in sys.argv else set())):
        run(HERE / f"{name}.md")
