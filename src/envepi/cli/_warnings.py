"""The library's messages, as a user of the command line should read them."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from envepi.common.messages import EnvepiWarning

# What envepi has warned of in this command, for the report to repeat.
heard: list[str] = []

# Advice in terms of Python, and the same in terms of the analysis file.
_ADVICE = {
    r"Choose another folder\.": "Choose another folder with --output.",
    r"panel\.complete\('(.+?)'\)": r'complete = "\1" under [data]',
    r"pass times= to Panel\.complete": "give periods under [data]",
    r"use Panel\.from_events": 'give events = "deaths" under [data]',
    r"as complete\(\.\.\., exposure=table\)": "in a file under [[data.join]]",
    r"complete\(\.\.\., blanks=True or False\)": "blanks = true or false",
    r"as_geography\(map, area=\.\.\.\)": 'geography = { file = "...", area = "..." }',
    r"as_geography\(\.\.\., tolerance=(.*?)\)": r'geography = { file = "...", tolerance = \1 }',
    r"Fit assessment\.on_common_rows\(.*?\)": "Give each the same subset under [model]",
}


def reworded(message: str) -> str:
    for python, toml in _ADVICE.items():
        message = re.sub(python, toml, message)
    return message


@contextmanager
def printed() -> Iterator[None]:
    """Print each warning once, on one line, without its place in the source."""

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if (text := reworded(str(message))) not in heard:
            print(f"envepi: warning: {text}", file=sys.stderr)
            if issubclass(category, EnvepiWarning):
                heard.append(text)

    heard.clear()
    with warnings.catch_warnings(action="always", category=EnvepiWarning):
        warnings.showwarning = show
        yield
