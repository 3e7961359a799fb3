"""Finding the rows of a table that repeat."""

import numpy as np
import pandas as pd


def distinct_rows(columns: list[np.ndarray]) -> np.ndarray:
    """Number the distinct rows of some columns from zero, in order of appearance."""
    index = np.zeros(len(columns[0]), dtype=np.intp)
    count = 1
    for column in columns:
        if count == len(index):
            break
        witness = np.empty(count, dtype=column.dtype)
        witness[index] = column
        if not np.array_equal(witness[index], column):
            codes, values = pd.factorize(column)
            index, pairs = pd.factorize(index * len(values) + codes)
            count = len(pairs)
    return index


def first_rows(index: np.ndarray) -> np.ndarray:
    """Where each number of `distinct_rows` first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(index), prepend=-1))
