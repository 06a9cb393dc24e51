"""The accuracy of logistic and Poisson fits: python -m benchmarks.deviances"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import dcoreset
from benchmarks import flights

_PROBLEMS = [
    ("late", "logistic", "dep_delay,distance,hour,carrier,origin"),
    ("cancelled", "logistic", "month,distance,hour,origin"),
    ("minutes late", "poisson", "distance,hour,carrier,origin"),
]


def _row(frame: pd.DataFrame, target: str, loss: str, features: str) -> str:
    used = frame[[target, *features.split(",")]].dropna().sort_values(target)
    table, options = pa.table(used.reset_index(drop=True)), {"target": target, "loss": loss}
    problem: dict[str, Any] = {**options, "features": features}
    exact = dcoreset.fit(table, **problem, exact=True)

    def excess(method: str) -> str:
        fits = (dcoreset.fit(table, **problem, size=5000, method=method, seed=s) for s in range(5))
        losses = [dcoreset.evaluate(each, table, unseen="baseline").objective for each in fits]
        return f"{np.median(losses) / exact.objective - 1:.1e}"

    return f"| {target} | `{loss}` | {excess('auto')} | {excess('uniform')} | {exact.passes} |"


def main() -> None:
    warnings.simplefilter("ignore", dcoreset.ResultWarning)
    frame = pd.read_csv(flights.path())
    frame["late"] = (frame.arr_delay > 15).where(frame.arr_delay.notna()).astype(float)
    frame["cancelled"], frame["minutes late"] = frame.dep_time.isna(), frame.arr_delay.clip(lower=0)
    print(*(_row(frame, *problem) for problem in _PROBLEMS), sep="\n")

    random = np.random.default_rng(0)
    x, y = random.standard_normal((10_000_000, 4)), np.zeros(10_000_000)
    events = random.choice(len(y), 100, replace=False)
    y[events], x[events, 0] = 1, x[events, 0] + 2
    kept = dcoreset.reduce((x, y), loss="logistic", size=1000).to_pandas().y.sum()
    print(f"of 100 events in 10 million rows, a coreset of 1,000 keeps {kept:.0f}")


if __name__ == "__main__":
    main()
