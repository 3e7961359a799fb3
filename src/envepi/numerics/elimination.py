"""The order in which a sparse matrix's unknowns are eliminated, and their grouping into blocks.

The order is SuperLU's minimum degree, or a sweep where that costs less, as for a long series of
small maps. Neighbours in the elimination tree (Liu 1990) are grouped into supernodes, each of
which is then factorised as one dense block.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

# Narrower supernodes save fewer operations than their extra calls cost.
_NARROWEST = 32
# Passing an entry from one supernode to the next takes as long as this many multiplications.
_MOVE = 100
# Below this many for each node, trying another order takes longer than it could save.
_WORTH_ANOTHER = 100_000


class Supernode(NamedTuple):
    """Nodes that are eliminated together, and the later ones that they leave coupled."""

    nodes: np.ndarray
    later: np.ndarray


def plan_elimination(
    graph: sparse.csr_array, widths: np.ndarray, sums: sparse.csr_array | None
) -> list[Supernode]:
    """The supernodes of a symmetric graph whose nodes have ``widths`` unknowns each.

    Each row of ``sums`` is one more node, of one unknown. It touches the nodes that the row marks,
    and is never eliminated before them.
    """
    whole = graph
    if sums is not None:
        whole = sparse.block_array([[graph, sums.T], [sums, None]], format="csr")
        widths = np.append(widths, np.ones(sums.shape[0], dtype=int))

    plans = []
    for method in (_minimum_degree, _sweep):
        positions = method(graph)
        if sums is not None:
            lasts = np.maximum.reduceat(positions[sums.indices], sums.indptr[:-1])
            positions = np.append(positions, lasts + 0.5)
        order = np.argsort(positions, kind="stable")

        found = _supernodes(whole[order][:, order], widths[order])
        plan = [Supernode(order[nodes], order[later]) for nodes, later in found]
        cost = sum(_cost(widths[nodes].sum(), widths[later].sum()) for nodes, later in plan)
        plans.append((cost, plan))
        if cost < _WORTH_ANOTHER * len(widths):
            break
    return min(plans, key=lambda pair: pair[0])[1]


def _cost(width: float, later: float) -> float:
    """A supernode's work, roughly, in multiplications."""
    return width**3 + width * later * (2 * width + later) + _MOVE * later**2


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """Each node's position in an order that always takes one with the fewest neighbours left."""
    degrees = np.diff(graph.indptr)
    # Nodes that touch a great many others come last anyway, and would slow the search.
    positions = np.arange(len(degrees)) + len(degrees)
    if (rest := np.flatnonzero(degrees <= 10 * np.sqrt(len(degrees)))).size:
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
    return positions


def _sweep(graph: sparse.csr_array) -> np.ndarray:
    """Each node's position in a sweep across the graph, which the busiest follow as soon as it has
    passed all their neighbours.
    """
    degrees = np.diff(graph.indptr)
    busy = degrees > 3 * np.median(degrees)
    rest = np.flatnonzero(~busy)
    positions = np.zeros(len(degrees))
    order = reverse_cuthill_mckee(graph[rest][:, rest], symmetric_mode=True)
    positions[rest[order]] = np.arange(len(rest))
    if busy.any():
        around = graph[busy]
        positions[busy] = np.maximum.reduceat(positions[around.indices], around.indptr[:-1]) + 0.25
    return positions


def _supernodes(graph: sparse.csr_array, widths: np.ndarray) -> list[Supernode]:
    """Group nodes that are numbered in order of elimination. Children come before their parents."""
    groups = _groups(_elimination_tree(graph), widths.tolist())
    owner = np.empty(len(widths), dtype=np.intp)
    owner[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), list(map(len, groups)))

    found: dict[int, Supernode] = {}
    children: list[list[int]] = [[] for _ in groups]
    for k, nodes in enumerate(groups):
        touched = [graph.indices[graph.indptr[node] : graph.indptr[node + 1]] for node in nodes]
        reached = np.unique(np.concatenate([*touched, *(found[c].later for c in children[k])]))
        later = reached[owner[reached] > k]
        if later.size:
            children[owner[later].min()].append(k)

        # Take in any child that leaves much the same nodes coupled.
        own = np.array(nodes)
        coupled = widths[later].sum()
        for child in children[k]:
            width, added, passed = (widths[part].sum() for part in (own, *found[child]))
            if _cost(width + added, coupled) < _cost(width, coupled) + _cost(added, passed):
                own = np.append(found.pop(child).nodes, own)
        found[k] = Supernode(own, later)
    return list(found.values())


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
