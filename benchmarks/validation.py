"""Cross-validating the lasso, beside scikit-learn. `python -m benchmarks.speed lasso` runs it."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks import tables
from benchmarks.measure import REPEATS, module, side_by_side
from benchmarks.rivals import load

PENALTIES, FOLDS = 50, 5


def lasso() -> Iterator[str]:
    """Whole processes, so each loads the table. Both use their default path and folds."""
    for table in (tables.parquet(), tables.parquet(200_000, 300, 4)):
        ours = module("dcoreset", "fit", table, "--target", "y", "--json")
        commands = {
            "l1:auto": [*ours, "--penalty", "l1:auto", "--folds", str(FOLDS)],
            "least squares": ours,
            "LassoCV": module("benchmarks.validation", table),
        }
        found = side_by_side(commands, min(REPEATS, 3))
        curve = found["l1:auto"].printed["cross_validation"]
        assert len(curve["penalties"]) == PENALTIES
        yield table.name
        for name, each in found.items():
            yield f"{name}: {each}; {each.ratio(found['l1:auto'])} x l1:auto"
        theirs = found["LassoCV"].printed["least_loss"]
        yield f"least held-out loss: {min(curve['mean_loss']):.6f}, and LassoCV's {theirs:.6f}"


def rival(folder: str) -> dict[str, float]:
    from sklearn.linear_model import LassoCV

    x, y = load(folder)
    model = LassoCV(alphas=PENALTIES, cv=FOLDS).fit(x[:, 1:], y)
    return {"least_loss": float(np.mean(model.mse_path_, axis=1).min())}


if __name__ == "__main__":
    print(json.dumps(rival(sys.argv[1])))
