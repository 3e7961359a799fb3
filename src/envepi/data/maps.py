"""Every form in which a map may arrive, turned into a `Geography`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from envepi.common.arguments import one_of
from envepi.common.messages import DataWarning, first_few, warn
from envepi.data._contiguity import touching
from envepi.data._geography import Geography, reorder
from envepi.data._graph_files import read_graph
from envepi.data._polygons import read_polygons
from envepi.data.labels import key, lookalikes, match, quoted, tidy


class _Links(NamedTuple):
    """A graph as its source states it: possibly one-sided, weighted or with loops."""

    labels: pd.Index
    weights: sparse.coo_array
    undirected: bool = False
    notes: tuple[str, ...] = ()


def as_geography(
    obj: Any,
    *,
    area: str | None = None,
    contiguity: Literal["queen", "rook"] = "queen",
    symmetrize: bool = False,
    binarize: bool = False,
    layer: str | None = None,
    tolerance: float | None = None,
) -> Geography:
    """Read a map. The result's labels are sorted, whatever the order of the source.

    Parameters
    ----------
    obj
        A GeoDataFrame or GeoSeries of polygons; the path of a shapefile (which may be zipped), a
        GeoPackage, a GeoJSON, an R file with an sf map or an nb list, a GAL file or an INLA graph;
        a libpysal ``Graph`` or ``W``; an edge list, as pairs or a table of two columns and perhaps
        a weight, where ``(a, a)`` declares an island; a mapping from each area to its neighbours;
        a DataFrame of 0 and 1 labelled with the ids; or a `Geography`, which is returned as it is.
    area
        The polygons' column of ids. By default they are in the index.
    contiguity
        Polygons are neighbours if they share a point ("queen") or a line ("rook").
    symmetrize
        Make two areas neighbours if either names the other. Otherwise asymmetry is an error.
    binarize
        Make every positive weight a 1. Otherwise weights are an error, unless they are merely
        row-standardised.
    layer
        The layer of a GeoPackage, the shapefile of an archive or the object of an R file, where
        there are several.
    tolerance
        The widest gap across which polygons are neighbours, in metres, or in the map's units if
        it has no CRS. By default 1 m, and less for small areas. The joins are listed in ``notes``.

    Returns
    -------
    A `Geography`, whose ``notes`` say what was converted.

    Examples
    --------
    Three areas in a row, and an island:

    >>> from envepi.data import as_geography
    >>> geography = as_geography([("a", "b"), ("b", "c"), ("d", "d")])
    >>> geography
    Geography(areas=4, neighbour_pairs=2, components=2, islands=1)
    >>> geography.islands.tolist()
    ['d']
    """
    return read_map(obj, area, None, contiguity, symmetrize, binarize, layer, tolerance)


def read_map(
    obj: Any,
    area: str | None,
    wanted: pd.Index | None,
    contiguity: str = "queen",
    symmetrize: bool = False,
    binarize: bool = False,
    layer: str | None = None,
    tolerance: float | None = None,
) -> Geography:
    """`as_geography`, helped to find the id column by the ids that a table uses."""
    one_of(contiguity, "contiguity", ("queen", "rook"))
    if isinstance(obj, Geography):
        return obj
    packages = {cls.__module__.partition(".")[0] for cls in type(obj).__mro__}
    shapes = None
    if (graph := read_graph(obj, layer, wanted)) is not None:
        neighbours, notes = graph
        links = _from_neighbours(neighbours, None)._replace(notes=tuple(notes))
    elif isinstance(obj, str | os.PathLike) or "geopandas" in packages:
        shapes, notes = read_polygons(obj, area, wanted, layer)
        i, j, joins = touching(shapes, contiguity, tolerance)
        weights = sparse.coo_array((np.ones(len(i)), (i, j)), shape=(len(shapes),) * 2)
        links = _Links(shapes.index, weights, True, (*notes, *joins))
    elif "libpysal" in packages and hasattr(obj, "neighbors"):
        links = _from_neighbours(obj.neighbors, obj.weights)
    elif isinstance(obj, Mapping):
        links = _from_neighbours(obj, None)
    elif isinstance(obj, pd.DataFrame):
        links = _from_table(obj) or _from_edges(obj)
    elif sparse.issparse(obj) or (isinstance(obj, np.ndarray) and len(set(obj.shape)) == 1):
        raise TypeError(
            "An adjacency matrix without labels could be matched to the table only by position. "
            "Label it: pandas.DataFrame(matrix, index=ids, columns=ids)."
        )
    elif isinstance(obj, Iterable):
        links = _from_edges(pd.DataFrame(list(obj), dtype=object))
    else:
        raise TypeError(
            f"A {type(obj).__name__} is not a map. Give polygons, a map file, a libpysal graph, "
            "an edge list or a labelled adjacency table."
        )
    if not len(links.labels):
        raise ValueError("The map has no areas.")
    geography = replace(_checked(links, symmetrize, binarize), shapes=shapes)
    return reorder(geography, geography.labels.sort_values().rename(area or links.labels.name))


def _from_pairs(heads: Any, tails: Any, weights: Any, labels: Any = None) -> _Links:
    ends = tidy([*heads, *tails])
    labels = ends.unique() if labels is None else tidy(labels)
    if labels.hasnans or ends.hasnans or not labels.is_unique:
        raise ValueError("The graph has blank or repeated area ids. Give each area its own.")
    codes, distinct = ends.factorize()
    keys = {key(label): i for i, label in enumerate(labels)}
    found = labels.get_indexer(distinct)
    if not lookalikes(labels):
        found = np.array([keys.get(key(label), -1) for label in distinct], dtype=int)
    if (found < 0).any():
        raise ValueError(
            f"{quoted(distinct[found < 0])} are named as neighbours but have no entry of their "
            "own in the graph. Add them, or correct the ids."
        )
    i, j = np.split(found[codes], 2)
    pairs = pd.DataFrame({"i": i, "j": j, "w": np.asarray(weights, float)}).drop_duplicates()
    return _Links(labels, sparse.coo_array((pairs.w, (pairs.i, pairs.j)), (len(labels),) * 2))


def _from_neighbours(neighbours: Mapping, weights: Mapping | None) -> _Links:
    heads = [area for area, others in neighbours.items() for _ in others]
    tails = [other for others in neighbours.values() for other in others]
    values = [1] * len(heads) if weights is None else [w for a in neighbours for w in weights[a]]
    return _from_pairs(heads, tails, values, list(neighbours))


def _from_edges(table: pd.DataFrame) -> _Links:
    if table.shape[1] not in (2, 3):
        raise ValueError(
            f"A table of {table.shape[0]} rows and {table.shape[1]} columns is neither an edge "
            "list (two columns of ids, and perhaps a weight) nor an adjacency table (the same "
            "ids on its rows and its columns)."
        )
    heads = table.iloc[:, 0].tolist()
    tails = table.iloc[:, 1].tolist()
    lone = tidy(tails).isna()
    tails = [head if alone else tail for head, tail, alone in zip(heads, tails, lone, strict=True)]
    weights = np.ones(len(table))
    if table.shape[1] == 3:
        weights = np.where(lone, 0, pd.to_numeric(table.iloc[:, 2], errors="coerce"))
    links = _from_pairs(heads, tails, weights)
    if twins := lookalikes(links.labels):
        raise ValueError(f"The edge list has ids that look alike: {quoted(twins)}. Use one form.")
    return links._replace(undirected=True)


def _from_table(table: pd.DataFrame) -> _Links | None:
    """Read an adjacency table; None if the table is not one."""
    if table.shape[1] == table.shape[0] + 1:
        table = table.set_index(table.columns[0])
    if table.shape[1] != table.shape[0]:
        return None
    rows = tidy(table.index)
    columns = tidy(table.columns)
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if set(map(key, rows)) == set(map(key, columns)):
        return _Links(rows, sparse.coo_array(values[:, match(rows, columns)]))
    if isinstance(table.index, pd.RangeIndex) and (np.diag(values) == 0).all():
        note = "The adjacency table's rows have no ids, and are taken in the order of its columns."
        return _Links(columns, sparse.coo_array(values), notes=(note,))
    if len(table) > 3:
        odd = sorted(set(map(key, rows)) ^ set(map(key, columns)))
        raise ValueError(
            f"The adjacency table needs the same ids on its rows and columns; {quoted(odd)} are "
            "on one side only."
        )
    return None


def _checked(links: _Links, symmetrize: bool, binarize: bool) -> Geography:
    labels = links.labels
    notes = list(links.notes)
    i = links.weights.row
    j = links.weights.col
    weights = links.weights.data

    def pairs(heads: np.ndarray, tails: np.ndarray) -> str:
        return first_few(f"{a} to {b}" for a, b in zip(labels[heads], labels[tails], strict=True))

    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise ValueError(
            f"The adjacency is missing, negative or not a number from {pairs(i[bad], j[bad])}. "
            "Use 1 for neighbours and 0 for the rest."
        )
    if not links.undirected and weights[i == j].any():
        notes.append("The adjacency's diagonal is ignored: no area is its own neighbour.")
    i, j, weights = (part[(i != j) & (weights > 0)] for part in (i, j, weights))
    if (odd := weights != 1).any():
        if not binarize and not np.allclose(weights * np.bincount(i)[i], 1, rtol=1e-2):
            raise ValueError(
                f"The adjacency is weighted ({pairs(i[odd], j[odd])}), and the models need 0 or "
                "1. To count every positive weight as 1, use as_geography(..., binarize=True)."
            )
        notes.append("The adjacency was weighted; every positive weight now counts as 1.")
    stated = sparse.csr_array((np.ones(len(i)), (i, j)), shape=(len(labels),) * 2).sign()
    heads, tails = (stated > stated.T).nonzero()
    # An edge list that gives each pair once is complete as it stands.
    if len(heads) and not (links.undirected and len(heads) == stated.nnz):
        problem = f"The adjacency is asymmetric: it links {pairs(heads, tails)}, but not back."
        if not symmetrize and not links.undirected:
            raise ValueError(
                f"{problem} Correct it, or use as_geography(..., symmetrize=True) to link both."
            )
        notes.append(f"{problem} These pairs now count as neighbours both ways.")
        if not symmetrize:
            warn(notes[-1], DataWarning)
    return Geography(labels, stated.maximum(stated.T), notes=tuple(notes))
