"""Write three days of made-up trips under $LAKE/trips, for the examples in conf/ to read."""

import os
from datetime import date, timedelta

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def trips(day: date, rows: int = 30_000) -> pa.Table:
    random = np.random.default_rng(day.toordinal())
    distance, hour = random.lognormal(1, 0.8, rows), random.integers(24, size=rows)
    zone = random.choice(["airport", "centre", "suburb"], rows, p=[0.01, 0.69, 0.3])
    minutes = (
        4 + 2.5 * distance + 0.1 * hour + 9 * (zone == "airport") + random.exponential(3, rows)
    )
    return pa.table({"distance": distance, "hour": hour, "zone": zone, "minutes": minutes})


def write(lake: str, days: list[date]) -> None:
    fs, root = fsspec.core.url_to_fs(lake)
    if not fs.exists(root):
        fs.mkdir(root)  # on S3, the bucket
    for day in days:
        fs.makedirs(f"{root}/trips/day={day}", exist_ok=True)
        with fs.open(f"{root}/trips/day={day}/part-0.parquet", "wb") as stream:
            pq.write_table(trips(day), stream)


if __name__ == "__main__":
    write(os.environ["LAKE"], [date.today() - timedelta(back) for back in (3, 2, 1)])
