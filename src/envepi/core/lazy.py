"""Graph constants that are computed only if the graph is compiled.

The Laplace engine reads a model's description and never its graph, so building a model should not
pay for the eigenvectors and cross-products that only the graph needs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from envepi.common.attachment import WeakReference


class LazyConstant(Op):
    """Has no inputs, so the compiler folds it into a constant.

    PyTensor's rewriters remember every op that they meet until the process ends. So the op refers
    to its function weakly, and the nodes that apply it keep the function and its arrays alive.
    """

    def __init__(self, compute: Callable[[], np.ndarray], shape: Sequence[int], dtype: str) -> None:
        self._function: Any = WeakReference(compute)
        self.shape = tuple(map(int, shape))
        self.dtype = dtype

    def compute(self) -> np.ndarray:
        return self._function()()

    def make_node(self, *inputs: Any) -> Apply:
        node = Apply(self, [], [pt.tensor(shape=self.shape, dtype=self.dtype)])
        node.tag.function = self._function()
        return node

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = np.array(self.compute(), dtype=self.dtype, order="C")

    def __str__(self) -> str:
        return f"constant{self.shape}"


def lazy(
    source: np.ndarray | Callable[[], np.ndarray], shape: Sequence[int] = (), dtype: str = "float64"
) -> Any:
    """A constant from an array, or from a function with the shape and type of its result."""
    if isinstance(source, np.ndarray):
        return lazy(lambda: source, source.shape, source.dtype.name)
    return LazyConstant(source, shape, dtype)()


def eager(source: np.ndarray | Callable[[], np.ndarray], *_: Any) -> np.ndarray:
    """What `lazy` stands for, as an array."""
    return source if isinstance(source, np.ndarray) else source()
