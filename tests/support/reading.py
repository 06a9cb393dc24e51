"""Read a file the way a reduction does, and see the rows that come out."""

import dcoreset


def read(data, target="y", **options):
    """A coreset with room for every row is the table's usable rows, in order."""
    core = dcoreset.reduce(data, target=target, size=10**6, **options)
    return core.to_pandas().drop(columns=["_weight", "_probability"])


def written(folder, contents, name="table.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path
