"""Properties of the areas, such as deprivation, that change their surface."""

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from envepi.common.messages import first_few
from envepi.components.coefficients import coefficients
from envepi.components.lagged import Lagged
from envepi.core.designs import AreaProduct, RowDesign
from envepi.core.observations import Observations
from envepi.core.spec import dimension, spec_of, storable
from envepi.core.surface import Modifier
from envepi.data import Panel
from envepi.data.columns import require
from envepi.priors import Prior
from envepi.priors.table import Priors


def area_columns(panel: Panel, names: list[str]) -> dict[str, pd.DataFrame]:
    """Each modifier as centred columns over the areas; an area without rows is at the average."""
    tables = {}
    for name in names:
        values = _by_area(panel, name)
        if (factor := _as_factor(values)) is None:
            table = values.astype(float).to_frame(name)
        else:
            table = pd.get_dummies(factor, dtype=float).iloc[:, 1:]
        tables[name] = (table - table.mean()).reindex(range(len(panel.areas)), fill_value=0.0)
    if tables:
        joined = np.hstack(list(tables.values()))
        if np.linalg.matrix_rank(joined / joined.std(axis=0), 1e-8) < joined.shape[1]:
            raise ValueError(f"The modifiers {first_few(names)} are collinear over the areas.")
        if joined.shape[1] >= len(np.unique(panel.area_index)) - 1:
            raise ValueError(
                f"The modifiers {first_few(names)} have {joined.shape[1]} column(s), enough to "
                "give each area its own surface. Group the levels or, if they are numbers held as "
                "text, convert them."
            )
    return tables


def _as_factor(values: pd.Series) -> pd.Series | None:
    """The values with the levels that occur, or None if they are numbers."""
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return None
    return values.astype("category").cat.remove_unused_categories()


def _by_area(panel: Panel, name: str) -> pd.Series:
    """A column's one value in each area that has rows, indexed by the area's position."""
    require(name, panel.frame.columns)
    column = panel.frame[name]
    if pd.api.types.is_numeric_dtype(column):
        panel.numeric(name)
    groups = column.groupby(panel.area_index)
    counts = groups.nunique()
    for wrong, problem in ((counts > 1, "changes within"), (counts == 0, "is missing for")):
        if wrong.any():
            raise ValueError(
                f"A modifier needs one value for each area, but {name!r} {problem} "
                f"{first_few(panel.areas[counts.index[wrong]])}."
            )
    if column.nunique() < 2:
        raise ValueError(f"The modifier {name!r} is the same in every area.")
    return groups.first()


def modifier_term(
    data: Observations,
    term: Lagged,
    name: str,
    columns: pd.DataFrame,
    shapes: tuple[str, np.ndarray, RowDesign],
    priors: Priors,
) -> tuple[TensorVariable, Modifier]:
    """Add ``<name>.by_<modifier>``, given the shapes' dimension, coefficients and design."""
    (dim, vectors, design) = shapes
    key = storable(f"{term.name}.by_{name}")
    default = Prior("ScaledNormal", sigma=0.1 * data._family.unit)
    entry = spec_of().priors.choose(
        priors, {key: f"how {name} changes the surface"}, (key, default)
    )
    values = _by_area(data.panel, name)
    table = columns.to_numpy()
    # Smooth shapes come with their scale; a basis's own columns need the standardised precision.
    plain = np.array_equal(vectors, np.eye(len(vectors)))
    within = term.standardised() if plain else np.eye(vectors.shape[1])
    tensor = coefficients(
        data,
        entry,
        (dimension(f"{key}.column", columns.columns.astype(str)), dim),
        AreaProduct(design, table, data.area_index),
        standardised=lambda: np.kron(table.T @ table / len(values), within),
    )
    factor = _as_factor(values)
    levels = None if factor is None else tuple(factor.cat.categories)
    known = dict(zip(values.index, values.tolist(), strict=True))
    return tensor, Modifier(key, vectors, levels, tuple(map(known.get, range(len(table)))))
