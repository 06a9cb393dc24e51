"""Other tools on the same files, each as a whole process that prints one line of JSON."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq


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


def csv_stream(path: str) -> int:
    import pyarrow.csv

    return sum(map(len, pyarrow.csv.open_csv(Path(path))))


if __name__ == "__main__":
    print(
        json.dumps({"pyqreg": pyqreg, "huber": huber, "csv": csv_stream}[sys.argv[1]](sys.argv[2]))
    )
