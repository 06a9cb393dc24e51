"""Which fold each row is in, and a block cut into its folds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from dcoreset.errors import InputError
from dcoreset.maths.algebra.matrix import Ints, Matrix, Rows
from dcoreset.options import MAX_FOLDS
from dcoreset.sources.columns.cells import labels
from dcoreset.table.blocks import Block
from dcoreset.table.buffers import lease
from dcoreset.table.derived import derive
from dcoreset.table.layout import Layout

_MOST_VALUES = 200_000_000  # in all the folds' factors: ten folds of the widest table


def dealt(
    blocks: Iterable[Block], stream: np.random.Generator, count: int
) -> Iterator[tuple[str, Block]]:
    """Each fold's name and its part of each block. Of a part, only the rows are its own.

    Without a column for them, `count` folds are dealt like shuffled cards, so they are even.
    """
    turn = int(stream.integers(count))
    for block in blocks:
        folds: Ints
        if block.layout.design.folds is None:
            names = [str(number + 1) for number in range(count)]
            cards = np.roll(np.arange(count, dtype=np.uint8), -turn)
            folds = np.tile(cards, len(block) // count + 1)[stream.permutation(len(block))]
            turn = (turn + len(block)) % count
        else:
            names, folds = _from_column(block, block.layout.design.folds)
        check_count(len(names), block.layout)
        rows, sizes = _in_order(block.rows, folds), np.bincount(folds, minlength=len(names))
        for name, size, end in zip(names, sizes, sizes.cumsum(), strict=True):
            if size:
                run = slice(end - size, end)
                yield name, replace(block, rows=Rows(rows.z.take(run), rows.weights[run]))


def _from_column(block: Block, column: str) -> tuple[list[str], Ints]:
    design = block.layout.design
    batch, _ = derive(block.batch, design, [column])
    places, text = labels(batch.column(column), column, design.na_texts(column))
    places = places if block.used is None else places[block.used]
    if places.min() < 0:
        raise InputError(f"the column {column!r} has a missing value, and every row needs a fold")
    is_present = np.bincount(places) > 0
    check_count(int(is_present.sum()), block.layout)
    names = [normalize("NFC", text[place].as_py()) for place in np.flatnonzero(is_present).tolist()]
    return names, (is_present.cumsum() - 1).astype(np.uint8)[places]


def _in_order(rows: Rows, folds: Ints) -> Rows:
    """One sweep of each column, into memory at hand, costs half of one for each fold."""
    if (folds[:-1] <= folds[1:]).all():
        return rows
    order, dense, sparse = np.argsort(folds, kind="stable"), rows.z.dense, rows.z.sparse
    if not dense.flags.f_contiguous:
        return rows.take(order)
    moved = lease(dense.size).reshape(dense.T.shape)
    dense.T.take(order, axis=1, out=moved, mode="clip")
    z = Matrix(moved.T, None if sparse is None else sparse.take(order))
    return Rows(z, rows.weights[order])


def check_count(folds: int, layout: Layout) -> None:
    if folds > MAX_FOLDS:
        raise InputError(
            f"the column {layout.design.folds!r} has more than {MAX_FOLDS} values, and each would "
            "be a fold. To keep groups together, give each group one of a few, as in 'id % 5'"
        )
    if folds > (most := _MOST_VALUES // layout.width**2):
        raise InputError(f"{layout.width:,} columns leave room for {most} folds; give fewer")
