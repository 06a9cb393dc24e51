"""Read a file the way a reduction does, and see the rows that come out."""

from unittest import mock

import dcoreset
from dcoreset.budgets import BUDGETS


def read(data, target="y", **options):
    """A coreset with room for every row is the table's usable rows, in order."""
    core = dcoreset.reduce(data, target=target, size=10**6, **options)
    return core.to_pandas().drop(columns=["_weight", "_probability"])


def written(folder, contents, name="table.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path


def notes(data, target="y", **options):
    return "\n".join(dcoreset.reduce(data, target=target, **options).notes)


def small_pieces(sample=200, chunk=311, split=1009, record=400):
    """A file of a few kilobytes then has a short sample, and many chunks and splits."""
    return mock.patch.multiple(
        BUDGETS,
        text_sample_bytes=sample,
        text_chunk_bytes=chunk,
        text_split_bytes=split,
        text_record_bytes=record,
    )
