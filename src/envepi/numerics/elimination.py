"""The order in which a sparse matrix's unknowns are eliminated, and their grouping into blocks.

The order is SuperLU's minimum degree. Neighbours in the elimination tree (Liu 1990) are grouped
into supernodes, each of which is then factorised as one dense block.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

# Narrower supernodes save fewer operations than their extra calls cost.
_NARROWEST = 64


class Supernode(NamedTuple):
    """Nodes that are eliminated together, and the later ones that they leave coupled."""

    nodes: np.ndarray
    later: np.ndarray


def minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """Each node's position in an order of elimination that fills in few zeros."""
    degrees = np.diff(graph.indptr)
    # Nodes that touch a great many others come last anyway, and would slow the search.
    crowded = degrees > 10 * np.sqrt(len(degrees))
    positions = np.arange(len(degrees)) + len(degrees)
    if (rest := np.flatnonzero(~crowded)).size:
        dominant = sparse.diags_array(degrees[rest] + 2.0) - (graph[rest][:, rest] != 0)
        # SciPy gives the order only with a factor, so ask for one that drops nearly everything.
        positions[rest] = spilu(
            sparse.csc_array(dominant),
            drop_tol=1.0,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        ).perm_c
    return np.argsort(np.argsort(positions))


def supernodes(graph: sparse.csr_array, widths: np.ndarray) -> list[Supernode]:
    """Group nodes that are numbered in order of elimination and have ``widths`` unknowns each.

    Each supernode comes before that of the first of its later nodes, which is its parent.
    """
    groups = _groups(_elimination_tree(graph), widths.tolist())
    owner = np.empty(len(widths), dtype=np.intp)
    owner[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), list(map(len, groups)))

    found = []
    passed_up: list[list[np.ndarray]] = [[] for _ in groups]
    for k, nodes in enumerate(groups):
        touched = [graph.indices[graph.indptr[node] : graph.indptr[node + 1]] for node in nodes]
        reached = np.unique(np.concatenate([*touched, *passed_up[k]]))
        later = reached[owner[reached] > k]
        if later.size:
            passed_up[owner[later].min()].append(later)
        found.append(Supernode(np.sort(nodes), later))
    return found


def _elimination_tree(graph: sparse.csr_array) -> list[int]:
    """The first later node that each is coupled to; one past the last if there is none."""
    size = graph.shape[0]
    earlier = sparse.tril(graph, -1, format="csr")
    edges = earlier.indptr.tolist()
    neighbours = earlier.indices.tolist()
    parents = [size] * size
    ancestors = [size] * size
    for node in range(size):
        for other in neighbours[edges[node] : edges[node + 1]]:
            # Climb to the root, and leave a short cut at each step.
            while other < node:
                above = ancestors[other]
                ancestors[other] = node
                if above == size:
                    parents[other] = node
                other = above
    return parents


def _groups(parents: list[int], widths: list[int]) -> list[list[int]]:
    """Nodes wait at their parent, with their siblings, until they are enough for a supernode."""
    waiting: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    sizes = [*widths, 0]
    groups = []
    for node, parent in enumerate(parents):
        nodes = [*waiting[node], node]
        if sizes[node] >= _NARROWEST:
            groups.append(nodes)
            continue

        waiting[parent] += nodes
        sizes[parent] += sizes[node]
        own = widths[parent] if parent < len(parents) else 0
        if sizes[parent] - own >= _NARROWEST:
            groups.append(waiting[parent])
            waiting[parent] = []
            sizes[parent] = own
    return [*groups, waiting[-1]] if waiting[-1] else groups
