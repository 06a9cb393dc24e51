"""Other tools on the same files, each as a whole process that prints one line of JSON."""

from __future__ import annotations

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

TRIP_NUMBERS = ("distance", "passengers", "tolls", "temperature")
TRIP_CATEGORIES = ("zone", "payment", "hour", "weekday")


def load(folder: str) -> tuple[Any, Any]:
    """A column of ones and the features, in the column-major order that the solvers want, and y."""
    table = pq.read_table(folder)
    x = np.ones((len(table), table.num_columns), order="F")
    for place, column in enumerate(table.drop_columns("y").columns, start=1):
        x[:, place] = column.to_numpy()
    return x, table["y"].to_numpy()


def pyqreg(folder: str) -> dict[str, float]:
    """The preprocessing solver alone, without the standard errors that `fit` would add."""
    from pyqreg import QuantReg

    x, y = load(folder)
    r = y - x @ QuantReg(y.copy(), x).fit_preproc_ipm(0.75, np.random.default_rng(0))
    return {"objective": float(r @ (0.75 - (r < 0)))}


def huber(folder: str) -> dict[str, float]:
    from sklearn.linear_model import HuberRegressor

    x, y = load(folder)
    model = HuberRegressor(alpha=0).fit(x[:, 1:], y)
    threshold, size = model.epsilon * model.scale_, np.abs(y - model.predict(x[:, 1:]))
    inner = np.minimum(size, threshold)
    return {"threshold": float(threshold), "objective": float(inner @ (size - inner / 2))}


def glum(folder: str) -> dict[str, float]:
    """Logistic regression on the trips table, with its categories kept as codes."""
    from glum import GeneralizedLinearRegressor

    names = [*TRIP_NUMBERS, *TRIP_CATEGORIES, "tipped"]
    table = pq.read_table(folder, columns=names, read_dictionary=["zone", "payment"]).drop_null()
    frame = table.to_pandas().astype(dict.fromkeys(TRIP_CATEGORIES, "category"))
    del table
    y = frame.pop("tipped").to_numpy(float)
    model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True).fit(frame, y)
    e = model.linear_predictor(frame)
    return {"objective": float(np.sum(np.logaddexp(0, e) - y * e))}


def claims(folder: str, penalty: str) -> dict[str, float]:
    """glum's Poisson regression on the policies table, under `l1:S` or `l2:S`."""
    from glum import GeneralizedLinearRegressor
    from scipy.special import kl_div

    frame = pq.read_table(folder, read_dictionary=["postcode", "vehicle"]).to_pandas()
    y, offset = frame.pop("claims").to_numpy(float), np.log(frame.pop("exposure").to_numpy())
    power, strength = int(penalty[1]), float(penalty[3:])
    model = GeneralizedLinearRegressor(
        family="poisson", alpha=power * strength / len(y), l1_ratio=2 - power
    )
    loss = kl_div(y, model.fit(frame, y, offset=offset).predict(frame, offset=offset)).sum()
    return {"objective": float(loss + strength * np.sum(np.abs(model.coef_) ** power))}


def pyfixest(folder: str, target: str, loss: str) -> dict[str, Any]:
    """Three fixed effects on the orders table, with classical errors, and no copy of the data."""
    from pyfixest import feols, fepois

    names = [target, "discount", "emails", "customer", "product", "day"]
    frame = pq.read_table(folder, columns=names, read_dictionary=["product"]).to_pandas()
    formula = f"{target} ~ discount + emails | customer + product + day"
    fit = feols if loss == "squared" else fepois
    model = fit(formula, frame, vcov="iid", copy_data=False, store_data=False, lean=True)
    return {"coef": model.coef().to_dict(), "standard_errors": model.se().to_dict()}


def polars(folder: str, key: str) -> int:
    """Least squares for each group of the orders table. Returns the number of groups."""
    import polars as pl
    from polars_ds import lin_reg

    fit = lin_reg("discount", "emails", target="y", add_bias=True)
    rows = pl.scan_parquet(f"{folder}/*.parquet")
    if key == "customer":  # `lin_reg` fails if a group has fewer rows than coefficients
        rows = rows.filter(pl.len().over(key) >= 3)
    return len(rows.group_by(key).agg(fit).collect())


def csv_stream(path: str) -> int:
    import pyarrow.csv

    return sum(map(len, pyarrow.csv.open_csv(Path(path))))


def dataset_scan(url: str, requests: str) -> int:
    """Read every column from S3 with so many requests at a time, and do nothing else."""
    import pyarrow.dataset
    import pyarrow.fs

    pyarrow.set_io_thread_count(int(requests))
    store = pyarrow.fs.S3FileSystem(
        endpoint_override=os.environ["AWS_ENDPOINT_URL"], region=os.environ["AWS_DEFAULT_REGION"]
    )
    table = pyarrow.dataset.dataset(url.removeprefix("s3://"), filesystem=store)
    return sum(map(len, table.to_batches(fragment_readahead=int(requests))))


if __name__ == "__main__":
    rivals: dict[str, Any] = {
        own.__name__: own for own in (pyqreg, huber, glum, claims, pyfixest, polars, dataset_scan)
    }
    print(json.dumps({**rivals, "csv": csv_stream}[sys.argv[1]](*sys.argv[2:])))
