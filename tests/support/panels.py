"""Tables with many levels, and their dense optima, stated without any of dcoreset's code."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, xlogy

TARGETS = {
    "squared": "y",
    "huber:0.8": "y",
    "logistic": "won",
    "poisson": "count",
    "tweedie:1.5": "amount",
    "tweedie:2": "cost",
}


def panel(rows=3000, firms=60, years=12, seed=0):
    """Firms of unlike sizes over some years, with a target for each loss. `x` goes with both."""
    random = np.random.default_rng(seed)
    shares = 0.5 + random.lognormal(0, 0.7, firms)
    firm, year = (
        random.choice(firms, rows, p=shares / shares.sum()),
        random.integers(0, years, rows),
    )
    effects = random.normal(0, 0.4, firms)[firm] + random.normal(0, 0.3, years)[year]
    x, z = effects + random.normal(size=rows), random.uniform(0, 5, rows)
    linear = 0.3 * x - 0.1 * z + effects
    count = random.poisson(np.exp(linear))
    return pd.DataFrame(
        {
            "firm": [f"f{code:05}" for code in firm],
            "year": 2000 + year,
            "size": random.choice(["large", "medium", "small"], rows),
            "x": x,
            "z": z,
            "w": random.uniform(0.5, 2, rows),
            "y": 3 + linear + random.standard_t(4, rows) * (0.5 + 0.2 * z),
            "won": (random.random(rows) < expit(linear)).astype(int),
            "count": count,
            "amount": random.gamma(2 * count, 0.5),
            "cost": random.gamma(3, np.exp(linear) / 3),
        }
    )


def movers(workers=150, firms=40, years=4, seed=0):
    """Workers who seldom change firms, and then only to the next: a chain, barely connected."""
    random = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(workers * years), years)
    moves = (worker < firms - 1) & (year == years - 1)
    firm = worker % firms + moves
    x = random.normal(size=len(firm)) + 0.1 * firm
    linear = 0.2 * x + random.normal(0, 0.3, workers)[worker] + random.normal(0, 0.3, firms)[firm]
    y, cost = linear + random.normal(size=len(x)), random.gamma(5, np.exp(linear - 0.02 * firm))
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y, "cost": cost})


def dummies(frame, numbers, categories, every_level=False):
    """The design matrix, under the names that a model gives its coefficients."""
    levels = pd.get_dummies(
        frame[categories].astype("category"),
        prefix_sep="=",
        drop_first=not every_level,
        dtype=float,
    )
    return pd.concat([frame[numbers], levels], axis=1).assign(**{"(intercept)": 1.0})


def losses(spec, y, e):
    """Each row's loss at the linear predictor `e`, and its derivative in that."""
    name, _, number = spec.partition(":")
    if name == "squared":
        return (y - e) ** 2, 2 * (e - y)
    if name == "huber":
        clipped = np.clip(y - e, -float(number), float(number))
        return clipped * (y - e - clipped / 2), -clipped
    if name == "logistic":
        return np.logaddexp(0, e) - y * e, expit(e) - y
    p, m = float(number or 1), np.exp(e)
    if p == 1:
        return xlogy(y, y) - y * e - y + m, m - y
    slopes = m ** (2 - p) - y * m ** (1 - p)
    if p == 2:
        return e - np.log(y) + y / m - 1, slopes
    constant = y ** (2 - p) / (1 - p) / (2 - p)
    return constant - y * m ** (1 - p) / (1 - p) + m ** (2 - p) / (2 - p), slopes


def least_loss(x, y, spec, l1=0.0, l2=0.0, weights=1.0, offset=0.0):
    """SciPy's quasi-Newton method on b = u - v. The strengths may differ by column."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    scale = 1 / np.sqrt((x**2).sum(axis=0))

    def value_and_gradient(parts):
        up, down = scale * parts.reshape(2, -1)
        values, slopes = losses(spec, y, x @ (b := up - down) + offset)
        pull = x.T @ (weights * slopes) + 2 * l2 * b
        total = np.sum(weights * values) + np.sum(l1 * (up + down) + l2 * b**2)
        return total, np.append(scale * (l1 + pull), scale * (l1 - pull))

    parts, tight = np.zeros(2 * x.shape[1]), {"ftol": 1e-16, "gtol": 1e-9, "maxcor": 30}
    bounds = [(0, None)] * len(parts)
    for _ in range(4):  # a line search that fails ends a run early
        found = minimize(value_and_gradient, parts, jac=True, bounds=bounds, options=tight)
        parts = found.x
    return found.fun
