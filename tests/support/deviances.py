"""Deviances from their definitions, a plain Newton's method for them, and tables to try them on."""

import numpy as np
import pandas as pd
from scipy import optimize, special


def _exp(e):
    with np.errstate(over="ignore"):
        return np.exp(e)


def losses(spec, y, e):
    if spec == "logistic":
        return np.logaddexp(0, e) - y * e
    p, mean = 1.0 if spec == "poisson" else float(spec.partition(":")[2]), _exp(e)
    if p == 1:
        return special.xlogy(y, y) - y * e - y + mean
    if p == 2:
        return e - np.log(y) + y / mean - 1
    a, b = 1 - p, 2 - p
    return y**b / (a * b) - y * mean**a / a + mean**b / b


def _slopes_and_bends(spec, y, e):
    if spec == "logistic":
        return special.expit(e) - y, special.expit(e) * special.expit(-e)
    p = 1.0 if spec == "poisson" else float(spec.partition(":")[2])
    rising, falling = np.exp((2 - p) * e), y * np.exp((1 - p) * e)
    return rising - falling, (2 - p) * rising + (p - 1) * falling


def optimum(spec, x, y, weights=1.0, offset=0.0, start=None):
    """The coefficients of the columns of x, and their loss."""

    def total(beta):
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.sum(weights * losses(spec, y, x @ beta + offset)), nan=np.inf)

    beta = np.linalg.lstsq(x, np.log(np.mean(y)) * (spec != "logistic") - offset + 0 * y)[0]
    beta = beta if start is None else start
    for _ in range(200 * (total(beta) < 1e150)):
        slopes, bends = _slopes_and_bends(spec, y, x @ beta + offset)
        step = np.linalg.lstsq(x.T * (weights * bends) @ x, x.T @ (weights * slopes), 1e-15)[0]
        before = total(beta)
        beta = min([beta, *(beta - step * 0.4**k for k in range(-1, 25))], key=total)
        if before - total(beta) <= 1e-15 * before:
            break
    return beta, total(beta)


def is_separated(spec, x, y):
    """By a linear programme: some direction moves rows at the edge outwards, and no others."""
    signs = (y == 1) * float(spec == "logistic") - (y == 0)
    edge, inside = x[signs != 0] * signs[signs != 0, None], x[signs == 0]
    if not len(edge):
        return False
    found = optimize.linprog(
        -edge.sum(axis=0), -edge, np.zeros(len(edge)), inside, np.zeros(len(inside)), (-1, 1)
    )
    return bool(found.fun < -1e-6)


def draw_targets(spec, e, random):
    if spec == "logistic":
        return (random.logistic(size=len(e)) < e).astype(float)
    if spec == "tweedie:2":
        return random.gamma(2, np.exp(e) / 2)
    counts = random.poisson(np.exp(e)).astype(float)
    return counts if spec == "poisson" else random.gamma(2 * counts, 0.5)


def claims(spec, rows, seed=0):
    """Two numbers, a category, weights, an offset and a target; and the same as a design matrix."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": random.standard_t(6, rows), "b": 2000 + random.random(rows)})
    frame["g"] = random.choice(list("pqrs"), rows, p=[0.6, 0.3, 0.09, 0.01])
    frame["w"], frame["o"] = random.integers(1, 4, rows), np.log(random.uniform(0.1, 2, rows))
    x = np.c_[np.ones(rows), frame.a, frame.b - 2000, pd.get_dummies(frame.g).to_numpy()[:, 1:]]
    e = x @ [-1, 0.4, 1, 0.3, -0.5, 1] + frame.o.to_numpy()
    return frame.assign(y=draw_targets(spec, e, random)), x.astype(float)
