"""What predictions are compared with."""

import numpy as np
import pandas as pd


def outcomes(rows):
    """A yes or no, a count and an amount, which depend on x0 and x1 and on the offset o."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((rows, 3)) / 2, columns=["x0", "x1", "o"])
    odds = np.exp(0.3 + frame.x0 - frame.x1 + frame.o)
    return frame.assign(
        logistic=(random.random(rows) < odds / (1 + odds)) * 1.0,
        poisson=(count := random.poisson(odds)) * 1.0,
        tweedie=random.gamma(count, 1),
    )


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def by_hand(model, frame):
    """The linear predictor, from the named coefficients. A level with none is the baseline."""
    total = frame.iloc[:, 0].isna() * 0.0 + model.intercept
    for name, value in model.coef.items():
        column, _, level = name.partition("=")
        own = frame[column]
        total += value * (
            (own.astype(str) == level).astype(float).mask(own.isna()) if level else own
        )
    return total.to_numpy(float)
