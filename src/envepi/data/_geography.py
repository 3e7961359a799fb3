"""Which areas border which, and their shapes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from envepi.common.messages import DataWarning, first_few, warn

if TYPE_CHECKING:
    from geopandas import GeoSeries


@dataclass(frozen=True, eq=False, repr=False)
class Geography:
    """The neighbour graph of a set of areas. Make one with `as_geography`.

    Attributes
    ----------
    labels
        The areas' ids, in the order of everything else here.
    adjacency
        Symmetric, with 1.0 for neighbours and an empty diagonal.
    shapes
        The polygons, where the source had any; or points, where only the centres are known.
    notes
        The conversions made in reading the source.
    """

    labels: pd.Index
    adjacency: sparse.csr_array
    shapes: GeoSeries | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        labels = pd.Index(self.labels)
        adjacency = sparse.csr_array(self.adjacency, dtype=float, copy=True)
        adjacency.sum_duplicates()
        adjacency.eliminate_zeros()
        if not labels.is_unique or adjacency.shape != (len(labels), len(labels)):
            raise ValueError("A Geography needs one distinct label per row and column.")
        if (adjacency.data != 1).any() or adjacency.trace() or (adjacency != adjacency.T).nnz:
            raise ValueError(
                "The adjacency must be symmetric, of 0 and 1, with an empty diagonal. "
                "as_geography converts other forms."
            )
        if self.shapes is not None and not self.shapes.index.equals(labels):
            raise ValueError("The shapes must be indexed by the labels, in the same order.")
        object.__setattr__(self, "labels", labels)
        object.__setattr__(self, "adjacency", adjacency)

    @cached_property
    def components(self) -> np.ndarray:
        """For each area, the number (from 0) of the connected part of the map that it lies in."""
        numbers = connected_components(self.adjacency, directed=False)[1].astype(np.intp)
        numbers.flags.writeable = False
        return numbers

    @property
    def islands(self) -> pd.Index:
        """The labels of the areas that have no neighbour."""
        return self.labels[np.diff(self.adjacency.indptr) == 0]

    def centroids(self) -> pd.DataFrame:
        """Each area's centre as ``x`` and ``y`` on a plane, in metres if the map has a CRS.

        A map in degrees is first projected, azimuthal equidistant about its own middle.

        Returns
        -------
        A table with the columns ``x`` and ``y``, indexed by `labels`.
        """
        shapes = self.shapes
        if shapes is None:
            raise ValueError("Centroids need shapes: give the geography as polygons, not a graph.")
        if shapes.crs is None:
            bounds = shapes.total_bounds
            if (np.abs(bounds) <= [360, 90, 360, 90]).all() and (bounds % 1).any():
                warn(
                    "The map has no CRS and its coordinates could be degrees, which distort "
                    "distances. They are used as they are; if they are degrees, call "
                    "set_crs(4326) on the map.",
                    DataWarning,
                )
        elif shapes.crs.is_geographic:
            shapes = shapes.to_crs(4326)
            points = shapes.representative_point()
            lon = np.angle(np.exp(1j * np.radians(points.x.to_numpy())).mean(), deg=True)
            shapes = shapes.to_crs(f"+proj=aeqd +lon_0={lon} +lat_0={points.y.mean()} +datum=WGS84")
        metres = 1.0 if shapes.crs is None else shapes.crs.axis_info[0].unit_conversion_factor
        return shapes.centroid.get_coordinates() * metres

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return (
            f"Geography(areas={len(self)}, neighbour_pairs={self.adjacency.nnz // 2}, "
            f"components={self.components.max() + 1}, islands={len(self.islands)})"
        )


def reorder(geography: Geography, labels: pd.Index) -> Geography:
    """The same map, with its areas in the order of `labels`."""
    order = geography.labels.get_indexer(labels)
    shapes = None if geography.shapes is None else geography.shapes.iloc[order].set_axis(labels)
    return Geography(labels, geography.adjacency[order][:, order], shapes, geography.notes)


def describe_parts(geography: Geography) -> list[str]:
    """Sentences that name the islands and the separate components."""
    notes = []
    if len(geography.islands):
        notes.append(f"Islands, with no neighbour: {first_few(geography.islands, 20)}.")
    sizes = np.bincount(geography.components)
    if (sizes > 1).sum() > 1:
        parts = [
            f"{sizes[part]:,} areas ({first_few(geography.labels[geography.components == part])})"
            for part in np.flatnonzero(sizes > 1)
        ]
        notes.append(f"The map has {len(parts)} separate components: {first_few(parts, 20)}.")
    return notes
