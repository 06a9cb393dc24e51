"""The sum of the scores in each cluster, in bounded memory.

A cluster is known by a 64-bit hash of its level. If the sums outgrow their budget, the hashes lose
bits, so that some clusters share a sum. Each has a random sign, which leaves the sums' outer
products unbiased: this is the sketch of "Finding frequent items in data streams".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcoreset.budgets import BUDGETS
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask, Matrix, mixed_bits
from dcoreset.table.blocks import Block
from dcoreset.table.lookup import text_hashes

_BITS = 63  # the other gives the sign
# Least eigenvalues: below the first, vectors are collinear; above the second, plainly not.
_COLLINEAR, _VARYING = 1e-12, 1e-9
_ENOUGH_ROWS = 4_000


@dataclass(frozen=True)
class ClusterSums:
    """The sum of the scores for each cluster's hash."""

    keys: Ints  # ascending
    sums: Matrix
    bits: int = _BITS

    @classmethod
    def of(cls, hashes: Ints, z: Matrix, factors: Floats) -> ClusterSums:
        """Sum each row, times its factor, by its hash."""
        keys, groups = np.unique(hashes >> np.uint64(1), return_inverse=True)
        signs = 1.0 - 2.0 * (hashes & np.uint64(1))
        return cls(keys, z.summed(groups, factors * signs))

    @property
    def is_exact(self) -> bool:
        return self.bits == _BITS

    def merge(self, other: ClusterSums) -> ClusterSums:
        parts, bits = (self, other), min(self.bits, other.bits)
        keys = np.concatenate([part.keys >> np.uint64(part.bits - bits) for part in parts])
        distinct, groups = np.unique(keys, return_inverse=True)
        merged = ClusterSums(distinct, _stacked(self.sums, other.sums).summed(groups), bits)
        if len(distinct) * merged.sums.values_per_row <= BUDGETS.cluster_values:
            return merged
        return merged._folded(min(int(np.log2(len(distinct) / 1.5)), bits - 1))

    def _folded(self, bits: int) -> ClusterSums:
        keys, groups = np.unique(self.keys >> np.uint64(self.bits - bits), return_inverse=True)
        return ClusterSums(keys, self.sums.summed(groups), bits)


def _stacked(top: Matrix, bottom: Matrix) -> Matrix:
    """Stack row by row in memory, or summing the rows would make another copy."""
    sparse = Matrix.concat([Matrix(own.dense[:, :0], own.sparse) for own in (top, bottom)]).sparse
    return Matrix(np.vstack([top.dense, bottom.dense]), sparse)


def cluster_hashes(block: Block, columns: Sequence[str]) -> list[Ints]:
    """Hash each row's cluster in each column, and in two columns together, alike in any block."""
    rows = slice(None) if block.used is None else block.used
    each = (block.keys[name] for name in columns)
    hashes = [text_hashes(own.dictionary.identities)[own.codes[rows]] for own in each]
    return hashes if len(hashes) < 2 else [*hashes, mixed_bits(mixed_bits(hashes[0]) + hashes[1])]


def cluster_numbers(hashes: Ints) -> Floats:
    """Give each cluster a number of its own, from -1 to 1."""
    return hashes / 2.0**63 - 1


def cluster_moments(z: Matrix, u: Floats) -> Floats:
    """Sum x^a u^b for each column x, with a and b from 0 to 2. The shape is columns x 3 x 3.

    These find the columns that vary within one cluster alone, whose errors no sandwich can give:
    the fit zeroes the sum of their slopes there, which leaves no trace of that cluster's noise.
    Each cluster has its own number u, and without clusters each row is one. A column x that is v
    everywhere outside the cluster c has (x - v)(u - c) = 0, so 1, x, u and x u are collinear.

    A few rows clear most columns. Only the others need every row.
    """
    some = np.arange(0, len(z), len(z) // _ENOUGH_ROWS + 1)
    sums = _power_sums(z.take(some), u[some])
    doubtful = 1 + np.flatnonzero(_least_eigenvalues(sums[1:], 4) < _VARYING)
    if len(some) < len(z) and len(doubtful):
        sums[doubtful] = _power_sums(z.select(doubtful), u)
    return sums


def varies_in_one_cluster(sums: Floats) -> Mask:
    """Mark the columns that vary, but only within one cluster, given `cluster_moments`."""
    return (_least_eigenvalues(sums, 2) > _VARYING) & (_least_eigenvalues(sums, 4) < _COLLINEAR)


def _power_sums(z: Matrix, u: Floats) -> Floats:
    powers = np.array([np.ones(len(u)), u, u * u]).T
    plain = np.broadcast_to(powers.sum(axis=0), (z.width, 3))
    return np.stack([plain, z.tdot(powers), z.squares().tdot(powers)], axis=1)


def _least_eigenvalues(sums: Floats, count: int) -> Floats:
    """Find how near to collinear the first `count` of 1, x, u and x u are, for each column x."""
    b, a = np.divmod(np.arange(count), 2)
    gram = sums[:, a[:, None] + a, b[:, None] + b]
    scale = np.sqrt(np.einsum("jkk->jk", gram)).clip(min=1e-300)
    return np.linalg.eigvalsh(gram / scale[:, :, None] / scale[:, None, :])[:, 0]
