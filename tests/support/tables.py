"""Seeded tables, and ways to write them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dcoreset.maths.algebra.codes import Codes

FLIGHTS = {"target": "arr_delay", "features": "dep_delay,distance,hour,carrier,origin"}
FLIGHTS_LEAST_LOSS = 1_167_653.803  # at quantile 0.9, from an interior-point solve of the whole


def heavy_tailed(rows, width=4, seed=0):
    """Multivariate-t(3) features x0, x1, ..., of which the odd ones matter, and a target y."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((rows, width)) / np.sqrt(random.chisquare(3, (rows, 1)) / 3)
    y = 1 + x @ (np.arange(width) % 2 * np.linspace(-2, 2, width)) + random.standard_t(3, rows)
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(width)]).assign(y=y)


def mixed(rows, seed=0):
    """Numbers with gaps, a category, weights and an ID."""
    random, frame = np.random.default_rng(seed + 1), heavy_tailed(rows, 3, seed)
    frame["g"] = random.choice(list("abcd"), rows, p=[0.6, 0.3, 0.09, 0.01])
    frame["y"] += 3.0 * (frame.g == "c")
    frame.loc[random.random(rows) < 0.01, "x1"] = np.nan
    return frame.assign(w=random.integers(1, 4, rows).astype(float), id=np.arange(rows))


def coded(rows, sizes, seed=0):
    """Categories with uneven levels: as codes, and as columns of zeros and ones."""
    random = np.random.default_rng(seed)
    levels = [(size * random.random(rows) ** 2).astype(int) for size in sizes]
    codes = Codes.of(
        sizes, [(np.arange(size), own) for size, own in zip(sizes, levels, strict=True)]
    )
    return codes, np.hstack([np.eye(size)[own] for size, own in zip(sizes, levels, strict=True)])


def write_parts(frame, folder, parts):
    folder.mkdir(parents=True, exist_ok=True)
    table = pa.Table.from_pandas(frame, preserve_index=False)
    edges = np.linspace(0, len(frame), parts + 1).astype(int)
    for number in range(parts):
        pq.write_table(table[edges[number] : edges[number + 1]], folder / f"{number:04}.parquet")
    return folder


def split_xy(frame):
    return frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()


def coefficients(model):
    return np.array([model.intercept, *model.coef.values()])


def least_squares(x, y, weights=None):
    root = np.sqrt(np.ones(len(y)) if weights is None else np.asarray(weights))
    return np.linalg.lstsq(np.c_[np.ones(len(y)), x] * root[:, None], y * root, rcond=None)[0]
