"""l_1 Lewis weights of an incidence matrix, from random projections and sparse Laplacian solves.

An arc of weight w has the Lewis weight w sqrt(R), where R is its ends' effective resistance in the
graph whose conductances are w / sqrt(R). R is the squared distance in an embedding of the vertices
("Graph sparsification by effective resistances"), so the embedding is all that workers need.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, cg, splu

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.matrix import Floats
from dcoreset.methods.graph.arcs import Arcs

_CHUNK = 1 << 14


def lewis_embedding(pilot: Arcs, vertices: int, random: np.random.Generator) -> Floats:
    """Place the vertices so that an arc's length times its weight is its Lewis weight."""
    inverse = 1 / pilot.degrees(vertices).sum(axis=0)
    lengths = inverse[pilot.tails] + inverse[pilot.heads]
    least = np.maximum(inverse[pilot.tails], inverse[pilot.heads]) / 4
    # Each round halves the error's logarithm, so only the last needs many projections.
    rounds = [32] * 6 + [128] if vertices <= 10 * BUDGETS.graph_direct_vertices else [12] * 4 + [32]
    for dimensions in rounds:
        network = replace(pilot, weights=pilot.weights / lengths)
        embedding = _resistance_embedding(network, vertices, dimensions, random)
        lengths = np.maximum(distances(embedding, pilot), least)
    return embedding


def distances(embedding: Floats, arcs: Arcs) -> Floats:
    lengths = np.empty(len(arcs))
    for start in range(0, len(arcs), _CHUNK):
        part = slice(start, start + _CHUNK)
        gaps = embedding[arcs.tails[part]] - embedding[arcs.heads[part]]
        lengths[part] = np.einsum("ij,ij->i", gaps, gaps)
    return np.sqrt(lengths)


def _resistance_embedding(
    network: Arcs, vertices: int, dimensions: int, random: np.random.Generator
) -> Floats:
    currents = np.zeros((vertices, dimensions))
    for start in range(0, len(network), 16 * _CHUNK):
        part = network.take(slice(start, start + 16 * _CHUNK))
        values = np.outer(np.sqrt(part.weights / dimensions), [1, -1]).ravel()
        ends, pointers = np.c_[part.tails, part.heads].ravel(), np.arange(0, len(values) + 1, 2)
        signs = 2.0 * random.integers(2, size=(len(part), dimensions), dtype=np.int8) - 1
        currents += csc_array((values, ends, pointers), (vertices, len(part))) @ signs

    adjacency = network.adjacency(vertices)
    both_ways = adjacency + adjacency.T
    matrix = (_diagonal(both_ways.sum(axis=0)) - both_ways).tocsr()  # the Laplacian
    # Ground the best-connected vertex of each component, which makes the system definite.
    labels = connected_components(adjacency, directed=False)[1]
    order = np.argsort(-matrix.diagonal())
    free = np.setdiff1d(order, order[np.unique(labels[order], return_index=True)[1]])
    scale = matrix.diagonal()[free, None] ** -0.5
    balanced = _diagonal(scale[:, 0]) @ matrix[free][:, free] @ _diagonal(scale[:, 0])
    potentials = np.zeros((vertices, dimensions))
    potentials[free] = scale * _solve(balanced.tocsr(), scale * currents[free])
    return potentials


def _solve(matrix: Any, rhs: Floats) -> Floats:
    """Solve a system with a unit diagonal, for all the right-hand sides at once."""
    if len(rhs) <= BUDGETS.graph_direct_vertices:
        return _factored(matrix)(rhs)

    def stacked(function: Callable[[Floats], Floats]) -> LinearOperator:
        shape = rhs.size, rhs.size
        return LinearOperator(shape, lambda v: function(v.reshape(rhs.shape)).ravel(), dtype=float)

    operator = stacked(matrix.__matmul__)
    # Both stop at SciPy's own relative tolerance, 1e-5, whose keyword depends on its version.
    solution, unfinished = cg(operator, rhs.ravel(), atol=0.0, maxiter=60)
    if unfinished:  # long paths or uneven weights: a spanning tree captures both, with no fill-in
        identity = _diagonal(matrix.diagonal())
        tree = minimum_spanning_tree(matrix - identity)
        preconditioner = stacked(_factored(identity + tree + tree.T))
        # What is left after this many steps is smooth, so it adds little between neighbours.
        solution, _ = cg(operator, rhs.ravel(), solution, atol=0.0, maxiter=100, M=preconditioner)
    return solution.reshape(rhs.shape)


def _factored(matrix: Any) -> Callable[[Floats], Floats]:
    definite = matrix + _diagonal(np.full(matrix.shape[0], 1e-14))
    options = {"SymmetricMode": True}
    return splu(definite.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _diagonal(values: Floats) -> Any:
    """Build a diagonal matrix with 32-bit indices, the only ones that SciPy 1.11's solvers take."""
    places = np.arange(len(values) + 1, dtype=np.int32)
    return csr_array((values, places[:-1], places), (len(values), len(values)))
