"""The tables that the benchmarks read. Each is written once, under benchmarks/data."""

from __future__ import annotations

import gzip
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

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


def trips(zones: int = 260) -> Path:
    """The second standard table, shaped like a ride log: 4 numbers and 4 categories."""

    def write(folder: Path) -> None:
        for month in range(10):
            table = _month_of_trips(month, zones, 1_000_000)
            path = folder / f"part-{month:02}.parquet"
            pq.write_table(table, path, row_group_size=2 * ROW_GROUP, store_schema=False)

    return cached(f"trips-{zones}", write)


def daily_trips() -> Path:
    """The same rows as `trips`, in 400 files."""

    def write(folder: Path) -> None:
        for number, batch in enumerate(pq.read_table(trips()).combine_chunks().to_batches(25_000)):
            table = pa.Table.from_batches([batch])
            pq.write_table(table, folder / f"day-{number:03}.parquet", store_schema=False)

    return cached("trips-daily", write)


def _month_of_trips(month: int, zones: int, rows: int) -> pa.Table:
    city, random = np.random.default_rng(0), np.random.default_rng([1, month])

    def among(shares: Any) -> Any:
        return random.choice(len(shares), rows, p=np.divide(shares, np.sum(shares)))

    zone, payment = among(np.arange(1.0, zones + 1) ** -1.1), among([120, 60, 16, 3, 1])
    hour, weekday = (random.integers(count, size=rows, dtype=np.int32) for count in (24, 7))
    distance, tolls = np.exp(random.normal(0.6, 0.9, rows)).round(2), 6.55 * among([93, 7])
    usual = 5 + 2.6 * distance + 0.8 * tolls + 0.3 * weekday + 0.1 * month
    usual += 2 * city.standard_normal(zones)[zone] + 2 * city.standard_normal(24)[hour]
    minutes = usual + (1 + 0.8 * distance) * random.gamma(2, size=rows)
    columns = {
        "distance": distance,
        "passengers": pa.array(1 + among([70, 15, 5, 4, 4, 2]), mask=among([98, 2]) > 0),
        "tolls": tolls,
        "temperature": random.normal(5 + 2 * month, 4, rows).round(1),
        "hour": hour,
        "weekday": weekday,
        "zone": pa.array([f"zone {n:03}" for n in city.permutation(zones)]).take(zone),
        "payment": pa.array(["card", "cash", "app", "voucher", "dispute"]).take(payment),
        "y": minutes.round(1),
    }
    odds = -2.5 + 0.05 * distance + 0.6 * city.standard_normal(zones)[zone] + (payment == 0)
    columns["tipped"] = (random.logistic(size=rows) < odds).astype(np.int8)
    return pa.table(columns)


def orders() -> Path:
    """10 million orders. A few of the 20,000 products have most; 490,000 customers have 20 each."""

    def write(folder: Path) -> None:
        shop, rows = np.random.default_rng(0), 1_000_000
        shares = shop.lognormal(size=500_000), np.arange(1.0, 20_001) ** -0.9
        names = pa.array([f"item {number:05}" for number in shop.permutation(20_000)])
        tastes = shop.normal(0, 0.5, 500_000)
        for month in range(10):
            random = np.random.default_rng([2, month])
            customer, product = (random.choice(len(s), rows, p=s / s.sum()) for s in shares)
            discount, emails = random.uniform(0, 0.4, rows).round(3), random.poisson(1.2, rows)
            spend = 3 + np.sin(product) + discount + emails / 30 + random.standard_t(5, rows)
            columns = {"customer": customer, "product": names.take(product), "y": spend.round(2)}
            day = np.sort(random.integers(30 * month, 30 * month + 30, rows))
            linear = tastes[customer] + 0.7 * np.sin(product) + 0.3 * np.cos(day) + discount
            columns |= {"day": day, "units": random.poisson(np.exp(linear + emails / 30))}
            columns["spend"] = (spend + linear).round(2)
            table = pa.table({"discount": discount, "emails": emails, **columns})
            path = folder / f"part-{month:02}.parquet"
            pq.write_table(table, path, row_group_size=2 * ROW_GROUP, store_schema=False)

    return cached("orders-10-days", write)


def policies() -> Path:
    """2 million motor policies with rare claims, in 3,000 postcodes and with 900 vehicles."""

    def write(folder: Path) -> None:
        random, rows = np.random.default_rng(3), 2_000_000
        age, bonus = random.integers(18, 90, rows), 50 + random.geometric(0.1, rows)
        exposure = random.uniform(0.01, 1.3, rows).clip(max=1).round(3)
        columns: dict[str, Any] = {"age": age, "bonus": bonus, "exposure": exposure}
        rate = exposure * np.exp(-3.2 - 0.006 * age + 0.02 * bonus) * random.gamma(2, 0.5, rows)
        for name, levels in (("postcode", 3000), ("vehicle", 900)):
            shares = random.lognormal(0, 1.2, levels)
            codes = random.choice(levels, rows, p=shares / shares.sum())
            columns[name] = pa.array([f"{name} {code}" for code in range(levels)]).take(codes)
            rate *= random.lognormal(0, 0.25, levels)[codes]
        table = pa.table(columns | {"claims": random.poisson(rate)})
        pq.write_table(
            table, folder / "policies.parquet", row_group_size=ROW_GROUP, store_schema=False
        )

    return cached("policies-2", write)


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


def gzipped_csv() -> Path:
    def write(folder: Path) -> None:
        with csv().open("rb") as plain, gzip.open(folder / "table.csv.gz", "wb", 1) as packed:
            shutil.copyfileobj(plain, packed)

    return cached("csv-gzipped", write) / "table.csv.gz"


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
