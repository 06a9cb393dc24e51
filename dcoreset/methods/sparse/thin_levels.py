"""Levels whose rows say nothing about the other coefficients, as no penalty holds their effects.

A level with *no events* has only zeros, or under logistic loss only one outcome. Its effect is
infinite. A *singleton* is a row that is alone in a level, whose effect then fits it perfectly.
Leaving out the rows of either kind can make more, so both are found in rounds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcoreset.errors import Note, listing
from dcoreset.maths.algebra.matrix import Floats, Ints, Mask
from dcoreset.maths.algebra.pairs import Entries
from dcoreset.maths.objectives.deviances import Deviance, GivenTargets
from dcoreset.maths.objectives.losses import Loss
from dcoreset.methods.sparse.arrangement import Arrangement

_NO_LOSS = 1e-20  # of a row whose effect stands for infinity


def counted_columns(entries: Entries, loss: Loss, is_live: Mask) -> Floats:
    """Make the columns to sum by level: a one, the row's levels, and its outcome if at an edge.

    Where a level has one row, the sums of the levels say which other levels that row has.
    """
    edges = [loss.at_edge * np.sign(loss.y - 0.5)] if isinstance(loss, GivenTargets) else []
    columns = np.vstack([np.ones(len(is_live)), entries.levels, *edges])
    return columns if is_live.all() else columns * is_live


@dataclass(frozen=True)
class ThinLevels:
    rounds: Ints  # in which each level was found to have no events, or else 0. Negative for zeros
    alone: Mask  # the levels that have only singletons
    live_rows: int  # those not in a level with no events
    singletons: int = 0
    is_complete: bool = False

    @classmethod
    def unknown(cls, arrangement: Arrangement, rows: int) -> ThinLevels:
        none = np.zeros(arrangement.count, bool)
        return cls(none.astype(np.int8), none, rows, is_complete=not arrangement.plain)

    @property
    def spent(self) -> Mask:
        return self.rounds != 0

    def counted(self, arrangement: Arrangement, counts: Floats) -> ThinLevels:
        """Take in the sums of `counted_columns` over the rows that are not left out yet."""
        is_plain = arrangement.marks(arrangement.plain) & arrangement.free[: arrangement.count]
        places = [arrangement.features.index(own) for own in arrangement.plain]
        rows, (levels, outcomes) = counts[:, 0], np.hsplit(counts[:, 1:], [len(arrangement.sizes)])
        live_rows = round(rows[arrangement.spans[arrangement.plain[0]]].sum())
        if (found := is_plain & (rows > 0) & (np.abs(outcomes).sum(axis=1) == rows)).any():
            signed = np.sign(outcomes[:, 0]) * (np.abs(self.rounds).max() + 1)
            return replace(self, rounds=np.where(found, signed, self.rounds).astype(np.int8))
        left, singletons = _peeled(
            rows.astype(np.intp), levels[:, places].astype(np.intp), is_plain
        )
        return ThinLevels(
            self.rounds, is_plain & (rows > 0) & (left == 0), live_rows, singletons, True
        )

    def infinities(self, loss: Deviance, categories: int, others: float) -> Floats:
        """Choose effects for the levels with no events, so far out that their rows have no loss.

        Each must outweigh a row's finite terms, which `others` bounds, and all the levels that it
        has from later rounds.
        """
        if not self.spent.any():
            return np.zeros(len(self.rounds))
        far, zero = 100.0, loss.given(np.zeros(1))
        while zero.value(np.array([far / 2])) > _NO_LOSS:
            far *= 2
        rounds = np.abs(self.rounds) if loss.domain == "share" else np.ones(1)
        return np.sign(self.rounds) * (far + others) * float(categories) ** (rounds.max() - rounds)

    def notes(self, arrangement: Arrangement, rows: int) -> list[Note]:
        def by_feature(marks: Mask) -> str:
            counts = {own.name: int(marks[span].sum()) for own, span in arrangement.spans.items()}
            return ", ".join(f"{n:,} of {listing([name])}" for name, n in counts.items() if n)

        no_events = Note.info(
            f"levels with no events, or only events: {by_feature(self.spent)}. Their effects stand "
            f"for infinity, so their {rows - self.live_rows:,} rows say nothing about the others"
        )
        singletons = Note.info(
            f"singletons: {self.singletons:,} rows are fitted perfectly by a level of their own "
            f"({by_feature(self.alone)}), and say nothing about the other coefficients"
        )
        return [no_events] * bool(self.spent.any()) + [singletons] * bool(self.singletons)


def _peeled(rows: Ints, sums: Ints, is_plain: Mask) -> tuple[Ints, int]:
    """Remove singletons until there are none. Returns each level's rows left, and the count."""
    candidates, count = np.flatnonzero((rows == 1) & is_plain), 0
    while len(candidates):
        levels = sums[candidates]
        # A row that is alone in several levels is removed once, for the first of them.
        firsts = ((rows[levels] == 1) & is_plain[levels]).argmax(axis=1)
        levels = levels[levels[np.arange(len(levels)), firsts] == candidates]
        for touched in levels.T:
            np.subtract.at(rows, touched, 1)
            np.subtract.at(sums, touched, levels)
        count += len(levels)
        candidates = np.unique(levels[(rows[levels] == 1) & is_plain[levels]])
    return rows, count
