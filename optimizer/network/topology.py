"""Finds which nodes feed which, in a grid without meshes."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from optimizer.network.grid import Array, Grid


def closing_branch(grid: Grid) -> int | None:
    """Return the first branch that closes a mesh or joins two sources, or None if the grid is radial."""
    leaders = np.arange(grid.nodes)
    leaders[grid.sources] = grid.sources[0]
    for branch, (start, end) in enumerate(zip(grid.branches.start, grid.branches.end, strict=True)):
        if leaders[start] == leaders[end]:
            return branch
        leaders[leaders == leaders[end]] = leaders[start]
    return None


def behind(grid: Grid, node: int) -> tuple[Array, int]:
    """Return a node with all that it feeds, and the node that feeds it. Raise ValueError for a source or a mesh."""
    start, end = grid.branches.start, grid.branches.end
    for branch in np.flatnonzero((start == node) | (end == node)):
        kept = np.arange(len(start)) != branch
        links = sparse.coo_array((np.ones(kept.sum()), (start[kept], end[kept])), shape=(grid.nodes,) * 2)
        groups = connected_components(links, directed=False)[1]
        if groups[node] not in groups[grid.sources]:
            return np.flatnonzero(groups == groups[node]), int(start[branch] + end[branch] - node)
    raise ValueError("the node is a source, or lies in a mesh")
