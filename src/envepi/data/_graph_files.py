"""Neighbours without shapes, in files: GAL, R-INLA's graphs, and spdep's lists in R's files.

libpysal's GAL reader is not used, because it turns the id ``01`` into 1, takes no encoding, and
accepts a file whose counts are wrong.
"""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._cells import clean
from envepi.data._files._encodings import first_bytes
from envepi.data._files._r import RFile
from envepi.data._files._request import Request
from envepi.data._map_files import existing, text_of
from envepi.data._sf import is_r_file
from envepi.data.labels import key

type Neighbours = dict[Any, list[Any]]
# The number and the words of each line that is not blank.
type Lines = list[tuple[int, list[str]]]

# A graph in text begins with its number of areas; in GAL perhaps after a 0, and before two names.
_TEXT_MARK = r"(?:\s*#.*\n)*\s*(?:0 +\d+ +\S.*|\d+(?:[ \t]+\d+)*)[ \t]*(?:\r|\n|$)"


def read_graph(
    source: Any, layer: str | None, wanted: pd.Index | None
) -> tuple[Neighbours, list[str]] | None:
    """Each area's neighbours, and notes; or None, if this is not the path of such a file.

    ``wanted`` holds the ids that a table uses.
    """
    if not isinstance(source, str | os.PathLike) or not (path := existing(source)).is_file():
        return None
    request = Request()
    try:
        if is_r_file(path):
            neighbours = _from_r(RFile(path, request), layer, request)
            return None if neighbours is None else (neighbours, request.notes)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__

    is_gal = path.suffix.lower() == ".gal"
    start = first_bytes(path).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    if not (is_gal or re.match(_TEXT_MARK, start.decode("latin-1"))):
        return None
    numbered = enumerate(text_of(path, request).splitlines(), 1)
    lines = [(k, words) for k, line in numbered if (words := clean(line).split())]
    if is_gal or _has_gal_layout(lines):
        try:
            return _from_gal(path, lines, request), request.notes
        except ValueError:
            if not _has_inla_layout(lines):
                raise
    return _from_inla(path, lines, wanted, request), request.notes


def _has_gal_layout(lines: Lines) -> bool:
    """In GAL an area's neighbours are on the line after its own."""
    named = not all(word.isdecimal() for word in lines[0][1]) and lines[0][1][0] == "0"
    linked = next((words for _, words in lines[1:] if words[1:] != ["0"]), [])
    return named or len(linked) == 2


def _has_inla_layout(lines: Lines) -> bool:
    rows = [words for _, words in lines[1:]]
    return bool(rows) and all(words[1:2] == [str(len(words) - 2)] for words in rows)


def _from_gal(path: Path, lines: Lines, request: Request) -> Neighbours:
    """Ids stay as written, unless all are plain integers."""

    def broken(problem: str) -> ValueError:
        return ValueError(f"{path.name} is not a whole GAL file: {problem}. Export it again.")

    head = lines[0][1] if lines else [""]
    if not (count := head[1] if len(head) > 1 else head[0]).isdecimal():
        raise broken("its first line does not give the number of areas")
    neighbours: Neighbours = {}
    rest = iter(lines[1:])
    for number, words in rest:
        if len(words) != 2 or not words[1].isdecimal():
            raise broken(f"line {number} is not an id and its number of neighbours")
        if words[0] in neighbours:
            raise broken(f"line {number} gives {words[0]!r} a second time")
        named = neighbours[words[0]] = next(rest, (0, []))[1] if int(words[1]) else []
        if len(named) != int(words[1]):
            raise broken(f"line {number} promises {words[1]} neighbours, and {len(named)} follow")
    if len(neighbours) != int(count):
        raise broken(f"it promises {count} areas, and has {len(neighbours)}")

    ids = {*neighbours, *(other for others in neighbours.values() for other in others)}
    if all(x.isdecimal() and str(int(x)) == x for x in ids):
        neighbours = {int(area): [*map(int, others)] for area, others in neighbours.items()}
        counted = list(neighbours) in ([*range(k, len(neighbours) + k)] for k in (0, 1))
        if len(head) == 1 and counted:
            request.doubt(
                f"{path.name} names no id column, so its ids may be only the row numbers of the "
                "map that it was made from. Check that the table numbers its areas the same way."
            )
    return neighbours


def _from_inla(path: Path, lines: Lines, wanted: pd.Index | None, request: Request) -> Neighbours:
    """The number of areas; then each one's number, its count of neighbours, and their numbers."""

    def broken(problem: str) -> ValueError:
        return ValueError(f"{path.name} is not a whole INLA graph: {problem}. Export it again.")

    words = [(k, x) for k, line in lines for x in " ".join(line).partition("#")[0].split()]
    if odd := [(k, word) for k, word in words if not word.isdecimal()]:
        raise broken(f"line {odd[0][0]} has {odd[0][1]!r}, which is no whole number")
    count, *numbers = (int(word) for _, word in words)
    neighbours: Neighbours = {}
    at = 0
    while at < len(numbers):
        line = words[at + 1][0]
        if at + 1 == len(numbers) or (end := at + 2 + numbers[at + 1]) > len(numbers):
            raise broken(f"it ends within the neighbours on line {line}")
        if numbers[at] in neighbours:
            raise broken(f"line {line} gives area {numbers[at]} a second time")
        neighbours[numbers[at]] = numbers[at + 2 : end]
        at = end
    first = min(neighbours, default=1)
    if first > 1 or sorted(neighbours) != [*range(first, first + count)]:
        raise broken(f"it promises {count} areas, numbered from 0 or 1, and has {len(neighbours)}")

    # In R a table counts from 1, whatever the file does.
    shift = int(first == 0 and (wanted is None or "0" not in map(key, wanted)))
    request.note(
        f"{path.name} is read as an INLA graph. Its ids are the areas' positions, from "
        f"{first + shift}{' (the file counts from 0)' * shift}: the table must number them so too."
    )
    return {area + shift: [k + shift for k in others] for area, others in neighbours.items()}


def _from_r(file: RFile, layer: str | None, request: Request) -> Neighbours | None:
    """Those of an nb list, unless a map with shapes is there to be read."""
    lists = file.of_class("nb")
    if not lists or (layer not in lists and file.of_class("sf")):
        return None
    if layer not in lists and (layer is not None or len(lists) > 1):
        raise ValueError(
            f"It has the lists of neighbours {first_few(map(repr, lists), 20)}. Choose one: "
            "as_geography(path, layer=...)."
        )
    name = layer or next(iter(lists))
    node = lists[name]
    if "listw" in file.classes(node):
        node = node.value[file.names(node).index("neighbours")]
        request.note(f"The weights of {name!r} are left out: only its neighbours count.")

    rows = [np.asarray(row.value, int) for row in node.value]
    positions = [*range(1, len(rows) + 1)]
    labels = np.asarray(file.attributes(node, "region.id").get("region.id", positions)).tolist()
    if len({*labels}) != len(rows) or not all(0 <= k <= len(rows) for row in rows for k in row):
        raise ValueError(f"{name!r} needs an id for each area, and neighbours that are among them.")
    if [*map(clean, labels)] in ([str(k - shift) for k in positions] for shift in (0, 1)):
        labels = [*map(int, labels)]
        request.note(
            f"The ids of {name!r} are the areas' positions, from {labels[0]}: the table must "
            "number them so too."
        )
    # spdep gives an island the one neighbour 0.
    return {x: [labels[k - 1] for k in row if k] for x, row in zip(labels, rows, strict=True)}
