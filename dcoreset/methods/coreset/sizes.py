"""How many rows a coreset needs, and whether a given coreset can be trusted with a problem.

The constants are fitted: see docs/accuracy.md.
"""

from __future__ import annotations

import math

from dcoreset.errors import Note
from dcoreset.maths.objectives.losses import AnyLoss, Kind, kind_of, kink_slopes
from dcoreset.maths.objectives.spelling import CUSTOM
from dcoreset.maths.sampling.calibration import MOST_SUMS
from dcoreset.results.coreset import CoresetRecord, Header
from dcoreset.table.problem import Problem

_MANY_MORE = 8  # times the rows: from the median, this is about quantile 0.97
_POOR_EXCESS = 0.05


def default_size(coefficients: int) -> int:
    return max(10_000, min(200 * coefficients, 50_000), 10 * coefficients)


def rows_needed(
    loss: AnyLoss, dimension: float, epsilon: float, calibrated_width: int | None, anchors: int
) -> int:
    """Estimate the rows needed for an excess loss under `epsilon`, in at least 19 runs of 20.

    The excess of a plain sample is about a chi-squared variable with d degrees of freedom, over
    the size. Calibration, of `calibrated_width` columns at each of `anchors` fits, removes that
    term. What is left falls with the square of the size.
    """
    d = max(dimension, 1.0)
    rows = _difficulty(loss, d) * _tail(d) / epsilon + _coverage(d)
    if (width := calibrated_width) and loss.convex and (anchors + 1) * width <= MOST_SUMS:
        for_each = math.sqrt(2 * _difficulty(loss, width) / epsilon) * _tail(width)
        rows = min(rows, (for_each + _coverage(width)) * (anchors + 1) / 2)
    return math.floor(rows)


def _tail(d: float) -> float:
    """A chi-squared variable with d degrees of freedom exceeds this less than once in 100."""
    return d + 4 * math.sqrt(d) + 8


def _coverage(d: float) -> float:
    """Enough rows that no direction is missed."""
    return 4 * d * math.log(d + 1)


def _difficulty(loss: AnyLoss, d: float) -> float:
    """How many more rows than squared loss this one needs for the same excess."""
    if kind_of(loss) is Kind.KINKED:
        return hardness(kink_slopes(loss))
    return 2.0 if loss.power is None or loss.power < 2 else d ** (loss.power / 2 - 1)


def hardness(slopes: tuple[float, float]) -> float:
    """Say how many times squared loss's rows a kinked loss needs. Its scarcer side decides that."""
    low, high = slopes
    return (high - low) ** 2 / (-2 * low * high)


def guarantee_gap(header: Header, asked: Problem) -> Note | None:
    """Say why the coreset's scores do not cover the problem `asked`, if they do not."""
    spelled = [loss for loss in header.losses if not loss.startswith(CUSTOM)]
    built = Problem.parse(spelled, header.penalties) if spelled else Problem([])
    powers = {loss.power for loss in built.losses} - {None}
    sampled_for = f"this coreset was sampled for {', '.join(header.losses)} loss"
    for loss in asked.losses:
        if str(loss) not in header.losses and loss.power not in powers:
            return Note(f"{sampled_for}; its guarantee does not carry over to {loss}")
        if header.wanted_size < header.rows and (times := _times_harder(loss, built)) > _MANY_MORE:
            return Note(
                f"{sampled_for}; {loss} needs about {times:,.0f} times the rows for the same "
                "guarantee. Reduce the table for that quantile too"
            )
    if any(asked.row_weight(p) < built.row_weight(p) for p in powers if p is not None):
        return Note(
            f"this coreset was sampled for the penalty {', '.join(header.penalties)}; "
            "its guarantee does not carry over to a weaker or different one"
        )
    return None


def _times_harder(loss: AnyLoss, built: Problem) -> float:
    """Compare a loss with the hardest built one on its side: one tail does not serve the other."""
    slopes = kink_slopes(loss)
    same_side = [kink for kink in built.kinks if sum(kink) * sum(slopes) > 0]
    return hardness(slopes) / max(map(hardness, [(-1.0, 1.0), *same_side]))


def shortfall(coreset: CoresetRecord, loss: AnyLoss, drawn: CoresetRecord) -> Note | None:
    """Warn if a coreset, which is some or all of one `drawn`, is small for so far a quantile."""
    header, size = coreset.header, len(coreset)
    if size == header.rows or _times_harder(loss, Problem([])) <= _MANY_MORE:
        return None
    anchors = len(header.losses) * len(coreset.layout.design.targets)
    is_anchored = str(loss) in header.losses and coreset.calibration != "none"
    width = len(coreset.layout.active)
    needed = rows_needed(loss, width, _POOR_EXCESS, width if is_anchored else None, anchors)
    if size >= needed:
        return None
    advised = min(needed * len(drawn) // size, drawn.header.rows)
    return Note(
        f"{size:,} rows are few for {loss} with {len(coreset.layout.features):,} coefficients: the "
        f"fit may be over {_POOR_EXCESS:.0%} off. Use --size {advised}, or --exact"
    )
