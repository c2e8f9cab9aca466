"""Connected components, of a graph or of the rows and columns of a matrix."""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array


def components(tails: Array, heads: Array, nodes: int) -> tuple[int, Array]:
    """The number of components of the graph with these undirected edges, and each node's component.

    They are numbered in the order of their first nodes.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)


def diagonal_blocks(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[int, Array, Array]:
    """The finest block-diagonal form of a matrix with entries at these places.

    Returns the number of blocks, each row's block and each column's. They are numbered in the order of their first
    columns. An empty column is a block by itself, and so is an empty row, after all the others.
    """
    height, width = shape
    count, labels = components(columns, width + rows, width + height)
    return count, labels[width:], labels[:width]
