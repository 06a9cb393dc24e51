"""The tables that the benchmarks read. Each is written once, under benchmarks/data."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

DATA = Path(os.environ.get("DCORESET_BENCHMARK_DATA", Path(__file__).parent / "data"))
ROW_GROUP = 125_000


def heavy_tailed(rows: int, width: int, seed: int) -> pa.Table:
    """Multivariate-t(3) features, and a linear target with t(3) noise."""
    random = np.random.default_rng([width, seed])
    x = random.standard_normal((width, rows)) / np.sqrt(random.chisquare(3, rows) / 3)
    y = 1 + np.linspace(-1, 1, width) @ x + random.standard_t(3, rows)
    return pa.table({f"x{j}": column for j, column in enumerate(x)} | {"y": y})


def cached(name: str, write: Callable[[Path], None]) -> Path:
    folder, draft = DATA / name, DATA / f"{name}.tmp"
    if not folder.exists():
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        write(draft)
        draft.rename(folder)
    return folder


def parquet(rows: int = 10_000_000, width: int = 20, files: int = 20) -> Path:
    """By default, the standard table."""

    def write(folder: Path) -> None:
        for number in range(files):
            table = heavy_tailed(rows // files, width, number)
            pq.write_table(table, folder / f"part-{number:04}.parquet", row_group_size=ROW_GROUP)

    return cached(f"t3-{rows}x{width}-{files}", write)


def repeated(times: int) -> Path:
    """The standard table several times over, as hard links, so that it stays in the page cache."""

    def write(folder: Path) -> None:
        for copy in range(times):
            for file in parquet().iterdir():
                (folder / f"{copy}-{file.name}").hardlink_to(file)

    return cached(f"t3-times-{times}", write)


def csv(rows: int = 2_000_000) -> Path:
    def write(folder: Path) -> None:
        pyarrow.csv.write_csv(heavy_tailed(rows, 20, 0), folder / "table.csv")

    return cached(f"csv-{rows}", write) / "table.csv"


def sparse(density: float, rows: int = 2_000_000, width: int = 500) -> Path:
    """Sparse vectors in Parquet."""
    from scipy.sparse import random_array

    def write(folder: Path) -> None:
        for number in range(rows // ROW_GROUP):
            random = np.random.default_rng(number)
            x = random_array((ROW_GROUP, width), density=density, format="csr", rng=random)
            x.data = random.standard_normal(x.nnz)
            lists = [pa.ListArray.from_arrays(x.indptr, items) for items in (x.indices, x.data)]
            sizes = np.full(ROW_GROUP, width, np.int32)
            vectors = pa.StructArray.from_arrays([sizes, *lists], ["size", "indices", "values"])
            y = x @ np.ones(width) + random.standard_normal(ROW_GROUP)
            pq.write_table(pa.table({"x": vectors, "y": y}), folder / f"part-{number:02}.parquet")

    return cached(f"sparse-{rows}x{width}-{density}", write)


def graph(arcs: int, vertices: int = 100_000) -> Path:
    def write(folder: Path) -> None:
        random = np.random.default_rng(0)
        u, v = random.integers(vertices, size=(2, arcs))
        table = pa.table({"u": u, "v": v, "w": random.lognormal(size=arcs)})
        pq.write_table(table, folder / "arcs.parquet", row_group_size=ROW_GROUP)

    return cached(f"graph-{vertices}-{arcs}", write)
