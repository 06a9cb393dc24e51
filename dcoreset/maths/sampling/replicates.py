"""Replicate weights: how a calibrated sample's weights might have come out otherwise.

Each replicate moves every weight up or down by its sampling error, and is then calibrated again,
to first order. The spread of any weighted sum over the replicates is that sum's sampling error.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dcoreset.maths.algebra.factor import Factor
from dcoreset.maths.algebra.linalg import echelon_cholesky, solve_upper
from dcoreset.maths.algebra.matrix import Floats, Ints, Rows
from dcoreset.maths.sampling.calibration import Anchor, Constraints, KnownSums, Outcome, inexact

COUNT = 64  # a standard error is then good to 9%
_MOST_LEVERAGE = 0.8


def replicates(
    sample: Rows,
    probabilities: Floats,
    known: KnownSums,
    outcome: Outcome,
    factor: Factor,
    columns: Ints,
    stream: np.random.Generator,
) -> Floats:
    """Changes of the weights, rows x COUNT, scaled so that their squares sum to a variance.

    `known.sums` holds the replicates' errors in the known sums: columns x multipliers x COUNT.
    """
    spread = sample.weights * np.sqrt(1 - probabilities)
    changes = signs(stream, (len(sample), COUNT))
    changes *= spread[:, None] / np.sqrt(COUNT)
    if outcome == "none":
        return changes
    constraints = Constraints.of(sample, known, factor, columns)
    groups, slack = constraints.behind(outcome)
    x, targets = constraints.features(groups).spelled_out(), constraints.targets(groups)
    root, free = echelon_cholesky(x.gram(variances := spread**2))

    def scores(misses: Floats) -> Floats:
        """Calibration would take these, times the variances, from the changes."""
        steps = np.zeros_like(misses)
        steps[free] = solve_upper(root[:, free], solve_upper(root[:, free], misses[free], True))
        return x @ (steps / (1 + slack))

    # Calibration fits a row's own error, as a regression fits its own residuals. Undo that.
    fitted = scores(x.tdot(changes))
    taken = variances * np.einsum("ij,ij->i", fitted, fitted)  # as shares of the row's variance
    left = 1 - 2 * np.einsum("ij,ij->i", changes, fitted) + taken
    changes /= (1 - np.minimum(taken / (taken + left), _MOST_LEVERAGE))[:, None]
    fitted = scores(x.tdot(changes) - targets)
    fitted *= variances[:, None]
    return np.subtract(changes, fitted, out=changes)


def sum_errors(
    rows: Rows, probabilities: Floats, anchors: Sequence[Anchor], stream: np.random.Generator
) -> Floats | None:
    """Those of a large plain sample's sums. Each row moves in only one of the replicates."""
    moves = rows.weights * np.sqrt(1 - probabilities) * signs(stream, (len(rows),))
    errors, step = np.zeros((rows.z.width, len(anchors), COUNT)), -(-len(rows) // COUNT)
    for k, anchor in inexact(anchors):
        pulls = moves * anchor.slopes(rows.z)
        for replicate, start in enumerate(range(0, len(rows), step)):
            run = slice(start, start + step)
            errors[:, k, replicate] = rows.z.take(run).tdot(pulls[run])
    return errors if errors.any() else None


def signs(stream: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Column by column in memory."""
    return (2 * stream.integers(2, size=shape[::-1], dtype=np.int8) - 1).astype(float).T
